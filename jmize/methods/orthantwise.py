"""Any descent method with bounds, for an objective with an L1 penalty.

Each iteration is one of that method in the orthant of its start (Andrew and Gao 2007). An entry
that reaches 0 stays exactly there, until the gradient of f outweighs the penalty.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.curvature.conjugate import Root
from jmize.curvature.iterative import IterativeHessian
from jmize.curvature.products import hessian_product, product_price
from jmize.linalg.products import positive_or
from jmize.methods.base import Iterate, Method, Move
from jmize.methods.descent import Descent
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.types import Array, PyTree, Scalar

ROUNDS, PROBES = 4, 4
"""Of the equilibration."""


class Memory(NamedTuple):
    """The method's own is for the parameters times `scales`, which are powers of 2."""

    own: PyTree
    scales: Array | None


class _View(NamedTuple):
    """The orthant of a point, in the scaled parameters."""

    orthant: Any
    scales: Array | None

    @classmethod
    def at(cls, objective: Objective, point: Point, memory: Memory) -> "_View":
        return cls(objective.near(point)[0], memory.scales)

    @property
    def objective(self) -> Objective:
        """For its box and its prices. It must not be evaluated if it is scaled."""
        if self.scales is None:
            return self.orthant
        return replace(self.orthant, box=self.orthant.box.divided(1 / self.scales))

    def inside(self, point: Point) -> Point:
        return _scaled(self.orthant.inside(point), self.scales)

    def outside(self, point: Point) -> Point:
        return self.orthant.outside(
            _scaled(point, None if self.scales is None else 1 / self.scales)
        )

    def of(self, now: Iterate) -> tuple[Objective, Iterate]:
        return self.objective, now._replace(point=self.inside(now.point), memory=now.memory.own)


def _scaled(point: Point, scales: Array | None) -> Point:
    if scales is None:
        return point
    return point._replace(x=point.x * scales, g=None if point.g is None else point.g / scales)


@pytree
class Orthantwise(Method):
    """With `equilibrates`, the method works on parameters that f feels about equally. A limited
    memory could not learn so many units."""

    method: Descent
    equilibrates: bool = static(default=False)

    def init(self, objective: Objective, point: Point) -> Memory:
        scales = None
        if self.equilibrates:
            product = hessian_product(objective.smooth, Point(point.x))  # type: ignore[attr-defined]
            scales = positive_or(IterativeHessian.of(product, point.x, ROUNDS, PROBES).scale, 1)
            scales = jnp.ldexp(jnp.ones_like(scales), jnp.frexp(scales)[1])
        view = _View.at(objective, point, Memory(None, scales))
        return Memory(self.method.init(view.objective, view.inside(point)), scales)

    def init_price(self, objective: Objective, x: Array) -> Counts:
        return product_price(objective, x).times(ROUNDS * PROBES * self.equilibrates)

    def begin(self, objective: Objective, now: Iterate) -> Any:
        return self.method.begin(*_View.at(objective, now.point, now.memory).of(now))

    def ask(self, objective: Objective, now: Iterate, attempt: Any) -> tuple[Array, Any]:
        view = _View.at(objective, now.point, now.memory)
        x, attempt = self.method.ask(*view.of(now), attempt)
        return view.outside(Point(x)).x, attempt

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        return self.method.evaluate_trial(objective, x, counts)

    def tell(self, objective: Objective, now: Iterate, attempt: Any, there: Any) -> Any:
        view = _View.at(objective, now.point, now.memory)
        return self.method.tell(*view.of(now), attempt, view.inside(there))

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        view = _View.at(objective, now.point, now.memory)
        move = self.method.finish(*view.of(now), attempt)
        return move._replace(
            point=view.outside(move.point), memory=Memory(move.memory, view.scales)
        )

    def learn(self, objective: Objective, memory: Memory, before: Point, after: Point) -> Memory:
        view = _View.at(objective, before, memory)
        ends = view.inside(before), view.inside(after)
        return memory._replace(own=self.method.learn(view.objective, memory.own, *ends))

    def rebase(self, objective: Objective, memory: Memory, point: Point) -> Memory:
        view = _View.at(objective, point, memory)
        return memory._replace(
            own=self.method.rebase(view.objective, memory.own, view.inside(point))
        )

    def recover(self, memory: Memory, now: Scalar, inverse: Root | None) -> Memory:
        return memory._replace(own=self.method.recover(memory.own, now, inverse))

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
