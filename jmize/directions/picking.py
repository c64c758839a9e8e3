"""Picking a few variables out of many, with arrays of a fixed size and no sort."""

import jax.numpy as jnp
from jax import lax

from jmize.tracing.types import Array

SHORT = 64
"""Up to this many variables, picking saves nothing."""
FEW_IS_ONE_IN = 64


def few(size: int) -> int:
    """The most variables that `flagged` picks out of `size`."""
    return max(SHORT, size // FEW_IS_ONE_IN)


def flagged(mask: Array) -> Array:
    """The first `few` places at which `mask` holds, padded with its length."""
    ranks = jnp.cumsum(mask, dtype=jnp.int32)
    return jnp.searchsorted(ranks, jnp.arange(few(mask.size), dtype=jnp.int32), side="right")


def take(array: Array, index: Array) -> Array:
    """Entries along the last axis, where the padding of `flagged` gives zeros."""
    if index.size == 1:  # A single one needs no gather, which a small kernel cannot do.
        return lax.dynamic_slice_in_dim(array, index[0], 1, axis=array.ndim - 1)
    return jnp.take(array, index, axis=-1, mode="fill", fill_value=0)
