"""Directions that are conjugate in the Hessian H, found one after another.

Each is measured after the earlier ones have been taken out of it, so a soft one is not the small
difference of large numbers. That is why float32 copes with condition numbers far beyond 1 / eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, norm, norm_inf, row_norms
from jmize.measure.cost import is_whole
from jmize.stopping.survey.probes import MARGIN, Centre, Noise, Probe
from jmize.tracing.pytree import Array, Scalar, select

FEW_DIRECTIONS, MOST_DIRECTIONS = 24, 1000
"""Conjugate gradients judge their rate of gain over the first number, and end at the second."""

SOFTEST = 1e-10
"""Conjugate gradients have converged once the rest of the gradient could gain nothing, even at this
share of the curvature that the diagonal gives it."""

SCALING_PROBES, LARGEST_RESCALING = 10, 300.0

DONE, PRESSED, ON_BOUND, FREE = 0, -1, 1, 2
"""The states of an axis. The highest goes next, and one that is pressed to its bound is skipped."""


class Direction(NamedTuple):
    """A step, H times that step, and their product."""

    s: Array
    y: Array
    curvature: Scalar
    removed: Scalar
    """The curvature of what was taken out to make it conjugate."""

    @classmethod
    def of(cls, s: Array, y: Array, steps: Array, products: Array, signs: Scalar) -> "Direction":
        """Take out of `s` what its product `y` shows to be left of the earlier `steps`."""
        shares = signs * dot(steps, y)
        rest = s - dot(shares, steps)
        # Over a long probe the slopes in other entries need not be linear, so the first y is used.
        return cls(rest, y - dot(shares, products), dot(rest, y), dot(shares, shares))


class Root(NamedTuple):
    """The inverse Hessian within the measured directions, as `root.T @ root`."""

    root: Array
    known: Array
    """The entries that those directions span."""
    products: Array | None = None
    """H times each direction, if they span only a part of those entries."""
    scales: Array | None = None
    """About one over the roots of H's diagonal, if the rows came from conjugate gradients."""


class Axes(NamedTuple):
    """Gram and Schmidt's process on every axis. Entries on a bound go last, so that their slopes
    allow for the moves of the others."""

    s: Array
    y: Array
    """Row k has unit curvature and began as axis k, or is zero."""
    signs: Array
    """The signs of the curvatures."""
    stiffness: Array
    """About the square root of the Hessian's diagonal, as far as it is known."""
    waiting: Array
    """The state of each axis."""
    crooked: Array
    """The axes along whose directions f was no parabola."""

    @classmethod
    def first(cls, centre: Centre) -> "Axes":
        """Start with no axis measured."""
        (x, _, g, _), box = centre.point, centre.objective.box
        waiting = jnp.full(x.size, FREE, jnp.int32)
        if box.has_bounds:
            waiting = jnp.where(box.movable(x) & lax.is_finite(g), waiting - box.touches(x), DONE)
        square, zeros = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x)
        return cls(square, square, zeros, zeros, waiting, jnp.zeros(x.size, bool))

    @property
    def own(self) -> Array:
        """The entries that the next direction is the first to move."""
        return lax.iota(jnp.int32, self.waiting.size) == lax.argmax(self.waiting, 0, jnp.int32)

    def is_complete(self, spare: Scalar) -> Scalar:
        """Whether no direction is left."""
        return ~jnp.any(self.waiting > 0)

    def is_exhausted(self, spare: Scalar) -> Scalar:
        """Whether the directions that were not measured could gain no more than `spare`."""
        return True

    def next(self, centre: Centre, residual: Array, signal: Scalar) -> Array:
        """The next step to measure."""
        s = jnp.where(self.own, centre.first_steps, 0)
        return s - dot(self.signs * dot(self.y, s), self.s)

    def conjugated(self, s: Array, y: Array) -> Direction:
        """The measured step, made conjugate once more."""
        return Direction.of(s, y, self.s, self.y, self.signs)

    def partners(self, centre: Centre, y: Array) -> Array:
        """What to add to a step with no curvature whose product is `y`, to show a saddle."""
        steps = -lax.sign(y) * centre.first_steps
        is_open = (self.waiting > 0) & ~self.own & (centre.room(steps) > 0)
        return jnp.where(is_open & (centre.g * steps <= 0), steps, 0)

    def including(self, s: Array, y: Array, sign: Scalar, crooked: Scalar) -> "Axes":
        """Add the next direction, at unit curvature. One with a `sign` of 0 is left out."""
        index, own, kept = lax.argmax(self.waiting, 0, jnp.int32), self.own, sign != 0
        s, y = jnp.where(kept, s, 0), jnp.where(kept, y, 0)
        return Axes(
            lax.dynamic_update_index_in_dim(self.s, s, index, 0),
            lax.dynamic_update_index_in_dim(self.y, y, index, 0),
            jnp.where(own, sign, self.signs),
            lax.max(self.stiffness, lax.abs(y)),
            jnp.where(own, DONE, self.waiting),
            self.crooked | (own & crooked),
        )

    def aimed(self, centre: Centre, residual: Array, gain: Scalar, noise: Noise) -> "Axes":
        """Skip each entry that the `residual` presses firmly to its bound. That is a minimum along
        its axis whatever the curvature, if the gradient is autodiff's. Any other may be wrong."""
        x, box = centre.point.x, centre.objective.box
        if not (box.has_bounds and centre.objective.derivatives.is_autodiff):
            return self
        push, least = lax.abs(residual), MARGIN * noise.margin
        is_firm = (push * centre.first_steps > least) & (push > lax.sqrt(least) * self.stiffness)
        state = jnp.where(box.blocked(x, -residual) & is_firm, PRESSED, ON_BOUND)
        return self._replace(waiting=jnp.where(lax.abs(self.waiting) == 1, state, self.waiting))

    def energy(self, v: Array) -> Scalar:
        """v.H v, with every curvature taken as positive."""
        along = dot(self.y, v)
        return dot(along, along)

    def decrement(self, g: Array) -> Scalar:
        """The root of g.H^-1 g, over the directions that were measured."""
        return row_norms(dot(self.s, g)[None])[0]

    def among(self, idle: Array) -> Array:
        """The `idle` entries along whose axes f was not seen to be a parabola."""
        return idle & ((self.stiffness == 0) | self.crooked)

    def inverse(self, wanted: Scalar) -> Root | None:
        """The inverse Hessian, for a method to go on with."""
        return Root(self.s, self.signs != 0)


class Krylov(NamedTuple):
    """Conjugate gradients, equilibrated or else with the centre's preconditioner. Entries that are
    pressed against a bound stay there."""

    s: Array
    y: Array
    """The last directions as rows, at unit curvature: all, if a matrix is affordable, or one."""
    scales: Array
    """Steps that have about unit curvature each, or 0 for an entry that stays."""
    count: Scalar
    """The number of directions so far."""
    rate: Scalar
    """The mean gain of the last few."""
    converged: Scalar
    descent: Array | None
    """The preconditioner times the residual, if there is one."""
    sides: Array | None = None
    """The sense in which each entry has met a bound on the way, or 0; only with no factor."""

    @classmethod
    def first(cls, centre: Centre) -> "Krylov":
        """Unless there is a factor, the scales are the probes' steps until `rescaled` ends."""
        g, spacing, x, known = centre.g, centre.spacing, centre.point.x, centre.preconditioner
        keeps_all = known is None and is_whole(centre.objective, x)
        zeros, zero = jnp.zeros_like(x), jnp.zeros_like(centre.point.f)
        rows = jnp.broadcast_to(zeros, (x.size, x.size)) if keeps_all else zeros[None]
        if known is not None:
            return cls(rows, rows, known.scales, jnp.int32(0), zero, False, -known.lead)
        free = (centre.room(-g) > spacing) | ((g == 0) & (centre.room(1) > spacing))
        steps = jnp.where(free, centre.first_steps, 0)
        sides = zeros if centre.objective.box.has_bounds else None
        return cls(rows, rows, steps, jnp.int32(0), zero, False, None, sides)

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

    def is_complete(self, spare: Scalar) -> Scalar:
        """Whether to stop. The method is not restarted while they gain, as it would lose them."""
        return self.is_exhausted(spare) | (self.count >= MOST_DIRECTIONS)

    def is_exhausted(self, spare: Scalar) -> Scalar:
        """Whether the directions that were not measured could gain no more than `spare`, even if
        all n went on at the present rate."""
        left = jnp.maximum(jnp.sum(self.own) - self.count, FEW_DIRECTIONS).astype(self.rate.dtype)
        return self.converged | ((self.count >= FEW_DIRECTIONS) & (left * self.rate <= spare))

    @property
    def wants_search(self) -> Scalar:
        """Whether to search along the next direction even if its curvature is known. Each moves
        every entry, so a few show as well as all whether f is a parabola."""
        return (self.count & (self.count - 1)) == 0

    def next(self, centre: Centre, residual: Array, signal: Scalar) -> Array:
        """The next step to measure. If there is no gradient, any may show negative curvature."""
        unit = self._free(residual) if self.descent is None else self.descent * self.stiffness
        unit = jnp.where(norm_inf(unit) > 0, unit / norm_inf(unit), centre.scattered(self.own, 0))
        s = -self.scales * unit * (lax.sqrt(signal) / norm(unit))
        return s - _combined(_products(self.y, s), self.s)

    def conjugated(self, s: Array, y: Array) -> Direction:
        """The measured step, made conjugate once more if the earlier ones are kept."""
        if len(self.s) > 1:
            return Direction.of(s, y, self.s, self.y, 1)
        curvature = dot(s, y)
        return Direction(s, y, curvature, 0 * curvature)

    def including(self, s: Array, y: Array, sign: Scalar, crooked: Scalar) -> "Krylov":
        """Add the next direction. Only a positive curvature lets the recurrence go on."""
        if self.descent is not None:  # The lead is no part of it.
            s, y, sign = select(self.count == 0, (0 * s, 0 * y, jnp.ones_like(sign)), (s, y, sign))
        s, y = (
            lax.dynamic_update_index_in_dim(rows, new, self.count % len(rows), 0)
            if len(rows) > 1
            else new[None]
            for rows, new in ((self.s, s), (self.y, y))
        )
        return self._replace(s=s, y=y, count=self.count + 1, converged=~(sign > 0))

    def stopped(self, met: Array) -> "Krylov":
        """Begin again if entries have `met` their bounds, in these senses, along the last step."""
        assert self.sides is not None
        return select(jnp.any(met != 0), self._restarted(self.sides + met), self)

    def _restarted(self, sides: Array) -> "Krylov":
        return self._replace(s=0 * self.s, y=0 * self.y, sides=sides, converged=jnp.asarray(False))

    def _free(self, residual: Array) -> Array:
        return self.scales * (
            residual if self.sides is None else jnp.where(self.sides == 0, residual, 0)
        )

    def aimed(self, centre: Centre, residual: Array, gain: Scalar, noise: Noise) -> "Krylov":
        """Prepare for the `residual` that is left, after a direction that had this `gain`."""
        basis = self._replace(rate=self.rate + (gain - self.rate) * (6 / FEW_DIRECTIONS))
        if (known := centre.preconditioner) is not None:
            descent, most = known.solve(residual)
            return basis._replace(converged=self.converged | (most <= noise.level), descent=descent)
        left = norm(self._free(residual))
        if self.sides is not None:  # Bounds are let go once they hide more than is left.
            is_wrong = self.sides * residual > 0
            hidden = norm(jnp.where(is_wrong, self.scales * residual, 0))
            freed = basis._restarted(jnp.where(is_wrong, 0, self.sides))
            left, basis = lax.max(left, hidden), select(hidden > left, freed, basis)
        is_spent = left <= SOFTEST**0.5 * lax.sqrt(noise.level)
        return basis._replace(converged=basis.converged | is_spent)

    def energy(self, v: Array) -> Scalar:
        """v.H v, for the diagonal of H."""
        return dot(self.stiffness * v, self.stiffness * v)

    def decrement(self, g: Array) -> Scalar:
        """About the root of g.H^-1 g, for the diagonal of H."""
        return norm_inf(self._free(g))

    @property
    def crooked(self) -> Scalar:
        """No single axis is known to be no parabola."""
        return False

    def among(self, idle: Array) -> Array:
        """The `idle` entries whose axes are in doubt: all, since none has been searched."""
        return idle

    def inverse(self, wanted: Scalar) -> Root | None:
        """The directions, if they were kept. None is known unless they are `wanted`."""
        return Root(self.s, self.own & wanted, self.y, self.scales) if len(self.s) > 1 else None


def _products(rows: Array, v: Array) -> Array:
    """`rows @ v`. A single row may be split over devices."""
    return dot(rows, v) if len(rows) > 1 else dot(rows[0], v)[None]


def _combined(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, likewise."""
    return dot(weights, rows) if len(rows) > 1 else weights[0] * rows[0]
