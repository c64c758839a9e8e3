"""Linear least squares. The normal equations would square the condition number, and so serve only
where there are fewer rows than columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.linalg.factors import cholesky, solve_cholesky, triangle_of
from jmize.linalg.products import dot, epsilon, line_at, positive_or, ratio, row_norms
from jmize.tracing.control import loop
from jmize.tracing.platforms import by_platform
from jmize.tracing.pytree import Array, Scalar

FEW, SHORT = 24, 4096
"""Up to so many columns need no library call. On a CPU, LAPACK is the faster for longer ones."""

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

    def eliminate(state: tuple[Array, Array], k: Scalar) -> tuple[Any, Any]:
        column, own = (line_at(part, k) for part in state)
        products = dot(state[0], column)
        square = line_at(products, k)
        independent = square > jnp.sum((floor * own) ** 2)
        scale = jnp.where(independent, lax.rsqrt(jnp.where(independent, square, 1)), 0)
        row, is_later = jnp.where(index >= k, products * scale, 0), (index > k)[:, None]
        shares = (row * scale)[:, None]
        # With the choice outermost, a fused kernel does no work on the finished columns.
        after = tuple(jnp.where(is_later, x - shares * line_at(x, k), x) for x in state)
        return after, (row, scale)

    weights = jnp.eye(n + 1, n, dtype=columns.dtype) + jnp.zeros_like(columns, shape=(n + 1, 1))
    (_, weights), (r, scales) = lax.scan(eliminate, (columns, weights), index[:n])
    return Factors(r, weights, scales)


def shortened(columns: Array) -> Array:
    """Columns with the same inner products, which are short if the given ones are many or long."""
    count, length = columns.shape

    def by_householder(columns: Array) -> Array:
        return triangle_of(columns.T).T

    def by_gram_schmidt(columns: Array) -> Array:
        return gram_schmidt(jnp.pad(columns, ((0, 1), (0, 0))), 0.0).r[:, :-1].T

    if count > FEW + 1:
        return by_householder(columns)
    if length <= SHORT:
        return columns
    return by_platform(columns, cpu=by_householder, default=by_gram_schmidt)


def is_wide(rows: int, columns: int) -> bool:
    """Whether a problem is better solved through its rows, which are then not reduced."""
    return 0 < rows < columns and columns > FEW


def reduced(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
    """The lengths of A's columns, and [R c] of at most n rows for them at unit length: the square
    of |R x + c| differs from that of |A x + b| by a constant. `floor` is as in `gram_schmidt`."""

    def in_blocks(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
        lengths, unit = _at_unit_length(*_in_blocks(columns, b))
        return lengths, gram_schmidt(shortened(unit), floor).r

    def whole(columns: Array, b: Array, floor: Scalar) -> tuple[Array, Array]:
        lengths, unit = _at_unit_length(columns, b)
        if len(columns) > FEW:
            return lengths, _truncated(triangle_of(unit.T)[:-1], jnp.max(floor))
        return lengths, gram_schmidt(unit, floor).r

    if is_wide(b.size, len(columns)):
        lengths, unit = _at_unit_length(columns, b)
        return lengths, unit.T
    floor = jnp.asarray(floor, b.dtype)
    if len(columns) > FEW or b.size <= SHORT:
        return whole(columns, b, floor)
    return by_platform(columns, b, floor, cpu=in_blocks, default=whole)


def damped_solver(r: Array, c: Array, stiffness: Array) -> Callable[[Scalar], tuple[Array, Scalar]]:
    """A function of the damping d. It gives the x that minimises |r x + c|^2 + d |S x|^2, where S
    is the diagonal `stiffness`; and w.M^-1 w for w = S^2 x, where M is the matrix of the normal
    equations."""
    n, eps = stiffness.size, epsilon(c)

    def by_columns(damping: Scalar) -> tuple[Array, Scalar]:
        diagonal = lax.sqrt(damping) * stiffness
        diagonal = diagonal if n <= FEW else jnp.maximum(diagonal, RANK_ULPS * eps)
        lower = jnp.eye(n + 1, n, dtype=c.dtype) * diagonal
        stacked = jnp.concatenate([jnp.concatenate([r.T, c[None]]), lower], axis=1)
        if n <= FEW:
            _, weights, scales = gram_schmidt(stacked, eps)
            x = weights[n]
            root = scales * dot(weights[:n], stiffness**2 * x)
        else:
            triangle = triangle_of(stacked.T)
            x = -solve_triangular(triangle[:n, :n], triangle[:n, n])
            root = solve_triangular(triangle[:n, :n], stiffness**2 * x, trans="T")
        return x, dot(root, root)

    if not is_wide(*r.shape):
        return by_columns
    # The solution is a combination of the rows, whose Gram matrix is the smaller one.
    units = ratio(1, stiffness)
    rows = r * units
    gram = dot(rows, rows.T)
    rounding = eps * positive_or(jnp.diag(gram), 1)

    def by_rows(damping: Scalar) -> tuple[Array, Scalar]:
        def again(last: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            return cholesky(gram + jnp.diag(damping + last[1] * rounding)), 4 * last[1]

        # Rounding leaves the matrix indefinite, by an amount that only trying shows.
        first = gram + jnp.nan, jnp.full_like(damping, 4)
        factor, _ = loop(
            lambda last: jnp.isnan(last[0][-1, -1]) & (eps * last[1] < 1), again, first
        )
        weights = solve_cholesky(factor, -c)
        return units * dot(weights, rows), dot(dot(gram, weights), solve_cholesky(factor, weights))

    return by_rows


def _at_unit_length(columns: Array, b: Array) -> tuple[Array, Array]:
    lengths = row_norms(columns)
    return lengths, jnp.concatenate(
        [columns / jnp.where(lengths > 0, lengths, 1)[:, None], b[None]]
    )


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
    identity = jnp.eye(n, dtype=whole.dtype)
    # The reflections that give T also turn [I; 0] into Uᵀ above the rest, so that no Q is formed.
    stacked = jnp.block([[whole[:, :n], identity], [floor * identity, 0 * identity]])
    u = triangle_of(stacked)[:n, n:].T
    weights = dot(u, u.T)
    squared = dot(weights, weights)
    return dot(squared, dot(squared, whole))
