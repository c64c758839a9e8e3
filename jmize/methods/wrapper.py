"""The base of methods that wrap another method."""

from typing import Any

from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey.conjugate import Root
from jmize.tracing.pytree import Array, Scalar, pytree


class View:
    """The problem as the inner method sees it. This one changes nothing."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def inside(self, point: Point) -> Point:
        """Convert a point to the inner method's terms."""
        return point

    def outside(self, point: Point) -> Point:
        """Convert a point of the inner method's back to the problem's own terms."""
        return point

    def of(self, now: Iterate) -> tuple[Objective, Iterate]:
        """The objective and the iterate to pass to the inner method."""
        return self.objective, now._replace(point=self.inside(now.point), memory=now.memory.base)


@pytree
class Wrapper(Method):
    """A method that forwards every call to `self.base`, whose memory it keeps in `memory.base`."""

    def view(self, objective: Objective, point: Point, memory: Any) -> View:
        """The inner method's view of the problem, for an iteration that starts at `point`."""
        return View(objective)

    @property
    def _base(self) -> Method:
        return self.base  # type: ignore[attr-defined]

    def begin(self, objective: Objective, now: Iterate) -> Any:
        return self._base.begin(*self.view(objective, now.point, now.memory).of(now))

    def ask(self, objective: Objective, now: Iterate, attempt: Any) -> tuple[Array, Any]:
        view = self.view(objective, now.point, now.memory)
        x, attempt = self._base.ask(*view.of(now), attempt)
        return view.outside(Point(x)).x, attempt

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        return self._base.evaluate_trial(objective, x, counts)

    def tell(self, objective: Objective, now: Iterate, attempt: Any, there: Any) -> Any:
        view = self.view(objective, now.point, now.memory)
        return self._base.tell(*view.of(now), attempt, view.inside(there))

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        view = self.view(objective, now.point, now.memory)
        move = self._base.finish(*view.of(now), attempt)
        memory = now.memory._replace(base=move.memory)
        return move._replace(point=view.outside(move.point), memory=memory)

    def learn(self, objective: Objective, memory: Any, before: Point, after: Point) -> Any:
        view = self.view(objective, before, memory)
        ends = view.inside(before), view.inside(after)
        return memory._replace(base=self._base.learn(view.objective, memory.base, *ends))

    def rebase(self, objective: Objective, memory: Any, point: Point) -> Any:
        view = self.view(objective, point, memory)
        rebased = self._base.rebase(view.objective, memory.base, view.inside(point))
        return memory._replace(base=rebased)

    def recover(self, memory: Any, now: Scalar, inverse: Root | None) -> Any:
        return memory._replace(base=self._base.recover(memory.base, now, inverse))

    def init_price(self, objective: Objective, x: Array) -> Counts:
        return self._base.init_price(objective, x)

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return self._base.least_price(objective, x)

    @property
    def uses_hessian(self) -> bool:
        return self._base.uses_hessian

    @property
    def makes_trials(self) -> bool:
        return self._base.makes_trials

    @property
    def evaluates_alike(self) -> bool:
        return self._base.evaluates_alike
