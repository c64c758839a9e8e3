"""Evaluations near a point, and the noise that they show."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, scatter
from jmize.measure.products import is_exact
from jmize.measure.sparse.hessian import Preconditioner
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, select

SAMPLES = 3
"""The moves of a few units in the last place from which the noise is taken."""

MARGIN = 8
"""A change in f of up to this many times the noise may be noise: three samples underrate it."""

SLOPE_SLACK = 0.25
"""A gradient that is out by this share still leads to the right place."""


class Probe(NamedTuple):
    """The step `s` that was really taken, and the changes `y` in the gradient and `rise` in f."""

    s: Array
    y: Array
    rise: Scalar
    near: Scalar
    """The slope along `s` at its start."""
    far: Scalar
    """The slope at its end."""

    @classmethod
    def between(cls, objective: Objective, start: Point, end: Point) -> "Probe":
        """Compare two evaluated points."""
        s, g, g_end = end.x - start.x, slopes(objective, start), slopes(objective, end)
        return cls(s, g_end - g, end.f - start.f, dot(g, s), dot(g_end, s))

    @property
    def finite(self) -> Scalar:
        """Whether the value and the gradient are numbers. One that is not spoils `far`."""
        return lax.is_finite(self.rise + self.far)

    @property
    def bend(self) -> Scalar:
        """The size of s.y, which for a parabola is s.H s."""
        return lax.abs(self.far - self.near)

    def bends_by(self, foretold: Scalar) -> Scalar:
        """Whether a model's s.H s is about what the probe found."""
        bend = self.bend
        return lax.abs(bend - foretold) <= bend / 2

    @property
    def error(self) -> Scalar:
        """How far the rise is from the trapezoid rule's, which is exact for a parabola."""
        return lax.abs(self.rise - (self.near + self.far) / 2)

    @property
    def unexplained(self) -> Scalar:
        """The part of the rise that no slope between the two can explain, even across a kink."""
        slack = SLOPE_SLACK * lax.max(lax.abs(self.near), lax.abs(self.far))
        return self.error - self.bend / 2 - slack


def slopes(objective: Objective, point: Point) -> Array:
    """The gradient, without an infinite slope into a bound, as a square root has at 0."""
    if not objective.box.has_bounds:
        return point.g
    return jnp.where(lax.is_finite(point.g), point.g, objective.projected_gradient(point))


class Noise(NamedTuple):
    """What limits the search for a minimum, in the units of f."""

    level: Scalar
    """The error in a value of f."""
    grain: Scalar
    """The rise from a minimum when every entry moves by a few units in its last place."""

    @classmethod
    def least(cls, f: Scalar, eps: float) -> "Noise":
        """The rounding of f, or the size below which it underflows."""
        return cls(jnp.maximum(eps * lax.abs(f), MARGIN * jnp.finfo(f.dtype).tiny), 0 * f)

    @property
    def margin(self) -> Scalar:
        """The largest change in f that means nothing."""
        return MARGIN * self.level

    def from_rounding(self, f: Scalar) -> Scalar:
        """The noise that rounding x explains."""
        return lax.sqrt(self.grain) * lax.sqrt(lax.abs(f) + self.grain)

    def is_cancellation(self, f: Scalar, eps: float) -> Scalar:
        """Whether there is far more than that and the rounding of f, so that large terms cancel."""
        return self.level > MARGIN * Noise.least(f, eps).margin + self.from_rounding(f)

    def including(self, probe: Probe, f: Scalar) -> "Noise":
        """Take in a move so small that the trapezoid rule would be exact but for the noise."""
        error, bend = probe.error, probe.bend
        # A jump that dwarfs f itself is the edge of a penalty.
        is_noise = probe.finite & (error <= MARGIN * (lax.abs(f) + bend))
        found = Noise(lax.max(self.level, error), lax.max(self.grain, bend))
        return select(is_noise, found, self)


class Centre(NamedTuple):
    """The point around which the probes are made."""

    objective: Objective
    point: Point
    spacing: Array
    """The least change that each entry can take."""
    preconditioner: Preconditioner | None = None

    @property
    def g(self) -> Array:
        """The gradient."""
        return slopes(self.objective, self.point)

    @property
    def has_products(self) -> bool:
        """Whether autodiff gives H v from `fn` alone, with no side effect to repeat."""
        objective = self.objective
        is_autodiff = objective.derivatives.is_autodiff and not objective.has_effects
        return is_autodiff and is_exact(objective, self.point.x)

    @property
    def first_steps(self) -> Array:
        """The lengths at which the search for each probe begins. It may end anywhere."""
        size, limits = lax.abs(self.point.x), jnp.finfo(self.point.x.dtype)
        steps = self.objective.eps**0.25 * jnp.where(size > 0, size, 1)
        # A product with a shorter step would underflow. A gradient by differences makes none, and
        # loses its other entries if one moves by far more than its own size.
        least = float(limits.tiny) ** (1 if self.objective.derivatives.by_differences else 0.5)
        return lax.max(jnp.maximum(steps, least), MARGIN * self.spacing)

    @property
    def last_steps(self) -> Array:
        """An entry that has no effect over this distance is taken to have none at all."""
        limits = jnp.finfo(self.point.x.dtype)
        size = jnp.clip(lax.abs(self.point.x), 1, float(limits.max * limits.eps**3))
        return size / float(limits.eps) ** 2

    def room(self, direction: Scalar) -> Array:
        """How far each entry can go, in the sense that `direction` gives it."""
        return self.objective.box.room(self.point.x, direction)

    def scattered(self, sizes: Array, seed: Scalar) -> Array:
        """A move of 1 to 3 times these sizes, in random senses, away from any bound in reach."""
        move = sizes * scatter(self.point.x, seed)
        if not self.objective.box.has_bounds:
            return move
        return jnp.where(self.room(move) < lax.min(lax.abs(move), self.room(-move)), -move, move)

    def affords(self, counts: Counts) -> Scalar:
        """Whether the budget can pay for another probe."""
        return self.objective.room(counts, self.objective.price(f=True, g=True)) > 0

    def away(self, step: Array) -> Array:
        """The place at `step` from here, or as near to it as the box allows."""
        return self.objective.box.clip(self.point.x + step)

    def probe(self, there: Point) -> Probe:
        """Compare the centre with an evaluated point."""
        return Probe.between(self.objective, self.point, there)
