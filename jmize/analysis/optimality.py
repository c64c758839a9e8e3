"""The first- and second-order conditions for a minimum in a box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.tracing.types import Array, Scalar


class Spectrum(NamedTuple):
    """The eigenvalues of a Hessian's block for the free parameters."""

    values: Array
    """In descending order, then NaN for each parameter that is not free."""
    least: Scalar
    greatest: Scalar

    @classmethod
    def of(cls, hessian: Array, free: Array) -> "Spectrum":
        """The other rows are replaced by a diagonal beyond every eigenvalue, then dropped."""
        block = jnp.where(free[:, None] & free, hessian, 0)
        beyond = -2 * jnp.max(jnp.sum(jnp.abs(block), axis=1))
        values = jnp.linalg.eigvalsh(block + jnp.diag(jnp.where(free, 0, beyond)))[::-1]
        values = jnp.where(jnp.arange(free.size) < jnp.sum(free), values, jnp.nan)
        return cls(values, values[jnp.sum(free) - 1], values[0])


def factorises(hessian: Array, free: Array, least_pivot: Scalar) -> Scalar:
    """Whether Cholesky's method with diagonal pivoting gets through the free block."""

    def eliminate(_: Scalar, state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        matrix, left, sound = state
        k = jnp.argmax(jnp.where(left, jnp.diag(matrix), -jnp.inf))
        pivot, finished = matrix[k, k], ~jnp.any(left)
        matrix = matrix - jnp.outer(matrix[k] / pivot, matrix[k])
        return matrix, left.at[k].set(False), sound & (finished | (pivot > least_pivot))

    return lax.fori_loop(0, free.size, eliminate, (hessian, free, jnp.asarray(True)))[2]
