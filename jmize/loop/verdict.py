"""The status of a run: after its first point, and after each move."""

import jax.numpy as jnp

from jmize.loop.audit import audited
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.methods.base import Move
from jmize.problem.differences import Differences
from jmize.problem.objective import Point
from jmize.stopping.status import Cause, Status
from jmize.stopping.tolerances import Change, Test, first_that_holds, on_budget
from jmize.stopping.trend import rounding_noise
from jmize.tracing.control import when
from jmize.tracing.linalg import all_finite, dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Scalar


def at_start(problem: Problem, run: Run) -> Run:
    """Judge a point that no step led to."""
    box = problem.objective.box
    tests = [] if box is None else [(~box.admissible, Status.BAD_BOUNDS)]
    tests += _broken(problem, run.point) + _stationary(problem, run) + _spent(problem, run)
    run = run._replace(status=first_that_holds(tests), cause=Cause.UNKNOWN.value)
    return audited(problem, run, None)


def after_move(
    problem: Problem, before: Point, run: Run, move: Move, reached: Point
) -> tuple[Run, Scalar]:
    """Judge the run after a move from `before` to `reached`; also say whether to restart."""
    objective, point, eps = problem.objective, run.point, problem.objective.eps
    s = point.x - before.x
    ss = dot(s, s)
    change = move.change or Change(point.f, before.f, jnp.sqrt(ss))
    converged = [(holds & move.moved, code) for holds, code in problem.tolerances.on_change(change)]
    if run.trend is None:
        own = [] if move.status is None else [(move.status != Status.RUNNING.value, move.status)]
        unbounded = reached.f == -jnp.inf
        tests = [(unbounded, Status.FN_INF), *converged, *own, *_spent(problem, run)]
        cause = first_that_holds(
            [(unbounded | (move.status == Status.FN_INF.value), Cause.UNBOUNDED)]
        )
        return run._replace(status=first_that_holds(tests), cause=cause), None

    g = objective.projected_gradient(point)
    curvature = dot(s, point.g - before.g) / ss
    patience = problem.method.patience
    trend = run.trend.after(point.f, g, curvature, move.failed, patience, eps)
    restart, stuck = trend.idle == patience, trend.idle >= 2 * patience
    run = run._replace(trend=trend)
    converged = _stationary(problem, run) + converged
    precise = when(
        restart | stuck,
        lambda _: trend.at_precision(point.x, point.f, g, move.promise, stuck, eps),
        False,
    )
    if isinstance(objective.gr, Differences):
        precise |= stuck & trend.lost_in_error(point.x, point.f, g, objective.gr.error(eps))
    converged.append((precise, Status.PRECISION))
    if run.best is not None:
        # Success must hold at the point that is reported, which is the best one.
        at_best = point.f <= run.best.f
        converged = [(holds & at_best, code) for holds, code in converged]

    unbounded = trend.is_unbounded(point.f, change.step, eps) | (reached.f == -jnp.inf)
    status = first_that_holds(
        [
            *_broken(problem, reached),
            (unbounded, Status.FN_INF),
            *converged,
            *_spent(problem, run),
            (stuck, Status.STALLED),
        ]
    )
    misled = (status == Status.STALLED.value) & objective.has_given_gradient
    cause = first_that_holds([(unbounded, Cause.UNBOUNDED), (misled, Cause.WRONG_GRADIENT)])
    return audited(problem, run._replace(status=status, cause=cause), before), restart


def better(problem: Problem, best: Point | None, point: Point) -> Point | None:
    """The best iterate. With a gradient to go by, the newer one wins a tie within rounding."""
    if best is None:
        return None
    margin = rounding_noise(best.f, problem.objective.eps) if point.g is not None else 0
    return select(point.f <= best.f + margin, point, best)


def is_spent(problem: Problem, run: Run) -> Scalar:
    """Whether the problem's limits leave no room for another iteration."""
    return first_that_holds(_spent(problem, run)) != Status.RUNNING.value


def _broken(problem: Problem, point: Point) -> list[Test]:
    tests = [(~jnp.isfinite(point.f), Status.FN_INF)]
    if point.g is not None:
        tests.append((~all_finite(problem.objective.projected_gradient(point)), Status.GR_INF))
    return tests


def _stationary(problem: Problem, run: Run) -> list[Test]:
    if run.trend is None:
        return []
    point, g = run.point, problem.objective.projected_gradient(run.point)
    if not problem.tolerances.any_given:
        return [
            (run.trend.is_stationary(point.x, point.f, g, problem.objective.eps), Status.GINF_TOL)
        ]
    exact = run.trend.record_gradient == 0
    return [*problem.tolerances.on_gradient(g), (exact, Status.PRECISION)]


def _spent(problem: Problem, run: Run) -> list[Test]:
    method, objective, x = problem.method, problem.objective, run.point.x
    tests = []
    if any(limit is not None for limit in objective.budget):
        tests = on_budget(objective.budget, run.counts, problem.iteration_price(x))
    if problem.max_iter is None:
        return [*tests, (run.iter - run.since >= method.default_max_iter(x.size), Status.MAX_ITER)]
    return [*tests, (run.iter >= problem.max_iter, Status.MAX_ITER)]
