"""The quadratic model of L-BFGS-B, compact or dense, and its minimiser over the free variables.

The notation is that of Byrd, Lu, Nocedal and Zhu (1995): B = theta I - W M W^T, W = [Y, theta S].
`Model` keeps the factors. `SmallModel` writes B out as an n x n matrix, when that is cheaper.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.directions import dense
from jmize.directions.compact import Compact, diagonal, invert_in_order
from jmize.directions.pairs import Pair
from jmize.directions.subspace import Subspace, take
from jmize.linalg.products import dot, line_at
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar, select


class Model(NamedTuple):
    """The matrix B in compact form: the stored pairs and the 2m x 2m middle matrix M."""

    pairs: Compact
    theta: Scalar
    middle: Array
    subspace: Subspace

    @classmethod
    def of(cls, pairs: Compact, theta: Scalar, subspace: Subspace) -> "Model":
        """Build the model, with M from equation 3.4."""
        lower = jnp.where(pairs.newer, pairs.sy, 0)
        middle = _invert(pairs, _curvatures(pairs), lower, theta * pairs.ss)
        return cls(pairs, theta, middle, subspace)

    def project(self, v: Array) -> Array:
        """The product W^T v."""
        sv, yv = self.pairs.products(v)
        return jnp.concatenate([yv, self.theta * sv])

    def expand(self, weights: Array) -> Array:
        """The product of W and `weights`."""
        of_y, of_s = jnp.split(weights, 2)
        return self.pairs.combination(self.theta * of_s, of_y)

    def rows(self, index: Array) -> Array:
        """The rows of W for the given variables."""
        s, y = (take(rows, index).T * self.pairs.used for rows in self.pairs.history[:2])
        return jnp.concatenate([y, self.theta * s], axis=1)

    def newton_step(self, g: Array, to_cauchy: Array, free: Array) -> tuple[Array, Subspace]:
        """The step from the Cauchy point to the minimiser over the `free` variables (section 5.1),
        and the inner products over them, to be kept."""
        pairs, theta, subspace = self.pairs, self.theta, self.subspace.over(free, self.pairs)
        model_gradient = (
            g + theta * to_cauchy - self.expand(dot(self.middle, self.project(to_cauchy)))
        )
        r = jnp.where(free, -model_gradient, 0) / theta
        top = _curvatures(pairs) + subspace.yy / theta
        inverse = _invert(pairs, top, subspace.mixed, theta * subspace.ss)
        return r + jnp.where(free, self.expand(dot(inverse, self.project(r))) / theta, 0), subspace


def direction(box: Box, x: Array, g: Array, cauchy: Array, step: Array) -> Array:
    """The search direction: towards the projection of `cauchy + step` if that is downhill, else as
    far along `step` as the box allows (Morales and Nocedal 2011)."""
    projected = box.clip(cauchy + step) - x
    truncated = box.move(cauchy, step, jnp.minimum(1, box.longest_step(cauchy, step))) - x
    return select(dot(g, projected) < 0, projected, truncated)


def _curvatures(pairs: Compact) -> Array:
    return jnp.eye(len(pairs.sy), dtype=pairs.sy.dtype) * diagonal(pairs.sy)


def _invert(pairs: Compact, top: Array, mixed: Array, bottom: Array) -> Array:
    """The inverse of [[-top, mixed^T], [mixed, bottom]], which needs no pivoting in this order."""
    later = jnp.where(pairs.used, pairs.stamp + len(top), 0)
    rank = jnp.concatenate([pairs.stamp, later])
    return invert_in_order(jnp.block([[-top, mixed.T], [mixed, bottom]]), rank)


VARIABLES_PER_PAIR = 3
"""`SmallModel` is used up to this many variables for each pair. Up to n = 3m, inverting one n x n
matrix is about as quick as inverting two of 2m x 2m."""


class SmallModel(NamedTuple):
    """The matrix B written out. It offers the operations of `Model`, with W the identity."""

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
        """The middle matrix, M = theta I - B."""
        return self.theta * dense.identity(self.b[0]) - self.b

    def project(self, v: Array) -> Array:
        """The product W^T v, which is `v` itself."""
        return v

    def rows(self, index: Array) -> Array:
        """The rows of W for the given variables."""
        return (index[:, None] == jnp.arange(len(self.b))).astype(self.b.dtype)

    def newton_step(self, g: Array, to_cauchy: Array, free: Array) -> tuple[Array, None]:
        """The step from the Cauchy point to the minimiser over the `free` variables."""
        inverse = invert_in_order(self.b, free.astype(jnp.int32))
        return -dot(inverse, g + dot(self.b, to_cauchy)), None
