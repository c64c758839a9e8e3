"""The filter line search and its second-order corrections (Wächter and Biegler 2006, §2.3, 2.4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import AffineStep, Barrier, Step
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import all_finite, dot, fraction_to_boundary, norm_inf
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, select

ENTRIES = 16
ARMIJO, ENVELOPE = 1e-4, 1e-5
"""The Armijo constant η_φ of (20), and the margin on θ in (18)."""

MOST_CORRECTIONS, MOST_TRIALS = 4, 40

THETA_MIN = 1e-4
"""Below this violation, a step that promises to lower f must do so."""

REACH = 10
"""No parameter moves by more than so many times its length at once."""


class Filter(NamedTuple):
    """The filter: φ and θ at the latest points that a step left without lowering f enough."""

    merits: Array
    infeasibilities: Array
    ceiling: Scalar
    """The largest violation that is accepted, θ_max."""

    @classmethod
    def empty(cls, ceiling: Scalar) -> "Filter":
        """An empty filter. Each μ gets a new one, as values of φ at another do not compare."""
        return cls(
            jnp.zeros(ENTRIES, ceiling.dtype), jnp.full(ENTRIES, jnp.inf, ceiling.dtype), ceiling
        )

    def admits(self, phi: Scalar, theta: Scalar) -> Scalar:
        """Whether a point is better than every entry, in either φ or θ."""
        nearer = theta < (1 - ENVELOPE) * self.infeasibilities
        return jnp.all(nearer | (phi < self.merits))

    def including(self, phi: Scalar, theta: Scalar) -> "Filter":
        """The filter with this pair in place of its oldest entry."""
        return self._replace(
            merits=jnp.append(self.merits[1:], phi),
            infeasibilities=jnp.append(self.infeasibilities[1:], theta),
        )


class FilterSearch(NamedTuple):
    """The data that stay fixed during one filter line search."""

    barrier: Barrier
    affine: AffineStep
    step: Step
    filter: Filter
    negligible: Scalar
    """A change in f that hidden cancellation could account for. Newton's step needs only the
    gradient, which is sharper, so one that promises no more than this is not tested (§3.9)."""
    lands: Array
    """The bounds that the first trial is put on."""

    def first_alpha(self, p: Array, lands: Scalar) -> Scalar:
        """The longest step along `p` that `reach` and the fraction-to-the-boundary rule allow. That
        rule skips the bounds in `lands`."""
        form, barrier = self.barrier.form, self.barrier
        closing = jnp.where(lands, 0, form.bounds.inward(p))
        return lax.min(fraction_to_boundary(barrier.gaps, closing, barrier.tau), self.reach(p))

    def reach(self, p: Array) -> Scalar:
        """The longest step along `p` that the parameters' lengths allow."""
        n = self.barrier.form.parameters
        return REACH / norm_inf(p[:n] / self.barrier.form.lengths[:n])


class Trial(NamedTuple):
    """A trial point, with its objective and its constraint residuals."""

    v: Array
    relaxation: Array
    f: Scalar
    h: Array


class Search(NamedTuple):
    """The state of the search: the next trial is `alpha` along `p`, the step or its correction."""

    p: Array
    alpha: Scalar
    share: Scalar
    """The step length along the original step that this trial stands for."""
    h: Array
    """The residuals that `p` removes."""
    last: Scalar
    """The violation θ at the last trial, while second-order corrections are being tried."""
    trials: Scalar
    backtracks: Scalar
    accepted: Scalar
    lowered_f: Scalar
    """Whether the trial was accepted for its fall in f alone."""
    failed: Scalar

    @classmethod
    def start(cls, setup: FilterSearch) -> "Search":
        """Begin the search, with the longest step allowed as its first trial."""
        p, h, zero = setup.step.p, setup.barrier.form.h, jnp.int32(0)
        alpha = setup.first_alpha(p, setup.lands)
        return cls(p, alpha, alpha, h, alpha * jnp.inf, zero, zero, False, False, ~all_finite(p))

    def place(self, setup: FilterSearch) -> tuple[Array, Array]:
        """The next v, and the relaxation that keeps its multipliers on the central path."""
        barrier, bounds = setup.barrier, setup.barrier.form.bounds
        lands = setup.lands & (self.trials == 0) & (self.alpha == 1)
        v = jnp.clip(barrier.form.v + self.alpha * self.p, *bounds.places)
        v = jnp.where(lands[0], bounds.places[0], jnp.where(lands[1], bounds.places[1], v))
        widest = barrier.gaps + jnp.maximum(bounds.inward(self.p), 0)
        thin = lax.max(lax.min(barrier.duals.mu / setup.affine.z, widest), bounds.spacing)
        return v, jnp.where(lands, thin, barrier.duals.relaxation)

    def advance(self, setup: FilterSearch, trial: Trial) -> "Search":
        """Accept the trial, correct it for the curvature of the constraints, or backtrack."""
        form, step = setup.barrier.form, setup.step
        before, after = form.theta(form.h), form.theta(trial.h)
        accepted, lowered_f = _judged(setup, trial, self.share, before, after)

        helps = select(self.trials == 0, (after >= before) & (after > 0), after < 0.99 * self.last)
        corrects = helps & (after < jnp.inf) & (self.backtracks == 0)
        corrects &= self.trials < MOST_CORRECTIONS
        h = self.alpha * self.h + trial.h
        p = when(corrects & ~accepted, lambda _: setup.barrier.direction(h), self.p)
        corrected = self._replace(p=p, alpha=setup.first_alpha(p, False), h=h, last=after)

        share = self.share * jnp.where(self.backtracks < 8, 0.5, 0.2).astype(after.dtype)
        shorter = self._replace(p=step.p, alpha=share, share=share, backtracks=self.backtracks + 1)
        lost = jnp.all(share * lax.abs(step.p) <= form.eps * form.sizes)
        hopeless = (before > THETA_MIN) & (self.backtracks >= 13)
        shorter = shorter._replace(failed=lost | hopeless | (self.trials >= MOST_TRIALS))
        search = select(accepted, self, select(corrects & all_finite(p), corrected, shorter))
        return search._replace(trials=self.trials + 1, accepted=accepted, lowered_f=lowered_f)


def barrier_function(barrier: Barrier, f: Scalar, gaps: Array) -> Scalar:
    """The barrier function φ_μ = f - μ Σ log(gaps)."""
    return f - barrier.duals.mu * jnp.sum(jnp.log(gaps))


def _judged(
    setup: FilterSearch, trial: Trial, share: Scalar, before: Scalar, after: Scalar
) -> tuple[Scalar, Scalar]:
    """Whether the trial is acceptable, and whether the switching condition (19) holds."""
    barrier, form, step = setup.barrier, setup.barrier.form, setup.step
    gaps, y = form.bounds.gaps(trial.v, trial.relaxation), lax.abs(barrier.duals.y)
    rise = barrier_function(barrier, trial.f - form.f, gaps / barrier.gaps)
    # A fall that comes from violating the constraints must not count, or the iterates could cycle.
    bought = dot(step.y, (1 - share) * form.h - trial.h)
    rise += jnp.where(after > before, jnp.maximum(bought, 0), 0)
    noise = setup.affine.noise + ULPS * form.eps * dot(y, form.terms) * ~form.restoring
    promise = -share * (step.slope + share * step.curve)

    switches = (promise > 0) & (promise >= share * dot(y, lax.abs(form.h)))
    for_f = (before == 0) | (switches & (before <= THETA_MIN))
    either = (after <= (1 - ENVELOPE) * before) | (rise < -(ARMIJO**2) * before * form.magnitude)
    passes = select(for_f, rise <= noise - ARMIJO * promise, either)
    passes &= setup.filter.admits(barrier_function(barrier, trial.f, gaps), after)
    passes &= after <= lax.max(setup.filter.ceiling, before)

    is_tiny = lax.abs(step.slope) - step.curve <= setup.negligible
    is_tiny &= form.is_nearly_feasible
    harmless = (rise <= setup.negligible + noise) & (after <= jnp.maximum(before, form.eps**0.5))
    passes |= (is_tiny | setup.affine.is_final) & harmless
    return passes & lax.is_finite(rise) & lax.is_finite(after), for_f
