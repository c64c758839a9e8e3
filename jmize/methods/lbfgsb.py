"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995; Morales and Nocedal 2011)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.directions.bounded_model import VARIABLES_PER_PAIR, Model, SmallModel, direction
from jmize.directions.cauchy import cauchy_point
from jmize.directions.compact import Compact
from jmize.directions.history import check_memory
from jmize.directions.pairs import Pair
from jmize.directions.subspace import Subspace
from jmize.linalg.products import dot
from jmize.linesearch.first_trial import Ray, blind_step
from jmize.methods.base import QUASI_NEWTON_PERIOD, Iterate
from jmize.methods.descent import Descent, Heading
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, select, static


class Curvature(NamedTuple):
    """The stored pairs, and the curvature assumed in all other directions."""

    pairs: Compact
    theta: Scalar
    subspace: Subspace | None
    """The products over the free and held variables; `None` if the model is a `SmallModel`."""


@pytree
class LBFGSB(Descent, named=True):
    """Limited-memory BFGS in a box.

    The generalised Cauchy point picks the variables to hold at their bounds, the model is
    minimised over the others, and a line search follows. Byrd, Lu, Nocedal and Zhu (1995), "A
    limited memory algorithm for bound constrained optimization", with the correction of Morales
    and Nocedal (2011). It takes the settings of every `Descent`, and these:

    Attributes:
        memory: The number of steps kept.
        scale_first: With no pairs yet, assume the curvature that the value and gradient suggest,
            rather than a curvature of 1.

    >>> import jax.numpy as jnp, jmize
    >>> fn = lambda x: jnp.sum((x - jnp.array([-1.0, 0.5, 3.0])) ** 2)
    >>> jmize.minimize(fn, jnp.zeros(3), "L-BFGS-B", lower=0, upper=1).par.round(3).tolist()
    [0.0, 0.5, 1.0]
    """

    supports_bounds: ClassVar[bool] = True
    survey_period: ClassVar[int | None] = QUASI_NEWTON_PERIOD

    memory: int = static(default=10)
    scale_first: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory)

    def new_model(self, objective: Objective, point: Point) -> Curvature:
        x, one = point.x, jnp.ones((), point.x.dtype)
        small = x.size <= VARIABLES_PER_PAIR * self.memory
        subspace = None if small else Subspace.empty(self.memory, x)
        return Curvature(Compact.empty(self.memory, x), one, subspace)

    def heading(self, objective: Objective, now: Iterate, model: Curvature, g: Array) -> Heading:
        x = now.point.x
        box = objective.box.like(x)
        assumed = jnp.ones_like(model.theta)
        if self.scale_first:
            assumed /= blind_step(Ray(now.point, -g, -dot(g, g), False))
        theta = select(jnp.any(model.pairs.used), model.theta, assumed)
        quadratic = (
            SmallModel.of(model.pairs, theta)
            if model.subspace is None
            else Model.of(model.pairs, theta, model.subspace)
        )
        cauchy = cauchy_point(quadratic, box, x, g)
        free = (box.lower < cauchy) & (cauchy < box.upper)
        step, subspace = quadratic.newton_step(g, cauchy - x, free)
        return Heading(direction(box, x, g, cauchy, step), scaled=True, notes=subspace)

    def searched(self, model: Curvature, p: Array, notes: Subspace | None) -> Curvature:
        return model._replace(subspace=notes)

    def gradient_change(self, objective: Objective, before: Point, after: Point) -> Array:
        """The change in gradient, which includes variables at a bound but not fixed ones."""
        return objective.box.without_fixed(after.g - before.g)

    def absorb(self, objective: Objective, model: Curvature, pair: Pair, g: Array) -> Curvature:
        usable = self.safeguard.usable(pair)
        pairs = model.pairs.push(pair, usable)
        row = model.pairs.history.next_row & usable
        subspace = model.subspace and model.subspace.with_pair(pairs, pair, row)
        return Curvature(pairs, select(usable, pair.yy / pair.sy, model.theta), subspace)

    def clear(self, model: Curvature, now: Scalar) -> Curvature:
        return model._replace(pairs=model.pairs.forget(now))
