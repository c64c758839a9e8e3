"""A first inverse Hessian for parameters in very different units.

Steepest descent then moves the smallest parameter alone, as far as makes up for the errors in all
the others, and that can be into another basin.
"""

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, norm_inf
from jmize.problem.objective import Point
from jmize.tracing.types import Array, Scalar

EVIDENCE = 1e4
"""Sizes are taken for units if they make the gradient's entries more alike by this factor."""


def relative_metric(point: Point, g: Array) -> tuple[Array, Scalar]:
    """The diagonal that measures each entry against its own size, and whether that is called for.

    Its step changes no entry by more than half, and f by no more than a sum of squares can fall.
    """
    size, slope = lax.abs(point.x), lax.abs(g)
    effect = size * slope

    def spread(v: Array) -> Scalar:
        return norm_inf(jnp.where(effect > 0, v, 0)) / jnp.min(jnp.where(effect > 0, v, jnp.inf))

    # An entry at 0 gets the size at which it matters as much as any other.
    most = norm_inf(effect)
    size = jnp.where(size > 0, size, jnp.minimum(most / slope, jnp.maximum(norm_inf(size), 1)))
    shares = size * slope / most
    length = jnp.minimum(2 * lax.abs(point.f) / most / dot(shares, shares), 0.5)
    diagonal = size * (size / most) * jnp.where(length > 0, length, 0.5)
    usable = jnp.all((diagonal > 0) & (diagonal < jnp.inf))
    return diagonal, usable & (spread(slope) > EVIDENCE * spread(effect))
