"""Steepest descent."""

import jax.numpy as jnp

from jmize.linalg.products import norm
from jmize.tracing.pytree import Array


def steepest(g: Array, normalise: bool) -> Array:
    """-g, of unit length if `normalise` and it has any length."""
    return -g / jnp.where(norm(g) > 0, norm(g), 1) if normalise else -g
