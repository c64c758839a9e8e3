"""Loops and branches that cast their results to matching types."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from jmize.checks.validation import is_traced
from jmize.tracing.devices import typed_together, varying_axes
from jmize.tracing.pytree import Scalar, select, strongly_typed, typed_like

T = TypeVar("T")

Guard = Callable[[Scalar, Callable[[Any], Any], Any], Any]
"""A function that makes a conditional change: `when` or `in_place_when`."""

_branches = contextvars.ContextVar("branches", default=True)


@contextlib.contextmanager
def without_branches() -> Iterator[None]:
    """Make `when` and `switch` compute every outcome and select one, as they do under `vmap`."""
    token = _branches.set(False)
    try:
        yield
    finally:
        _branches.reset(token)


def loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry held to the dtypes of `start`."""
    start = typed_together(strongly_typed(start))
    return lax.while_loop(going, lambda carry: _conform(body(carry), start), start)


def outer_loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """A loop around whole solves: `loop` if it is traced, and otherwise Python's own."""
    while not is_traced(start):
        if not going(start):
            return start
        start = body(start)
    return loop(going, body, start)


def repeat(times: int, body: Callable[[T], T], start: T) -> T:
    """Apply `body` a fixed number of `times`, so that no device waits for a loop's test."""
    if times == 1:
        return body(start)
    start = typed_together(strongly_typed(start))
    return lax.scan(lambda carry, _: (_conform(body(carry), start), None), start, length=times)[0]


def scan(body: Callable[[T, Any], T], start: T, rows: Any) -> T:
    """Apply `body(carry, row)` for each of the `rows`, and return the last carry."""
    start = typed_together(strongly_typed(start))
    return lax.scan(lambda carry, row: (_conform(body(carry, row), start), None), start, rows)[0]


def when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, without running it otherwise."""
    if isinstance(condition, bool):
        return change(value) if condition else value
    if not _branches.get():
        value = typed_together(strongly_typed(value), condition)
        return select(condition, _conform(change(value), value), value)
    if varying_axes(condition):  # Inside shard_map, JAX cannot vmap a cond on such a flag.
        return in_place_when(condition, change, value)
    value = typed_together(strongly_typed(value), condition)
    return lax.cond(condition, lambda old: _conform(change(old), value), lambda old: old, value)


def in_place_when(condition: Scalar, change: Callable[[T], T], value: T) -> T:
    """`when` as a loop of at most one trip, which XLA lets update large buffers in place."""
    if isinstance(condition, bool):
        return when(condition, change, value)
    return loop(lambda both: both[0], lambda both: (False, change(both[1])), (condition, value))[1]


def only_after(carried: Any, value: T) -> T:
    """Make `value` depend on what a loop has `carried`, for use in the body of `in_place_when`.

    XLA moves other work in front of the loop, where it is done even if the loop makes no trip.
    """
    return lax.optimization_barrier((carried, value))[1]


def switch(index: Scalar, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """`lax.switch`, for branches whose results may hold Python's numbers."""

    def typed(branch: Callable[..., T]) -> Callable[[], T]:
        return lambda: typed_together(strongly_typed(branch(*operands)), operands)

    first, *others = map(typed, branches)
    if _branches.get() and not varying_axes(index):
        return lax.switch(index, [first, *others])
    result = first()  # As in `when`.
    for place, other in enumerate(others, 1):
        result = select(index == place, other(), result)
    return result


def computed_once(flag: Scalar) -> Scalar:
    """Make XLA compute a flag only once, if it takes many steps to find and has many uses.

    XLA repeats cheap steps in every kernel that needs their result, which swells the program, and
    the copies may round differently and disagree. It never repeats a square root.
    """
    return lax.sqrt(lax.convert_element_type(flag, "float32")) > 0


def blank_result(jitted: Any, *inputs: Any) -> Any:
    """Zeros of the types that a jitted function returns. A later call reuses the trace."""
    traced = jitted.trace(*inputs)
    zeros = [lax.full(a.shape, 0, a.dtype, sharding=a.sharding) for a in traced.jaxpr.out_avals]
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), zeros)


def _conform(tree: T, template: T) -> T:
    return typed_together(typed_like(tree, template), template)
