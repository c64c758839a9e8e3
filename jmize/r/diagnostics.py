"""What R's checks measure: the error in a derivative, and the conditions for a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import epsilon
from jmize.measure.differences import Differences
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar


class Errors(NamedTuple):
    """How a derivative differs from a reference, entry by entry and at worst."""

    error: Array
    abs_error: Array
    rel_error: Array
    """The error's magnitude, divided by the largest of the two magnitudes and eps."""
    max_abs_error: Array
    max_rel_error: Array

    @classmethod
    def between(cls, given: Array, reference: Array) -> "Errors":
        """The errors of `given`, with the sign of `given - reference`."""
        error = given - reference
        size = jnp.maximum(jnp.maximum(jnp.abs(given), jnp.abs(reference)), epsilon(given))
        absolute, relative = jnp.abs(error), jnp.abs(error) / size
        return cls(error, absolute, relative, jnp.max(absolute), jnp.max(relative))


def differenced_hessian(objective: Objective, rule: Differences, x: Array) -> Array:
    """The Jacobian of the gradient by `rule`, averaged with its transpose."""

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    matrix = rule.slopes_of(gradient, x, gradient(x), objective.box, objective.eps)
    return (matrix + matrix.T) / 2


class Spectrum(NamedTuple):
    """The eigenvalues of a Hessian's block for the free parameters."""

    values: Array
    """The eigenvalues in descending order, then NaN for each parameter that is not free."""
    least: Scalar
    greatest: Scalar

    @classmethod
    def of(cls, hessian: Array, free: Array) -> "Spectrum":
        """The free block's spectrum. Other rows get a diagonal below it, and are then dropped."""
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
