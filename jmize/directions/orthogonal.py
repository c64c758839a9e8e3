"""Linear least squares without the normal equations, which would square the condition number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.directions.history import line_at
from jmize.tracing.linalg import dot, epsilon, row_norms
from jmize.tracing.platforms import by_platform
from jmize.tracing.types import Array, Scalar

FEW, SHORT = 24, 4096
"""Up to so many columns of such a length, a plain loop beats LAPACK on a CPU. An accelerator
would launch kernels for each column."""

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
    return columns if count <= FEW + 1 and length <= SHORT else _qr(columns).T


def reduced(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
    """The lengths of A's columns, and [R c] of n rows for those columns at unit length: the square
    of |R x + c| differs from that of |A x + b| by a constant. `floor` is as in `gram_schmidt`."""

    def on_cpu(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
        if len(columns) > FEW:
            return elsewhere(columns, b, floor)
        lengths, unit = _at_unit_length(*_in_blocks(columns, b))
        return lengths, gram_schmidt(shortened(unit), floor).r

    def elsewhere(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
        lengths, unit = _at_unit_length(columns, b)
        return lengths, _truncated(_qr(unit)[:-1], jnp.max(floor))

    return by_platform(columns, b, jnp.asarray(floor, b.dtype), cpu=on_cpu, default=elsewhere)


def damped_solution(r: Array, c: Array, damping: Array, metric: Array) -> tuple[Array, Scalar]:
    """The x that minimises |r x + c|^2 + |damping x|^2, and w.M^-1 w for w = `metric` x, where M
    is that problem's matrix of normal equations. `damping` and `metric` are diagonals."""
    n, eps = c.size, epsilon(c)

    def stacked(r: Array, c: Array, damping: Array) -> Array:
        lower = jnp.eye(n + 1, n, dtype=c.dtype) * damping
        return jnp.concatenate([jnp.concatenate([r.T, c[None]]), lower], axis=1)

    def by_columns(r: Array, c: Array, damping: Array, metric: Array) -> tuple[Array, Array]:
        _, weights, scales = gram_schmidt(stacked(r, c, damping), eps)
        return weights[n], scales * dot(weights[:n], metric * weights[n])

    def at_once(r: Array, c: Array, damping: Array, metric: Array) -> tuple[Array, Array]:
        triangle = _qr(stacked(r, c, jnp.maximum(damping, RANK_ULPS * eps)))
        x = -solve_triangular(triangle[:n, :n], triangle[:n, n])
        return x, solve_triangular(triangle[:n, :n], metric * x, trans="T")

    on_cpu = by_columns if n <= FEW else at_once
    x, root = by_platform(r, c, damping, metric, cpu=on_cpu, default=at_once)
    return x, dot(root, root)


def _at_unit_length(columns: Array, b: Array) -> tuple[Array, Array]:
    lengths = row_norms(columns)
    return lengths, jnp.concatenate(
        [columns / jnp.where(lengths > 0, lengths, 1)[:, None], b[None]]
    )


def _qr(columns: Array) -> Array:
    """The square triangle R of the matrix that has these columns."""
    count, length = columns.shape
    return jnp.linalg.qr(jnp.pad(columns, ((0, 0), (0, max(count - length, 0)))).T, mode="r")


def _in_blocks(columns: Array, b: Array) -> tuple[Array, Array]:
    """A and b, shortened a block at a time if a CPU's cache calls for it (Demmel et al. 2012)."""
    if b.size < TALL:
        return columns, b

    def rows(first: Scalar, count: int) -> Array:
        parts = [lax.dynamic_slice_in_dim(part, first, count, 1) for part in (columns, b[None])]
        return jnp.concatenate(parts).T

    whole = b.size - b.size % BLOCK
    factors = lax.map(lambda k: jnp.linalg.qr(rows(k, BLOCK), "r"), jnp.arange(0, whole, BLOCK))
    short = jnp.concatenate([factors.reshape(-1, len(columns) + 1), rows(whole, b.size - whole)]).T
    return short[:-1], short[-1]


def _truncated(whole: Array, floor: Scalar) -> Array:
    """[R c] without the directions in which R's singular value s is below `floor`, and no SVD.

    With [R; floor I] = [U; V] T, the matrix U U^T weights each by s^2 / (s^2 + floor^2). Its fourth
    power leaves nothing of those that are rounding, and does not move the minimiser in the others.
    """
    n = len(whole)
    u = jnp.linalg.qr(jnp.concatenate([whole[:, :n], floor * jnp.eye(n, dtype=whole.dtype)]))[0][:n]
    weights = dot(u, u.T)
    squared = dot(weights, weights)
    return dot(squared, dot(squared, whole))
