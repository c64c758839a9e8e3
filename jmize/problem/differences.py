"""Gradients from differences of values. No difference point leaves the box."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.box import Box
from jmize.tracing.pytree import pytree, static
from jmize.tracing.types import Array, Scalar

RICHARDSON_LEVELS = 4

EVALUATIONS = {"forward": 1, "backward": 1, "central": 2, "richardson": 2 * RICHARDSON_LEVELS}
"""Values of the function that each rule needs for one entry of the gradient."""

# Each step is eps to this power, which balances the rule's truncation and rounding errors.
_STEP_POWERS = {"forward": 1 / 2, "backward": 1 / 2, "central": 1 / 3, "richardson": 1 / 5}


class Axis(NamedTuple):
    """A line through the point, with the room that the box leaves on each side."""

    quotient: Callable[[Scalar], tuple[Scalar, Scalar]]
    """From a signed step to the difference quotient and the step really taken."""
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
class Differences:
    """A rule with steps that are set beforehand, as R's are. Override `steps` for others."""

    is_measured: ClassVar[bool] = False
    """Whether it finds its own steps at each point, and so has no fixed cost."""

    rule: str = static(default="central")

    def steps(self, x: Array, eps: float) -> Array:
        """The step in each entry; for the two-sided rules, the half-width."""
        return eps ** _STEP_POWERS[self.rule] * jnp.maximum(jnp.abs(x), 1)

    def evaluations(self, size: int) -> int:
        """Values needed for a whole gradient, beside the one at the point."""
        return size * EVALUATIONS[self.rule]

    def gradient(
        self, value: Callable[[Array], Array], x: Array, f: Array, box: Box, eps: float
    ) -> Array:
        """Difference `value` around `x`, where it is `f`. A vector `f` gives one row an entry."""
        steps = self.steps(x, eps)

        def entry(i: Array) -> Array:
            slope = self.slope(Axis.of_entry(value, x, f, i, box), steps[i])
            return box.entry(i).without_fixed(slope)

        return lax.map(entry, jnp.arange(x.size))

    def at(self, objective: Any, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
        """An objective's gradient, and the evaluations made: at most `spare` over the least."""
        g = self.gradient(objective.f, x, f, objective.box, objective.eps)
        return g, self.evaluations(x.size)

    def slope(self, axis: Axis, step: Scalar) -> Scalar:
        """The derivative along one axis."""
        if self.rule == "central":
            return Parabola.along(axis, step).slope
        rule = richardson if self.rule == "richardson" else _one_sided
        return rule(axis, -step if self.rule == "backward" else step)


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
