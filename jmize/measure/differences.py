"""Gradients from differences of values. No difference point leaves the box."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, norm, norm_inf
from jmize.problem.box import Box
from jmize.problem.budget import UNLIMITED, Counts
from jmize.problem.jacobian import MOST_ROUNDS
from jmize.problem.least_squares import LeastSquares, Linearised
from jmize.problem.objective import Derivatives, Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, static

RICHARDSON_LEVELS = 4

EVALUATIONS = {"forward": 1, "backward": 1, "central": 2, "richardson": 2 * RICHARDSON_LEVELS}
"""Values of the function that each rule needs for one entry of the gradient."""

# Each step is eps to this power, which balances the rule's truncation and rounding errors.
_STEP_POWERS = {"forward": 1 / 2, "backward": 1 / 2, "central": 1 / 3, "richardson": 1 / 5}


class Axis(NamedTuple):
    """A line through the point, with the room that the box leaves on each side."""

    quotient: Callable[[Scalar], tuple[Scalar, Scalar]]
    """A function from a signed step to the difference quotient and the step really taken."""
    ahead: Scalar
    behind: Scalar

    @classmethod
    def of_entry(
        cls, value: Callable[[Array], Array], x: Array, f: Array, i: Array, box: Box
    ) -> "Axis":
        """The axis of entry `i`, through `x`, where `value` is `f`."""
        box = box.entry(i)

        def quotient(step: Scalar) -> tuple[Scalar, Scalar]:
            moved = box.clip(x[i] + step)
            taken = moved - x[i]
            return (value(jnp.where(jnp.arange(x.size) == i, moved, x)) - f) / taken, taken

        return cls(quotient, box.upper - x[i], x[i] - box.lower)

    @classmethod
    def along(
        cls, value: Callable[[Array], Array], x: Array, f: Array, v: Array, box: Box
    ) -> "Axis":
        """The line through `x` whose unit step is `v`."""

        def quotient(step: Scalar) -> tuple[Scalar, Scalar]:
            return (value(box.clip(x + step * v)) - f) / step, step

        return cls(quotient, box.longest_step(x, v), box.longest_step(x, -v))

    def roomier(self, step: Scalar) -> Scalar:
        """A signed step towards the side with more room, shortened to fit."""
        sign = jnp.where(self.ahead >= self.behind, 1, -1)
        return sign * jnp.minimum(step, jnp.maximum(self.ahead, self.behind))


class Parabola(NamedTuple):
    """Through the point and two others."""

    slope: Scalar
    bend: Scalar
    """The second difference."""

    @classmethod
    def along(cls, axis: Axis, width: Scalar, side: int = 0) -> "Parabola":
        """The others are `width` apart: on each side if they fit, or both on the given `side`."""
        far, fits = axis.roomier(2 * width), width <= jnp.minimum(axis.ahead, axis.behind)
        wanted = jnp.stack([width, -width])
        if side:
            fits = 2 * width <= (axis.ahead if side > 0 else axis.behind)
            wanted = side * jnp.stack([width, 2 * width])
        (a, b), (step_a, step_b) = lax.map(
            axis.quotient, jnp.where(fits, wanted, jnp.stack([far / 2, far]))
        )
        apart = step_b - step_a
        # In this form a symmetric cusp has no slope at all, even with fused multiplication.
        return cls(a - (b - a) * (step_a / apart), 2 * (b - a) * width * (width / apart))


@pytree
class Differences(Derivatives):
    """A rule with steps that are set beforehand, as R's are. Override `steps` for others."""

    by_differences: ClassVar[bool] = True
    rule: str = static(default="central")

    def steps(self, x: Array, eps: float) -> Array:
        """The step in each entry; for the two-sided rules, the half-width."""
        return eps ** _STEP_POWERS[self.rule] * jnp.maximum(jnp.abs(x), 1)

    def extra_values(self, objective: Objective, f: bool) -> int:
        return objective.size * EVALUATIONS[self.rule]

    def gradient(self, objective: Objective, point: Point) -> Array:
        f = objective.f(point.x) if point.f is None else point.f
        return self.at(objective, point.x, f, UNLIMITED // 2)[0]

    def product(self, objective: Objective, point: Point, v: Array) -> Array:
        return differenced_product(objective, point, v)

    def product_price(self, objective: Objective, x: Array) -> Counts:
        return objective.price(f=not objective.follows_r, g=True)

    def linearised(self, objective: LeastSquares, x: Array, counts: Counts) -> Linearised:
        counts, each = counts.plus(objective.jacobian_price), Counts(2 * x.size + 1)
        found = objective.differenced(x, 1 + objective.room(counts, each, MOST_ROUNDS - 1))
        point = objective.value(x)._replace(g=dot(found.transposed, found.residuals))
        return Linearised(point, *found[:2], found.error, counts.plus(each.times(found.rounds - 1)))

    def slopes_of(
        self, value: Callable[[Array], Array], x: Array, f: Array, box: Box, eps: float
    ) -> Array:
        """Difference `value` around `x`, where it is `f`. A vector `f` gives one row an entry."""
        steps = self.steps(x, eps)

        def entry(i: Array) -> Array:
            slope = self.slope(Axis.of_entry(value, x, f, i, box), steps[i])
            return box.entry(i).without_fixed(slope)

        return lax.map(entry, jnp.arange(x.size))

    def at(self, objective: Objective, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
        """An objective's gradient, and the evaluations made: at most `spare` over the least."""
        g = self.slopes_of(objective.f, x, f, objective.box, objective.eps)
        return g, self.extra_values(objective, True)

    def slope(self, axis: Axis, step: Scalar) -> Scalar:
        """The derivative along one axis."""
        if self.rule == "central":
            return Parabola.along(axis, step).slope
        rule = richardson if self.rule == "richardson" else _one_sided
        return rule(axis, -step if self.rule == "backward" else step)


def differenced_product(objective: Objective, point: Point, v: Array) -> Array:
    """The Hessian times `v`, from the gradients at the point and one step along `v`."""
    x, box, step = point.x, objective.box, _product_step(objective, point.x, v)
    ahead, behind = box.longest_step(x, v), box.longest_step(x, -v)
    forward = ahead >= jnp.minimum(step, behind)
    step = jnp.where(forward, jnp.minimum(step, ahead), -jnp.minimum(step, behind))
    moved = box.clip(jnp.where(v == 0, x, x + step * v))
    g = objective.gradient(point) if point.g is None else point.g
    return jnp.where(step == 0, 0, (objective.gradient(Point(moved)) - g) / step)


def _product_step(objective: Objective, x: Array, v: Array) -> Scalar:
    if objective.derivatives.by_differences:  # That gradient is itself noisy: a longer step.
        return 2 * objective.eps**0.25 * (1 + norm(x)) / norm(v)
    root = objective.eps**0.5
    if objective.follows_r:
        return 2 * root * (1 + norm(x)) / norm(v)
    # Relative to each entry, or a large one would throw a small one far off. An entry that is
    # passing through zero still moves by many units in the last place of 1.
    sizes = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), 16 * root))
    return 2 * root / norm_inf(v / sizes)


def _one_sided(axis: Axis, step: Scalar) -> Scalar:
    fits = jnp.abs(step) <= jnp.where(step > 0, axis.ahead, axis.behind)
    return axis.quotient(jnp.where(fits, step, axis.roomier(jnp.abs(step))))[0]


def richardson(axis: Axis, width: Scalar) -> Scalar:
    """Extrapolate quotients at halving widths to width zero."""
    fits = width <= jnp.minimum(axis.ahead, axis.behind)
    halvings = 0.5 ** jnp.arange(RICHARDSON_LEVELS, dtype=width.dtype)
    first = jnp.where(fits, width, axis.roomier(width)) * halvings
    steps = jnp.concatenate([first, jnp.where(fits, -first, first)])
    quotients, _ = lax.map(axis.quotient, steps)
    table = (quotients[:RICHARDSON_LEVELS] + quotients[RICHARDSON_LEVELS:]) / 2
    # The error has only even powers of the width when the quotients are two-sided.
    base = jnp.where(fits, 4, 2).astype(width.dtype)
    for level in range(1, RICHARDSON_LEVELS):
        table = (base**level * table[1:] - table[:-1]) / (base**level - 1)
    return table[0]
