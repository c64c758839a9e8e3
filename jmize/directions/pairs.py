"""A step and its change in gradient, from which quasi-Newton models are built."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import dot
from jmize.tracing.pytree import Array, Scalar, pytree


class Pair(NamedTuple):
    """The step `s`, the change in gradient `y` and their inner products."""

    s: Array
    y: Array
    ss: Scalar
    sy: Scalar
    yy: Scalar

    @classmethod
    def of(cls, s: Array, y: Array) -> "Pair":
        """Form the pair and its inner products. XLA drops any product that is not used."""
        return cls(s, y, dot(s, s), dot(s, y), dot(y, y))

    def swapped(self) -> "Pair":
        """The pair for a model of the Hessian rather than of its inverse."""
        return Pair(self.y, self.s, self.yy, self.sy, self.ss)


@pytree
class Safeguard:
    """The rule for which pairs may update a positive definite model.

    The defaults take every pair with positive curvature and add nothing, so that no absolute
    constant makes a run depend on the scale of the objective.

    Attributes:
        min_cosine: The least cosine of the angle between `s` and `y`, if any.
        guard: Added to denominators.
    """

    min_cosine: Scalar = None
    guard: Scalar = 0.0

    def usable(self, pair: Pair) -> Scalar:
        """Whether the pair shows positive curvature that the dtype can represent."""
        least = (
            0
            if self.min_cosine is None
            else self.min_cosine * jnp.sqrt(pair.ss) * jnp.sqrt(pair.yy)
        )
        limits = jnp.finfo(pair.sy.dtype)
        # Both 1 / s.y and s.y / y.y must be finite.
        representable = (pair.sy >= limits.tiny) & (pair.sy < limits.max * pair.yy)
        return (pair.sy > least) & jnp.isfinite(pair.yy) & representable
