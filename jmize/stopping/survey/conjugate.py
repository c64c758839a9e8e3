"""Directions that are conjugate in the Hessian H, found one after another.

Each is measured after the earlier ones have been taken out of it, so a soft one is not the small
difference of large numbers. That is why float32 copes with condition numbers far beyond 1 / eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, norm, norm_inf
from jmize.stopping.survey.probes import MARGIN, Centre, Probe
from jmize.tracing.pytree import Array, Scalar, select

FEW_DIRECTIONS, MOST_DIRECTIONS = 100, 10_000
"""Of conjugate gradients. They go beyond the first number only while they have found nothing.
With a factor, each costs about ten times as much, and there are that many fewer."""

SOFTEST = 1e-10
"""They have converged once the rest of the gradient could gain nothing, even at this share of the
curvature that the diagonal gives it."""

SCALING_PROBES, LARGEST_RESCALING = 10, 300.0


class Direction(NamedTuple):
    """A step, H times that step, and their product."""

    s: Array
    y: Array
    curvature: Scalar
    removed: Scalar
    """The curvature of what was taken out to make it conjugate."""


class Root(NamedTuple):
    """The inverse Hessian over the `known` entries, as `root.T @ root`."""

    root: Array
    known: Array


class Axes(NamedTuple):
    """Gram and Schmidt's process on every axis. Entries on a bound go last, so that their slopes
    allow for the moves of the others."""

    s: Array
    y: Array
    """Row k has unit curvature and began as axis k, or is zero."""
    signs: Array
    """Of the curvatures."""
    stiffness: Array
    """About the square root of the Hessian's diagonal, as far as it is known."""
    waiting: Array
    """For each axis, 0 once it is done; of the others, the highest goes next."""
    crooked: Array
    """The axes along whose directions f was no parabola."""

    @classmethod
    def first(cls, centre: Centre) -> "Axes":
        """Before any is measured."""
        (x, _, g, _), box = centre.point, centre.objective.box
        waiting = jnp.full(x.size, 2, jnp.int32)
        if box.has_bounds:
            waiting = jnp.where(box.movable(x) & lax.is_finite(g), waiting - box.touches(x), 0)
        square, zeros = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x)
        return cls(square, square, zeros, zeros, waiting, jnp.zeros(x.size, bool))

    @property
    def own(self) -> Array:
        """The entries that the next direction is the first to move."""
        return lax.iota(jnp.int32, self.waiting.size) == lax.argmax(self.waiting, 0, jnp.int32)

    def is_complete(self, promises: Scalar) -> Scalar:
        """Whether no direction is left."""
        return ~jnp.any(self.waiting > 0)

    @property
    def is_unconverged(self) -> Scalar:
        """They never are."""
        return jnp.asarray(False)

    def next(self, centre: Centre, residual: Array, signal: Scalar) -> Array:
        """A step to measure."""
        s = jnp.where(self.own, centre.first_steps, 0)
        return s - dot(self.signs * dot(self.y, s), self.s)

    def conjugated(self, s: Array, y: Array) -> Direction:
        """Without what the measurement shows to be left of the earlier directions."""
        shares = self.signs * dot(self.s, y)
        rest = s - dot(shares, self.s)
        # Over a long probe the slopes in other entries need not be linear, so the first y is used.
        return Direction(rest, y - dot(shares, self.y), dot(rest, y), dot(shares, shares))

    def partners(self, centre: Centre, y: Array) -> Array:
        """What to add to a step with no curvature whose product is `y`, to show a saddle."""
        steps = -lax.sign(y) * centre.first_steps
        return jnp.where((self.waiting > 0) & ~self.own & (centre.g * steps <= 0), steps, 0)

    def including(self, s: Array, y: Array, sign: Scalar, crooked: Scalar) -> "Axes":
        """With the next direction, at unit curvature. One with a `sign` of 0 is left out."""
        index, own, kept = lax.argmax(self.waiting, 0, jnp.int32), self.own, sign != 0
        s, y = jnp.where(kept, s, 0), jnp.where(kept, y, 0)
        return Axes(
            lax.dynamic_update_index_in_dim(self.s, s, index, 0),
            lax.dynamic_update_index_in_dim(self.y, y, index, 0),
            jnp.where(own, sign, self.signs),
            lax.max(self.stiffness, lax.abs(y)),
            jnp.where(own, 0, self.waiting),
            self.crooked | (own & crooked),
        )

    def energy(self, v: Array) -> Scalar:
        """v.H v, with every curvature taken as positive."""
        along = dot(self.y, v)
        return dot(along, along)

    @property
    def is_idle(self) -> Array:
        """The entries whose effect, if they have any, does not begin like a parabola's."""
        return (self.stiffness == 0) | self.crooked

    @property
    def inverse(self) -> Root | None:
        """For a method to go on with."""
        return Root(self.s, self.signs != 0)


class Krylov(NamedTuple):
    """Conjugate gradients in O(n) storage, equilibrated or else with the centre's preconditioner.
    Entries that are pressed against a bound stay there."""

    s: Array
    y: Array
    """The last direction, at unit curvature."""
    scales: Array
    """Steps that have about unit curvature each, or 0 for an entry that stays."""
    count: Scalar
    """Of the directions so far."""
    converged: Scalar
    descent: Array | None
    """The preconditioner times the residual, if there is one."""
    sides: Array | None = None
    """Without one, and in a box: the sense in which each entry has met a bound on the way, or 0."""

    @classmethod
    def first(cls, centre: Centre) -> "Krylov":
        """With no preconditioner, the scales are the steps of the probes until `rescaled` ends."""
        g, spacing, zeros = centre.g, centre.spacing, jnp.zeros_like(centre.point.x)
        if (known := centre.preconditioner) is not None:
            return cls(zeros, zeros, known.scales, jnp.int32(0), False, -known.lead)
        free = (centre.room(-g) > spacing) | ((g == 0) & (centre.room(1) > spacing))
        steps = jnp.where(free, centre.first_steps, 0)
        sides = zeros if centre.objective.box.has_bounds else None
        return cls(zeros, zeros, steps, jnp.int32(0), False, None, sides)

    def rescaled(
        self, centre: Centre, probe: Probe, signal: Scalar, done: Scalar
    ) -> tuple["Krylov", Scalar]:
        """A round of Ruiz's equilibration, with a random product in place of each row's norm
        (Bradley and Murray 2011); and whether it was the last."""
        steps, aim = self.scales, lax.sqrt(MARGIN * signal / self.s.size**0.5)
        factor = aim / lax.sqrt(steps * lax.abs(probe.y) / 2)
        factor = jnp.where(probe.finite, jnp.minimum(factor, LARGEST_RESCALING), 0)
        factor = jnp.maximum(factor, 1 / LARGEST_RESCALING)
        # The last few rounds average out the luck of the signs.
        factor = jnp.where(done < SCALING_PROBES - 3, factor, lax.sqrt(factor))
        longest = lax.min(centre.last_steps, lax.max(centre.room(1), centre.room(-1)))
        better = jnp.where(steps > 0, jnp.clip(factor * steps, centre.spacing, longest), 0)
        ends = jnp.all((better <= 2 * steps) & (steps <= 2 * better)) | (done + 1 >= SCALING_PROBES)
        return self._replace(scales=better / jnp.where(ends, aim, 1)), ends

    @property
    def stiffness(self) -> Array:
        """About the square root of the Hessian's diagonal."""
        return jnp.where(self.scales > 0, 1 / self.scales, 0)

    @property
    def own(self) -> Array:
        """The entries that the next direction moves."""
        return self.scales > 0

    def is_complete(self, promises: Scalar) -> Scalar:
        """Whether to stop: sooner, if what has been measured already `promises` a fall."""
        most = MOST_DIRECTIONS if self.descent is None else MOST_DIRECTIONS // 10
        return self.converged | (self.count >= jnp.where(promises, FEW_DIRECTIONS, most))

    @property
    def is_unconverged(self) -> Scalar:
        """Whether directions that were not measured could still gain."""
        return ~self.converged

    def next(self, centre: Centre, residual: Array, signal: Scalar) -> Array:
        """A step to measure. With no gradient, any will do to look for negative curvature."""
        unit = self._free(residual) if self.descent is None else self.descent * self.stiffness
        unit = jnp.where(norm_inf(unit) > 0, unit / norm_inf(unit), centre.scattered(self.own, 0))
        s = -self.scales * unit * (lax.sqrt(signal) / norm(unit))
        return s - dot(self.y, s) * self.s

    def conjugated(self, s: Array, y: Array) -> Direction:
        """As it is, since no other directions are kept."""
        curvature = dot(s, y)
        return Direction(s, y, curvature, 0 * curvature)

    def including(self, s: Array, y: Array, sign: Scalar, crooked: Scalar) -> "Krylov":
        """With the next direction. Only a positive curvature lets the recurrence go on."""
        if self.descent is not None:  # The lead is no part of it.
            s, y, sign = select(self.count == 0, (0 * s, 0 * y, jnp.ones_like(sign)), (s, y, sign))
        return self._replace(s=s, y=y, count=self.count + 1, converged=~(sign > 0))

    def stopped(self, met: Array) -> "Krylov":
        """After a direction along which entries have `met` their bounds, in these senses."""
        assert self.sides is not None
        return select(jnp.any(met != 0), self._restarted(self.sides + met), self)

    def _restarted(self, sides: Array) -> "Krylov":
        return self._replace(s=0 * self.s, y=0 * self.y, sides=sides, converged=jnp.asarray(False))

    def _free(self, residual: Array) -> Array:
        return self.scales * (
            residual if self.sides is None else jnp.where(self.sides == 0, residual, 0)
        )

    def aimed(self, centre: Centre, residual: Array, noise: Scalar) -> "Krylov":
        """Ready for the `residual` that the directions so far have left."""
        if (known := centre.preconditioner) is None:
            left, basis = norm(self._free(residual)), self
            if self.sides is not None:  # Bounds are let go once they hide more than is left.
                is_wrong = self.sides * residual > 0
                hidden = norm(jnp.where(is_wrong, self.scales * residual, 0))
                freed = self._restarted(jnp.where(is_wrong, 0, self.sides))
                left, basis = lax.max(left, hidden), select(hidden > left, freed, self)
            is_spent = left <= SOFTEST**0.5 * lax.sqrt(noise)
            return basis._replace(converged=basis.converged | is_spent)
        descent, most = known.solve(residual)
        return self._replace(converged=self.converged | (most <= noise), descent=descent)

    def energy(self, v: Array) -> Scalar:
        """v.H v, for the diagonal of H."""
        return dot(self.stiffness * v, self.stiffness * v)

    @property
    def is_idle(self) -> Array:
        """None is known to be."""
        return jnp.zeros_like(self.own)

    @property
    def inverse(self) -> Root | None:
        """It is not known."""
        return None
