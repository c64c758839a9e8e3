"""Factorisations in plain arithmetic (Golub and Van Loan 2013).

Under `vmap` each step is one operation on the whole batch, and no library is called. Only Jacobi's
method has a loop whose length depends on the matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.linalg.products import dot, epsilon, line_at, positive_or, ratio
from jmize.tracing.control import loop, repeat, scan
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar

MOST_SWEEPS = 50
"""Jacobi's method takes about 5, and up to 20 if the eigenvalues lie in clusters."""


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. It is NaN unless `matrix` is positive definite."""
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rest: Array, k: Scalar) -> tuple[Array, Array]:
        column = line_at(rest, k, 1)
        column = jnp.where(index >= k, column / lax.sqrt(line_at(column, k)), 0)
        return jnp.where(index > k, rest - column[:, None] * column, rest), column

    factor = lax.scan(eliminate, matrix, index)[1].T
    return jnp.where(factor[-1, -1] > 0, factor, jnp.nan)


def forward_substitution(lower: Array, b: Array) -> Array:
    """The solution of `lower` X = B, for a matrix B. Only the lower triangle is read."""
    index = lax.iota(jnp.int32, len(lower))

    def substitute(rest: Array, k: Scalar) -> tuple[Array, Array]:
        column = line_at(lower, k, 1)
        x = line_at(rest, k) / line_at(column, k)
        return jnp.where((index > k)[:, None], rest - column[:, None] * x, rest), x

    return lax.scan(substitute, typed_together(b, lower), index)[1]


def back_substitution(upper: Array, b: Array) -> Array:
    """The solution of `upper` X = B, for a matrix B. Only the upper triangle is read."""
    return forward_substitution(upper[::-1, ::-1], b[::-1])[::-1]


def gaussian_elimination(matrix: Array, b: Array) -> Array:
    """The solution of `matrix` X = B, for a matrix B, with partial pivoting."""
    n = len(matrix)
    index, columns = lax.iota(jnp.int32, n), lax.iota(jnp.int32, n + b.shape[1])

    def eliminate(state: tuple[Array, Array], k: Scalar) -> tuple[tuple[Array, Array], Array]:
        rest, is_left = state
        column = line_at(rest, k, 1)
        is_pivot = index == lax.argmax(jnp.where(is_left, lax.abs(column), -1), 0, jnp.int32)
        row = _picked(is_pivot, rest)
        rest = jnp.where(columns > k, rest - (column / line_at(row, k))[:, None] * row, rest)
        return (rest, is_left & ~is_pivot), row

    first = typed_together((jnp.concatenate([matrix, b], axis=1), index >= 0))
    rows = lax.scan(eliminate, first, index)[1]
    return back_substitution(rows[:, :n], rows[:, n:])


def jacobi(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues in ascending order, and its eigenvectors as columns.

    Each round rotates row i with row i + n/2, for all i at once, and then changes the partners as
    a round-robin tournament does (Brent and Luk 1985).
    """
    n, half = len(matrix), (len(matrix) + 1) // 2
    size = positive_or(jnp.max(lax.abs(matrix)), 1)
    even = jnp.pad((matrix / size + matrix.T / size) / 2, (0, n % 2))
    own = np.eye(2 * half, dtype=bool)

    def rotated(rows: Array, cosine: Array, sine: Array) -> Array:
        top, bottom = rows[:half], rows[half:]
        top, bottom = cosine * top - sine * bottom, sine * top + cosine * bottom
        if half == 1:
            return jnp.concatenate([top, bottom])
        return jnp.concatenate([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = state
        diagonal = jnp.sum(jnp.where(own, a, 0), axis=1)
        coupling = 2 * jnp.sum(jnp.where(own[:half, :half], a[:half, half:], 0), axis=1)
        coupling = jnp.where(lax.abs(coupling) > epsilon(a), coupling, 0)
        gap = diagonal[half:] - diagonal[:half]
        tangent = ratio(coupling, lax.abs(gap) + jnp.hypot(gap, coupling))
        tangent = jnp.where(gap < 0, -tangent, tangent)[:, None]
        cosine = 1 / lax.sqrt(1 + tangent * tangent)
        turn = cosine, cosine * tangent
        return rotated(rotated(a, *turn).T, *turn), rotated(vectors, *turn)

    def is_coupled(state: tuple[Scalar, tuple[Array, Array]]) -> Scalar:
        sweeps, (a, _) = state
        return jnp.any(~own & (lax.abs(a) > 2 * epsilon(a))) & (sweeps < MOST_SWEEPS)

    def sweep(state: tuple[Scalar, tuple[Array, Array]]) -> tuple[Scalar, tuple[Array, Array]]:
        """Rotate every pair of rows once, which leaves each row back in its place."""
        return state[0] + 1, repeat(2 * half - 1, one_round, state[1])

    _, (a, vectors) = loop(is_coupled, sweep, (0, (even, jnp.eye(2 * half, dtype=even.dtype))))
    values, index = size * jnp.sum(jnp.where(own, a, 0), axis=1)[:n], lax.iota(jnp.int32, n)
    is_before = jnp.where(
        values == values[:, None], index < index[:, None], values < values[:, None]
    )
    is_at = jnp.sum(is_before, axis=1, dtype=jnp.int32) == index[:, None]
    ordered = dot(is_at.astype(matrix.dtype), jnp.column_stack([values, vectors[:n, :n]]))
    return ordered[:, 0], ordered[:, 1:].T


def orthonormal_rows(matrix: Array, floor: Scalar) -> tuple[Array, Array]:
    """The matrices Q and W, where Q = W `matrix` has orthonormal rows that span the matrix's own.

    This is Gram and Schmidt's process, twice for each row, with the longest remainder next. A
    combination of the rows that is no longer than `floor` times its weights leaves a row of zeros.
    """
    m, n = matrix.shape
    index, steps = lax.iota(jnp.int32, m), lax.iota(jnp.int32, min(m, n))

    def take_next(state: tuple[Array, Array, Array], k: Scalar) -> tuple[Array, Array, Array]:
        rest, is_left, found = state  # Each row is followed by its weights.
        squares = jnp.sum(rest[:, :n] ** 2, axis=1)
        is_next = index == lax.argmax(jnp.where(is_left, squares, -1), 0, jnp.int32)
        row = _picked(is_next, rest)
        row -= dot(dot(found[:, :n], row[:n]), found)
        square = dot(row[:n], row[:n])
        row *= jnp.where(square > floor**2 * dot(row[n:], row[n:]), 1 / lax.sqrt(square), 0)
        rest -= dot(rest[:, :n], row[:n])[:, None] * row
        return rest, is_left & ~is_next, jnp.where((steps == k)[:, None], row, found)

    rows = jnp.concatenate([matrix, jnp.eye(m, dtype=matrix.dtype)], axis=1)
    found = scan(take_next, (rows, index >= 0, jnp.zeros_like(rows[: len(steps)])), steps)[2]
    return found[:, :n], found[:, n:]


def _picked(is_chosen: Array, rows: Array) -> Array:
    return jnp.sum(jnp.where(is_chosen[:, None], rows, 0), axis=0)
