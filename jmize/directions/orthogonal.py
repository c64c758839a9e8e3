"""Linear least squares without the normal equations, which would square the condition number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.directions.history import line_at
from jmize.tracing.linalg import dot
from jmize.tracing.types import Array, Scalar

FEW, SHORT = 24, 4096
"""Up to so many columns of such a length, a plain loop serves. Unlike LAPACK, it batches well."""

TALL, BLOCK = 50_000, 800
"""Columns of the first length no longer fit in a cache, and blocks of the second do."""

RANK_ULPS = 16
"""What is left of a column is rounding error below so many units in the last place."""


class Factors(NamedTuple):
    """The columns of [A b] are Q `r`, with Q orthonormal. A dependent column adds no row to `r`."""

    r: Array
    weights: Array
    """Row k combines the columns of A into the part of column k that those before it do not span.
    The last row is the x that minimises |A x + b|."""
    scales: Array
    """One over the length of each such part, or 0 for a dependent column."""


def gram_schmidt(columns: Array, floor: Scalar) -> Factors:
    """The modified process, which is as stable as Householder's for this (Björck 1967).

    `columns` has those of A, of about unit length, and then b as its rows. Each may be in error by
    its entry of `floor`, and a combination that those errors could explain is taken for zero.
    """
    n = len(columns) - 1
    index = lax.iota(jnp.int32, n + 1)

    def eliminate(state: tuple[Array, Array], k: Scalar) -> tuple[tuple[Array, Array], tuple]:
        columns, weights = state
        column, own = line_at(columns, k), line_at(weights, k)
        products = dot(columns, column)
        square = line_at(products, k)
        independent = square > jnp.sum((floor * own) ** 2)
        scale = jnp.where(independent, lax.rsqrt(jnp.where(independent, square, 1)), 0)
        row = jnp.where(index >= k, products * scale, 0)
        shares = jnp.where(index > k, row * scale, 0)[:, None]
        return (columns - shares * column, weights - shares * own), (row, scale)

    weights = jnp.eye(n + 1, n, dtype=columns.dtype) + jnp.zeros_like(columns, shape=(n + 1, 1))
    (_, weights), (r, scales) = lax.scan(eliminate, (columns, weights), index[:n])
    return Factors(r, weights, scales)


def shortened(columns: Array) -> Array:
    """Columns with the same inner products, which are short if the given ones are many or long."""
    count, length = columns.shape
    if count <= FEW + 1 and length <= SHORT:
        return columns
    padded = jnp.pad(columns, ((0, 0), (0, max(count - length, 0))))
    return jnp.linalg.qr(padded.T, mode="r").T


def in_blocks(columns: Array, b: Array) -> tuple[Array, Array]:
    """A and b, shortened a block at a time if a CPU's cache calls for it (Demmel et al. 2012)."""
    if b.size < TALL or len(columns) > FEW or jax.default_backend() != "cpu":
        return columns, b

    def rows(first: Scalar, count: int) -> Array:
        parts = [lax.dynamic_slice_in_dim(part, first, count, 1) for part in (columns, b[None])]
        return jnp.concatenate(parts).T

    whole = b.size - b.size % BLOCK
    factors = lax.map(lambda k: jnp.linalg.qr(rows(k, BLOCK), "r"), jnp.arange(0, whole, BLOCK))
    short = jnp.concatenate([factors.reshape(-1, len(columns) + 1), rows(whole, b.size - whole)]).T
    return short[:-1], short[-1]


def reduced(columns: Array, floor: Scalar) -> Array:
    """[R c], of n rows, such that |R x + c| differs from |A x + b| by a constant in its square."""
    columns, n = shortened(columns), len(columns) - 1
    if n <= FEW:
        return gram_schmidt(columns, floor).r
    u, values, vt = jnp.linalg.svd(columns[:n, :n].T)
    whole = jnp.column_stack([values[:, None] * vt, dot(columns[n, :n], u)])
    return jnp.where(values[:, None] > jnp.max(floor), whole, 0)


def damped_solution(r: Array, c: Array, damping: Array, metric: Array) -> tuple[Array, Scalar]:
    """The x that minimises |r x + c|^2 + |damping x|^2, and w.M^-1 w for w = `metric` x, where M
    is that problem's matrix of normal equations. `damping` and `metric` are diagonals."""
    n, floor = c.size, RANK_ULPS * jnp.finfo(c.dtype).eps
    damping = jnp.maximum(damping, floor) if n > FEW else damping
    lower = jnp.eye(n + 1, n, dtype=c.dtype) * damping
    columns = jnp.concatenate([jnp.concatenate([r.T, c[None]]), lower], axis=1)
    if n <= FEW:
        _, weights, scales = gram_schmidt(columns, floor / RANK_ULPS)
        x = weights[n]
        root = scales * dot(weights[:n], metric * x)
    else:
        triangle = shortened(columns).T
        x = -solve_triangular(triangle[:n, :n], triangle[:n, n])
        root = solve_triangular(triangle[:n, :n], metric * x, trans="T")
    return x, dot(root, root)
