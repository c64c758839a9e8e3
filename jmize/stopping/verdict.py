"""The status of a run: at its first point, after each move, and after a survey."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import all_finite, dot, norm, norm_inf
from jmize.measure.noise import rounding_noise
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Cause, Status
from jmize.stopping.survey.judge import Finding, least_normal
from jmize.stopping.survey.probes import Probe
from jmize.stopping.tolerances import Change, Test, Tolerances, first_that_holds, on_budget
from jmize.stopping.trend import GRADIENT_PROGRESS, Trend
from jmize.tracing.pytree import Array, Scalar, select

SURVEY_DUE = -1
"""The status of a run that waits for a survey. No user sees it."""

MOST_CREEPING = 20
"""At a kink a survey can always find a slightly lower point. So many of them are a stall."""

MOST_BY_SLOPES = 100
"""The most surveys that follow a plain slope where f is too large to show what they gain."""

MOST_SHARPENING = 8
"""Further Newton steps at a solution where the slope is sharper than f."""

ITERATIONS_BETWEEN_CHECKS = 50
"""A wrong `gr` can leave a run creeping downhill without ever failing a search."""


class Standing(NamedTuple):
    """The point, the counts and the trend that a run has reached."""

    point: Point
    iter: Scalar
    since: Scalar
    counts: Counts
    trend: Trend | None


class Verdict(NamedTuple):
    """A status, what lies behind it, and the trend brought up to date."""

    status: Scalar
    cause: Scalar
    trend: Trend | None


class Outcome(NamedTuple):
    """What a method says of its move."""

    reached: Point
    moved: Scalar
    failed: Scalar
    change: Change | None
    status: Scalar
    cause: Scalar


def huge(like: Array) -> float:
    """The end of the dtype's range, with room left for sums."""
    limits = jnp.finfo(like.dtype)
    return float(limits.max * limits.eps)


def is_unbounded(point: Point, falling: Scalar) -> Scalar:
    """Units can make f and x any size, so only the end of the range shows that f has no bound."""
    end = huge(point.x)
    return (falling & (point.f < -end)) | ((norm_inf(point.x) > end) & (point.f < 0))


class Rules(NamedTuple):
    """What a run is judged by."""

    objective: Objective
    tolerances: Tolerances
    max_iter: Scalar
    default_max_iter: int
    iteration_price: Counts
    patience: int
    survey_period: int | None
    needs_finite_start: bool
    surveys: bool

    def at_start(self, run: Standing) -> Verdict:
        """Judge a point that no step led to."""
        point, box, trend = run.point, self.objective.box, None
        tests = [(box.is_empty, Status.BAD_BOUNDS)]
        tests += self._broken(point) if self.needs_finite_start else []
        if point.g is not None and self.objective.constraints is None:
            g = self.objective.projected_gradient(point)
            tests += self.tolerances.on_gradient(g)
            trend = Trend.start(point.x, point.f, g)
        return Verdict(first_that_holds(tests + self.spent(run)), Cause.UNKNOWN.value, trend)

    def after_move(self, before: Point, run: Standing, move: Outcome, at_best: Scalar) -> Verdict:
        """Judge a move from `before`. Success must hold at the best point, which is reported."""
        objective, point, eps = self.objective, run.point, self.objective.eps
        change = move.change or Change(point.f, before.f, norm(point.x - before.x))
        met = self.tolerances.on_change(change)
        if objective.constraints is not None and point.g is not None:
            met += self.tolerances.on_gradient(objective.projected_gradient(point))
        met = [(holds & move.moved, code) for holds, code in met]
        unbounded = move.reached.f == -jnp.inf
        if run.trend is None:
            own = [] if move.status is None else [(move.status != 0, move.status)]
            tests = [(unbounded, Status.FN_INF), *met, *own, *self.spent(run)]
            unbounded |= (move.status == Status.FN_INF.value) & jnp.isfinite(point.f)
            cause = jnp.where(unbounded, Cause.UNBOUNDED.value, move.cause)
            return Verdict(first_that_holds(tests), cause, None)

        g = objective.projected_gradient(point)
        trend = run.trend.after(point.f, g, eps)
        met = [(holds & at_best, code) for holds, code in self.tolerances.on_gradient(g) + met]
        due = (trend.idle >= self.patience) | (trend.record_gradient == 0)
        if not self.surveys:
            due |= move.failed & jnp.logical_not(move.moved)
            tests = [*self._broken(move.reached), *met, (due, Status.STALLED), *self.spent(run)]
            status = first_that_holds(tests)
            unjudged = (status == Status.STALLED.value) * Cause.UNSURVEYED.value
            return Verdict(status, unbounded * Cause.UNBOUNDED.value + unjudged, trend)
        due |= move.failed | trend.has_run_off(point.f, change.step, eps)
        due |= self.is_routine(run)
        if not self.tolerances.any_given:
            gain = jnp.abs(dot(objective.projected_gradient(before), point.x - before.x))
            due |= move.moved & trend.is_negligible(gain, point.f, eps)
            due |= trend.has_vanished(point.f, eps)
        if objective.derivatives.is_given:
            unexplained = Probe.between(objective, before, point).unexplained
            disagrees = unexplained > rounding_noise(point.f, eps)
            due |= disagrees & ((run.iter - run.since) % ITERATIONS_BETWEEN_CHECKS == 0)
        tests = [*self._broken(move.reached), *met, (due, SURVEY_DUE), *self.spent(run)]
        return Verdict(first_that_holds(tests), unbounded * Cause.UNBOUNDED.value, trend)

    def after_survey(self, run: Standing, found: Finding) -> Verdict:
        """Judge the point that a survey has led to."""
        objective, point = self.objective, run.point
        g = objective.projected_gradient(point)
        assert run.trend is not None
        trend = run.trend.after_survey(
            point.x, point.f, g, found.fall, found.fall_is_slight, objective.eps
        )
        fell = found.fall > 0
        placed = point._replace(x=jnp.where(found.solved & found.is_bowl, 0, point.x))
        unbounded = is_unbounded(placed, fell)
        misled = found.gradient_disagrees & objective.derivatives.is_given
        # An f that has fallen to 0 from far above, and left no slope, is at an asymptote.
        is_level = (norm_inf(g) == 0) & (run.trend.first_f > least_normal(g))
        underflows = found.underflows & ~is_level
        is_sharper = found.slope_is_sharper & (trend.creeping < MOST_SHARPENING)
        sharpens = found.solved & (is_sharper | found.slope_is_plain)
        # A method that is still making progress knows better than a survey that it did not ask for.
        waits = sharpens | (self.is_routine(run) & (run.trend.idle == 0))
        solved, going = found.solved & ~waits, fell | waits | found.is_partial
        success = Status.GINF_TOL
        if self.tolerances.any_given:
            # While the gradient still shrinks, the user's tolerance may be within reach.
            nearer = norm_inf(g) < GRADIENT_PROGRESS * run.trend.record_gradient
            solved, going, success = solved & ~nearer, going | (solved & nearer), Status.PRECISION
        most_creeping = select(found.solved & found.slope_is_plain, MOST_BY_SLOPES, MOST_CREEPING)
        status = first_that_holds(
            [
                (unbounded, Status.FN_INF),
                *self.tolerances.on_gradient(g),
                (misled | found.no_effect | underflows, Status.STALLED),
                (solved, success),
                (found.unconverged & ~(fell | waits), Status.STALLED),
                *self.spent(run),
                (found.lacks_gradient, Status.GR_INF),
                (~going | (trend.creeping >= most_creeping), Status.STALLED),
            ]
        )
        stalled = status == Status.STALLED.value
        causes = [
            (unbounded, Cause.UNBOUNDED),
            (stalled & misled, Cause.WRONG_GRADIENT),
            (stalled & underflows, Cause.UNDERFLOW),
            (stalled & found.no_effect, Cause.NO_EFFECT),
            (stalled & found.unresolved, Cause.UNRESOLVED),
            (stalled & found.unconverged, Cause.UNCONVERGED),
            (solved & (not self.tolerances.any_given), Cause.SURVEYED),
        ]
        return Verdict(status, first_that_holds(causes), trend)

    def still_solved(self, old: Standing, verdict: Verdict, new: Standing) -> Scalar:
        """Whether a survey found a solution at `old`, and `new` is no different."""
        assert old.trend is not None and new.trend is not None
        solved = verdict.cause == Cause.SURVEYED.value
        if self.tolerances.any_given:
            solved = verdict.status == Status.PRECISION.value
        # The trend's gradient leaves out what the bounds hold, so it tells if those have changed.
        same = (new.point.f == old.point.f) & (
            new.trend.record_gradient == old.trend.record_gradient
        )
        return solved & same & jnp.all((new.point.x == old.point.x) & (new.point.g == old.point.g))

    def is_routine(self, run: Standing) -> Scalar:
        """Whether a survey is due by the count of iterations alone, however well the run goes."""
        return self.survey_period is not None and (run.iter - run.since) % self.survey_period == 0

    def spent(self, run: Standing) -> list[Test]:
        """The tests that a limit leaves no room for another iteration."""
        tests = on_budget(self.objective.budget, run.counts, self.iteration_price)
        if self.max_iter is None:
            return [*tests, (run.iter - run.since >= self.default_max_iter, Status.MAX_ITER)]
        return [*tests, (run.iter >= self.max_iter, Status.MAX_ITER)]

    def better(self, best: Point | None, point: Point) -> Point | None:
        """The best iterate. With a gradient to go by, the newer one wins a tie within rounding."""
        if best is None:
            return None
        margin = rounding_noise(best.f, self.objective.eps) if point.g is not None else 0
        return select(point.f <= best.f + margin, point, best)

    def _broken(self, point: Any) -> list[Test]:
        tests = [(~jnp.isfinite(point.f), Status.FN_INF)]
        if self.objective.constraints is not None:
            tests.append((~all_finite(point.c), Status.FN_INF))
        if point.g is not None:
            tests.append((~all_finite(self.objective.projected_gradient(point)), Status.GR_INF))
        return tests
