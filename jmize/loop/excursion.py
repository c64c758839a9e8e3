"""After a survey: an excursion from where a solution's idle parameters have been moved.

The survey finds that place (`stopping/survey/idle.py`). The method runs from there while the loop
carries the solution, and the lower of the two ends is kept.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.stopping.status import Status, is_budget, is_success
from jmize.stopping.survey.judge import Finding
from jmize.stopping.verdict import Verdict
from jmize.tracing.pytree import Scalar, select, typed_like


class Incumbent(NamedTuple):
    """The solution that an excursion has left."""

    point: Any
    verdict: Verdict
    margin: Scalar
    """The excursion has to end lower by so much. It is 0 while there is none."""

    @classmethod
    def none(cls, run: Run) -> "Incumbent":
        """No excursion is under way."""
        return cls(run.point, run.verdict, jnp.zeros_like(run.point.f))

    @property
    def is_waiting(self) -> Scalar:
        """Whether an excursion is under way."""
        return self.margin > 0


def surveyed(problem: Problem, run: Run, found: Finding) -> tuple[Run, Incumbent]:
    """Go on from a survey's point; or from elsewhere, if it is a solution with idle entries."""
    method, point, rules = problem.method, found.point, problem.rules(found.point.x)
    run = run._replace(point=point, best=run.best and point)
    verdict = rules.after_survey(run.standing, found)
    incumbent = Incumbent(point, verdict, found.margin * is_success(verdict.status))
    away = rules.at_start(run.standing._replace(point=found.elsewhere))
    point, verdict = select(incumbent.is_waiting, (found.elsewhere, away), (point, verdict))
    run = run._replace(point=point, best=run.best and point).judged(verdict)
    stuck = run.running & jnp.logical_not(rules.is_routine(run.standing))
    memory = method.recover(run.memory, stuck | incumbent.is_waiting, found.inverse)
    return run._replace(memory=method.rebase(problem.objective, memory, point)), incumbent


def concluded(problem: Problem, run: Run, incumbent: Incumbent) -> tuple[Run, Incumbent]:
    """Forget the incumbent if the excursion has got lower, or else go back once that has stopped.

    A spent budget or the callback ends the run there with no success.
    """
    is_lower = run.answer.f < incumbent.point.f - incumbent.margin
    returns = incumbent.is_waiting & ~is_lower & ~run.running
    is_cut = is_budget(run.status) | (run.status == Status.CALLBACK.value)
    verdict = select(is_cut, run.verdict, incumbent.verdict)
    back = (incumbent.point, run.best and incumbent.point, verdict)
    point, best, verdict = select(returns, back, (run.point, run.best, run.verdict))
    memory = problem.method.rebase(problem.objective, run.memory, point)
    after = run._replace(point=point, best=best, memory=memory).judged(verdict)
    return typed_like(after, run), incumbent._replace(
        margin=incumbent.margin * ~(is_lower | returns)
    )
