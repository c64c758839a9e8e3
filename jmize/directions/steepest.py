"""Steepest descent, in the plain metric or in one set by the parameters' sizes."""

import jax.numpy as jnp

from jmize.tracing.linalg import norm, norm_inf
from jmize.tracing.types import Array

SMALLEST_SIZE = 1e-3
"""An entry counts as at least this share of the largest, or of 1 if that is less."""


def steepest(g: Array, normalise: bool) -> Array:
    """-g, of unit length if `normalise` and it has any length."""
    return -g / jnp.where(norm(g) > 0, norm(g), 1) if normalise else -g


def relative_weights(x: Array) -> Array:
    """The diagonal inverse metric in which each entry is measured against its own size."""
    sizes = jnp.where(
        x == 0, 1, jnp.maximum(jnp.abs(x), SMALLEST_SIZE * jnp.minimum(norm_inf(x), 1))
    )
    return (sizes / norm_inf(sizes)) ** 2
