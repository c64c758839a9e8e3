"""Residuals times a power of two, for those whose squares the dtype cannot hold."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jmize.loop.problem import Problem
from jmize.measure.autodiff import with_staged_derivatives
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective
from jmize.problem.squares import Squared
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, PyTree, Scalar, replace
from jmize.tracing.staging import is_eager, stage


def scale_for(xp: Any, size: Any) -> Scalar:
    """1 for residuals of an ordinary `size`, and otherwise what brings them well within range.

    Ordinary squares take two thirds of the dtype's exponents, which leaves room for a close fit. It
    stops short of size 1, since slopes in parameters of the residuals' own size grow by it.
    """
    limit, is_usable = jnp.finfo(size.dtype).maxexp // 3, (size > 0) & (size < xp.inf)
    exponent = xp.floor(xp.log2(xp.where(is_usable, size, 1))) + 1
    shift = xp.where(abs(exponent) > limit, xp.sign(exponent) * (limit // 2) - exponent, 0)
    return (2.0**shift).astype(size.dtype)


def weighted(problem: Problem, weights: Array) -> Objective:
    """The objective of least squares, with each residual multiplied by its weight."""
    old, vector = problem.objective, problem.frame.layout.vector
    assert isinstance(old, LeastSquares)

    def squared(x: Array, data: PyTree) -> Squared:
        _, aux, r = replace(old, data=data).squared(x)
        return Squared(jnp.sum((weights * r) ** 2) / 2, aux, weights * r)

    stale = dict.fromkeys(("derived", "staged_jacobian", "staged_product"))
    new = replace(old, fn=stage(squared, vector, old.data), **stale)
    return with_staged_derivatives(new, 2, vector)


def is_scalable(problem: Problem) -> bool:
    """Whether the objective is a plain sum of squares whose derivatives jmize takes itself."""
    objective = problem.objective
    is_plain = problem.l1 is None and not objective.derivatives.is_given
    return (
        isinstance(objective, LeastSquares)
        and is_plain
        and objective.hs is objective.hi is objective.hvp is None
    )


def scaled(problem: Problem, scale: Scalar) -> Problem:
    """The same problem of least squares. Its tolerances and results stay in the user's units."""
    # XLA would take the square of a constant first.
    return replace(problem, scale=scale if is_eager() else lax.optimization_barrier(scale))


def scale_at(problem: Problem, x: Array) -> Scalar:
    """The scale that suits the residuals at `x`. It takes one evaluation."""
    objective: Any = lax.stop_gradient(problem).opened(x).objective
    x = typed_together(objective.box.clip(lax.stop_gradient(x)), objective.data)
    size = objective.length(x).astype(x.dtype)
    return lax.optimization_barrier(scale_for(jnp, size))


def in_range(problem: Problem, x: Array) -> Problem:
    """The problem with its residuals scaled for the start `x`, unless it has a scale already."""
    if problem.scale is not None or not is_scalable(problem):
        return problem
    return replace(problem, scale=scale_at(problem, x), scale_price=1)
