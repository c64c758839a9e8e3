"""Refuse `x[i]` with a known `i` past the end, which JAX would clamp without a word.

Only plain subscripts count: `take`, `at[].get`, `dynamic_slice` and slices all say what they do
out of range. An entry that the program masks or never uses is let through.

One pass finds a *fact* for each variable: its value, an `_Overrun` that it depends on, or `None`.
"""

import itertools
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jmize.routes.host.rules import expression_for
from jmize.routes.host.translation import CALLS
from jmize.tracing.jaxprs import equations, evaluated
from jmize.tracing.staging import Program

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_CALLS = CALLS | {"remat2": "jaxpr", "checkpoint": "jaxpr"}
_READS = ("dynamic_slice", "gather")
_MAY_DROP_ENTRIES = ("slice", "split", "pad", "scan", "while", "min", "max", "and", *_READS)
_ARITHMETIC = ("add", "sub", "mul", "lt", "le", "gt", "ge", "select_n")
_ARRANGEMENTS = ("broadcast_in_dim", "convert_element_type", "concatenate", "iota", "squeeze")


class _Overrun(NamedTuple):
    position: int
    size: int
    whole: bool
    """Whether every entry read is out of range, as with a single index."""


def check_indices(name: str, program: Program, data: Sequence[Any] | None = None) -> None:
    """Raise `IndexError` if the result of `program` depends on a subscript out of range.

    `data` is the program's last inputs. With it, arrays of indices are checked too, whether they
    are among those inputs or closed over.
    """
    jaxpr = program.structure.jaxpr
    if not any(equation.primitive.name in _READS for equation in equations(jaxpr)):
        return
    first, last = ((), ()) if data is None else (program.constants, data)
    unknown = [None] * (len(jaxpr.invars) - len(first) - len(last))
    for index, size, whole in _overruns(_walk(jaxpr, [*first, *unknown, *last])):
        if whole or data is not None:
            raise IndexError(
                f"{name} reads index {index} of an axis of length {size}. Python counts from 0, "
                f"not from 1 as R does, so the indices run from 0 to {size - 1}, and -1 is the "
                "last. JAX would read the nearest entry instead; if you mean that, write "
                'x.at[i].get(mode="clip").'
            )


def _overruns(facts: Iterable[Any]) -> list[_Overrun]:
    return [fact for fact in facts if isinstance(fact, _Overrun)]


def _walk(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """The facts about the outputs. Inputs beyond those given are unknown."""
    count = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
    return evaluated(jaxpr, [*inputs, *[None] * count][:count], _apply)


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _walk(params[_CALLS[name]], inputs)
    if name == "cond" and (taken := _array(inputs[0])) is not None:
        return _walk(params["branches"][np.clip(taken, 0, len(params["branches"]) - 1)], inputs[1:])
    found = [fact for i, fact in enumerate(inputs) if _passes_on(equation, inputs, i)]
    if name in _READS:
        found += _read_outside(equation, inputs)
    elif params.get("length") != 0:
        for body in core.jaxprs_in_params(params):
            found += _overruns(_walk(body, inputs[1:] if name == "cond" else ()))
    return [found[0] if found else _value(equation, inputs)] * len(equation.outvars)


def _passes_on(equation: Any, inputs: list[Any], place: int) -> bool:
    """Whether the input at `place` holds a bad read, which this equation cannot be discarding."""
    name, fact = equation.primitive.name, inputs[place]
    if not isinstance(fact, _Overrun):
        return False
    if name == "select_n" and place > 0:
        picks = _array(inputs[0])
        return fact.whole and (picks is None or bool(np.any(picks == place - 1)))
    if name in ("mul", "dot_general") and not fact.whole:
        other, shape = inputs[1 - place], equation.invars[1 - place].aval.shape
        factor = _array(other)
        return not shape or isinstance(other, _Overrun) or (factor is not None and factor.all())
    return fact.whole or not (name in _MAY_DROP_ENTRIES or name.startswith("scatter"))


def _read_outside(equation: Any, inputs: list[Any]) -> Iterable[_Overrun]:
    shape, lengths = equation.invars[0].aval.shape, equation.params["slice_sizes"]
    starts = dict(enumerate(map(_array, inputs[1:])))
    if equation.primitive.name == "gather" and starts[0] is not None:
        axes = equation.params["dimension_numbers"].start_index_map
        starts = {axis: starts[0][..., column] for column, axis in enumerate(axes)}
    for axis, start in starts.items():
        if start is None or lengths[axis] != 1 or jax.export.is_symbolic_dim(shape[axis]):
            continue
        outside = (start < 0) | (start >= shape[axis])
        if outside.any() and _is_subscript(equation):
            index = int(start[outside][0])
            # JAX has already added the length to a negative index.
            yield _Overrun(index - shape[axis] * (index < 0), shape[axis], bool(outside.all()))


def _is_subscript(equation: Any) -> bool:
    """Whether code outside JAX made this equation by writing `x[i]`. The jaxpr does not say."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    within_jax = list(itertools.takewhile(lambda frame: _is_jaxs(frame.file_name), frames))
    return any("_getitem" in frame.function_name for frame in within_jax[-2:])


def _is_jaxs(path: str) -> bool:
    return path.startswith(_JAX_SOURCE) or os.path.basename(path) == "contextlib.py"


def _array(fact: Any) -> Any:
    if fact is None or isinstance(fact, _Overrun | jax.core.Tracer | jax.ShapeDtypeStruct):
        return None
    try:
        return np.asarray(fact)
    except (TypeError, RuntimeError):  # A PRNG key, or an array that may not be copied here.
        return None


def _value(equation: Any, inputs: list[Any]) -> Any:
    """The result of a step of the sort that makes indices, by NumPy so that nothing compiles."""
    makes_indices = equation.primitive.name in (*_ARITHMETIC, *_ARRANGEMENTS)
    if not makes_indices or any(fact is None for fact in inputs):
        return None
    expression = expression_for(equation)
    if expression is None or equation.outvars[0].aval.dtype.kind not in "iub":
        return None
    values = list(map(_array, inputs))
    if any(value is None for value in values):
        return None
    operands = [*values, *expression.constants]
    code = expression.code(len(values)).format(*(f"x[{i}]" for i in range(len(operands))))
    with np.errstate(all="ignore"):
        return eval(code, {"x": operands})
