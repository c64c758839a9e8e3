"""Gradients from differences of values. No difference point leaves the box."""

from collections.abc import Callable
from typing import NamedTuple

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
    """One coordinate axis through the point, with the room that the box leaves on each side."""

    quotient: Callable[[Scalar], tuple[Scalar, Scalar]]
    """From a signed step to the difference quotient and the step really taken."""
    ahead: Scalar
    behind: Scalar

    def roomier(self, step: Scalar) -> Scalar:
        """A signed step towards the side with more room, shortened to fit."""
        sign = jnp.where(self.ahead >= self.behind, 1, -1)
        return sign * jnp.minimum(step, jnp.maximum(self.ahead, self.behind))


@pytree
class Differences:
    """A difference rule. Subclass it and override `steps` for other step lengths."""

    rule: str = static(default="central")

    def steps(self, x: Array, eps: float) -> Array:
        """The step in each entry; for the two-sided rules, the half-width."""
        return eps ** _STEP_POWERS[self.rule] * jnp.maximum(jnp.abs(x), 1)

    def error(self, eps: float) -> float:
        """The relative error of a gradient, to be expected from the default steps."""
        return eps ** (1 - _STEP_POWERS[self.rule])

    def evaluations(self, size: int) -> int:
        """Values needed for a whole gradient, beside the one at the point."""
        return size * EVALUATIONS[self.rule]

    def gradient(
        self, value: Callable[[Array], Array], x: Array, f: Array, box: Box | None, eps: float
    ) -> Array:
        """Difference `value` around `x`, where it is `f`. A vector `f` gives one row an entry."""
        steps = self.steps(x, eps)
        lower, upper = box or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))

        def entry(i: Array) -> Array:
            def quotient(step: Scalar) -> tuple[Scalar, Scalar]:
                moved = jnp.clip(x[i] + step, lower[i], upper[i])
                taken = moved - x[i]
                return (value(jnp.where(jnp.arange(x.size) == i, moved, x)) - f) / taken, taken

            axis = Axis(quotient, upper[i] - x[i], x[i] - lower[i])
            return jnp.where(lower[i] == upper[i], 0, self.slope(axis, steps[i]))

        return lax.map(entry, jnp.arange(x.size))

    def slope(self, axis: Axis, step: Scalar) -> Scalar:
        """The derivative along one axis."""
        rule = {"central": _central, "richardson": _richardson}.get(self.rule, _one_sided)
        return rule(axis, -step if self.rule == "backward" else step)


def _one_sided(axis: Axis, step: Scalar) -> Scalar:
    fits = jnp.abs(step) <= jnp.where(step > 0, axis.ahead, axis.behind)
    return axis.quotient(jnp.where(fits, step, axis.roomier(jnp.abs(step))))[0]


def _central(axis: Axis, width: Scalar) -> Scalar:
    """The slope of the parabola through the point and two others, one on each side if they fit."""
    fits = width <= jnp.minimum(axis.ahead, axis.behind)
    far = axis.roomier(2 * width)
    (a, b), (step_a, step_b) = lax.map(
        axis.quotient, jnp.where(fits, jnp.stack([width, -width]), jnp.stack([far / 2, far]))
    )
    return (a * step_b - b * step_a) / (step_b - step_a)


def _richardson(axis: Axis, width: Scalar) -> Scalar:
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
