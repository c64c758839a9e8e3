"""Dense factorisations, each in the form that suits the platform and the size.

A CPU calls LAPACK. An accelerator does a small matrix in plain arithmetic, and for a larger one
makes only calls that take a whole batch. None of these functions has a reverse derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.linalg import plain
from jmize.linalg.products import dot, positive_or, ratio, row_norms
from jmize.tracing.platforms import by_platform
from jmize.tracing.pytree import Array, Scalar

T = TypeVar("T")

LARGEST_PLAIN = 16
"""The most rows that an accelerator factors in plain arithmetic. Each row costs a few kernels."""


def _by_size(library: Callable[..., T], small: Callable[..., T], matrix: Array, *rest: Array) -> T:
    if len(matrix) > LARGEST_PLAIN:
        return library(matrix, *rest)
    return by_platform(matrix, *rest, cpu=library, default=small)


def _for_vectors_too(solver: Callable[[Array, Array], Array], matrix: Array, b: Array) -> Array:
    return solver(matrix, b.reshape(len(b), -1)).reshape(b.shape)


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. It is NaN unless `matrix` is positive definite."""
    return _by_size(partial(lax.linalg.cholesky, symmetrize_input=False), plain.cholesky, matrix)


def solve_lower(lower: Array, b: Array) -> Array:
    """The solution of `lower` x = b, for a vector or a matrix b."""
    small = partial(_for_vectors_too, plain.forward_substitution)
    return _by_size(partial(solve_triangular, lower=True), small, lower, b)


def solve_cholesky(factor: Array, b: Array) -> Array:
    """The solution of A x = b, given `cholesky(A)`."""
    small = partial(_for_vectors_too, plain.back_substitution)
    return _by_size(solve_triangular, small, factor.T, solve_lower(factor, b))


def solve(matrix: Array, b: Array) -> Array:
    """The solution of `matrix` x = b, by LU with partial pivoting."""

    def by_lapack(matrix: Array, b: Array) -> Array:
        # Eliminating b with the matrix saves the loop by which JAX would permute it.
        both = lax.linalg.lu(jnp.hstack([matrix, b]))[0]
        return solve_triangular(both[:, : len(b)], both[:, len(b) :])

    small = partial(_for_vectors_too, plain.gaussian_elimination)
    return _by_size(partial(_for_vectors_too, by_lapack), small, matrix, b)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues in ascending order, and its eigenvectors as columns."""
    return _by_size(lambda matrix: tuple(jnp.linalg.eigh(matrix)), plain.jacobi, matrix)


def triangle_of(matrix: Array) -> Array:
    """The square R of a QR factorisation. Q is not formed, since CUDA does that one by one."""
    rows, columns = matrix.shape

    def without_q(tall: Array) -> Array:
        return jnp.triu(jnp.linalg.qr(tall, mode="raw")[0].T[:columns])

    tall = jnp.pad(matrix, ((0, max(columns - rows, 0)), (0, 0)))
    return by_platform(tall, cpu=lambda tall: jnp.linalg.qr(tall, mode="r"), default=without_q)


def basis_of(columns: Array, is_wanted: Array) -> Array:
    """Orthonormal columns that span the wanted ones, which are independent, and then zeros."""

    def by_householder(columns: Array, is_wanted: Array) -> Array:
        order = jnp.argsort(~is_wanted)
        return jnp.linalg.qr(columns[:, order])[0] * is_wanted[order]

    def by_gram_schmidt(columns: Array, is_wanted: Array) -> Array:
        return _span(jnp.where(is_wanted, columns, 0).T).T

    return by_platform(columns, is_wanted, cpu=by_householder, default=by_gram_schmidt)


class PseudoInverse(NamedTuple):
    """A matrix's pseudo-inverse, with the projectors on the spans of its rows and its columns."""

    inverse: Array
    on_rows: Array
    on_columns: Array


def pseudo_inverse(matrix: Array, floor: Scalar) -> PseudoInverse:
    """A singular value below `floor` times the greatest is taken for 0.

    CUDA takes a batch of SVDs one by one once a side exceeds 32. So an accelerator makes a complete
    orthogonal decomposition instead, at any size.
    """

    def by_svd(matrix: Array) -> PseudoInverse:
        u, values, vt = jnp.linalg.svd(matrix, full_matrices=False)
        kept = values > floor * values[0]
        u, vt = jnp.where(kept, u, 0), jnp.where(kept[:, None], vt, 0)
        return PseudoInverse(dot(vt.T * ratio(kept, values), u.T), dot(vt.T, vt), dot(u, u.T))

    def by_gram_schmidt(matrix: Array) -> PseudoInverse:
        longest = jnp.max(row_norms(matrix))
        # This bound on the greatest singular value is reached if the rows are orthogonal or equal.
        overlaps = lax.abs(dot(matrix / positive_or(longest, 1), matrix.T))
        greatest = lax.sqrt(longest) * lax.sqrt(jnp.max(jnp.sum(overlaps, axis=1)))
        q, weights = plain.orthonormal_rows(matrix, floor * greatest)
        u = _span(dot(q, matrix.T))
        on_columns = dot(u.T, u)
        return PseudoInverse(dot(q.T, dot(weights, on_columns)), dot(q.T, q), on_columns)

    return by_platform(matrix, cpu=by_svd, default=by_gram_schmidt)


def _span(rows: Array) -> Array:
    """An orthonormal basis for rows that are independent or zero."""
    return plain.orthonormal_rows(rows / positive_or(row_norms(rows), 1)[:, None], 0.0)[0]
