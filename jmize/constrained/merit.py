"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as an objective like any other."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from jmize.problem.constraints import Constraints
from jmize.problem.objective import Derived, Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree


@pytree
class Merit(Objective):
    """The merit function f - y.c + penalties.c²/2, level where an inequality is inactive.

    The fields that it inherits are those of `base`, and say what an evaluation costs.
    """

    base: Objective = None  # type: ignore[assignment]
    y: Array = None  # type: ignore[assignment]
    penalties: Array = None  # type: ignore[assignment]
    weight: Scalar = 1.0
    """The weight of f. If it and the multipliers are 0, the merit measures only the violation."""

    @classmethod
    def of(cls, objective: Objective, y: Array, penalties: Array, **more: Any) -> Self:
        """The merit of `objective`, with no constraints and none of the user's Hessians."""
        fields = {f.name: getattr(objective, f.name) for f in dataclasses.fields(Objective)}
        fields |= dict.fromkeys(("constraints", "hs", "hi", "hvp", "derived", "sparsity"))
        if objective.derived or objective.constraints.weighted.derived:
            fields["derived"] = Derived()  # No product through custom rules has been staged.
        if objective.constraints.by_differences:
            fields["derivatives"] = objective.constraints.weighted.derivatives
        return cls(**fields, base=objective, y=y, penalties=penalties, **more)

    def shortfalls(self, c: Array) -> Array:
        """The constraint values c, capped at the value beyond which an inequality has no effect."""
        is_equality = self.base.constraints.is_equality
        return jnp.where(is_equality, c, jnp.minimum(c, self.y / self.penalties))

    def multipliers(self, c: Array) -> Array:
        """The updated multipliers, with which the Lagrangian has the same gradient as the merit."""
        is_equality = self.base.constraints.is_equality
        y = self.y - self.penalties * c
        return jnp.where(is_equality, y, jnp.maximum(y, 0))

    def penalty(self, c: Array) -> Scalar:
        """The multiplier and penalty terms that are added to f."""
        short = self.shortfalls(c)
        return jnp.sum(short * (self.penalties * short / 2 - self.y))

    def value(self, x: Array) -> Point:
        return self._augmented(self.base.value(x))[0]

    def value_and_gradient(self, x: Array) -> Point:
        if self.base.constraints.by_differences:
            return super().value_and_gradient(x)
        point, c = self._augmented(self.base.value_and_gradient(x))
        pull = Constraints.of(self.base).gradient(x, self.multipliers(c))
        return point._replace(g=self.weight * point.g - pull)

    def gradient(self, point: Point) -> Array:
        if self.base.constraints.by_differences:
            return super().gradient(point)
        constraints = Constraints.of(self.base)
        y = self.multipliers(constraints.values(point.x))
        return self.weight * self.base.gradient(Point(point.x)) - constraints.gradient(point.x, y)

    @property
    def has_exact_gradient(self) -> Scalar:
        return self.base.has_exact_gradient & self.base.constraints.weighted.has_exact_gradient

    def _augmented(self, point: Point) -> tuple[Point, Array]:
        c = Constraints.of(self.base).values(point.x)
        return point._replace(f=self.weight * point.f + self.penalty(c), aux=None), c
