"""Evaluate a jaxpr on blocks of nodes, which builds its graph."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jmize.routes.fused import composite, control
from jmize.routes.fused.blocks import LONG, Block, cells_of, chosen, each, rearranged, stacked
from jmize.routes.fused.elementary import ELEMENTARY, converted, extreme, wrapped
from jmize.routes.fused.graph import BOOL, INT, Graph, Node, Unfusable, held, where
from jmize.routes.fused.special import SPECIAL
from jmize.routes.host.rules import expression_for
from jmize.routes.host.translation import CALLS
from jmize.routes.lapack import FACTORISATIONS
from jmize.routes.windows import Windows
from jmize.tracing.closures import implementation_of
from jmize.tracing.jaxprs import entries, evaluated, solve_operands
from jmize.tracing.platforms import form_of

LARGEST_ARRAY = 2**15
"""The most entries in any one array of one problem."""

DTYPES = frozenset(
    map(np.dtype, ("bool", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"))
)

_CALLS = CALLS | {"custom_vmap_call": "call", "remat2": "jaxpr"}
_IDENTITIES = "copy optimization_barrier stop_gradient xla_metadata_value name pvary pcast"
_ARRANGEMENTS = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile"
_ARRANGEMENTS += " transpose unstack"


def evaluate(graph: Graph, closed: Any, *inputs: Block) -> list[Block]:
    """Evaluate a jaxpr on blocks, and return the blocks of its results.

    Raises:
        Unfusable: If it has an operation, a dtype or a size that a lane cannot take.
    """

    def constant(value: Any, like: Any) -> Block:
        check_type(like)
        return Block.constant(graph, value, like.dtype)

    def apply(equation: Any, operands: list[Block]) -> Sequence[Block]:
        for result in equation.outvars:
            check_type(result.aval)
        if (rule := _RULES.get(equation.primitive.name)) is not None:
            return rule(graph, equation, *operands)
        if (closed := implementation_of(equation)) is None:
            raise Unfusable(f"it calls {equation.primitive.name}")
        return evaluate(graph, closed, *operands)

    return evaluated(closed, inputs, apply, constant)


def check_type(like: Any) -> None:
    """Refuse an array that a lane cannot hold."""
    if getattr(like, "dtype", None) not in DTYPES:
        raise Unfusable(f"it computes with {like.str_short()}")
    if not isinstance(size := math.prod(like.shape), int) or size > LARGEST_ARRAY:
        raise Unfusable(f"its array {like.str_short()} has more than {LARGEST_ARRAY:,} entries")


def _entrywise(function: Callable[..., Node], _: Graph, equation: Any, *xs: Block) -> list[Block]:
    given = {name: equation.params[name] for name in {"y", "rounding_method"} & {*equation.params}}
    dtype = equation.outvars[0].aval.dtype
    if equation.primitive.name.startswith("shift_right") and held(dtype) != dtype:
        raise Unfusable(f"it calls {equation.primitive.name} on {dtype}")
    return [each(lambda *nodes: wrapped(function(*nodes, **given), dtype), *xs)]


def _converted(_: Graph, equation: Any, x: Block) -> list[Block]:
    return [each(lambda node: converted(node, equation.outvars[0].aval.dtype), x)]


def _viewed(_: Graph, equation: Any, x: Block) -> list[Block]:
    if (like := equation.outvars[0].aval).shape != x.shape or held(like.dtype) != like.dtype:
        raise Unfusable(f"it calls bitcast_convert_type for {like.str_short()}")
    return [each(lambda node: node.view(like.dtype), x)]


def _selected(which: Node, *cases: Node) -> Node:
    return where(which, cases[-1], cases[0]) if which.dtype == BOOL else chosen(which, *cases)


def _iota(graph: Graph, equation: Any) -> list[Block]:
    like, axis = equation.outvars[0].aval, equation.params["dimension"]
    return [Block.indexed(graph, like.shape, lambda *place: converted(place[axis], like.dtype))]


def _empty(graph: Graph, equation: Any) -> list[Block]:
    like = equation.outvars[0].aval
    return [Block.indexed(graph, like.shape, lambda *_: graph.constant(0, held(like.dtype)))]


def _arranged(graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    """Rearrange entries by the host route's rule, which moves their codes as it does numbers."""
    if (expression := expression_for(equation)) is None:
        raise Unfusable(f"it calls {equation.primitive.name} with {equation.params}")
    if not operands:
        return [Block.constant(graph, expression(), equation.outvars[0].aval.dtype)]
    several = equation.primitive.multiple_results
    return rearranged(lambda *xs: expression(*xs) if several else [expression(*xs)], *operands)


def _reduced(op: str, graph: Graph, equation: Any, x: Block) -> list[Block]:
    like, axes = equation.outvars[0].aval, sorted(equation.params["axes"])
    op = extreme(op, like.dtype) if op in ("maximum", "minimum") else op
    first = _neutral(op, like.dtype)

    def combined(nodes: Sequence[Node]) -> Node:
        if len(nodes) <= 1:
            return nodes[0] if len(nodes) else graph.constant(first, held(like.dtype))
        return combined(nodes[: len(nodes) // 2]).apply(op, combined(nodes[len(nodes) // 2 :]))

    lines = np.moveaxis(x.cells, axes, range(-len(axes), 0))
    shape = lines.shape[: lines.ndim - len(axes)]
    rows = lines.reshape(math.prod(shape), math.prod(lines.shape[len(shape) :]))
    nodes, axis = list(map(combined, rows)), x.axis
    if axis is not None and axis in axes:
        nodes, axis = [graph.reduced(op, node, x.shape[axis], first) for node in nodes], None
    axis = axis and axis - sum(other < axis for other in axes)
    return [Block.of(cells_of([wrapped(x, like.dtype) for x in nodes], shape), like.shape, axis)]


def _neutral(op: str, dtype: Any) -> Any:
    if op not in ("maximum", "minimum"):
        return ~dtype.type(0) if op == "and_" else op == "mul"
    limits = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return limits[op == "minimum"]


def _dynamic_slice(_: Graph, equation: Any, x: Block, *starts: Block) -> list[Block]:
    if not all(sizes := equation.params["slice_sizes"]):
        return [Block.of(cells_of([], sizes))]
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        if size < x.shape[axis]:
            first = (
                start.node.apply("maximum", 0).apply("minimum", x.shape[axis] - size).astype(INT)
            )
            x = stacked([x.at(axis, first + offset) for offset in range(size)], axis)
    return [x]


def _gather(graph: Graph, equation: Any, x: Block, indices: Block) -> list[Block]:
    like = equation.outvars[0].aval
    if not entries(equation.invars[0]):
        raise Unfusable("it gathers from an empty array")
    windows = composite.traced(lambda _, __, at: Windows.of(equation).at(at, jnp), equation)
    positions, moved = evaluate(graph, windows, x, indices)
    (flat,) = rearranged(lambda codes: [codes.ravel()], x)
    if flat.shape[0] >= LONG:
        found = each(lambda place: graph.at(flat.node, place), positions)
    else:
        found = each(lambda place: chosen(place, *flat.cells), positions)
    if equation.params["mode"].name != "FILL_OR_DROP":
        return [found]
    filler = Block.constant(
        graph, np.asarray(equation.params["fill_value"]).astype(like.dtype), like.dtype
    ).node
    return [each(lambda is_outside, node: where(is_outside, filler, node), moved, found)]


def _by_platform(graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    """Evaluate a CPU's form, which does no needless work, unless it would call LAPACK."""
    closed = form_of(equation, on_cpu=True)
    if not FACTORISATIONS.isdisjoint(_own_primitives(closed.jaxpr)):
        closed = form_of(equation, on_cpu=False)
    return evaluate(graph, closed, *operands)


def _own_primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield (name := equation.primitive.name)
        for inner in () if name == "by_platform" else core.jaxprs_in_params(equation.params):
            yield from _own_primitives(inner)


def _linear_solve(graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    return evaluate(graph, equation.params["jaxprs"].solve, *solve_operands(equation, operands))


def _called(key: str, graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    return evaluate(graph, equation.params[key], *operands)


def _composed(function: Any, graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    return evaluate(graph, composite.traced(function, equation), *operands)


def _controlled(rule: Any, graph: Graph, equation: Any, *operands: Block) -> list[Block]:
    return rule(graph, functools.partial(evaluate, graph), equation, operands)


def _table(rule: Callable[..., Any], details: dict[str, Any]) -> dict[str, Any]:
    return {name: functools.partial(rule, detail) for name, detail in details.items()}


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "maximum", "min": "minimum"}
_REDUCTIONS |= {"and": "and_", "or": "or_", "xor": "xor"}

_RULES: dict[str, Callable[..., Sequence[Block]]] = {
    **dict.fromkeys(_IDENTITIES.split(), lambda _, __, *operands: operands),
    **dict.fromkeys([*_ARRANGEMENTS.split(), "platform_index"], _arranged),
    **_table(_entrywise, ELEMENTARY | SPECIAL | {"select_n": _selected}),
    **_table(_reduced, {f"reduce_{name}": op for name, op in _REDUCTIONS.items()}),
    **_table(_composed, composite.COMPOSITE),
    **_table(_controlled, control.RULES),
    **_table(_called, _CALLS),
    "by_platform": _by_platform,
    "custom_linear_solve": _linear_solve,
    "convert_element_type": _converted,
    "bitcast_convert_type": _viewed,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), _empty),
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
