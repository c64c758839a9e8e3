"""The noise in a function, from its values alone (Moré and Wild 2011, "Estimating computational
noise"): what is left of them along a short line once a parabola is taken out."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.linalg.products import positive_or, scatter
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar

STATIONS = np.array([0.0, 1.0, 0.1932, 0.4427, 0.7379])
"""Along the line. Even ones would let the rounding errors of a straight line cancel."""

NOISE_EVALUATIONS = len(STATIONS) - 1

NOISE_MARGIN = 8
"""A value within this multiple of the measured noise may be noise itself."""

FIRST_ULPS, GROWTH = 32, 64
"""The line's length, which grows until the value at its end differs, as a rounded one may not."""

_RESIDUALS = np.linalg.svd(np.vander(STATIONS, 3).T)[2][3:, 1:]
"""Orthonormal rows that give 0 for a parabola, and so a sample of the noise each."""


def noise_near(
    value: Callable[[Array], Array], x: Array, f: Scalar, box: Box, eps: float, spare: Scalar
) -> tuple[Scalar, Scalar]:
    """The error in a value near `x`, and the evaluations made: up to `spare` beyond the least."""
    size = jnp.where(x == 0, eps, jnp.abs(x)) * (1 + scatter(x, 0) / 6)
    outward = jnp.where(x < 0, -1, 1)  # So that no parameter changes its sign.
    room_out, room_in = box.room(x, outward), box.room(x, -outward)
    farthest = jnp.maximum(jnp.abs(x), 1) / 2
    turns = room_out < jnp.minimum(room_in, farthest)
    sense = jnp.where(turns, -outward, outward).astype(x.dtype)
    farthest = jnp.minimum(farthest, jnp.where(turns, room_in, room_out))
    stations = jnp.asarray(STATIONS[1:], x.dtype)

    def sample(state: tuple[Scalar, Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Scalar, Array]:
        done, extra, length, rises = state
        here = jnp.arange(NOISE_EVALUATIONS) == done
        line = sense * jnp.minimum(length * size, farthest)
        rise = value(box.clip(x + jnp.sum(jnp.where(here, stations, 0)) * line)) - f
        can_grow = jnp.any(length * size < farthest) & (length < eps**-1) & (extra < spare)
        grows = (done == 0) & (rise == 0) & can_grow
        length = jnp.where(grows, GROWTH * length, length)
        return done + ~grows, extra + grows, length, jnp.where(here, rise, rises)

    zero = jnp.int32(0)
    first = (zero, zero, jnp.full_like(f, FIRST_ULPS * eps), jnp.zeros_like(stations))
    _, extra, _, rises = loop(lambda state: state[0] < NOISE_EVALUATIONS, sample, first)
    left = _off_parabola(rises)
    least = jnp.maximum(eps * jnp.abs(f), jnp.finfo(f.dtype).tiny / eps)
    return jnp.where(
        lax.is_finite(left), jnp.maximum(left, least), least
    ), NOISE_EVALUATIONS + extra


def noise_of(
    function: Callable[[Array], Array], x: Array, value: Array, box: Box, eps: float
) -> Array:
    """The error in each entry of a vector function near `x`, where it has this `value`.

    The line is so short that a kink on it passes for noise in only the last third of the digits.
    """
    line = box.clip(x + NOISE_MARGIN * eps ** (2 / 3) * lax.abs(x) * scatter(x, 0)) - x
    rises = lax.map(lambda t: function(x + t * line) - value, jnp.asarray(STATIONS[1:], x.dtype))
    return positive_or(_off_parabola(rises.T), 0)


def _off_parabola(rises: Array) -> Array:
    """The noise in the rises to the `STATIONS`, which lie along the last axis."""
    samples = jnp.sum(jnp.asarray(_RESIDUALS, rises.dtype) * rises[..., None, :], axis=-1)
    return jnp.max(jnp.abs(samples), axis=-1)


def noise_in(objective: Objective, point: Point, counts: Counts) -> tuple[Scalar, Counts]:
    """`noise_near` a point of an objective, within its box and its budget."""
    spare = objective.spare(counts.plus(Counts(NOISE_EVALUATIONS)))
    level, spent = noise_near(objective.f, point.x, point.f, objective.box, objective.eps, spare)
    return level, counts.plus(objective.price(f=True).times(spent))


def rounding_noise(f: Scalar, eps: float) -> Scalar:
    """A change in `f` that may be rounding. Objectives cancel terms, so it is well above eps."""
    return eps**0.75 * lax.abs(f)
