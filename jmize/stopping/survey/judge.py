"""A point is a solution if the fall in f that is still to be had is lost in the noise of f."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot
from jmize.measure.noise import rounding_noise
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Point
from jmize.stopping.survey.conjugate import Krylov, Root
from jmize.stopping.survey.lines import SIGNAL
from jmize.stopping.survey.probes import MARGIN, Centre, Noise
from jmize.stopping.survey.stages import DONE, Progress
from jmize.tracing.control import computed_once
from jmize.tracing.pytree import Array, Scalar

DIGITS = 1e-3
"""Noise of any kind is believed if it leaves f three digits."""

FAINTEST = 1e-7
"""Slopes are not followed for a gain below this share of the noise, as on an asymptote."""


class Finding(NamedTuple):
    """The outcome of a survey."""

    point: Point
    solved: Scalar
    slope_is_sharper: Scalar
    """Whether f is so noisy that the gradient could still lead much lower."""
    slope_is_plain: Scalar
    """Whether the gradient shows that x has far to go, though the rounding of f hides the gain."""
    fall: Scalar
    """How much lower `point` is than the surveyed one, or 0 if that is within the noise."""
    fall_is_slight: Scalar
    """Whether that is no more than a probe alone could give, or next to none of the promise."""
    gradient_disagrees: Scalar
    """Whether it disagrees with the values of f by more than noise can excuse."""
    unresolved: Scalar
    """Whether the dtype is too coarse to locate the minimum."""
    unconverged: Scalar
    """Whether conjugate gradients ran out of directions with nothing found."""
    is_partial: Scalar
    """Whether they promise more, and may show it from other directions if the method goes on."""
    lacks_gradient: Scalar
    """Whether most of the promised fall lies where the gradient is no number."""
    no_effect: Scalar
    """Whether residuals are left, and no probe has changed them."""
    underflows: Scalar
    """Whether f and all that x is worth to it are too small for the dtype."""
    is_bowl: Array
    """Whether f curves upwards in each entry, over a move of the entry's own size."""
    inverse: Root | None
    elsewhere: Point
    margin: Scalar
    """The method should run from `elsewhere` before a solution is believed, if this is not 0. It
    then has to end lower by so much."""
    higher_noise: Scalar
    """The level of noise at which another pass could settle it, or 0."""


class _Evidence:
    """What one pass of the survey has measured, and the questions that it answers."""

    def __init__(self, centre: Centre, now: Progress) -> None:
        self.centre, self.now, self.objective = centre, now, centre.objective
        self.noise, self.model, self.eps = now.noise, now.model, centre.objective.eps
        self.f, self.size = centre.point.f, lax.abs(centre.point.f)
        self.fall = self.f - now.lowest.f
        self.extent = now.model.basis.energy(centre.point.x)
        """x.H x: what the whole of x is worth in the units of f."""
        self.jitter = jnp.max(jnp.stack(list(map(now.model.basis.decrement, now.jitter)))) ** 2
        """The gain that the noise in the gradient promises."""

    @functools.cached_property
    def fell(self) -> Scalar:
        """Whether a probe was lower. Conjugate gradients cannot tell a gain from rounding x."""
        margin = self.noise.margin + self.noise.grain * isinstance(self.model.basis, Krylov)
        return self.fall > margin

    @functools.cached_property
    def vanished(self) -> Scalar:
        """Whether f is 0. A norm has no curvature to go by there, but can get no lower."""
        f, noise, centre = self.f, self.noise, self.centre
        from_moving_x = MARGIN * dot(lax.abs(centre.g), centre.spacing)
        least = lax.max(from_moving_x, noise.level / MARGIN * (self.now.passes == 0))
        if isinstance(self.objective, LeastSquares) or self.objective.has_gradient_from_values:
            return (f >= 0) & (f <= lax.max(least, noise.grain / MARGIN + _underflow(f)))
        return (f > 0) & (f <= least)

    @functools.cached_property
    def settled(self) -> Scalar:
        """Whether the model promises no more than the noise."""
        model, noise = self.model, self.noise
        # A curvature that may be rounding, as between redundant parameters, promises too much.
        is_idle = model.faint & ~model.crooked & (model.gain <= rounding_noise(self.f, self.eps))
        is_whole = model.basis.is_exhausted(model.spare(noise))
        return ((model.is_settled(noise) | is_idle) & is_whole) | self.vanished

    @functools.cached_property
    def rough(self) -> Scalar:
        """Whether f is too noisy to be believed without a smooth bowl, and shows none."""
        noise, usual = self.noise, DIGITS * self.size + _underflow(self.f)
        # Neither the noise nor a promise that it excuses may reach the digits that are believed.
        noisy = noise.level > usual + noise.from_rounding(self.f)
        noisy |= self.settled & (self.model.gain > usual + noise.grain / MARGIN)
        # Terms that cancel dig pits in f. Only sharp and level slopes tell a minimum from one.
        is_pit = (self.jitter > 2 * noise.level) | self.has_far_to_go
        noisy |= noise.is_cancellation(self.f, self.eps) & is_pit
        return (noisy | (self.now.passes > 0)) & self.model.crooked & ~self.vanished

    @functools.cached_property
    def unexplained(self) -> Scalar:
        """The most by which a value disagreed with its slopes."""
        return lax.max(self.now.unexplained, self.model.unexplained)

    @functools.cached_property
    def believable(self) -> Scalar:
        """The most noise that f may have. A user's gradient is sooner blamed than that."""
        if self.objective.derivatives.is_given:
            return self.eps**0.5 * self.size + self.eps * self.extent
        return DIGITS * self.size + DIGITS**2 * self.extent

    @functools.cached_property
    def disagrees(self) -> Scalar:
        """Whether values and slopes disagree by enough to matter."""
        model, fall, objective = self.model, self.fall, self.objective
        doubted = (model.unexplained > 0) & ~self.vanished & ~objective.has_exact_gradient
        if objective.derivatives.is_autodiff:  # A change that no search could shorten is a jump.
            doubted &= model.unexplained < MARGIN * SIGNAL * self.noise.margin
        is_real = self.centre.probe(self.now.lowest).unexplained <= 0
        is_real |= fall > lax.max(self.believable, model.gain / MARGIN**2)
        # A slight fall that is smaller than what the slopes leave unexplained may be that noise.
        least = lax.max(model.gain / SIGNAL, lax.min(self.unexplained, SIGNAL * self.noise.margin))
        gained = self.fell & is_real & (fall > least)
        matters = (self.fell | ~self.settled) & (self.unexplained > self.noise.level)
        return (~gained & (doubted | matters)) | (doubted & objective.derivatives.is_given)

    def higher_noise(self) -> Scalar:
        """The level of noise at which another pass could settle it, or 0."""
        level = lax.max(self.unexplained, self.noise.margin)
        # All of f may be noise, if the bowl that shows through it is the one that autodiff gave.
        is_exact = self.objective.has_exact_gradient & self.centre.has_products
        believed = is_exact | (MARGIN * level <= self.believable)
        # With a factor, conjugate gradients end after too few directions to show a bowl.
        seeks_bowl = self.rough & ~self.fell & (self.centre.preconditioner is None)
        return jnp.where((self.disagrees | seeks_bowl) & believed, level, 0)

    def unresolved(self) -> Scalar:
        """Whether the dtype is too coarse to locate the minimum."""
        noise, size, centre = self.noise, self.size, self.centre
        # Rounding moves x by about a tenth as much as the probes of the noise did.
        cost = noise.grain / MARGIN**2 - jnp.finfo(size.dtype).tiny
        is_coarse = cost > self.eps**0.5 * size + self.eps * self.extent
        if self.objective.has_gradient_from_values:
            least = noise.margin + noise.grain + MARGIN * dot(lax.abs(centre.g), centre.spacing)
            is_coarse |= (noise.level > DIGITS * size) & (size > least)
        # One lost direction is a redundancy. After a faint one, it is just the next in the series.
        return is_coarse | (self.model.lost & self.model.faint)

    def slope_is_sharper(self) -> Scalar:
        """Whether f is so noisy or so level that the gradient could still lead much lower."""
        model, noise, has_moved = self.model, self.noise, self.now.lowest.x != self.centre.point.x
        is_noisy = model.gain > noise.grain + self.eps**0.5 * self.size
        leads_on = is_noisy | (model.drifts & jnp.any(has_moved))
        is_hidden = (model.gain > FAINTEST * noise.level) & (model.gain <= 2 * noise.margin)
        return leads_on & is_hidden & (self.now.passes == 0)

    @functools.cached_property
    def has_far_to_go(self) -> Scalar:
        """Whether slopes that are clear of their own noise lead well away from x."""
        gain, noise, left = self.model.gain, self.noise, self.now.left
        if self.objective.has_gradient_from_values:
            return jnp.asarray(False)
        is_real = gain * left > noise.grain + MARGIN**2 * self.jitter + FAINTEST * noise.level
        return is_real & (gain * jnp.minimum(left, MARGIN**-2) > self.eps * self.extent)


def judge(centre: Centre, now: Progress) -> Finding:
    """What a pass of the survey has shown."""
    seen, noise, model, is_done = _Evidence(centre, now), now.noise, now.model, now.stage == DONE
    unresolved = seen.unresolved()
    doubts = seen.fell | seen.disagrees | seen.rough | unresolved
    solved = computed_once(is_done & seen.settled & ~doubts)
    # Even a fall within the noise is a step along a curved valley, if more is promised.
    fall = jnp.where(seen.fell | ~seen.settled | ((now.passes > 0) & ~solved), seen.fall, 0)
    slight = MARGIN * SIGNAL * noise.level
    is_held_back = ~seen.settled & (fall <= lax.max(slight, model.gain / MARGIN))
    has_elsewhere = jnp.any(now.elsewhere.x != centre.point.x)
    return Finding(
        now.lowest,
        solved,
        slope_is_sharper=seen.slope_is_sharper(),
        slope_is_plain=seen.has_far_to_go & (noise.level <= MARGIN * seen.eps * seen.size),
        fall=fall,
        fall_is_slight=fall <= lax.max(slight, model.gain / SIGNAL),
        gradient_disagrees=seen.disagrees,
        unresolved=unresolved,
        unconverged=is_done & model.is_settled(noise) & ~seen.settled,
        is_partial=isinstance(model.basis, Krylov) and ~(seen.settled | seen.disagrees),
        lacks_gradient=now.lacks_gradient & is_held_back,
        no_effect=isinstance(centre.objective, LeastSquares) and solved & _is_constant(centre, now),
        underflows=solved & _underflows(now, seen.extent),
        is_bowl=model.basis.stiffness * lax.abs(centre.point.x) > lax.sqrt(noise.margin),
        inverse=model.basis.inverse(~solved),
        elsewhere=now.elsewhere,
        margin=jnp.where(has_elsewhere, noise.margin + noise.grain, 0),
        higher_noise=seen.higher_noise(),
    )


def _underflow(f: Scalar) -> Scalar:
    return Noise.least(0 * f, 0).margin


def least_normal(like: Scalar) -> float:
    """The least f that has all of its digits to spare for a survey."""
    limits = jnp.finfo(like.dtype)
    return MARGIN**2 * float(limits.tiny / limits.eps)


def _underflows(now: Progress, extent: Scalar) -> Scalar:
    """Slopes can still place the minimum of a parabola, unless its curvature underflows too."""
    (x, f, _, _), basis = now.lowest, now.model.basis
    is_faint, is_felt = (basis.stiffness < least_normal(f) ** 0.5), basis.stiffness > 0
    is_tiny = lax.max(lax.abs(f), extent) < least_normal(f)
    # At x = 0 there is no size to go by, and f may be a high power.
    has_size = jnp.any((x != 0) & (is_felt | basis.crooked))
    return is_tiny & has_size & jnp.any(is_faint | basis.crooked)


def _is_constant(centre: Centre, now: Progress) -> Scalar:
    """A jump has no slope or curvature either, but it leaves a probe unexplained."""
    basis, moves = now.model.basis, jnp.any((centre.room(1) > 0) | (centre.room(-1) > 0))
    is_flat = jnp.all((basis.stiffness == 0) & (centre.g == 0)) & (now.model.unexplained <= 0)
    return is_flat & moves & (centre.point.f > 0)
