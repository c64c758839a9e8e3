"""Loops and branches whose results need not be typed by hand."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from jmize.tracing.devices import typed_together, varying_axes
from jmize.tracing.pytree import strongly_typed, typed_like
from jmize.tracing.types import Scalar

T = TypeVar("T")


def loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry held to the dtypes of `start`."""
    start = typed_together(strongly_typed(start))
    return lax.while_loop(going, lambda carry: _conform(body(carry), start), start)


def when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, without running it otherwise."""
    if isinstance(condition, bool):
        return change(value) if condition else value
    if varying_axes(condition):  # Inside shard_map, JAX cannot vmap a cond on such a flag.
        return in_place_when(condition, change, value)
    value = typed_together(strongly_typed(value), condition)
    return lax.cond(condition, lambda old: _conform(change(old), value), lambda old: old, value)


def in_place_when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`when` as a loop of at most one trip, which XLA lets update large buffers in place."""
    return loop(lambda both: both[0], lambda both: (False, change(both[1])), (condition, value))[1]


def computed_once(flag: Scalar) -> Scalar:
    """The same flag, for one that takes many steps to find and has many uses.

    XLA repeats cheap steps in every kernel that needs their result, which swells the program, and
    the copies may round differently and disagree. It never repeats a square root.
    """
    return lax.sqrt(lax.convert_element_type(flag, "float32")) > 0


def _conform(tree: T, template: T) -> T:
    return typed_together(typed_like(tree, template), template)
