"""A user's bounds: spread over the leaves of `par`, checked, and joined into a box."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced, unknown
from jmize.inputs.columns import Column
from jmize.inputs.labels import by_name, for_start, is_series
from jmize.inputs.layout import Layout, Slot, widened
from jmize.problem.box import Box
from jmize.tracing.pytree import Array, PyTree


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
            for_each_leaf(layout, "lower", lower, -np.inf),
            for_each_leaf(layout, "upper", upper, np.inf),
            None if fixed is None else for_each_leaf(layout, "fixed", fixed, False),
        )
        for slot, low, high in zip(layout.slots, bounds.lower, bounds.upper, strict=True):
            _check_order(slot, low, high)
        return bounds

    @property
    def unjoined(self) -> Box:
        """The box as far as it is known before there is a vector: each side is a list."""
        return Box(self.lower, self.upper)  # type: ignore[arg-type]

    def box(self, layout: Layout, x: Array) -> Box:
        """The box around `x`, whose `fixed` entries get equal bounds."""
        for name, values in self._asdict().items():
            _check_shapes(layout, name, values or [])
        pairs = zip(layout.slots, self.lower, self.upper, strict=True)
        inward = [_round_inward(slot, low, high) for slot, low, high in pairs]
        box = Box(*(_join(layout, side) for side in zip(*inward, strict=True)))
        if self.fixed is None:
            return box
        fixed = (_join(layout, self.fixed) != 0) & (box.lower <= box.upper)
        held = jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))
        return Box(jnp.where(fixed, held, box.lower), jnp.where(fixed, held, box.upper))


def for_each_leaf(layout: Layout, name: str, tree: PyTree, default: Any) -> list[Any]:
    """One value for each optimised leaf, from a prefix of `par` that may leave out names."""
    slots = {slot.position: slot for slot in layout.slots}

    def spread(prefix: PyTree, places: PyTree) -> list[Any]:
        count = len(jax.tree.leaves(places))
        if count == 0:
            return []
        if type(places) is int:
            return [_for_leaf(name, prefix, slots[places], default) if places in slots else None]
        keys, below, node = _one_level(places)
        if is_series(prefix) and node[0] in (list, tuple):
            prefix = list(for_start(Column(prefix, name), (), (len(below),), default))
        elif is_series(prefix):
            prefix = dict(by_name(prefix.dropna()) or prefix.dropna())
        if isinstance(prefix, Mapping) and node[0] not in (list, tuple):
            for key in prefix:
                if key not in keys:
                    raise ValueError(f"{name}: {unknown('parameter', key, map(str, keys))}")
            children = [prefix.get(key) for key in keys]
        elif prefix is None or jax.tree_util.all_leaves([prefix]):
            children = [prefix] * len(below)
        else:
            _, children, top = _one_level(prefix)
            same_node = {top[0], node[0]} <= {list, tuple} or top == node
            if not same_node or len(children) != len(below):
                raise _Mismatch
        return [leaf for pair in zip(children, below, strict=True) for leaf in spread(*pair)]

    if layout.is_list and not is_series(tree) and getattr(tree, "ndim", 0) == 1:
        tree = list(tree)
    try:
        leaves = spread(tree, layout.places)
    except _Mismatch:
        raise ValueError(
            f"{name} must be a scalar, a tree like par or a prefix of it. par is "
            f"{layout.treedef}; got {jax.tree.structure(tree)}."
        ) from None
    return [leaves[position] for position in slots]


class _Mismatch(Exception):
    """A bound has another structure than `par`."""


def _one_level(tree: PyTree) -> tuple[list[Any], list[PyTree], Any]:
    """The names of a node's children, the children, and the node's type and data."""
    top: Any
    pairs, top = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in pairs]
    return keys, [child for _, child in pairs], top.node_data()


def _for_leaf(name: str, value: Any, slot: Slot, default: Any) -> Any:
    if isinstance(value, Mapping) and slot.labels:
        known = list(slot.labels[-1] or range(slot.shape[-1]))
        for label in value.keys() - known:
            raise ValueError(f"{name}: {unknown('parameter', label, map(str, known))}")
        value = [value.get(label) for label in known]
    if (column := Column(value, name)).axes:
        value = for_start(column, slot.labels, slot.shape, default) if value.size else default
    elif isinstance(value, list | tuple):
        value = _stack(value, default)
    elif value is not None and not jax.tree_util.all_leaves([value]):
        raise _Mismatch
    value = widened(default if value is None else Column(value).numbers)
    if not is_traced(value) and np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {value!r}.")
    return value


def _stack(values: Sequence[Any], default: Any) -> Any:
    filled = jax.tree.map(
        lambda v: default if v is None else widened(v), list(values), is_leaf=lambda v: v is None
    )
    try:
        return jnp.asarray(filled) if is_traced(filled) else np.asarray(filled)
    except (ValueError, TypeError):
        raise _Mismatch from None


def joined(layout: Layout, name: str, values: Sequence[Any]) -> Array:
    """The values from `for_each_leaf` as one vector."""
    _check_shapes(layout, name, values)
    return _join(layout, values)


def _check_shapes(layout: Layout, name: str, values: Sequence[Any]) -> None:
    """Require that every value broadcasts to its leaf."""
    for slot, value in zip(layout.slots, values, strict=False):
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
    """Join the leaves' bounds. One on a complex leaf applies to both of its parts."""
    pairs = zip(layout.slots, values, strict=True)
    shaped = [(slot, jnp.broadcast_to(jnp.asarray(value), slot.shape)) for slot, value in pairs]
    return layout.join(
        [
            jax.lax.complex(*[v.astype(layout.dtype)] * 2) if slot.is_complex else v
            for slot, v in shaped
        ]
    )


def known_start(layout: Layout, leaves: Any, bounds: Bounds | None) -> Any:
    """The start as a NumPy vector, as far as it is known, within the bounds that are."""

    def known(values: Any, otherwise: float) -> Any:
        pieces = []
        for slot, value in zip(layout.slots, values, strict=True):
            hidden = is_traced(value) or isinstance(value, jax.ShapeDtypeStruct)
            value = np.asarray(otherwise if hidden else value).real
            value = value[0] if np.ndim(value) > len(slot.shape) else value
            pieces += [np.broadcast_to(value, slot.shape).ravel()] * (1 + slot.is_complex)
        return np.concatenate(pieces)

    x = known(leaves, 1.0)
    if bounds is not None:
        x = np.clip(x, known(bounds.lower, -np.inf), known(bounds.upper, np.inf))
    return x.astype(layout.dtype)
