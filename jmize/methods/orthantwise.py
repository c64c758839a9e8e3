"""Any descent method with bounds, for an objective with an L1 penalty.

Each iteration is one of that method in the orthant of its start (Andrew and Gao 2007). An entry
that reaches 0 stays exactly there, until the gradient of f outweighs the penalty.
"""

from typing import Any

from jmize.curvature.conjugate import Root
from jmize.methods.base import Iterate, Method, Move
from jmize.methods.descent import Descent
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import pytree
from jmize.tracing.types import Array, PyTree, Scalar


def _in_orthant(objective: Objective, now: Iterate) -> tuple[Any, Iterate]:
    local, point = objective.near(now.point)
    return local, now._replace(point=point)


@pytree
class Orthantwise(Method):
    """Its memory is that of `method`."""

    method: Descent

    def init(self, objective: Objective, point: Point) -> PyTree:
        return self.method.init(*objective.near(point))

    def begin(self, objective: Objective, now: Iterate) -> Any:
        return self.method.begin(*_in_orthant(objective, now))

    def ask(self, objective: Objective, now: Iterate, attempt: Any) -> tuple[Array, Any]:
        return self.method.ask(*_in_orthant(objective, now), attempt)

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        return self.method.evaluate_trial(objective, x, counts)

    def tell(self, objective: Objective, now: Iterate, attempt: Any, there: Any) -> Any:
        local, now = _in_orthant(objective, now)
        return self.method.tell(local, now, attempt, local.inside(there))

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        local, now = _in_orthant(objective, now)
        move = self.method.finish(local, now, attempt)
        return move._replace(point=local.outside(move.point))

    def learn(self, objective: Any, memory: PyTree, before: Point, after: Point) -> PyTree:
        local, before = objective.near(before)
        return self.method.learn(local, memory, before, local.inside(after))

    def rebase(self, objective: Objective, memory: PyTree, point: Point) -> PyTree:
        local, point = objective.near(point)
        return self.method.rebase(local, memory, point)

    def recover(self, memory: PyTree, now: Scalar, inverse: Root | None) -> PyTree:
        return self.method.recover(memory, now, inverse)

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return self.method.least_price(objective, x)

    def closing_price(self, objective: Objective) -> Counts:
        return self.method.closing_price(objective)

    @property
    def survey_period(self) -> int | None:  # type: ignore[override]
        return self.method.survey_period

    @property
    def uses_hessian(self) -> bool:
        return self.method.uses_hessian

    @property
    def makes_trials(self) -> bool:
        return self.method.makes_trials

    @property
    def evaluates_alike(self) -> bool:
        return self.method.evaluates_alike

    @property
    def monotone(self) -> bool:
        return self.method.monotone
