"""Steepest descent."""

import jax.numpy as jnp

from jmize.linalg.products import norm
from jmize.tracing.pytree import Array


def steepest(g: Array, normalise: bool) -> Array:
    """The direction -g, scaled to unit length if `normalise` and it is not zero."""
    return -g / jnp.where(norm(g) > 0, norm(g), 1) if normalise else -g
