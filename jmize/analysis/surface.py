"""The moves from a solution that keep its active constraints, to first order."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.analysis.site import Site
from jmize.constrained.active_set import eliminated
from jmize.constrained.base import accuracy_of
from jmize.constrained.merit import Merit
from jmize.linalg.products import dot, positive_or
from jmize.problem.constraints import Constraints
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar


class Surface(NamedTuple):
    """The tangent space of the active constraints: some parameters move, and the rest follow."""

    lagrangian: Objective
    free: Array
    basis: Array | None
    """Row j is the whole move for a unit move in free parameter j. `None` is the identity."""
    is_constrained: Scalar

    @classmethod
    def at(cls, site: Site, scales: Callable[[], Array]) -> "Surface":
        """The space at a site. The parameters of least `scales()`, or effect on f, follow."""
        objective, x, inside = site.opened()
        if objective.constraints is None:
            return cls(objective, inside, None, False)
        objective, x, strengths = lax.stop_gradient((objective, x, scales()))
        constraints = Constraints.of(objective)
        jacobian = jnp.where(inside, constraints.jacobian(x), 0)
        if site.multipliers is None:
            reach = objective.eps**0.5 * dot(lax.abs(jacobian), lax.abs(x))
            rows = constraints.is_equality | (constraints.values(x) <= reach)
        else:
            rows = constraints.is_equality | (site.multipliers != 0)
        g, zeros = objective.gradient(Point(x)), jnp.zeros(constraints.size, x.dtype)
        units = inside * positive_or(1 / strengths, positive_or(lax.abs(x), 1))
        y, is_basic, follows = eliminated(g, jacobian, rows, zeros, units, accuracy_of(objective))
        free = inside & ~is_basic
        basis = jnp.where(free[:, None], jnp.eye(x.size, dtype=x.dtype) + follows.T, 0)
        lagrangian = Merit.of(objective, y, zeros + jnp.finfo(x.dtype).tiny)
        return cls(lagrangian, free, basis, jnp.any(rows))

    def whole(self, moves: Array) -> Array:
        """Rows of moves in the free parameters, with the others following."""
        moves = jnp.where(self.free, moves, 0)
        return moves if self.basis is None else dot(moves, self.basis)
