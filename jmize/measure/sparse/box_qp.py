"""The bounds that hold at the minimum of a banded quadratic, by a primal-dual interior-point method
(Nocedal and Wright 2006, section 16.6).

An active-set method would free the points of a smooth curve one at a time. This takes some twenty
factorisations however many change sides.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, epsilon, fraction_to_boundary, norm_inf, positive_or, ratio
from jmize.linalg.sparse.banded import Banded
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar

MOST_ITERATIONS = 50


class _Iterate(NamedTuple):
    """An interior-point iterate. `gaps`, `z` and `is_active` have a row for each side's bounds."""

    p: Array
    gaps: Array
    z: Array
    is_active: Array
    alpha: Scalar
    left: Scalar
    """The share of the first residuals that remains."""
    shift: Scalar
    number: Scalar


def active_bounds(
    matrix: Banded, added: Array, g: Array, units: Array, room: Box, near: Any
) -> Array:
    """Find the active bounds: 1 for an entry's lower one, -1 for its upper, and 0 for neither.

    `near` is a `Step` that gives the scale. Where `units` is 0 the entry stays.
    """
    signs = jnp.array([[1], [-1]], g.dtype)
    distances = jnp.stack([-room.lower, room.upper])
    exists = lax.is_finite(distances) & (units > 0)
    distances = jnp.where(exists, ratio(distances, units), 0)
    count = jnp.sum(exists).astype(g.dtype)
    slopes = units * g
    length = positive_or(lax.max(norm_inf(slopes), norm_inf(ratio(near.p, units))), 1)

    def iterate(now: _Iterate) -> _Iterate:
        p, gaps, z = now[:3]
        mu = jnp.clip((1 - now.alpha) ** 2, 0.05, 0.5) * jnp.sum(gaps * z) / count
        weights, central = z / gaps, jnp.where(exists, mu / gaps, 0)
        stiffness = jnp.sum(weights, axis=0)
        total = added + ratio(ratio(stiffness, units), units)
        factor = matrix.factored(units * lax.rsqrt(1 + stiffness), total, now.shift)
        force = jnp.sum(signs * (central + z - weights * distances), axis=0) - slopes
        end = ratio(factor.solve(ratio(force, units)), units)
        d_gaps = jnp.where(exists, distances + signs * end - gaps, 0)
        d_z = central - z - weights * d_gaps
        alpha = lax.min(*(fraction_to_boundary(*pair, 0.99) for pair in ((gaps, d_gaps), (z, d_z))))
        # Tapia's indicator: of a gap and its multiplier, the one that vanishes shrinks faster.
        is_active = exists & (d_gaps * z < d_z * gaps)
        moved = p + alpha * (end - p), gaps + alpha * d_gaps, z + alpha * d_z
        return _Iterate(
            *moved, is_active, alpha, now.left * (1 - alpha), factor.shift, now.number + 1
        )

    def going(now: _Iterate) -> Scalar:
        tolerance = epsilon(g) ** 0.5
        is_open = jnp.sum(now.gaps * now.z) > tolerance * -dot(slopes, now.p)
        return (is_open | (now.left > tolerance)) & (now.number < MOST_ITERATIONS)

    gaps, one = lax.max(distances, length), jnp.ones_like(length)
    z = jnp.where(exists, length * (length / gaps), 0)
    first = _Iterate(0 * g, gaps, z, exists & False, one, one, near.factor.shift, 0)
    lower, upper = loop(going, iterate, first).is_active
    return jnp.where(lower, 1, jnp.where(upper, -1, 0)).astype(g.dtype)
