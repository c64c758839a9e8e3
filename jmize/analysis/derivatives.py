"""Compare a derivative with an independent estimate of it."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import epsilon
from jmize.problem.differences import Differences
from jmize.problem.objective import Objective, Point
from jmize.tracing.types import Array


class Errors(NamedTuple):
    """How a derivative differs from a reference, entry by entry and at worst."""

    error: Array
    abs_error: Array
    rel_error: Array
    """The magnitude of the error over the largest of the two magnitudes and eps."""
    max_abs_error: Array
    max_rel_error: Array

    @classmethod
    def between(cls, given: Array, reference: Array) -> "Errors":
        """`given` minus `reference`."""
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
