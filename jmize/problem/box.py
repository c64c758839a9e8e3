"""Bounds on the parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.problem.layout import Layout, Slot, is_number_list
from jmize.tracing.types import Array, PyTree, Scalar


class Box(NamedTuple):
    """Bounds on the flat vector. They may be infinite; equal bounds fix an entry."""

    lower: Array
    upper: Array

    @property
    def admissible(self) -> Scalar:
        """Whether the box holds a finite point."""
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def clip(self, x: Array) -> Array:
        """The nearest point of the box."""
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def divided(self, scale: Scalar) -> "Box":
        """The box for `x / scale`."""
        lower, upper = (
            jnp.minimum(self.lower / scale, self.upper / scale),
            jnp.maximum(self.lower / scale, self.upper / scale),
        )
        empty = self.lower > self.upper
        return Box(jnp.where(empty, upper, lower), jnp.where(empty, lower, upper))

    def blocked(self, x: Array, p: Array, slack: float = 0.0) -> Array:
        """The entries in which a move along `p` would leave the box at once.

        An entry within `slack * (|bound| + 1)` of a bound counts as on it.
        """

        def within(distance: Array, bound: Array) -> Array:
            return (distance <= 0) | (distance < slack * (jnp.abs(bound) + 1) if slack else False)

        on_lower, on_upper = within(x - self.lower, self.lower), within(self.upper - x, self.upper)
        return (self.lower == self.upper) | (on_lower & (p < 0)) | (on_upper & (p > 0))

    def project(self, x: Array, g: Array, slack: float = 0.0) -> Array:
        """The gradient without the entries that a bound holds."""
        return jnp.where(self.blocked(x, -g, slack), 0, g)

    def breakpoints(self, x: Array, p: Array) -> Array:
        """The step along `p` at which each entry meets its bound; infinite if it never does."""
        return jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, self.upper, self.lower) - x) / p)

    def longest_step(self, x: Array, p: Array) -> Scalar:
        """The largest step along `p` that stays inside."""
        return jnp.min(self.breakpoints(x, p), initial=jnp.inf)

    def move(self, x: Array, p: Array, alpha: Scalar) -> Array:
        """`x + alpha * p`, with each entry that reaches its bound exactly on it."""
        bound = jnp.where(p > 0, self.upper, self.lower)
        return jnp.where(alpha >= self.breakpoints(x, p), bound, self.clip(x + alpha * p))


class Bounds(NamedTuple):
    """A user's bounds, as one value for each optimised leaf of `par`."""

    lower: list[Any]
    upper: list[Any]
    fixed: list[Any] | None

    @classmethod
    def of(cls, layout: Layout, lower: PyTree, upper: PyTree, fixed: PyTree) -> "Bounds | None":
        """Spread each argument over the leaves and check what is known at trace time."""
        if lower is None and upper is None and fixed is None:
            return None
        bounds = cls(
            _spread(layout, "lower", lower, -np.inf),
            _spread(layout, "upper", upper, np.inf),
            None if fixed is None else _spread(layout, "fixed", fixed, False),
        )
        for slot, low, high in zip(layout.slots, bounds.lower, bounds.upper, strict=True):
            _check_order(slot, low, high)
        return bounds

    def box(self, layout: Layout, x: Array) -> Box:
        """The box around `x`, whose `fixed` entries get equal bounds."""
        _check_shapes(layout, self)
        pairs = zip(layout.slots, self.lower, self.upper, strict=True)
        inward = [_round_inward(slot, low, high) for slot, low, high in pairs]
        box = Box(*(_join(layout, side) for side in zip(*inward, strict=True)))
        if self.fixed is None:
            return box
        fixed = (_join(layout, self.fixed) != 0) & (box.lower <= box.upper)
        held = jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))
        return Box(jnp.where(fixed, held, box.lower), jnp.where(fixed, held, box.upper))


def _spread(layout: Layout, name: str, tree: PyTree, default: Any) -> list[Any]:
    """One value for each optimised leaf, from a tree that is a prefix of `par`."""

    def spread(prefix: PyTree, treedef: Any) -> list[Any]:
        if treedef.num_leaves == 0:
            return []
        if treedef.num_nodes == 1 and isinstance(prefix, list | tuple):
            return [_stack(prefix, default)]
        if prefix is None or jax.tree_util.all_leaves([prefix]):
            return [default if prefix is None else prefix] * treedef.num_leaves
        top: Any
        children, top = jax.tree.flatten(prefix, is_leaf=lambda node: node is not prefix)
        both_sequences = {top.node_data()[0], treedef.node_data()[0]} <= {list, tuple}
        same_node = both_sequences or top.node_data() == treedef.node_data()
        if not same_node or len(children) != len(treedef.children()):
            raise ValueError
        pairs = zip(children, treedef.children(), strict=True)
        return [leaf for child, below in pairs for leaf in spread(child, below)]

    if layout.is_list and not is_number_list(tree) and getattr(tree, "ndim", 0) == 1:
        tree = list(tree)
    try:
        leaves = spread(tree, layout.treedef)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be a scalar, a tree like par or a prefix of it. par is "
            f"{layout.treedef}; got {jax.tree.structure(tree)}."
        ) from None
    return [_numeric(name, leaves[slot.position]) for slot in layout.slots]


def _stack(values: Sequence[Any], default: Any) -> Any:
    filled = [default if value is None else value for value in values]
    return jnp.asarray(filled) if is_traced(filled) else np.asarray(filled)


def _numeric(name: str, value: Any) -> Any:
    if not is_traced(value) and np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {value!r}.")
    return value


def _check_shapes(layout: Layout, bounds: Bounds) -> None:
    """Require that every bound broadcasts to its leaf."""
    for name, values in bounds._asdict().items():
        for slot, value in zip(layout.slots, values or (), strict=False):
            shape = np.shape(value)
            pairs = zip(shape[::-1], slot.shape[::-1], strict=False)
            if len(shape) > len(slot.shape) or any(a not in (1, b) for a, b in pairs):
                raise ValueError(
                    f"{name} must be a scalar or have the shape of par, {slot.shape}; "
                    f"got shape {shape}."
                )


def _check_order(slot: Slot, lower: Any, upper: Any) -> None:
    if is_traced(lower, upper):
        return
    try:
        low, high = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    except ValueError:
        raise ValueError(
            f"lower and upper must have the shape of par, {slot.shape}; "
            f"got shapes {np.shape(lower)} and {np.shape(upper)}."
        ) from None
    empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if empty.any():
        where = np.unravel_index(np.argmax(empty), empty.shape)
        place = f" at index {', '.join(map(str, where))}" if where else ""
        raise ValueError(
            f"A lower bound exceeds its upper bound, or admits no finite value{place}: "
            f"lower is {low[where]} and upper is {high[where]}."
        )


def _round_inward(slot: Slot, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Bounds that the leaf's dtype can hold and that lie within the given ones."""
    dtype = jnp.finfo(slot.dtype).dtype if jnp.issubdtype(slot.dtype, jnp.inexact) else float

    def rounded(bound: Any, inward: float) -> tuple[Array, Array]:
        near = jnp.asarray(bound).astype(dtype)
        still = jax.lax.stop_gradient(near)
        outside = near < bound if inward > 0 else near > bound
        return near, jnp.where(outside, near + (jnp.nextafter(still, inward) - still), near)

    (near_low, low), (near_high, high) = rounded(lower, np.inf), rounded(upper, -np.inf)
    crossed = low > high
    return jnp.where(crossed, near_low, low), jnp.where(crossed, near_high, high)


def _join(layout: Layout, values: Sequence[Any]) -> Array:
    """A bound on a complex leaf applies to its real and imaginary parts alike."""
    pairs = zip(layout.slots, values, strict=True)
    shaped = [(slot, jnp.broadcast_to(jnp.asarray(value), slot.shape)) for slot, value in pairs]
    return layout.join(
        [
            jax.lax.complex(*[v.astype(layout.dtype)] * 2) if slot.is_complex else v
            for slot, v in shaped
        ]
    )
