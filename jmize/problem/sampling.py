"""One call of a host function before the solve is traced, to learn the shapes of its result."""

import operator
from typing import Any

import jax
import numpy as np

from jmize.checks.validation import is_traced
from jmize.problem.box import Bounds
from jmize.problem.host import HostFunction, Row
from jmize.problem.layout import Layout, is_number_list
from jmize.problem.order import in_order
from jmize.tracing.types import PyTree


def sample(function: HostFunction, par: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Call the function now. Ones stand in for tracers."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, Row):
            return leaf.array.value[0, ...]
        if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
            return np.ones(leaf.shape, leaf.dtype)
        return np.array(leaf) if isinstance(leaf, jax.Array) else leaf

    def as_given(tree: PyTree) -> PyTree:
        treedef: Any
        leaves, treedef = jax.tree.flatten(in_order(tree), is_leaf=lambda v: isinstance(v, Row))
        new = list(map(plain, leaves))
        return tree if all(map(operator.is_, new, leaves)) else treedef.unflatten(new)

    par = as_given(par)
    with np.errstate(all="ignore"):
        return function.fn(np.array(par) if is_number_list(par) else par, *map(as_given, args))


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
