"""One evaluation near the surveyed point, and what it says when set against that point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.linalg import all_finite, dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

SLOPE_SLACK = 0.25
"""A gradient that is out by this share still leads to the right place."""


class Probe(NamedTuple):
    """The step `s` that was really taken, and the changes `y` in the gradient and `rise` in f."""

    point: Point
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
        return cls(end, s, g_end - g, end.f - start.f, dot(g, s), dot(g_end, s))

    @property
    def finite(self) -> Scalar:
        """Whether the value and the gradient are numbers."""
        return lax.is_finite(self.rise) & lax.is_finite(self.far) & all_finite(self.y)

    @property
    def error(self) -> Scalar:
        """How far the rise is from the trapezoid rule's, which is exact for a parabola."""
        return lax.abs(self.rise - (self.near + self.far) / 2)

    @property
    def excess(self) -> Scalar:
        """The part of the rise that no slope between the two can explain, even across a kink."""
        slack = SLOPE_SLACK * lax.max(lax.abs(self.near), lax.abs(self.far))
        return self.error - lax.abs(self.far - self.near) / 2 - slack


class Tally(NamedTuple):
    """What the probes have cost, and the lowest point that they found."""

    counts: Counts
    lowest: Point

    def seen(self, probe: Probe, credible: Scalar) -> "Tally":
        """Keep the probe's point if it is the lowest yet, and its fall is `credible`."""
        lower = credible & probe.finite & (probe.point.f < self.lowest.f)
        return self._replace(lowest=select(lower, probe.point, self.lowest))


class Site(NamedTuple):
    """The point under survey."""

    objective: Objective
    point: Point
    grain: Array
    """The least change that each entry can take."""
    origin: Array
    """Where the run came from."""
    wanted: Scalar

    @property
    def g(self) -> Array:
        """The gradient."""
        return slopes(self.objective, self.point)

    @property
    def first_steps(self) -> Array:
        """Where the search for the length of a probe begins. It may end anywhere."""
        size, limits = lax.abs(self.point.x), jnp.finfo(self.point.x.dtype)
        steps = self.objective.eps**0.25 * jnp.where(size > 0, size, 1)
        return lax.max(jnp.maximum(steps, float(limits.tiny) ** 0.5), 8 * self.grain)

    @property
    def last_steps(self) -> Array:
        """An entry that has no effect over this distance is taken to have none at all."""
        limits = jnp.finfo(self.point.x.dtype)
        size = jnp.clip(lax.abs(self.point.x), 1, float(limits.max * limits.eps**3))
        return size / float(limits.eps) ** 2

    def room(self, direction: Scalar) -> Array:
        """How far each entry can go, in the sense that `direction` gives it."""
        x, box = self.point.x, self.objective.box
        if box is None:
            return jnp.full_like(x, jnp.inf)
        return jnp.where(direction > 0, box.upper - x, x - box.lower)

    def affords(self, counts: Counts) -> Scalar:
        """Whether another probe is wanted, and the budget can pay for it."""
        price = self.objective.price(f=True, g=True)
        return self.wanted & (self.objective.room(counts, price) > 0)

    def probe(self, step: Array, counts: Counts) -> tuple[Probe, Counts]:
        """Evaluate `step` away, or as near to there as the box allows."""
        x, box = self.point.x + step, self.objective.box
        there, counts = self.objective.evaluate(x if box is None else box.clip(x), counts)
        return Probe.between(self.objective, self.point, there), counts


def slopes(objective: Objective, point: Point) -> Array:
    """The gradient, without an infinite slope into a bound, as a square root has at 0."""
    if objective.box is None:
        return point.g
    return jnp.where(lax.is_finite(point.g), point.g, objective.projected_gradient(point))
