"""Outside `jit`, a run that fails for a reason that jmize can remove goes on without it.

Removing it beforehand would enlarge every program. A run that succeeds is left as it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jmize.curvature.mending import Broken, is_mendable, mended
from jmize.derivatives.implicit import result_of
from jmize.loop import iteration
from jmize.loop.frame import MENDED
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run, State
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.rounding import warn_of_underflow
from jmize.routes.choice import is_local, run_traced
from jmize.routes.dispatch import solve
from jmize.solve.scaling import scale_for, scaled, widest_size
from jmize.stopping.status import Status, is_success, whose_gradient
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import replace
from jmize.tracing.types import Array, Scalar

V = TypeVar("V", State, Result)

NOTHING = Counts()


def to_recover(problem: Problem, batch: Result) -> Any:
    """The members that `recovered` might change. For a mere warning, one is enough."""
    far = _is_out_of_range(batch._run)
    far &= isinstance(problem.objective, LeastSquares) | (np.cumsum(far) == 1)
    return np.flatnonzero(far | (np.asarray(batch.status) == Status.GR_INF))


def recovered(problem: Problem, start: list[Any], res: Result, broken: Broken | None = None) -> Any:
    """`res`, or the end of its run with the residuals rescaled or the gradient mended.

    The mended parameters are added to `broken`, or else named in a warning.
    """
    if not is_local((problem, start, res)):
        return res
    if problem.scale is None and problem.l1 is None and _is_out_of_range(res._run):
        problem, res = _rescaled(problem, start, res)
    return if_broken(problem, res, lambda mended: run_traced(to_the_end, mended, res._run), broken)


def if_broken(
    problem: Problem, old: V, go_on: Callable[[Problem], V], broken: Broken | None = None
) -> V:
    """`old`, unless autodiff has stopped it: then `go_on` is given the problem mended."""
    run = old._run
    if not (is_local((problem, old)) and int(run.status) == Status.GR_INF) or is_marked(old):
        return old
    found = broken or Broken()
    repaired = replace(problem, objective=mended(problem.objective, found))
    if not (is_mendable(problem.objective) and _affords_restart(repaired, run)):
        return old
    found(~np.isfinite(np.asarray(run.point.g)))
    new = go_on(repaired)
    if broken is None:
        found.warn(problem.frame.layout, whose_gradient(int(run.cause) % MENDED))
    return marked(new) if found.entries else new


def is_marked(view: State | Result) -> bool:
    """Whether a run that is not traced has needed mending."""
    return bool(int(view._run.cause) & MENDED)


def marked(view: V) -> V:
    """So that later steps need not fail first, and say nothing more of it."""
    cause = through_numpy(lambda _, cause: cause | MENDED, view._run.cause)
    return replace(view, _run=view._run._replace(cause=cause))


def _affords_restart(problem: Problem, run: Run, first: Counts = NOTHING) -> bool:
    objective = problem.objective
    price = objective.price(f=True, g=True).plus(problem.method.closing_price(objective))
    shares = objective.budget.shares(jax.device_get(run.counts).plus(first), price)
    return all(share is None or share >= 1 for share in shares)


def _is_out_of_range(run: Run) -> Any:
    """Whether the outcome may be due to squares that overflow or underflow."""
    point, status = run.answer, np.asarray(run.status)
    f, widest = np.abs(np.asarray(point.f)), widest_size(point.f.dtype) ** 2
    failed = np.isin(status, (Status.FN_INF, Status.GR_INF, Status.STALLED))
    # Residuals that a run has brought to exactly 0 leave no gradient.
    is_level = point.g is None or ~np.any(np.asarray(point.g), axis=-1)
    is_exact = is_level & (np.asarray(run.iter) > 0)
    too_large = failed & (f > widest) & (np.asarray(point.f) > 0)
    return too_large | ((failed | is_success(status)) & (f < 1 / widest) & ~is_exact)


def _rescaled(problem: Problem, start: list[Any], res: Result) -> tuple[Problem, Result]:
    objective = problem.objective
    if not isinstance(objective, LeastSquares) or objective.derivatives.is_given:
        if abs(float(res.f)) < 1:
            warn_of_underflow(objective)
        return problem, res
    if not _affords_restart(problem, res._run, Counts(1)):
        return problem, res
    size, counts = run_traced(_first_size, problem, start, res._run.counts)
    res = replace(res, _run=res._run._replace(counts=counts))
    if (scale := scale_for(np, np.asarray(size))) == 1:
        return problem, res
    res = run_traced(to_the_end, rescaled := scaled(problem, scale), res._run)
    # Residuals that were large only at the start would now be too small.
    fits = scale < 1 and float(res.f) < widest_size(size.dtype) ** 2
    if not (fits and _affords_restart(problem, res._run)):
        return rescaled, res
    return problem, run_traced(to_the_end, problem, res._run)


def _first_size(problem: Problem, start: list[Any], counts: Counts) -> tuple[Scalar, Counts]:
    x = problem.frame.layout.join(start)
    objective: Any = problem.opened(x).objective
    return objective.length(objective.box.clip(x)), counts.plus(Counts(1))


def to_the_end(problem: Problem, stopped: Run) -> Result:
    """The rest of a run that begins again where it stopped."""
    x: Array = stopped.point.x
    job = Job(problem, None, iteration.restart(problem.opened(x), stopped))
    return result_of(job, solve(job))
