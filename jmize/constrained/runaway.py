"""A run whose parameters grow without limit.

Newton's steps would overflow long before they reached the end of the dtype's range, where every
method's test for an unbounded f lies. So one trial leaps there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.curvature.kkt import ULPS
from jmize.linalg.products import norm_inf
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective, Point
from jmize.stopping.verdict import huge, is_unbounded
from jmize.tracing.types import Array, Scalar

GROWTH = 2.0**46
"""Float32's precision twice over. In any dtype the iteration soon falters after it."""


class Runaway(NamedTuple):
    """A point, and by how much each parameter exceeds the length that its phase began with."""

    objective: Objective
    point: ConstrainedPoint
    growth: Array

    @property
    def has_begun(self) -> Scalar:
        """Whether the leap is worth a trial: sooner, if the squares of x are about to overflow."""
        growth, x = norm_inf(self.growth), self.point.x
        return growth > jnp.where(norm_inf(x) > huge(x) ** 0.5, 2, GROWTH)

    @property
    def leap(self) -> Array:
        """x, with the entries that have grown multiplied by a power of 2."""
        x, f, box = self.point.x, self.point.f, self.objective.box
        runs = self.growth * self.growth >= norm_inf(self.growth)
        size = lax.max(norm_inf(jnp.where(runs, x, 0)), -f)
        far = jnp.where(runs, x * jnp.exp2(jnp.ceil(jnp.log2(2 * huge(x) / size))), x)
        return box.clip(far)

    @property
    def factor(self) -> Scalar:
        """How many times as far out the `leap` is."""
        return norm_inf(self.leap) / norm_inf(self.point.x)

    def is_confirmed(self, there: Point, c: Array, slopes: Array, terms: Array) -> Scalar:
        """Unless f is no lower at the `leap`, or a constraint bars the way.

        An active one may curve away from the leap, so it is judged by its `slopes` along
        leap / factor. A NaN may be overflow, and so refutes nothing.
        """
        point, eps = self.point, self.objective.eps
        violations, rounding = (
            Constraints.of(self.objective).violations,
            ULPS * eps ** (2 / 3) * terms,
        )
        is_barred = jnp.where(point.c > rounding, c < 0, violations(slopes) > eps**0.5 * terms)
        is_barred |= violations(point.c) > rounding
        is_lower = ~(there.f >= point.f - lax.abs(point.f))
        return ~jnp.any(is_barred) & is_lower & is_unbounded(there, True)
