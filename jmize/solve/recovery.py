"""Outside `jit`, a call that fails for a reason that jmize can remove goes on without it.

Removing it beforehand would enlarge every program. A call that succeeds is left as it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jmize.checks.validation import WHY_NO_GRADIENT, listed, warn
from jmize.derivatives.implicit import result_of
from jmize.inputs.layout import Layout
from jmize.loop import iteration
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run, State
from jmize.measure.mending import is_mendable, mended
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective
from jmize.routes.choice import is_local, run_traced
from jmize.routes.dispatch import solve
from jmize.solve.scaling import is_scalable, scale_at
from jmize.stopping.status import Cause, Status, whose_gradient
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, replace

T = TypeVar("T")
V = TypeVar("V", State, Result)

NOTHING = Counts()


class Repair:
    """Mends objectives, and collects the parameters in which their derivatives were no numbers."""

    def __init__(self) -> None:
        self.entries: set[int] = set()
        self.names: list[str] = []
        self.whose = ""

    def __call__(self, flags: Any) -> Any:
        """Note the entries that are flagged."""
        self.entries.update(np.flatnonzero(flags).tolist())
        return flags

    def of(self, objective: Objective, layout: Layout, whose: str = "the objective") -> Objective:
        """The objective with differences where autodiff fails. A warning will say `whose`."""
        self.names, self.whose = list(layout.entry_names), whose
        return mended(objective, self)


def with_remedies(
    first: T,
    has_fault: Callable[[T], Any],
    again: Callable[[Repair], T],
    inputs: Any = (),
    advice: str = 'pass gr="central"',
) -> T:
    """The `first` outcome of a call on these `inputs`; or if it has a fault, that of `again`.

    Under a transformation no fault can be seen, and the first outcome stands.
    """
    if not (is_local((first, inputs)) and has_fault(first)):
        return first
    outcome = again(repair := Repair())
    if repair.entries:
        names = listed([repair.names[i] for i in sorted(repair.entries)])
        warn(
            f"The derivative of {repair.whose} in {names} is NaN or infinite where its value is "
            f"finite, so differences stand in for it. {WHY_NO_GRADIENT} Under jit, remove the "
            f"cause{f' or {advice}' if advice else ''}."
        )
    return outcome


def to_recover(batch: Result) -> Any:
    """The members that `recovered` might change."""
    run = batch._run
    underflows = np.asarray(run.cause) == Cause.UNDERFLOW
    return np.flatnonzero(underflows | (np.asarray(run.status) == Status.GR_INF))


def recovered(problem: Problem, res: Result, repair: Repair) -> Result:
    """`res`, or the end of its run with the residuals rescaled or the gradient mended."""
    run = res._run
    if is_scalable(problem):
        problem = replace(problem, scale=run.scale)
        if int(run.cause) == Cause.UNDERFLOW and _affords_restart(problem, run, Counts(1)):
            problem = replace(problem, scale=run_traced(scale_at, problem, run.point.x))
            res = run_traced(
                to_the_end, problem, run._replace(counts=jax.device_get(run.counts).plus(Counts(1)))
            )
    return mended_run(problem, res, lambda fixed: run_traced(to_the_end, fixed, res._run), repair)


def mended_run(problem: Problem, old: V, go_on: Callable[[Problem], V], repair: Repair) -> V:
    """`old`, unless autodiff has stopped it: then `go_on` is given the problem mended."""
    run = old._run
    if int(run.status) != Status.GR_INF or old._mended or not is_mendable(problem.objective):
        return old
    whose = whose_gradient(int(run.cause))
    fixed = replace(problem, objective=repair.of(problem.objective, problem.frame.layout, whose))
    if not _affords_restart(fixed, run):
        return old
    repair(~np.isfinite(np.asarray(run.point.g)))
    new = go_on(fixed)
    return marked(new) if repair.entries else new


def as_it_ran(objective: Objective, view: State | Result) -> Objective:
    """The objective, mended at once if that run has needed it before."""
    return mended(objective) if is_local((objective, view)) and view._mended else objective


def marked(view: V) -> V:
    """Note that the run has needed mending, so that later steps mend it at once and in silence."""
    return replace(view, _mended=through_numpy(lambda xp, flag: xp.ones_like(flag), view._mended))


def _affords_restart(problem: Problem, run: Run, first: Counts = NOTHING) -> bool:
    objective = problem.objective
    price = objective.price(f=True, g=True).plus(problem.method.closing_price(objective))
    shares = objective.budget.shares(jax.device_get(run.counts).plus(first), price)
    return all(share is None or share >= 1 for share in shares)


def to_the_end(problem: Problem, stopped: Run) -> Result:
    """The rest of a run that begins again where it stopped."""
    x: Array = stopped.point.x
    job = Job(problem, None, iteration.restart(problem.opened(x), stopped))
    return result_of(job, solve(job))
