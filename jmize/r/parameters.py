"""`par` as R sees it: one plain vector, perhaps with names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.inputs.columns import Column, read
from jmize.inputs.labels import Labels, by_name, for_start, is_series, labels_of, leaves_like
from jmize.inputs.layout import Layout, is_array, is_number_list, widened
from jmize.inputs.order import in_order
from jmize.inputs.units import check_units
from jmize.problem.bounds import Bounds
from jmize.problem.box import Box
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree


@dataclasses.dataclass(frozen=True)
class Shape:
    """The map between `par` and R's plain vector. A list is an array; a dict keeps its order."""

    layout: Layout
    labels: Labels = dataclasses.field(default=(), compare=False)
    """The labels of a start that is a Series, which bounds follow."""
    quantities: tuple[Column, ...] = dataclasses.field(default=(), compare=False)
    """The parts of the start that have units, with which those of bounds must agree."""

    @classmethod
    def of(cls, par: PyTree, *, discrete: bool = False) -> "Shape":
        """Read the shape of `par`."""
        quantities = tuple(one for one in read("par", par) if one.unit is not None)
        labels, par = labels_of(Column(par)) if is_series(par) else (), _plain(par)
        layout = Layout.of(in_order(par), discrete=discrete)
        if layout.carried or layout.constants:
            layout = Layout.of(in_order(jax.tree.map(_as_float, in_order(par))))
        return cls(layout, labels, quantities)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.layout.size

    @property
    def names(self) -> list[str] | None:
        """The keys, if `par` is a dict of numbers."""
        tree = self._outline
        named = isinstance(tree, dict) and all(slot.shape == () for slot in self.layout.slots)
        return list(tree) if named and len(tree) == self.size else None

    @property
    def _outline(self) -> PyTree:
        return self.layout.treedef.unflatten([0] * self.layout.treedef.num_leaves)

    def tree(self, x: Any) -> PyTree:
        """The vector `x` with the structure of `par`."""
        return self.layout.tree_of(x)

    def vector(self, value: PyTree, name: str, *, repeat: bool = False) -> Array:
        """Flatten a tree like `par`, or a vector of its length; with `repeat`, also one number."""
        if isinstance(value, Mapping) and not isinstance(self._outline, Mapping):
            raise ValueError(f"{name} has names, {list(value)}, but par has none.")
        leaves = list(map(widened, leaves_like(_plain(value), self._outline, name)))
        size = sum(map(np.size, leaves))
        if size != self.size and not (repeat and size == 1):
            raise ValueError(f"{name} must have length {self.size}, as par has; got {size}.")

        def joined(xp: Any, leaves: list[Any]) -> Array:
            pieces = [xp.ravel(xp.asarray(leaf)).astype(self.layout.dtype) for leaf in leaves]
            flat = pieces[0] if len(pieces) == 1 else xp.concatenate(pieces or [np.zeros(0)])
            return xp.broadcast_to(flat, (self.size,))

        if not all(is_array(leaf) or isinstance(leaf, float) for leaf in leaves):
            return joined(jnp, leaves)
        x = through_numpy(joined, leaves)
        return x if isinstance(x, jax.Array) else jax.device_put(x)

    def box(self, lower: PyTree, upper: PyTree) -> Box:
        """The bounds as vectors; `None`, also as an entry, is no bound."""

        def side(value: PyTree, name: str, absent: float) -> Array:
            named = by_name(value)
            if named is None and is_series(value):
                value = for_start(Column(value, name), self.labels, (self.size,), absent)
            if named is not None and isinstance(self._outline, dict):
                value = named
                if set(named) <= set(self.names or ()):
                    value = {key: named.get(key) for key in self.names or ()}
            filled = jax.tree.map(
                lambda v: absent if v is None else v,
                in_order(value),
                is_leaf=lambda v: v is None,
            )
            return self.vector(filled, name, repeat=True)

        check_units([*self.quantities, *read("lower", lower), *read("upper", upper)], [])
        # Constant bounds stay concrete under jit, so that they can be checked.
        with jax.ensure_compile_time_eval():
            return Box(side(lower, "lower", -np.inf), side(upper, "upper", np.inf))

    def check_box(self, box: Box) -> None:
        """Refuse bounds that are known to hold no point."""
        Bounds.of(Layout.of(self.layout.vector), box.lower, box.upper, None)


def _as_array(value: PyTree) -> PyTree:
    is_list = is_number_list(value) or (type(value) in (list, tuple) and not value)
    if not is_list:
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _as_float(leaf: Any) -> Any:
    try:
        return leaf * 1.0
    except TypeError:
        raise TypeError(f"par must hold numbers; got {leaf!r}.") from None


def _plain(value: PyTree) -> PyTree:
    """The value with a dict for whatever has names, and an array for any other vector."""
    named = by_name(value)
    if named is not None:
        return {key: _plain(item) for key, item in named.items()}
    if is_series(value):
        return value.infer_objects().to_numpy()
    return _as_array(list(value) if isinstance(value, range) else value)


def is_bounded(box: Box) -> bool:
    """Whether any bound is finite, or might be."""
    return is_traced(box) or bool(np.isfinite(box.lower).any() or np.isfinite(box.upper).any())
