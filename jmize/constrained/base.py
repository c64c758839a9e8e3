"""What the methods for constraints share."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jmize.methods.base import Method
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.tracing.pytree import pytree, replace
from jmize.tracing.types import Array, Scalar

ULPS = 8
"""A sum is taken to be in error by so many units in the last place of its terms."""


@pytree
class ConstrainedMethod(Method):
    """A method whose points are `ConstrainedPoint`s.

    No survey judges them, so each move has a `status`. A move counts as `moved` only if the user's
    tolerances may end the run there, which needs a feasible point.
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


def ratio(a: Scalar, b: Scalar) -> Array:
    """`a / b`, or 0 where `b` is not positive."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def positive_or(a: Array, otherwise: Scalar) -> Array:
    """`a` where it is a positive number."""
    return jnp.where((a > 0) & (a < jnp.inf), a, otherwise)
