"""The Hessian at a point: from autodiff, else from gradients, else from values."""

import jax.numpy as jnp

from jmize.linalg.dense_hessian import DenseHessian, Measure
from jmize.linalg.products import dot, scatter
from jmize.measure.gradient_differences import by_differences
from jmize.measure.products import hessian_matrix, hessian_products, is_exact
from jmize.measure.value_differences import by_values
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar


def hessian_at(objective: Objective, x: Array) -> Array:
    """The Hessian at `x`. By differences, it has zeros for an entry that the box leaves no room."""
    if objective.hs is not None or is_exact(objective, x):
        return hessian_matrix(objective, Point(x))
    return measured_hessian(objective, x, objective.box.movable(x)).matrix


def measured_hessian(
    objective: Objective, x: Array, free: Array, basis: Array | None = None
) -> DenseHessian:
    """The Hessian over the `free` entries, with an estimate of its error. Each entry stands for its
    row of the `basis`, if there is one."""
    moving = free if basis is None else jnp.any(basis != 0, axis=0)

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    def by_products(rows: Array, stretch: Scalar) -> Array:
        # A curvature that changes with the last digits of x is not known either.
        near = x * (1 + jnp.where(moving, objective.eps * scatter(x, 1000 * stretch), 0))
        return (
            hessian_products(objective, Point(objective.box.clip(near)), stretch * rows) / stretch
        )

    measure: Measure = by_products
    if objective.derivatives.by_differences or not objective.has_gradient(x):
        measure = by_values(objective.f, x, moving, objective.box, objective.eps)
    elif not is_exact(objective, x):
        measure = by_differences(gradient, x, objective.box)

    if basis is None:
        return DenseHessian.of(measure, x, free)

    def reduced(rows: Array, stretch: Scalar) -> Array:
        return dot(jnp.where(moving, measure(dot(rows, basis), stretch), 0), basis.T)

    return DenseHessian.of(reduced, x, free)
