"""The Jacobian of a system of equations: as a matrix, as a band, or as products alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.linalg import factors, linear_cg
from jmize.linalg.least_squares import gram_schmidt
from jmize.linalg.products import Operator, dot, epsilon, norm_inf, positive_or, scatter
from jmize.linalg.sparse.band import Band
from jmize.linalg.sparse.elimination import solve_banded
from jmize.linalg.sparse.matrix import Sparse
from jmize.linalg.systems import Map, System
from jmize.tracing.pytree import Array, Scalar, replace

LEAST_DAMPING = 32
"""In units of eps. A singular value of the scaled matrix that is below this counts as 0."""

SAMPLES = 4
"""The number of products with random signs from which sizes are taken if no entry is stored."""

MOST_PRODUCTS = 10_000
"""The limit on the steps of conjugate gradients in one solve."""


class Jacobian(Operator):
    """The products and solves that Newton's method needs.

    Solves take weights for the `rows` and the `columns` from `weights`. A column whose weight is
    infinite is left out.
    """

    @property
    def exact(self) -> "Jacobian":
        """The same matrix with a product that rests on no pattern."""
        return self

    def terms(self, sizes: Array) -> Array:
        """|J| `sizes`: the size of the terms that each equation adds up."""
        raise NotImplementedError

    def column_sizes(self, rows: Array) -> Array:
        """The largest entry of each column, once the rows are weighted."""
        raise NotImplementedError

    def transposed(self) -> "Jacobian":
        """Jᵀ."""
        raise NotImplementedError

    def damped(self, b: Array, rows: Array, columns: Array, damping: Scalar) -> Array:
        """A step that shrinks to 0 as the damping grows: Levenberg and Marquardt's, which
        minimises |rows (J p - b)|² + damping² |columns p|²."""
        raise NotImplementedError

    def solve(self, b: Array, rows: Array, columns: Array) -> Array:
        """The solution of J p = b. It may be NaN if J is singular."""
        return self.damped(b, rows, columns, LEAST_DAMPING * epsilon(b))

    def least_squares(self, sides: Array, rows: Array, columns: Array) -> Array:
        """The solution for each row of `sides`, with the least damping."""
        return jax.vmap(lambda b: self.damped(b, rows, columns, LEAST_DAMPING * epsilon(b)))(sides)

    def weights(self, x: Array, r: Array) -> tuple[Array, Array]:
        """Weights that free the rows and the columns of their units (Skeel 1979).

        An equation whose terms are all 0 gets a weight that makes it a pivot, so it stays exact.
        """
        least = float(jnp.finfo(x.dtype).tiny) ** 0.5 * self.terms(jnp.ones_like(x))
        rows = positive_or(1 / lax.max(self.terms(lax.abs(x)) + lax.abs(r), least), 1)
        return rows, positive_or(self.column_sizes(rows), 1)

    def system(self, rows: Array, columns: Array) -> System:
        """J as a square system, filled up with zeros."""
        m, n = rows.size, columns.size

        def filled(v: Array) -> Array:
            return jnp.pad(v, (0, max(m, n) - v.size)) if m != n else v

        def solve(b: Array) -> Array:
            return filled(self.solve(b[:m], rows, columns))

        weights = filled(rows), filled(positive_or(columns, 0))
        return System(lambda p: filled(self.exact.times(p[:n])), solve, *weights)


class DenseJacobian(Jacobian):
    """A matrix of any shape."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def times(self, v: Array) -> Array:
        return dot(self.matrix, v)

    def transposed_times(self, y: Array) -> Array:
        return dot(y, self.matrix)

    def terms(self, sizes: Array) -> Array:
        return dot(abs(self.matrix), sizes)

    def column_sizes(self, rows: Array) -> Array:
        return (abs(self.matrix) * rows[:, None]).max(axis=0)

    def transposed(self) -> Jacobian:
        return DenseJacobian(self.matrix.T)

    def solve(self, b: Array, rows: Array, columns: Array) -> Array:
        if rows.size != columns.size:
            return super().solve(b, rows, columns)
        scaled = rows[:, None] * self.matrix / columns
        is_empty = self.terms(jnp.ones_like(b)) == 0
        scaled = jnp.where(is_empty & jnp.eye(b.size, dtype=bool), 1, scaled)
        return (rows * b / scaled[0] if b.size == 1 else factors.solve(scaled, rows * b)) / columns

    def damped(self, b: Array, rows: Array, columns: Array, damping: Scalar) -> Array:
        scaled, b, size = (
            rows[:, None] * self.matrix / columns,
            rows * b,
            min(b.size, len(columns)),
        )
        is_wide, ridge = size == b.size, damping * jnp.eye(size, dtype=b.dtype)
        tall = jnp.vstack([scaled.T if is_wide else scaled, ridge])
        right = b if is_wide else dot(b, scaled)
        if size == 1:
            y = right / jnp.sum(tall * tall)
        else:
            y = factors.solve_cholesky(_triangle(tall).T, right)
        return (dot(y, scaled) if is_wide else y) / columns


def _triangle(tall: Array) -> Array:
    """R of a QR factorisation. A few columns need no library, so they can join a fused kernel."""
    if tall.shape[1] > factors.LARGEST_PLAIN:
        return factors.triangle_of(tall)
    return gram_schmidt(jnp.pad(tall.T, ((0, 1), (0, 0))), 0.0).r[:, :-1]


class BandedJacobian(DenseJacobian):
    """A square sparse matrix in a band. Damping shortens each entry of Newton's step."""

    def __init__(self, matrix: Sparse, band: Band, exact: Jacobian) -> None:
        self.matrix, self.band, self._exact = matrix, band, exact

    @property
    def exact(self) -> Jacobian:
        return self._exact

    def solve(self, b: Array, rows: Array, columns: Array) -> Array:
        return self.least_squares(b[None], rows, columns)[0]

    def least_squares(self, sides: Array, rows: Array, columns: Array) -> Array:
        scaled, pattern = self.matrix * rows[:, None] * (1 / columns), self.matrix.pattern
        # The diagonal keeps a matrix with an empty row or column from being singular.
        is_empty = (self.terms(1 / columns) == 0) | (self.column_sizes(rows) / columns == 0)
        values = jnp.where(
            is_empty[pattern.rows] & (pattern.rows == pattern.columns), 1, scaled.values
        )
        return (
            solve_banded(self.band, pattern.rows, pattern.columns, values, (rows * sides).T).T
            / columns
        )

    def damped(self, b: Array, rows: Array, columns: Array, damping: Scalar) -> Array:
        # For separate equations this is Levenberg and Marquardt's step.
        faded = positive_or(columns / self.column_sizes(rows), 1)
        return self.solve(b, rows, columns) / (1 + (damping * faded) ** 2)

    def transposed(self) -> Jacobian:
        """Jᵀ, which has the same pattern."""
        order = np.lexsort((self.matrix.pattern.rows, self.matrix.pattern.columns))
        flipped = replace(self.matrix, values=self.matrix.values[order])
        return BandedJacobian(flipped, self.band, self.exact.transposed())


class ProductJacobian(Jacobian):
    """A matrix that is never stored. Conjugate gradients solve its normal equations."""

    def __init__(self, push: Map, pull: Map) -> None:
        self.push, self.pull = push, pull

    def times(self, v: Array) -> Array:
        return self.push(v)

    def transposed_times(self, y: Array) -> Array:
        return self.pull(y)

    def terms(self, sizes: Array) -> Array:
        samples = lax.map(lambda seed: self.push(sizes * scatter(sizes, seed)), jnp.arange(SAMPLES))
        return jnp.max(lax.abs(samples), axis=0)

    def column_sizes(self, rows: Array) -> Array:
        return self.transposed().terms(rows)

    def transposed(self) -> Jacobian:
        return ProductJacobian(self.pull, self.push)

    def least_squares(self, sides: Array, rows: Array, columns: Array) -> Array:
        return lax.map(lambda b: self.solve(b, rows, columns), sides)

    def weights(self, x: Array, r: Array) -> tuple[Array, Array]:
        """Weights that do not follow the sizes in `x`, which would slow conjugate gradients."""
        return super().weights(jnp.full_like(x, positive_or(norm_inf(x), 1)), 0 * r)

    def damped(self, b: Array, rows: Array, columns: Array, damping: Scalar) -> Array:
        def product(v: Array) -> Array:
            return self.pull(rows * (rows * self.push(v / columns))) / columns + damping**2 * v

        size = positive_or(norm_inf(rows * b), 1)
        g = -self.pull(rows * (rows * b / size)) / columns
        enough = epsilon(b) ** 1.5 * dot(g, g)

        def judge(_: Any, after: linear_cg.Iterate, __: Array) -> linear_cg.Verdict:
            return linear_cg.Verdict(True, after.rw <= enough)

        found = linear_cg.solve(product, lambda r: r, 0 * g, g, judge, MOST_PRODUCTS)
        return size * found.z / columns
