"""A line-search Newton-CG method (Nocedal and Wright 2006, Algorithm 7.1), preconditioned by a
factor of the Hessian."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import dot, positive_or
from jmize.linalg.sparse.banded import GROWTH, SLIGHT
from jmize.measure.sparse.hessian import most_products, quadratic_at
from jmize.methods.base import Iterate, Move
from jmize.methods.descent import Descent, Heading
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, select

SHORT, RELIEF = 0.1, 0.03
"""A step length below `SHORT` raises the damping; any other multiplies it by `RELIEF`."""


class Damping(NamedTuple):
    """The multiples of the Hessian's diagonal that are added to it."""

    level: Scalar
    """The damping, which keeps a few entries with no curvature from spoiling a step."""
    shift: Scalar
    """The further shift that the last factorisation needed."""


@pytree
class NewtonCG(Descent, named=True):
    """Newton's method with conjugate gradients, preconditioned by a factor of the Hessian.

    The factor is banded if the Hessian is sparse, dense if that is affordable, and otherwise the
    diagonal. It takes bounds, and is the default for a large sparse problem.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2), "NewtonCG")
    >>> res.par.round(3).tolist()
    [1.0, 1.0]
    """

    supports_bounds: ClassVar[bool] = True

    def new_model(self, objective: Objective, point: Point) -> Damping:
        return Damping(jnp.zeros_like(point.f), jnp.zeros_like(point.f))

    def heading(self, objective: Objective, now: Iterate, model: Damping, g: Array) -> Heading:
        quadratic = quadratic_at(objective, now.point)
        stiffness, first = quadratic.stiffness, model.shift / GROWTH**2
        p, factor, spent = quadratic._replace(added=model.level * stiffness).step(
            jnp.where(first > SLIGHT / GROWTH, first, 0), most_products(objective, now.counts)
        )
        curvature = -dot(jnp.where(p == 0, 0, now.point.g), p) / dot(stiffness * p, p)
        return Heading(p, True, Counts(0, 1 + spent), (factor.shift, positive_or(curvature, 0)))

    def confine(self, objective: Objective, point: Point, p: Array) -> Array:
        """Return `p` unchanged, since the step already stays in the box."""
        return p

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        move, (shift, curvature) = super().finish(objective, now, attempt), attempt.notes
        level, is_short = now.memory.model.level, (move.alpha > 0) & (move.alpha < SHORT)
        # With this much more damping, the full step would have been the one that the search took.
        level = select(is_short, level + curvature / move.alpha, RELIEF * level)
        return move._replace(memory=move.memory._replace(model=Damping(level, shift)))

    def clear(self, model: Damping, now: Scalar) -> Damping:
        return model._replace(level=jnp.where(now, 0, model.level))

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return super().least_price(objective, x).plus(Counts(0, 4))

    @property
    def uses_hessian(self) -> bool:
        return True
