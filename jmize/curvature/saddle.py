"""A symmetric system that need not be definite, as that of the optimality conditions is not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.curvature.dense import ACCURACY
from jmize.curvature.iterative import ROUNDS, IterativeHessian
from jmize.tracing.linalg import dot, epsilon, norm, norm_inf, row_norms
from jmize.tracing.modes import map_rows
from jmize.tracing.types import Array, Scalar

Map = Callable[[Array], Array]

NULL_ULPS = 16
"""An eigenvalue below so many units in the last place of the greatest is 0."""


class DenseSaddle(NamedTuple):
    """The matrix, with its rows scaled to unit length (Ruiz 2001), by its eigenvalues."""

    scale: Array
    values: Array
    """Infinite in place of 0."""
    vectors: Array

    @classmethod
    def of(cls, product: Map, like: Array) -> "DenseSaddle":
        """From its product with each axis."""
        matrix = map_rows(product, jnp.eye(like.size, dtype=like.dtype))

        def balance(_: Scalar, scale: Array) -> Array:
            lengths = row_norms(matrix / scale[:, None] / scale)
            return scale * jnp.sqrt(jnp.where(lengths > 0, lengths, 1))

        scale = lax.fori_loop(0, 2 * ROUNDS, balance, jnp.ones_like(like))
        values, vectors = jnp.linalg.eigh(matrix / scale[:, None] / scale)
        null = lax.abs(values) <= NULL_ULPS * epsilon(like) * norm_inf(values)
        return cls(scale, jnp.where(null, jnp.inf, values), vectors)

    def solve(self, b: Array) -> Array:
        """The least solution, or NaN if rounding could spoil it."""
        z = dot(self.vectors, dot(b / self.scale, self.vectors) / self.values) / self.scale
        return jnp.where(jnp.min(lax.abs(self.values)) * ACCURACY > epsilon(b), z, jnp.nan)


class IterativeSaddle(NamedTuple):
    """The same by products alone: conjugate gradients on the square of the scaled matrix."""

    product: Map
    scale: Array
    square: IterativeHessian
    softness: Scalar

    @classmethod
    def of(cls, product: Map, like: Array) -> "IterativeSaddle":
        """Scale it, and estimate how soft it is."""
        _, scale, active = IterativeHessian.of(product, like)

        def scaled(v: Array) -> Array:
            return product(v / scale) / scale

        square = IterativeHessian(lambda v: scaled(scaled(v)), jnp.ones_like(scale), active)
        return cls(scaled, scale, square, square.softness())

    def solve(self, b: Array) -> Array:
        """The least solution, or NaN if its error may be too large."""
        return self.square.solve(self.product(b / self.scale), self.softness) / self.scale


def is_near(found: Array, wanted: Array, whole: Array) -> Scalar:
    """Whether two scaled vectors agree, to within a small share of `whole`."""
    return norm(found - wanted) <= ACCURACY * norm(whole) / 10
