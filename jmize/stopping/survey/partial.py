"""A large Hessian in O(n) storage: a few probes find each entry's scale, and conjugate gradients in
those scales choose a bounded number of directions to sound."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.budget import Counts
from jmize.problem.noise import scatter
from jmize.stopping.survey.chart import Chart, Curvature
from jmize.stopping.survey.noise import SAMPLES, Noise
from jmize.stopping.survey.probes import Site, Tally
from jmize.stopping.survey.sounding import SIGNAL, WINDOW, Course, sound
from jmize.tracing.control import loop
from jmize.tracing.linalg import dot, norm, norm_inf
from jmize.tracing.types import Array, Scalar

MOST_DIRECTIONS = 50

SOFTEST = 1e-6
"""The search ends once the rest of the gradient could gain nothing even at this scaled curvature,
or has fallen by this factor in its square."""

SCALING_PROBES, LARGEST_RESCALING = 10, 300.0


@dataclasses.dataclass(frozen=True)
class _NoBasis:
    """Conjugate gradients make each direction conjugate beforehand, and so need no vectors here."""

    stiffness: Array

    def shares(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)

    def step(self, shares: Array) -> Array:
        return shares

    shares_of_step, change = shares, step


class _Progress(NamedTuple):
    left: Scalar
    """Directions that may still be sounded."""
    r: Array
    """The model's gradient at the end of the chart's step."""
    d: Array
    y: Array
    chart: Chart
    tally: Tally


def chart_partly(site: Site, noise: Noise, tally: Tally) -> tuple[Curvature, Tally]:
    """Entries that the gradient presses against a bound stay there."""
    x, g = site.point.x, site.g
    # No basis is kept that could take the rounding of a probe out of its curvature.
    least = lax.max(SIGNAL * noise.level, WINDOW * noise.grain)
    free = (site.room(-g) > site.grain) | ((g == 0) & (site.room(1) > site.grain))
    scales, counts = _scales(site, free, least, tally.counts)
    # With no gradient at all, any direction will do to look for negative curvature.
    level = norm_inf(scales * g) == 0
    r = jnp.where(level, scatter(x, 0) * lax.sqrt(noise.level / x.size) / scales, g)
    r = jnp.where(scales > 0, r, 0)
    basis = _NoBasis(jnp.where(scales > 0, 1 / scales, 0))
    enough = SOFTEST**0.5 * lax.max(lax.sqrt(noise.level), norm(scales * r))

    def next_direction(done: _Progress) -> _Progress:
        unit = scales * done.r
        s = -scales * (unit / norm(unit)) * lax.sqrt(WINDOW * least)
        s -= dot(done.y, s) * done.d
        reach = 1 / norm_inf(s / site.last_steps)
        course = Course(s, (reach, reach), jnp.zeros_like(reach), least)
        found, tally = sound(site, noise, basis, course, done.tally)
        slope = dot(done.r, found.d)
        r = jnp.where(scales > 0, done.r - slope * found.y, 0)
        chart = done.chart.including(found, slope, jnp.where(level, 0, -slope))
        left = jnp.where(found.convex, done.left - 1, 0)
        return _Progress(left, r, found.d, found.y, chart, tally)

    zeros, tally = jnp.zeros_like(x), tally._replace(counts=counts)
    done = loop(
        lambda done: (done.left > 0) & (norm(scales * done.r) > enough),
        next_direction,
        _Progress(jnp.int32(MOST_DIRECTIONS), r, zeros, zeros, Chart.blank(x), tally),
    )
    whole = jnp.where(scales > 0, x / scales, 0)
    return Curvature(done.chart, dot(whole, whole), None), done.tally


def _scales(site: Site, free: Array, least: Scalar, counts: Counts) -> tuple[Array, Counts]:
    """Steps that have about unit curvature each, or 0 where an entry is not `free`.

    Ruiz's equilibration, with a random product in place of each row's norm (Bradley and Murray).
    """
    x = site.point.x
    aim = WINDOW * least / x.size**0.5

    def rescale(state: tuple[Scalar, Array, Counts]) -> tuple[Scalar, Array, Counts]:
        done, steps, counts = state
        signs = lax.sign(scatter(x, SAMPLES + done)) + jnp.zeros_like(x)  # Split as x is.
        signs = jnp.where(site.room(signs) < lax.min(steps, site.room(-signs)), -signs, signs)
        probe, counts = site.probe(signs * steps, counts)
        factor = lax.sqrt(aim) / lax.sqrt(steps * lax.abs(probe.y))
        factor = jnp.where(probe.finite, jnp.minimum(factor, LARGEST_RESCALING), 0)
        factor = jnp.maximum(factor, 1 / LARGEST_RESCALING)
        # The last few rounds average out the luck of the signs.
        factor = jnp.where(done < SCALING_PROBES - 3, factor, lax.sqrt(factor))
        longest = lax.min(site.last_steps, lax.max(site.room(1), site.room(-1)))
        better = jnp.where(free, jnp.clip(factor * steps, site.grain, longest), 0)
        steady = jnp.all((better <= 2 * steps) & (steps <= 2 * better))
        return jnp.where(steady, SCALING_PROBES, done + 1), better, counts

    _, steps, counts = loop(
        lambda state: (state[0] < SCALING_PROBES) & site.affords(state[2]),
        rescale,
        (jnp.int32(0), jnp.where(free, site.first_steps, 0), counts),
    )
    return steps / lax.sqrt(aim), counts
