"""A point is a solution if the fall in f that is still to be had is lost in the noise of f."""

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
from jmize.tracing.pytree import Scalar

DIGITS = 1e-3
"""Noise of any kind is believed if it leaves f three digits."""


class Finding(NamedTuple):
    """The outcome of a survey."""

    point: Point
    solved: Scalar
    slope_is_sharper: Scalar
    """Whether f is so noisy that the gradient could still lead much lower."""
    fall: Scalar
    """How much lower `point` is than the surveyed one, or 0 if that is within the noise."""
    fall_is_slight: Scalar
    """Whether that is no more than a probe alone could give, or next to none of the promise."""
    gradient_disagrees: Scalar
    """With the values of f, by more than noise can excuse."""
    unresolved: Scalar
    """Whether the dtype is too coarse to locate the minimum."""
    unconverged: Scalar
    """Whether conjugate gradients ran out of directions with nothing found."""
    lacks_gradient: Scalar
    """Whether most of the promised fall lies where the gradient is no number."""
    no_effect: Scalar
    """Whether residuals are left, and no probe has changed them."""
    inverse: Root | None
    higher_noise: Scalar
    """The level of noise at which another pass could settle it, or 0."""


class _Evidence(NamedTuple):
    fall: Scalar
    extent: Scalar
    """x.H x: what the whole of x is worth in the units of f."""
    fell: Scalar
    settled: Scalar
    """Whether the model promises no more than the noise."""
    disagrees: Scalar
    """Whether values and slopes disagree by enough to matter."""
    rough: Scalar
    """Whether f is too noisy to be believed without a smooth bowl, and shows none."""
    higher_noise: Scalar
    """The level at which to try again, or 0."""

    @classmethod
    def of(cls, centre: Centre, now: Progress) -> "_Evidence":
        objective, (x, f, _, _), noise, model = centre.objective, centre.point, now.noise, now.model
        fall, extent, size = f - now.lowest.f, model.basis.energy(x), lax.abs(f)
        # With no whole Hessian, there is no telling a real gain from one in the last places of x.
        fell = fall > noise.margin + noise.grain * isinstance(model.basis, Krylov)
        settled = model.is_settled(noise)
        # A curvature that may be rounding, as between redundant parameters, promises too much.
        settled |= model.faint & ~model.crooked & (model.gain <= rounding_noise(f, objective.eps))
        settled &= ~model.basis.is_unconverged
        # A norm or an absolute value has no curvature to go by, but 0 is as low as it gets.
        from_moving_x = MARGIN * dot(lax.abs(centre.g), centre.spacing)
        vanished = (f > 0) & (f <= lax.max(from_moving_x, noise.level / MARGIN * (now.passes == 0)))
        underflow = Noise.least(0 * f, 0).margin
        if isinstance(objective, LeastSquares) or objective.has_gradient_from_values:
            vanished |= (f >= 0) & (f <= noise.grain / MARGIN + underflow)
        settled |= vanished

        from_rounding_x = lax.sqrt(noise.grain) * lax.sqrt(size + noise.grain)
        usual = DIGITS * size + underflow
        # Neither the noise nor a promise that it excuses may reach the digits that are believed.
        noisy = noise.level > usual + from_rounding_x
        noisy |= settled & (model.gain > usual + noise.grain / MARGIN)
        rough = (noisy | (now.passes > 0)) & model.crooked & ~vanished

        doubted = (model.unexplained > 0) & ~vanished & ~objective.has_exact_gradient
        unexplained = lax.max(now.unexplained, model.unexplained)
        believable = DIGITS * size + DIGITS**2 * extent
        if objective.derivatives.is_given:
            believable = objective.eps**0.5 * size + objective.eps * extent
        is_real = centre.probe(now.lowest).unexplained <= 0
        is_real |= fall > lax.max(believable, model.gain / MARGIN**2)
        gained = fell & is_real & (fall > model.gain / SIGNAL)
        disagrees = ~gained & (doubted | ((fell | ~settled) & (unexplained > noise.level)))
        disagrees |= doubted & objective.derivatives.is_given
        level = lax.max(unexplained, noise.margin)
        # All of f may be noise, if the bowl that shows through it is the one that autodiff gave.
        believed = (objective.has_exact_gradient & centre.has_products) | (
            MARGIN * level <= believable
        )
        level = jnp.where((disagrees | (rough & ~fell)) & believed, level, 0)
        return cls(fall, extent, fell, settled, disagrees, rough, level)


def judge(centre: Centre, now: Progress) -> Finding:
    """What a pass of the survey has shown."""
    was_raised = now.passes > 0
    objective, size, noise, model = centre.objective, lax.abs(centre.point.f), now.noise, now.model
    evidence, eps = _Evidence.of(centre, now), centre.objective.eps
    # Rounding moves x by about a tenth as much as the probes of the noise did.
    cost = noise.grain / MARGIN**2 - jnp.finfo(size.dtype).tiny
    unresolved = cost > eps**0.5 * size + eps * evidence.extent
    # One lost direction is a redundancy. After a faint one, it is just the next in the series.
    unresolved |= model.lost & model.faint
    if objective.has_gradient_from_values:
        slope = dot(lax.abs(centre.g), centre.spacing)
        vanished = size <= noise.margin + noise.grain + MARGIN * slope
        unresolved |= (noise.level > DIGITS * size) & ~vanished
    solved = (now.stage == DONE) & evidence.settled & ~evidence.fell & ~evidence.disagrees
    solved = computed_once(solved & ~unresolved & ~evidence.rough)
    # Even a fall within the noise is a step along a curved valley, if more is promised.
    fall = jnp.where(evidence.fell | ~evidence.settled | (was_raised & ~solved), evidence.fall, 0)
    is_sharper = (model.gain > noise.grain + eps**0.5 * size) & (model.gain <= 2 * noise.margin)
    # A gain that twice the digits would not show is not worth following.
    drifts = model.drifts & (model.gain > eps * noise.level)
    is_sharper |= drifts & jnp.any(now.lowest.x != centre.point.x)
    slight = MARGIN * SIGNAL * noise.level
    is_held_back = ~evidence.settled & (fall <= lax.max(slight, model.gain / MARGIN))
    return Finding(
        now.lowest,
        solved,
        slope_is_sharper=is_sharper & ~was_raised,
        fall=fall,
        fall_is_slight=fall <= lax.max(slight, model.gain / SIGNAL),
        gradient_disagrees=evidence.disagrees,
        unresolved=unresolved,
        unconverged=model.basis.is_unconverged & model.is_settled(noise) & (now.stage == DONE),
        lacks_gradient=now.lacks_gradient & is_held_back,
        no_effect=isinstance(objective, LeastSquares) and solved & _is_constant(centre, now),
        inverse=model.basis.inverse,
        higher_noise=evidence.higher_noise,
    )


def _is_constant(centre: Centre, now: Progress) -> Scalar:
    """A jump has no slope or curvature either, but it leaves a probe unexplained."""
    basis, moves = now.model.basis, jnp.any((centre.room(1) > 0) | (centre.room(-1) > 0))
    is_flat = jnp.all((basis.stiffness == 0) & (centre.g == 0)) & (now.model.unexplained <= 0)
    return is_flat & moves & (centre.point.f > 0)
