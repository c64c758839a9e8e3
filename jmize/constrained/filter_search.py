"""Backtracking with a filter and second-order corrections (Wächter and Biegler 2006, section 2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import Assessment, Barrier, Step, longest_step
from jmize.constrained.base import ULPS
from jmize.tracing.linalg import all_finite, dot, norm_inf
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

ENTRIES = 16
ARMIJO, ENVELOPE = 1e-4, 1e-5
MOST_CORRECTIONS, MOST_TRIALS = 4, 40

NEARLY_FEASIBLE = 1e-4
"""Below this infeasibility, a step that promises to lower f must do so."""

REACH = 10
"""No parameter moves by more than so many times its length at once."""


class Filter(NamedTuple):
    """The latest points that a step left without lowering f enough. None may be returned to."""

    merits: Array
    infeasibilities: Array
    ceiling: Scalar
    """On the infeasibility of any point."""

    @classmethod
    def empty(cls, ceiling: Scalar) -> "Filter":
        """Values at one mu say nothing of another, so each has its own filter."""
        return cls(
            jnp.zeros(ENTRIES, ceiling.dtype), jnp.full(ENTRIES, jnp.inf, ceiling.dtype), ceiling
        )

    def admits(self, merit: Scalar, infeasibility: Scalar) -> Scalar:
        """Whether a point betters every entry in one respect or the other."""
        nearer = infeasibility < (1 - ENVELOPE) * self.infeasibilities
        return jnp.all(nearer | (merit < self.merits))

    def including(self, merit: Scalar, infeasibility: Scalar) -> "Filter":
        """In place of the oldest entry."""
        return self._replace(
            merits=jnp.append(self.merits[1:], merit),
            infeasibilities=jnp.append(self.infeasibilities[1:], infeasibility),
        )


class Line(NamedTuple):
    """What a search holds fixed."""

    barrier: Barrier
    found: Assessment
    step: Step
    filter: Filter
    haze: Scalar
    """A change in f that hidden cancellation could account for. Newton's step needs only the
    gradient, which is sharper, so one that promises no more than this is taken on trust."""
    lands: Array
    """The walls that the first trial is put on."""

    def first_alpha(self, p: Array, lands: Scalar) -> Scalar:
        """The longest step along `p` that stays off the other walls, and within reach."""
        model, barrier = self.barrier.model, self.barrier
        closing = jnp.where(lands, 0, model.walls.inward(p))
        reach = REACH / norm_inf((p / model.lengths)[: model.parameters])
        return lax.min(longest_step(barrier.gaps, closing, barrier.share), reach)


class Trial(NamedTuple):
    """A point on the line."""

    v: Array
    cushions: Array
    f: Scalar
    h: Array


class Search(NamedTuple):
    """The next trial is `alpha` along `p`, which is the step or a correction of it."""

    p: Array
    alpha: Scalar
    share: Scalar
    """The share of the step that the trial stands for."""
    h: Array
    """The residuals that `p` removes."""
    last: Scalar
    """The infeasibility of the last trial, while corrections are being tried."""
    trials: Scalar
    backtracks: Scalar
    accepted: Scalar
    lowered_f: Scalar
    """Whether it was accepted for its fall in f alone."""
    failed: Scalar

    @classmethod
    def start(cls, line: Line) -> "Search":
        """With the longest step."""
        p, h, zero = line.step.p, line.barrier.model.h, jnp.int32(0)
        alpha = line.first_alpha(p, line.lands)
        return cls(p, alpha, alpha, h, alpha * jnp.inf, zero, zero, False, False, ~all_finite(p))

    def place(self, line: Line) -> tuple[Array, Array]:
        """The next v, and the cushions that keep its multipliers on the central path."""
        barrier, walls = line.barrier, line.barrier.model.walls
        lands = line.lands & (self.trials == 0) & (self.alpha == 1)
        v = jnp.clip(barrier.model.v + self.alpha * self.p, *walls.places)
        v = jnp.where(lands[0], walls.places[0], jnp.where(lands[1], walls.places[1], v))
        thin = lax.max(lax.min(barrier.duals.mu / line.found.z, barrier.gaps), walls.grain)
        return v, jnp.where(lands, thin, barrier.duals.cushions)

    def advance(self, line: Line, trial: Trial) -> "Search":
        """Accept the trial, correct it for the curvature of the constraints, or go back."""
        model, step = line.barrier.model, line.step
        before, after = model.infeasibility(model.h), model.infeasibility(trial.h)
        accepted, lowered_f = _judged(line, trial, self.share, before, after)

        helps = select(self.trials == 0, (after >= before) & (after > 0), after < 0.99 * self.last)
        corrects = helps & (after < jnp.inf) & (self.backtracks == 0)
        corrects &= self.trials < MOST_CORRECTIONS
        h = self.alpha * self.h + trial.h
        p = line.barrier.direction(h)
        corrected = self._replace(p=p, alpha=line.first_alpha(p, False), h=h, last=after)

        share = self.share * jnp.where(self.backtracks < 8, 0.5, 0.2).astype(after.dtype)
        shorter = self._replace(p=step.p, alpha=share, share=share, backtracks=self.backtracks + 1)
        lost = jnp.all(share * lax.abs(step.p) <= model.eps * model.sizes)
        hopeless = (before > NEARLY_FEASIBLE) & (self.backtracks >= 13)
        shorter = shorter._replace(failed=lost | hopeless | (self.trials >= MOST_TRIALS))
        search = select(accepted, self, select(corrects & all_finite(p), corrected, shorter))
        return search._replace(trials=self.trials + 1, accepted=accepted, lowered_f=lowered_f)


def merit(barrier: Barrier, f: Scalar, gaps: Array) -> Scalar:
    """The barrier function."""
    return f - barrier.duals.mu * jnp.sum(jnp.log(gaps))


def _judged(
    line: Line, trial: Trial, share: Scalar, before: Scalar, after: Scalar
) -> tuple[Scalar, Scalar]:
    barrier, model, step = line.barrier, line.barrier.model, line.step
    gaps, y = model.walls.gaps(trial.v, trial.cushions), lax.abs(barrier.duals.y)
    rise = merit(barrier, trial.f - model.f, gaps / barrier.gaps)
    noise = line.found.noise + ULPS * model.eps * dot(y, model.terms) * ~model.restoring
    promise = -share * (step.slope + share * step.curve)

    worthwhile = (promise > 0) & (promise >= share * dot(y, lax.abs(model.h)))
    for_f = (before == 0) | (worthwhile & (before <= NEARLY_FEASIBLE))
    either = (after <= (1 - ENVELOPE) * before) | (rise < -(ARMIJO**2) * before * model.magnitude)
    passes = select(for_f, rise <= noise - ARMIJO * promise, either)
    passes &= line.filter.admits(merit(barrier, trial.f, gaps), after)
    passes &= after <= lax.max(line.filter.ceiling, before)

    faint = (lax.abs(step.slope) - step.curve <= line.haze) & model.is_nearly_feasible
    harmless = (rise <= line.haze + noise) & (after <= jnp.maximum(before, model.eps**0.5))
    passes |= (faint | line.found.can_leap) & harmless
    return passes & lax.is_finite(rise) & lax.is_finite(after), for_f
