"""Tools to list the equations of a jaxpr, trace them again and estimate their cost."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core, source_info_util

_FACTORS = ("cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve")
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "stop_gradient")
_PICKS = ("slice", "dynamic_slice", "gather")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a traced program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def evaluated(
    closed: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, _: value,
) -> list[Any]:
    """A program's results, with `apply(equation, operands)` for each of its equations and
    `constant(value, type)` for each of its constants."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = {
        one: constant(value, one.aval) for one, value in zip(jaxpr.constvars, consts, strict=True)
    }
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_constants(jaxpr: Any) -> Any:
    """The jaxpr with its constants turned into its first inputs."""
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_fixed(function: Any, inputs: Sequence[Any], moving: Sequence[int]) -> Any:
    """`function` of the inputs at the `moving` positions alone, with the others held fixed."""

    def restricted(*changed: Any) -> Any:
        return function(
            *(dict(enumerate(inputs)) | dict(zip(moving, changed, strict=True))).values()
        )

    return restricted


def bind(equation: Any, operands: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """Apply an equation's primitive, with `changes` to its parameters."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def replay(equation: Any, *operands: Any, by: Callable[..., Sequence[Any]] = bind) -> Sequence[Any]:
    """Trace an equation again, under the settings and the source line that it had."""
    origin = equation.source_info
    names = source_info_util.current_name_stack() + origin.name_stack
    with source_info_util.user_context(origin.traceback, name_stack=names), equation.ctx.manager:
        return by(equation, list(operands))


def scan_sizes(equation: Any) -> tuple[int, int]:
    """How many of a `scan`'s operands are shared by all its trips, and how many are carried."""
    params = equation.params
    if "ft_in" not in params:  # Before JAX 0.12.
        return params["num_consts"], params["num_carry"]
    shared, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(shared)), len(list(carried))


def replay_scan(equation: Any, operands: Sequence[Any], body: Callable[..., Any]) -> list[Any]:
    """Trace a `scan` again, with `body(*inputs)` in place of its jaxpr."""
    shared, carried = scan_sizes(equation)

    def trip(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:shared], *carry, *row)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    first, rows = operands[shared : shared + carried], operands[shared + carried :]
    last, stacked = lax.scan(trip, list(first), list(rows), **options)
    return [*last, *stacked]


def while_operands(equation: Any, operands: Sequence[Any]) -> tuple[Sequence[Any], ...]:
    """A `while`'s operands in three: the test's constants, the body's constants and the carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def solve_operands(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The operands of a `custom_linear_solve` that its `solve` takes."""
    lengths = equation.params["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return [*own, *operands[sum(lengths) :]]


def operations(jaxpr: Any) -> int:
    """An estimate of a jaxpr's arithmetic operations, with one iteration of each `while`."""
    return sum(map(_operations_of, jaxpr.eqns))


def _operations_of(equation: Any) -> int:
    name, params = equation.primitive.name, equation.params
    if inner := list(map(operations, core.jaxprs_in_params(params))):
        calls = max(inner) if name == "cond" else sum(inner) * _known(params.get("length", 1))
        if not name.startswith(("scatter", "reduce")):  # Theirs is applied to each entry.
            return calls
    operands, results = (list(map(_shape, side)) for side in (equation.invars, equation.outvars))
    written = sum(map(math.prod, results))
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        return 2 * written * math.prod(operands[0][axis] for axis in contracted)
    if name == "conv_general_dilated":
        features = operands[1][params["dimension_numbers"].rhs_spec[0]]
        return 2 * written * math.prod(operands[1]) // max(features, 1)
    if name in _FACTORS:
        return max(map(math.prod, operands)) * min(operands[0][-2:])
    if name in _VIEWS:
        return 0
    return written if name in _PICKS else max([written, *map(math.prod, operands)])


def entries(variable: Any) -> int:
    """The number of entries in anything that has an `aval`."""
    return math.prod(_shape(variable))


def _shape(variable: Any) -> list[int]:
    return list(map(_known, getattr(variable.aval, "shape", ())))


def _known(length: Any) -> int:
    """The length of an axis, or 1 if `jax.export` leaves it symbolic."""
    return 1 if jax.export.is_symbolic_dim(length) else length
