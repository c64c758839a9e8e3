"""The whole Hessian: each axis in turn, made conjugate to those before it and then sounded.

A soft direction is so probed by itself, and its curvature is not the small difference of large
ones. That is why float32 copes with condition numbers far beyond 1 / eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.stopping.survey.chart import Chart, Curvature, Root
from jmize.stopping.survey.noise import Noise
from jmize.stopping.survey.probes import Site, Tally
from jmize.stopping.survey.sounding import SIGNAL, Course, sound
from jmize.tracing.control import loop
from jmize.tracing.linalg import dot, epsilon
from jmize.tracing.types import Array, Scalar


class _Basis(NamedTuple):
    """Row k is the direction that began as axis k, and its change in gradient; or zero."""

    d: Array
    y: Array
    signs: Array
    """Of the curvatures."""
    stiffness: Array

    def shares(self, y: Array) -> Array:
        return self.signs * dot(self.d, y)

    def shares_of_step(self, s: Array) -> Array:
        return self.signs * dot(self.y, s)

    def step(self, shares: Array) -> Array:
        return dot(shares, self.d)

    def change(self, shares: Array) -> Array:
        return dot(shares, self.y)


class _Progress(NamedTuple):
    waiting: Array
    """For each axis, 0 once it is done; of the others, the highest goes next."""
    basis: _Basis
    chart: Chart
    tally: Tally


def chart_fully(site: Site, noise: Noise, tally: Tally) -> tuple[Curvature, Tally]:
    """Entries on a bound go last: their slopes then allow for the others' moves."""
    x, g, box = site.point.x, site.g, site.objective.box

    def next_axis(done: _Progress) -> _Progress:
        basis, index = done.basis, lax.argmax(done.waiting, 0, jnp.int32)
        axis = lax.iota(jnp.int32, x.size) == index
        waiting = jnp.where(axis, 0, done.waiting)

        def own(v: Array) -> Scalar:
            return lax.reduce_sum(jnp.where(axis, v, 0), (0,))

        s = jnp.where(axis, site.first_steps, 0)
        s -= basis.step(basis.shares_of_step(s))
        slope, first = dot(g, s), own(site.first_steps)
        # Downhill; with no slope, to the side that has room.
        sense = jnp.where((slope < 0) | ((slope == 0) & (own(site.room(1)) > 0)), 1, -1)
        sense = sense.astype(x.dtype)
        ahead, behind = (own(lax.min(site.room(v), site.last_steps)) for v in (sense, -sense))
        partners = jnp.where(waiting > 0, site.first_steps, 0)
        back = sense * own(site.origin - x) / first
        reach = (ahead / first, behind / first)
        course = Course(sense * s, reach, back, SIGNAL * noise.level, partners)
        found, tally = sound(site, noise, basis, course, done.tally)

        slope, kept = dot(g, found.d), found.measured
        length = -slope
        if box is not None:
            # An entry that would cross its bound stops there, and no later direction may move it.
            room = own(site.room(length * found.d)) / lax.abs(own(found.d))
            crosses = lax.abs(length) > room
            length = jnp.where(crosses, lax.sign(length) * room * (1 + 4 * epsilon(x)), length)
            kept &= ~crosses
        d, y = (jnp.where(kept, v, 0) for v in (found.d, found.y))
        basis = _Basis(
            lax.dynamic_update_index_in_dim(basis.d, d, index, 0),
            lax.dynamic_update_index_in_dim(basis.y, y, index, 0),
            jnp.where(axis & kept, jnp.where(found.convex, 1, -1), basis.signs),
            lax.max(basis.stiffness, lax.abs(y)),
        )
        chart = done.chart.including(found, slope, length)
        return _Progress(waiting, basis, chart, tally)

    waiting = jnp.full(x.size, 2, jnp.int32)
    if box is not None:
        movable = (box.lower < box.upper) & lax.is_finite(site.point.g)
        waiting = jnp.where(movable, waiting - ((x == box.lower) | (x == box.upper)), 0)
    square = jnp.zeros((x.size, x.size), x.dtype)
    empty = _Basis(square, square, jnp.zeros_like(x), jnp.zeros_like(x))
    done = loop(
        lambda done: jnp.any(done.waiting > 0) & site.affords(done.tally.counts),
        next_axis,
        _Progress(waiting, empty, Chart.blank(x), tally),
    )
    whole = done.basis.shares_of_step(x)
    inverse = Root(done.basis.d, done.basis.signs != 0)
    return Curvature(done.chart, dot(whole, whole), inverse), done.tally
