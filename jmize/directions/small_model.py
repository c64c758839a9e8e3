"""The model of L-BFGS-B as an n x n matrix, for when that is cheaper than its 2m x 2m factors."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.directions import dense
from jmize.directions.compact import Compact, invert_in_order
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, line_at
from jmize.tracing.control import loop
from jmize.tracing.types import Array, Scalar

VARIABLES_PER_PAIR = 3
"""Up to n = 3m, inverting one n x n matrix is about as quick as inverting two of 2m x 2m."""


class SmallModel(NamedTuple):
    """B = theta I - W M W^T as in `Model`, with W the identity."""

    pairs: Compact
    theta: Scalar
    b: Array

    @classmethod
    def of(cls, pairs: Compact, theta: Scalar) -> "SmallModel":
        """Apply the BFGS updates to theta I, oldest pair first."""
        s, y, slot = pairs.history

        def update(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            age, b = state
            row = (slot - age) % len(s)
            return age - 1, dense.dfp(b, Pair.of(line_at(s, row), line_at(y, row)).swapped())

        start = (jnp.sum(pairs.used, dtype=jnp.int32), theta * dense.identity(s[0]))
        return cls(pairs, theta, loop(lambda state: state[0] > 0, update, start)[1])

    @property
    def middle(self) -> Array:
        """M."""
        return self.theta * dense.identity(self.b[0]) - self.b

    def project(self, v: Array) -> Array:
        """W^T v."""
        return v

    def rows(self, index: Array) -> Array:
        """The rows of W for the given variables."""
        return (index[:, None] == jnp.arange(len(self.b))).astype(self.b.dtype)

    def newton_step(self, g: Array, to_cauchy: Array, free: Array) -> tuple[Array, None]:
        """From the Cauchy point to the minimiser over the `free` variables; nothing is kept."""
        inverse = invert_in_order(self.b, free.astype(jnp.int32))
        return -dot(inverse, g + dot(self.b, to_cauchy)), None
