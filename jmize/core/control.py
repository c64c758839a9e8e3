"""Loops and branches whose results need not be typed by hand."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jmize.core.pytree import strongly_typed, typed_like
from jmize.core.types import PyTree, Scalar

T = TypeVar("T")


def loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry held to the dtypes of `start`."""
    start = vary_together(strongly_typed(start))
    return lax.while_loop(going, lambda carry: _conform(body(carry), start), start)


def when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, without running it otherwise."""
    if isinstance(condition, bool):
        return change(value) if condition else value
    value = vary_together(strongly_typed(value), condition)
    return lax.cond(condition, lambda old: _conform(change(old), value), lambda old: old, value)


def in_place_when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`when` as a loop of at most one trip, which XLA lets update large buffers in place."""
    return loop(lambda both: both[0], lambda both: (False, change(both[1])), (condition, value))[1]


def vary_together(tree: T, *others: PyTree) -> T:
    """Inside `shard_map`, mark every leaf as differing between devices if any leaf does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def mark(leaf: Any) -> Any:
        missing = axes - _varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _varying_axes(leaf: Any) -> frozenset[Any]:
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def _conform(tree: T, template: T) -> T:
    return vary_together(typed_like(tree, template), template)
