"""Residuals times a power of two, for those whose squares the dtype cannot hold."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jmize.loop.problem import Problem
from jmize.measure.autodiff import with_staged_derivatives
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective
from jmize.problem.squares import Squared
from jmize.tracing.opaque import HostProgram
from jmize.tracing.pytree import Array, PyTree, Scalar, replace
from jmize.tracing.staging import is_eager, stage


def widest_size(dtype: Any) -> float:
    """Of residuals that need no scaling, and one over the least. Their squares take two thirds of
    the dtype's exponents, which leaves room for a close fit and for a distant start."""
    return 2.0 ** (jnp.finfo(dtype).maxexp // 3)


def scale_for(xp: Any, size: Any) -> Scalar:
    """1 for residuals of an ordinary `size`, and otherwise what brings them well within range.

    It stops short of size 1, since slopes in parameters of the residuals' own size grow by it.
    """
    limit, (_, exponent) = jnp.finfo(size.dtype).maxexp // 3, xp.frexp(size)
    shift = xp.where(abs(exponent) > limit, xp.sign(exponent) * (limit // 2) - exponent, 0)
    return xp.ldexp(xp.ones_like(size), xp.where(xp.isfinite(size), shift, 0))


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


def scaled(problem: Problem, scale: Scalar) -> Problem:
    """The same problem of least squares. Its tolerances and results stay in the user's units."""
    old, vector = problem.objective, problem.frame.layout.vector
    assert isinstance(old, LeastSquares)
    if not is_eager():  # XLA would take the square of a constant first.
        scale = lax.optimization_barrier(scale)

    def value_on_host(x: Array, data: PyTree) -> tuple[Array, None]:
        return (scale * replace(old, data=data).length(x)) ** 2 / 2, None

    new: Objective
    if (spans := old.spans) is None:
        new = weighted(problem, scale)
    else:
        points = jnp.zeros((2 * old.size + 1, old.size), vector.dtype)
        fn = stage(value_on_host, vector, old.data)
        spans = stage(lambda *inputs: scale * old.spans(*inputs), points, old.data)  # type: ignore[misc]
        new = replace(old, fn=HostProgram.of(fn), spans=HostProgram.of(spans))
    tolerances = {
        name: value * scale * scale
        for name in ("abs_tol", "grad_tol", "ginf_tol")
        if (value := getattr(problem.tolerances, name)) is not None
    }
    return replace(
        problem, objective=new, tolerances=problem.tolerances._replace(**tolerances), scale=scale
    )
