"""Infinities of jmize's own, kept out of results, where they would trip `jax.debug_infs`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmize.tracing.eager import through_numpy

T = TypeVar("T")


def capped(tree: T) -> T:
    """With the largest floats in their place."""
    return _exchanged(tree, lambda largest: (np.inf, largest))


def uncapped(tree: T) -> T:
    """The reverse."""
    return _exchanged(tree, lambda largest: (largest, np.inf))


def _exchanged(tree: T, pair_for: Callable[[float], tuple[float, float]]) -> T:
    def exchange(xp: Any, leaf: Any) -> Any:
        old, new = pair_for(float(jnp.finfo(jnp.result_type(leaf)).max))
        return xp.where(leaf == old, new, xp.where(leaf == -old, -new, leaf))

    def of_leaf(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return through_numpy(exchange, leaf) if is_float else leaf

    return jax.tree.map(of_leaf, tree)
