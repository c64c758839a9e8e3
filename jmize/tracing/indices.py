"""Refuse `x[i]` with a known `i` past the end, which JAX would clamp without a word.

Only plain subscripts count: `take`, `at[].get`, `dynamic_slice` and slices all say what they do
out of range. An entry that the program masks or never uses is let through.
"""

import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jmize.tracing.staging import Program

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_READS = ("dynamic_slice", "gather")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_MAY_DROP_ENTRIES = ("slice", "split", "pad", "scan", "while", "min", "max", "and", *_READS)


class _Overrun(NamedTuple):
    position: int
    size: int
    whole: bool
    """Whether every entry read is out of range, as with a single index."""


class _Fact(NamedTuple):
    """What is known of a variable: its value, and a bad read that it depends on."""

    value: Any = None
    overrun: _Overrun | None = None


def check_indices(name: str, program: Program, data: Sequence[Any] | None = None) -> None:
    """Raise `IndexError` if the result of `program` depends on a subscript out of range.

    `data` is the program's last inputs. With it, arrays of indices are checked too, whether they
    are among those inputs or closed over.
    """
    jaxpr = program.structure.jaxpr
    if primitives(jaxpr).isdisjoint(_READS):
        return
    first, last = ((), ()) if data is None else (program.constants, data)
    values = [*first, *[None] * (len(jaxpr.invars) - len(first) - len(last)), *last]
    for _, overrun in _walk(jaxpr, [_Fact(value) for value in values]):
        if overrun is not None and (overrun.whole or data is not None):
            index, size, _ = overrun
            raise IndexError(
                f"{name} reads index {index} of an axis of length {size}. Python counts from 0, "
                f"not from 1 as R does, so the indices run from 0 to {size - 1}, and -1 is the "
                "last. JAX would read the nearest entry instead; if you mean that, write "
                'x.at[i].get(mode="clip").'
            )


def primitives(jaxpr: Any) -> set[str]:
    """The name of every primitive, also of those within calls, branches and loops."""
    names = set()
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        names.update(*map(primitives, core.jaxprs_in_params(equation.params)))
    return names


def _walk(jaxpr: Any, inputs: Sequence[_Fact]) -> list[_Fact]:
    """The facts about the outputs. Inputs beyond those given are unknown."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    facts = dict(zip(jaxpr.constvars, map(_Fact, constants), strict=False))
    facts.update(zip(jaxpr.invars, inputs, strict=False))

    def read(atom: Any) -> _Fact:
        return _Fact(atom.val) if isinstance(atom, core.Literal) else facts.get(atom, _Fact())

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        facts.update(zip(equation.outvars, results, strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Fact]) -> list[_Fact]:
    name, params = equation.primitive.name, equation.params
    inner = list(core.jaxprs_in_params(params))
    if name in _CALLS and len(inner) == 1:
        return _walk(params.get("jaxpr", params.get("call_jaxpr", inner[0])), inputs)
    found = [_inherited(name, inputs, equation)]
    if name in _READS:
        found.append(_overrun(equation, inputs))
    elif name == "cond":
        taken, branches = _array(inputs[0]), params["branches"]
        if taken is not None:
            return _walk(branches[int(np.clip(taken, 0, len(branches) - 1))], inputs[1:])
        found += [fact.overrun for branch in branches for fact in _walk(branch, inputs[1:])]
    elif params.get("length") != 0:
        found += [fact.overrun for body in inner for fact in _walk(body, ())]
    overrun = next(filter(None, found), None)
    return [_Fact(_fold(equation, inputs), overrun)] * len(equation.outvars)


def _inherited(name: str, inputs: list[_Fact], equation: Any) -> _Overrun | None:
    """The bad read among the inputs, unless this equation may be what discards it."""
    for position, (_, overrun) in enumerate(inputs):
        if overrun is None:
            continue
        if name == "select_n" and position > 0:
            picks = _array(inputs[0])
            kept = overrun.whole and (picks is None or np.any(picks == position - 1))
        elif name in ("mul", "dot_general") and not overrun.whole:
            other, shape = inputs[1 - position], equation.invars[1 - position].aval.shape
            factor = _array(other)
            kept = not shape or other.overrun is not None or (factor is not None and factor.all())
        else:
            kept = overrun.whole or not (name in _MAY_DROP_ENTRIES or name.startswith("scatter"))
        if kept:
            return overrun
    return None


def _overrun(equation: Any, inputs: list[_Fact]) -> _Overrun | None:
    shape, lengths = equation.invars[0].aval.shape, equation.params["slice_sizes"]
    if equation.primitive.name == "dynamic_slice":
        starts = dict(enumerate(map(_array, inputs[1:])))
    elif (indices := _array(inputs[1])) is not None:
        axes = equation.params["dimension_numbers"].start_index_map
        starts = {axis: indices[..., column] for column, axis in enumerate(axes)}
    else:
        return None
    for axis, start in starts.items():
        if start is None or lengths[axis] != 1 or jax.export.is_symbolic_dim(shape[axis]):
            continue
        outside = (start < 0) | (start >= shape[axis])
        if outside.any() and _is_subscript(equation):
            index = int(start[outside][0])
            # JAX has already added the length to a negative index.
            return _Overrun(index - shape[axis] * (index < 0), shape[axis], bool(outside.all()))
    return None


def _is_subscript(equation: Any) -> bool:
    """Whether code outside JAX made this equation by writing `x[i]`. The jaxpr does not say."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    within_jax = list(itertools.takewhile(lambda frame: _is_jaxs(frame.file_name), frames))
    return any("_getitem" in frame.function_name for frame in within_jax[-2:])


def _is_jaxs(path: str) -> bool:
    return path.startswith(_JAX_SOURCE) or os.path.basename(path) == "contextlib.py"


def _array(fact: _Fact) -> Any:
    if fact.value is None or isinstance(fact.value, jax.core.Tracer | jax.ShapeDtypeStruct):
        return None
    try:
        return np.asarray(fact.value)
    except (TypeError, RuntimeError):  # A PRNG key, or an array that may not be copied here.
        return None


_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_ARRANGEMENTS = ("broadcast_in_dim", "convert_element_type", "concatenate", "iota", "squeeze")


def _fold(equation: Any, inputs: list[_Fact]) -> Any:
    """The value, if this is a step of the sort that makes indices and its inputs are known."""
    name, params = equation.primitive.name, equation.params
    if name not in (*_ARITHMETIC, *_ARRANGEMENTS):
        return None
    out = equation.outvars[0].aval
    whole_numbers = isinstance(out.dtype, np.dtype) and out.dtype.kind in "iub"
    if not whole_numbers or any(fact.value is None for fact in inputs):
        return None
    values = [_array(fact) for fact in inputs]
    if any(value is None for value in values):
        return None
    if name in _ARITHMETIC:
        value = _ARITHMETIC[name](*values)
    elif name == "concatenate":
        value = np.concatenate(values, params["dimension"])
    elif name == "iota":
        value = np.indices(out.shape, sparse=True)[params["dimension"]]
    elif name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], values[0].shape, strict=True))
        value = values[0].reshape([sizes.get(axis, 1) for axis in range(out.ndim)])
    else:
        value = values[0].reshape(out.shape)
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(np.asarray(value).astype(out.dtype, copy=False), out.shape)
