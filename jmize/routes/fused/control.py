"""Branches and loops as regions of the graph. A branch is a loop that makes one trip or none."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jmize.routes.fused.blocks import LONG, Block, cells_of, each, rearranged, stacked
from jmize.routes.fused.graph import BOOL, INT, Graph, Node, where
from jmize.tracing.jaxprs import scan_sizes, while_operands

Evaluate = Callable[..., list[Block]]
"""A function that evaluates a jaxpr on blocks."""


def _entries(blocks: Sequence[Block]) -> list[Node]:
    return [node for block in blocks for node in block.entries()]


def _shaped(nodes: Sequence[Node], shapes: Sequence[tuple[int, ...]]) -> list[Block]:
    rest = iter(nodes)
    return [Block.of(cells_of([*itertools.islice(rest, math.prod(s))], s)) for s in shapes]


def _branch(
    graph: Graph,
    condition: Node,
    body: Callable[..., list[Block]],
    operands: Sequence[Block],
    others: Sequence[Block] | None,
) -> list[Block]:
    """`body(*operands)` where the condition holds, and elsewhere the `others`, if there are any."""
    if condition.value is not None and (condition.value or others is not None):
        return list(body(*operands) if condition.value else others or ())
    with graph.inner_region() as region:
        results = body(*(each(graph.entered, block) for block in operands))
    loop = graph.loop(region, condition, graph.constant(False, BOOL))

    def outside(node: Node) -> Node:
        return node.args[0] if node.op == "enter" and node.region is region else node

    def merged(new: Node, old: Node | None) -> Node:
        if new.region is region:
            return graph.result(loop, old or graph.constant(0, new.dtype), new)
        return new if old is None else where(condition, new, old)

    def joined(new: Block, old: Block | None) -> Block:
        new = each(outside, new)
        if all(node.region is not region for node in new.cells.flat):
            return new if old is None else each(merged, new, old)
        olds = itertools.repeat(None) if old is None else old.entries()
        return _shaped(list(map(merged, new.entries(), olds)), [new.shape])[0]

    return list(map(joined, results, others or itertools.repeat(None)))


def _cond(graph: Graph, evaluate: Evaluate, equation: Any, operands: Sequence[Block]) -> Any:
    index, branches = operands[0].node, equation.params["branches"]
    if index.value is not None:
        return evaluate(branches[int(np.clip(index.value, 0, len(branches) - 1))], *operands[1:])
    results = None
    for place, closed in enumerate(branches):
        is_taken = (index <= 0) if place == 0 else (index >= place)
        is_taken &= place in (0, len(branches) - 1) or index <= place
        results = _branch(
            graph, is_taken, lambda *xs, closed=closed: evaluate(closed, *xs), operands[1:], results
        )
    return results


def _carried(graph: Graph, first: Sequence[Block]) -> tuple[list[Node], list[Block]]:
    """A loop state for each entry of `first`, and the same states arranged as blocks."""
    states = [graph.state(node.dtype) for node in _entries(first)]
    return states, _shaped(states, [block.shape for block in first])


def _last(
    graph: Graph, loop: Node, states: list[Node], first: Sequence[Block], after: Sequence[Block]
) -> list[Block]:
    def result(state: Node, start: Node, following: Node) -> Node:
        node = graph.result(loop, start, following, state)
        return start if following is state else node

    nodes = list(map(result, states, _entries(first), _entries(after)))
    return _shaped(nodes, [block.shape for block in first])


def _while(graph: Graph, evaluate: Evaluate, equation: Any, operands: Sequence[Block]) -> Any:
    params, (for_test, for_body, first) = equation.params, while_operands(equation, operands)

    def goes_on(carry: Sequence[Block]) -> Block:
        return evaluate(params["cond_jaxpr"], *for_test, *carry)[0]

    def any_of(flags: Block) -> Node:
        """Whether any flag is set. After `vmap`, a loop has one for each member of its batch."""
        return functools.reduce(operator.or_, flags.entries(), graph.constant(False, BOOL))

    def trip(shared: Sequence[Block], carry: Sequence[Block]) -> list[Block]:
        after = evaluate(params["body_jaxpr"], *shared, *carry)
        if not params["cond_jaxpr"].out_avals[0].shape:
            return after
        flags = goes_on(carry)
        return [_where_leading(flags, new, old) for new, old in zip(after, carry, strict=True)]

    if (begins := any_of(goes_on(first))).value == 0:
        return first
    with graph.inner_region() as region:
        states, carry = _carried(graph, first)
        # What may never be needed must not be computed beforehand.
        shared = [each(graph.entered, x) if _is_branch(params) else x for x in for_body]
        after = trip(shared, carry)
        again = any_of(goes_on(after))
    return _last(graph, graph.loop(region, begins, again), states, first, after)


def _is_branch(params: dict[str, Any]) -> bool:
    """Whether the loop's test is a flag that it carries, as in `in_place_when`."""
    return not params["cond_jaxpr"].jaxpr.eqns


def _where_leading(flags: Block, yes: Block, no: Block) -> Block:
    trailing = (1,) * (len(yes.shape) - len(flags.shape))
    return each(where, rearranged(lambda a: [a.reshape(a.shape + trailing)], flags)[0], yes, no)


def _scan(graph: Graph, evaluate: Evaluate, equation: Any, operands: Sequence[Block]) -> Any:
    params, (shared, carried) = equation.params, scan_sizes(equation)
    length, first, rows = (
        params["length"],
        operands[shared:][:carried],
        operands[shared + carried :],
    )
    shapes = [result.aval.shape for result in equation.outvars[carried:]]

    def trip(count: Node, carry: Sequence[Block]) -> tuple[Node, list[Block], list[Block]]:
        place = length - 1 - count if params["reverse"] else count
        inputs = *operands[:shared], *carry, *(x.at(0, place) for x in rows)
        results = evaluate(params["jaxpr"], *inputs)
        return place, results[:carried], results[carried:]

    if length < LONG:
        carry, found = first, {}
        for count in range(length):
            place, carry, outputs = trip(graph.constant(count, INT), carry)
            found[int(place.value)] = outputs
        columns = zip(*(found[place] for place in range(length)), strict=True)
        return [*carry, *(map(stacked, columns) if length else _shaped([], shapes))]

    with graph.inner_region() as region:
        counter, (states, carry) = graph.state(INT), _carried(graph, first)
        counter.is_uniform = True
        place, after, outputs = trip(counter, carry)
    loop = graph.loop(region, graph.constant(True, BOOL), counter + 1 < length)
    graph.result(loop, graph.constant(0, INT), counter + 1, counter)

    def series(output: Block, shape: tuple[int, ...]) -> Block:
        nodes = [graph.stack(loop, node, place, length) for node in output.entries()]
        return Block.of(cells_of(nodes, (1, *shape[1:])), shape, 0)

    return [*_last(graph, loop, states, first, after), *map(series, outputs, shapes)]


RULES = {"cond": _cond, "while": _while, "scan": _scan}
