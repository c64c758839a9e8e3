"""Equalities c(x) = 0 and inequalities c(x) >= 0, as one vector with the equalities first."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.inputs.layout import Layout
from jmize.problem.objective import Objective, Point
from jmize.tracing.modes import map_rows
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, PyTree, pytree, replace, static
from jmize.tracing.staging import Program


class Multipliers(NamedTuple):
    """Lagrange multipliers, in the trees that `eq` and `ineq` return; `None` for one not given."""

    eq: PyTree = None
    ineq: PyTree = None


class ConstrainedPoint(NamedTuple):
    """A `Point`, and how it stands with the constraints."""

    x: Array
    f: Any
    g: Any
    aux: PyTree
    c: Array
    multipliers: Array
    residual: Any
    """The gradient of the Lagrangian f - multipliers.c, if there is a `g`."""
    derivatives: PyTree = None
    """Whatever else a method has evaluated here. Like its memory, a batch does not keep it."""


def violations(c: Array, equalities: int, xp: Any = jnp) -> Array:
    """The amount by which each constraint is missed. Leading axes are kept."""
    return xp.where(xp.arange(c.shape[-1]) < equalities, abs(c), xp.maximum(-c, 0))


def count_equalities(layout: Layout) -> int:
    """The number of equalities, from the layout of the constraints' values."""
    leaves = len(jax.tree.leaves(layout.places.eq))
    return sum(slot.size for slot in layout.slots[:leaves])


@pytree
class Constraints:
    """The constraints, as the objective weights.c(x) with c as its `aux`.

    So they are differentiated in every way that an objective can be. None of it is counted.
    """

    weighted: Objective
    """The objective weights.c. Its data are the problem's own and the weights, which `of` fills
    in."""
    layout: Layout = static()
    given: Program | None = None
    """The Jacobian, if the user has given that of any NumPy code."""
    guess: list[Any] | None = None
    """The leaves of the multipliers for a warm start."""

    @classmethod
    def of(cls, objective: Objective) -> "Constraints":
        """The objective's constraints, ready to be evaluated with its data and in its box."""
        own: Constraints = objective.constraints
        return replace(own, weighted=replace(own.weighted, data=objective.data, box=objective.box))

    @property
    def size(self) -> int:
        """The number of constraints."""
        return self.layout.size

    @property
    def equalities(self) -> int:
        """The number of them that are equalities."""
        return count_equalities(self.layout)

    @property
    def by_differences(self) -> bool:
        """Whether JAX cannot differentiate them."""
        return self.weighted.derivatives.by_differences

    @property
    def first_multipliers(self) -> Array | None:
        """The multipliers of a warm start, made admissible."""
        if self.guess is None:
            return None
        y = self.layout.join(self.guess)
        if y.size != self.size:
            raise ValueError(
                f"multipliers has {y.size} entries for {self.size} constraints. For a batch, use "
                "minimize_batch or vmap."
            )
        y = jnp.where(lax.is_finite(y), y, 0)
        return jnp.where(self.is_equality, y, jnp.maximum(y, 0))

    @property
    def is_equality(self) -> Array:
        """Whether each constraint is an equality."""
        return jnp.arange(self.size) < self.equalities

    def values(self, x: Array) -> Array:
        """c(x)."""
        return self.with_weights(jnp.zeros(self.size, x.dtype)).value(x).aux

    def violations(self, c: Array) -> Array:
        """The amount by which each value misses."""
        return violations(c, self.equalities)

    def gradient(self, x: Array, weights: Array) -> Array:
        """The gradient of weights.c."""
        return self.with_weights(weights).gradient(Point(x))

    def jacobian(self, x: Array) -> Array:
        """A row for each constraint."""
        if self.given is not None:
            return self.given(x, self.weighted.data)
        if self.by_differences:
            return lax.map(partial(self.gradient, x), jnp.eye(self.size, dtype=x.dtype))
        return self._exact_jacobian(x)

    @opaque
    def _exact_jacobian(self, x: Array) -> Array:
        return map_rows(partial(self.gradient, x), jnp.eye(self.size, dtype=x.dtype))

    def point(self, point: Point, c: Array, multipliers: Array | None = None) -> ConstrainedPoint:
        """`point` with the values `c`, and with no multipliers yet unless they are given."""
        if multipliers is None:
            return ConstrainedPoint(*point, c, jnp.zeros_like(c), point.g)
        residual = None if point.g is None else point.g - self.gradient(point.x, multipliers)
        return ConstrainedPoint(*point, c, multipliers, residual)

    def with_weights(self, weights: Array) -> Objective:
        """The objective weights.c."""
        return replace(self.weighted, data=(self.weighted.data, weights))
