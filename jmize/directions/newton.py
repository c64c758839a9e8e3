"""Solves with a Hessian that is a matrix, a diagonal or one block of a block-diagonal matrix."""

import jax.numpy as jnp

from jmize.linalg import factors
from jmize.linalg.dense_hessian import equilibration
from jmize.linalg.products import dot, epsilon
from jmize.tracing.pytree import Array


def factorise(hessian: Array) -> Array:
    """The Cholesky factor, NaN unless `hessian` is positive definite. A diagonal is unchanged."""
    return hessian if hessian.ndim == 1 else factors.cholesky((hessian + hessian.T) / 2)


def solve(factor: Array, v: Array) -> Array:
    """The solution of H z = v, given `factorise(H)`."""
    if factor.ndim == 1:
        return v / factor
    return factors.solve_cholesky(factor, v.reshape(-1, len(factor)).T).T.ravel()


def made_positive(hessian: Array) -> Array:
    """The Hessian with its eigenvalues made positive, so that a saddle repels the step.

    Rows and columns are first scaled to a unit diagonal, so that units do not matter.
    """
    if hessian.ndim == 1:
        return jnp.abs(hessian)
    scale = equilibration(hessian)
    values, vectors = factors.eigh(hessian / scale[:, None] / scale)
    floor = len(hessian) * 10 * epsilon(hessian) * jnp.max(jnp.abs(values))
    positive = dot(vectors * jnp.maximum(jnp.abs(values), floor), vectors.T)
    return positive * scale[:, None] * scale


def as_matrix(hessian: Array, size: int) -> Array:
    """The full matrix that a diagonal or a block stands for."""
    if hessian.ndim == 1:
        return jnp.diag(hessian)
    blocks = size // len(hessian)
    return hessian if blocks == 1 else jnp.kron(jnp.eye(blocks, dtype=hessian.dtype), hessian)
