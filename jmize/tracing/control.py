"""Loops and branches whose results need not be typed by hand."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax import lax

from jmize.tracing.devices import typed_together, varying_axes
from jmize.tracing.pytree import select, strongly_typed, typed_like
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


def switch(index: Scalar, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """`lax.switch`, for branches whose results may hold Python's numbers."""

    def typed(branch: Callable[..., T]) -> Callable[[], T]:
        return lambda: typed_together(strongly_typed(branch(*operands)), operands)

    first, *others = map(typed, branches)
    if not varying_axes(index):
        return lax.switch(index, [first, *others])
    result = first()  # As in `when`.
    for place, other in enumerate(others, 1):
        result = select(index == place, other(), result)
    return result


def computed_once(flag: Scalar) -> Scalar:
    """The same flag, for one that takes many steps to find and has many uses.

    XLA repeats cheap steps in every kernel that needs their result, which swells the program, and
    the copies may round differently and disagree. It never repeats a square root.
    """
    return lax.sqrt(lax.convert_element_type(flag, "float32")) > 0


def _conform(tree: T, template: T) -> T:
    return typed_together(typed_like(tree, template), template)
