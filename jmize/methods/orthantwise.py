"""Any descent method with bounds, for an objective with an L1 penalty.

Each iteration is one of that method in the orthant of its start (Andrew and Gao 2007). An entry
that reaches 0 stays exactly there, until the gradient of f outweighs the penalty.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.linalg.iterative_hessian import IterativeHessian
from jmize.linalg.products import positive_or
from jmize.measure.products import hessian_product, product_price
from jmize.methods.descent import Descent
from jmize.methods.wrapper import View, Wrapper
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, PyTree, pytree, replace, static

ROUNDS, PROBES = 4, 4
"""The rounds of the equilibration, and the random products in each."""


class Memory(NamedTuple):
    """The inner method's memory is for the parameters times `scales`, which are powers of 2."""

    base: PyTree
    scales: Array | None


class _Orthant(View):
    """The orthant of a point, in the scaled parameters. Its objective then gives the box and the
    prices, and must not be evaluated."""

    def __init__(self, orthant: Any, scales: Array | None) -> None:
        box = orthant.box if scales is None else orthant.box.divided(1 / scales)
        super().__init__(replace(orthant, box=box))
        self.orthant, self.scales = orthant, scales

    def inside(self, point: Point) -> Point:
        return _scaled(self.orthant.inside(point), self.scales)

    def outside(self, point: Point) -> Point:
        inverses = None if self.scales is None else 1 / self.scales
        return self.orthant.outside(_scaled(point, inverses))


def _scaled(point: Point, scales: Array | None) -> Point:
    if scales is None:
        return point
    return point._replace(x=point.x * scales, g=None if point.g is None else point.g / scales)


@pytree
class Orthantwise(Wrapper):
    """A method for bounds, run on an L1 penalty one orthant at a time. If it `equilibrates`, it
    works on parameters that f feels about equally, as a limited memory could not learn so many
    units."""

    base: Descent
    equilibrates: bool = static(default=False)

    def view(self, objective: Objective, point: Point, memory: Memory) -> View:
        return _Orthant(objective.near(point)[0], memory.scales)

    def init(self, objective: Objective, point: Point) -> Memory:
        scales = None
        if self.equilibrates:
            product = hessian_product(objective.smooth, Point(point.x))  # type: ignore[attr-defined]
            scales = positive_or(IterativeHessian.of(product, point.x, ROUNDS, PROBES).scale, 1)
            scales = jnp.ldexp(jnp.ones_like(scales), jnp.frexp(scales)[1])
        view = self.view(objective, point, Memory(None, scales))
        return Memory(self.base.init(view.objective, view.inside(point)), scales)

    def init_price(self, objective: Objective, x: Array) -> Counts:
        return product_price(objective, x).times(ROUNDS * PROBES * self.equilibrates)

    def closing_price(self, objective: Objective) -> Counts:
        return self.base.closing_price(objective)

    @property
    def survey_period(self) -> int | None:  # type: ignore[override]
        return self.base.survey_period

    @property
    def monotone(self) -> bool:
        return self.base.monotone
