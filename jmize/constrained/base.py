"""What the methods for constraints share: their base, and their tests of feasibility and of an
unbounded f."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.inputs.layout import Layout
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import norm_inf
from jmize.measure.noise import NOISE_MARGIN, noise_of
from jmize.methods.base import Method
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective, Point
from jmize.stopping.verdict import huge, is_unbounded
from jmize.tracing.control import in_place_when
from jmize.tracing.pytree import Array, Scalar, pytree, replace


@pytree
class ConstrainedMethod(Method):
    """A method whose points are `ConstrainedPoint`s.

    It surveys the augmented Lagrangian itself, so each move has a `status`. A move counts as
    `moved` only if the user's tolerances may end the run there, which needs a feasible point.
    """

    supports_bounds: ClassVar[bool] = True
    supports_constraints: ClassVar[bool] = True
    keeps_infinities: ClassVar[bool] = True

    _layout: Layout = dataclasses.field(
        default=None,
        init=False,
        repr=False,
        metadata={"static": True},  # type: ignore[assignment]
    )

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if objective.constraints is None:
            raise TypeError(
                f"{type(self).__name__} is a method for constraints: give eq or ineq, or omit "
                "method."
            )
        return replace(self, _layout=layout)


def accuracy_of(objective: Objective) -> float:
    """The relative error of the first derivatives."""
    inexact = objective.constraints.by_differences or objective.has_gradient_from_values
    return objective.eps ** (0.6 if inexact else 1)


def tolerances(
    objective: Objective, point: ConstrainedPoint, misses: Array, least: Array, wanted: Scalar
) -> Array:
    """By how much each constraint may be missed: the `least`, or more if its noise is more.

    That is measured only if it is `wanted`, and one of the `misses` exceeds the least.
    """

    def measured(least: Array) -> Array:
        values = Constraints.of(objective).values
        noise = noise_of(values, point.x, point.c, objective.box, objective.eps)
        return lax.max(least, NOISE_MARGIN * noise)

    return in_place_when(wanted & jnp.any(misses > least), measured, least)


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
