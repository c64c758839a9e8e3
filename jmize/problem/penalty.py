"""An L1 penalty. Within an orthant it is linear, and an orthant is a box."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import is_traced
from jmize.inputs.layout import Layout
from jmize.problem.bounds import for_each_leaf, joined
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, replace


def weights_for(layout: Layout, l1: PyTree) -> list[Any] | None:
    """One value for each optimised leaf, checked as far as it is known at trace time."""
    if l1 is None:
        return None
    weights = for_each_leaf(layout, "l1", l1, 0.0)
    for slot, weight in zip(layout.slots, weights, strict=True):
        if not (is_traced(weight) or np.all((np.asarray(weight) >= 0) & np.isfinite(weight))):
            raise ValueError(f"l1 must hold finite weights that are not negative; got {weight}.")
        if slot.is_complex and (is_traced(weight) or np.any(weight)):
            raise ValueError("l1 cannot apply to a complex parameter. Give its parts separately.")
    return weights


@pytree
class Penalised(Objective):
    """f + weights.|x|. Its gradient at an entry of 0 is that of f, unless it has `signs`."""

    weights: Array = None  # type: ignore[assignment]
    signs: Array | None = None
    """The signs of the orthant to which the objective is confined."""

    @classmethod
    def of(cls, objective: Objective, layout: Layout, weights: list[Any]) -> "Penalised":
        """A traced weight that is negative makes f NaN."""
        vector = joined(layout, "l1", weights)
        return cls(**_fields(objective), weights=jnp.where(vector >= 0, vector, jnp.nan))

    @property
    def smooth(self) -> Objective:
        """The objective without the penalty."""
        return Objective(**_fields(self))

    @property
    def for_autodiff(self) -> Any:
        """The smooth part. Only its second derivatives are taken, to which the penalty adds
        nothing."""
        return self.smooth.for_autodiff

    def value(self, x: Array) -> Point:
        return self._added(self.smooth.value(x))

    def value_and_gradient(self, x: Array) -> Point:
        return self._added(self.smooth.value_and_gradient(x))

    def gradient(self, point: Point) -> Array:
        return self.smooth.gradient(Point(point.x)) + self._slopes(point.x)

    def evaluate(self, x: Array, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        point, counts = self.smooth.evaluate(x, counts, g=g)
        return self._added(point), counts

    def complete(self, point: Point, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        if point.f is None:
            return self.evaluate(point.x, counts, g=g)
        if point.g is not None or not g:
            return point, counts
        own, counts = self.smooth.complete(point._replace(f=point.f - self._size(point.x)), counts)
        return point._replace(g=own.g + self._slopes(point.x)), counts

    def projected_gradient(self, point: Point) -> Array:
        local, point = self.near(point)
        return Objective.projected_gradient(local, point)

    def near(self, point: Point) -> tuple["Penalised", Point]:
        """An entry of 0 gets the sign towards which f falls."""
        if self.signs is not None:
            return self, point
        x, g, is_penalised = *lax.stop_gradient((point.x, point.g)), self.weights > 0
        signs = jnp.where(jnp.where(x == 0, g > 0, x < 0), -1, 1).astype(x.dtype)
        lower, upper = self.box
        lower = jnp.where(is_penalised & (signs > 0) & (lower < 0), 0, lower)
        upper = jnp.where(is_penalised & (signs < 0) & (upper > 0), 0, upper)
        local = replace(self, signs=signs, box=Box(lower, upper))
        return local, local.inside(point)

    def inside(self, point: Point, sense: Scalar = 1) -> Point:
        """A point of the whole objective, as this orthant's."""
        if point.g is None:
            return point
        return point._replace(g=point.g + sense * jnp.where(point.x == 0, self._slopes(point.x), 0))

    def outside(self, point: Point) -> Point:
        return self.inside(point, -1)

    def _slopes(self, x: Array) -> Array:
        return self.weights * (lax.sign(x) if self.signs is None else self.signs)

    def _size(self, x: Array) -> Scalar:
        return jnp.sum(self._slopes(x) * x)

    def _added(self, point: Point) -> Point:
        g = None if point.g is None else point.g + self._slopes(point.x)
        return point._replace(f=point.f + self._size(point.x), g=g)


def _fields(objective: Objective) -> dict[str, Any]:
    return {field.name: getattr(objective, field.name) for field in dataclasses.fields(Objective)}
