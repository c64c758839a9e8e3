"""The augmented Lagrangian within the active constraints, as an objective for the survey."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from jmize.constrained.merit import Merit
from jmize.linalg.products import dot
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Point
from jmize.stopping.survey.lines import CROOKED
from jmize.stopping.survey.probes import MARGIN
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, pytree


@pytree
class Reduced(Merit):
    """A function of the superbasic parameters near `centre`, which the basic ones follow.

    A feasible point that minimises it is a solution, whatever the penalties. They only keep the
    probes, which are straight, from gaining by leaving a constraint that is curved or inactive.

    The Hessian of f is known at the centre. So a probe evaluates the gradient only if its value
    is not the one that was foretold.
    """

    is_within_constraints: ClassVar[bool] = True
    centre: ConstrainedPoint = None  # type: ignore[assignment]
    follows: Array | None = None
    """How the basic parameters move with the superbasic ones, as in `ActiveSet`."""
    shift: Array = None  # type: ignore[assignment]
    """The amount subtracted from c, so that the centre is exactly feasible."""
    tilt: Array = None  # type: ignore[assignment]
    """The gradient of a linear term that is subtracted from f."""
    offset: Scalar = None
    """A constant added to f, so that the terms which the constraints cancel keep their rounding."""

    def place(self, x: Array) -> Array:
        """The full point for `x`, with the basic parameters moved to follow the superbasic ones."""
        moved = x if self.follows is None else x + dot(self.follows, x - self.centre.x)
        return self.base.box.clip(moved)

    @property
    def at_centre(self) -> Point:
        """The value and gradient at the centre, with no new evaluation of f."""
        centre = self.centre
        value = self._value(centre.x, centre.f, centre.c)
        return Point(centre.x, value, self._reduced(centre.g, self._first_pull))

    def value(self, x: Array) -> Point:
        place = self.place(x)
        c = Constraints.of(self.base).values(place)
        return Point(x, self._value(place, self.base.f(place), c))

    def gradient(self, point: Point) -> Array:
        """The gradient, for Hessian products. Those are made only when `follows` is `None`."""
        constraints = Constraints.of(self.base)
        y = self.multipliers(constraints.values(point.x) - self.shift)
        return self.weight * self.base.gradient(Point(point.x)) - constraints.gradient(point.x, y)

    def evaluate(self, x: Array, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        base, centre, place = self.base, self.centre, self.place(x)
        there, counts = base.evaluate(place, counts, g=False)
        c, s = Constraints.of(base).values(place), place - centre.x
        pull = Constraints.of(base).gradient(place, self.multipliers(c - self.shift))
        y = dot(centre.derivatives.hessian, s)
        miss = lax.abs(there.f - centre.f - _along(centre.g + y / 2, s))
        bend = lax.abs(_along(y - pull + self._first_pull, s))
        allowed = CROOKED / 2 * bend + MARGIN * self.eps * lax.abs(centre.f + self.offset)

        def completed(old: tuple[Array, Counts]) -> tuple[Any, Counts]:
            point, counts = base.complete(there, old[1])
            return point.g, counts

        is_foretold = (miss <= allowed) & (base.sparsity is None)  # A pattern may be wrong.
        is_due = ~is_foretold & (self.weight > 0) & lax.is_finite(there.f)
        slopes, counts = when(is_due, completed, (centre.g + y, counts))
        return Point(x, self._value(place, there.f, c), self._reduced(slopes, pull)), counts

    @property
    def _first_pull(self) -> Array:
        y = self.multipliers(self.centre.c - self.shift)
        if self.base.sparsity is not None:
            return Constraints.of(self.base).gradient(self.centre.x, y)
        return dot(y, self.centre.derivatives.jacobian)

    def _value(self, place: Array, f: Scalar, c: Array) -> Scalar:
        own = self.weight * f - dot(self.tilt, place - self.centre.x)
        return own + self.offset + self.penalty(c - self.shift)

    def _reduced(self, g: Array, pull: Array) -> Array:
        """The reduced gradient, from the gradient `g` of f and the gradient `pull` of y.c."""
        free = self.box.lower < self.box.upper
        g = jnp.where(self.weight > 0, g, 0) - self.tilt - pull
        if self.follows is not None:
            g = jnp.where(free | jnp.any(self.follows != 0, axis=1), g, 0)
            g += dot(g, self.follows)
        return jnp.where(free, g, 0)


def _along(g: Array, s: Array) -> Scalar:
    """The product g.s, skipping parameters that do not move, as those may have any slope."""
    return jnp.sum(jnp.where(s == 0, 0, g * s))
