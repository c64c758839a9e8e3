"""One call of a host function before the solve is traced, to learn the shapes of its result."""

from typing import Any

import jax
import numpy as np

from jmize.inputs.host import HostFunction, Row, is_row
from jmize.inputs.layout import is_number_list
from jmize.inputs.order import changed
from jmize.tracing.pytree import PyTree


def sample(function: HostFunction, par: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Call the function now. Ones stand in for tracers."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, Row):
            return leaf.array.value[0, ...]
        if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
            return np.ones(leaf.shape, leaf.dtype)
        return np.array(leaf) if isinstance(leaf, jax.Array) else leaf

    par, *rest = (changed(plain, tree, is_row) for tree in (par, *args))
    with np.errstate(all="ignore"):
        return function.fn(np.array(par) if is_number_list(par) else par, *rest)
