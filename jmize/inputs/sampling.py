"""One call of a host function before the solve is traced, to learn the shapes of its result."""

import operator
from typing import Any

import jax
import numpy as np

from jmize.inputs.host import HostFunction, Row
from jmize.inputs.layout import is_number_list
from jmize.inputs.order import in_order
from jmize.tracing.pytree import PyTree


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
