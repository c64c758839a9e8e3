"""The Hessian at a point: from autodiff, else from gradients, else from values."""

import jax.numpy as jnp

from jmize.curvature.dense import DenseHessian
from jmize.curvature.gradient_differences import by_differences
from jmize.curvature.noise import scatter
from jmize.curvature.products import hessian_matrix, hessian_products, is_exact
from jmize.curvature.value_differences import by_values
from jmize.problem.differences import Differences
from jmize.problem.objective import Objective, Point
from jmize.tracing.types import Array, Scalar


def hessian_at(objective: Objective, x: Array) -> Array:
    """By differences, it has zeros for an entry that the box leaves no room."""
    if objective.hs is not None or is_exact(objective, x):
        return hessian_matrix(objective, Point(x))
    box = objective.box
    free = jnp.ones(x.shape, bool) if box is None else box.lower < box.upper
    return measured_hessian(objective, x, free).matrix


def measured_hessian(objective: Objective, x: Array, free: Array) -> DenseHessian:
    """Over the `free` entries, and with an estimate of its error."""

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    def by_products(rows: Array, stretch: Scalar) -> Array:
        # A curvature that changes with the last digits of x is not known either.
        near = x * (1 + jnp.where(free, objective.eps * scatter(x, 1000 * stretch), 0))
        near = near if objective.box is None else objective.box.clip(near)
        return hessian_products(objective, Point(near), stretch * rows) / stretch

    if is_exact(objective, x):
        return DenseHessian.of(by_products, x, free)
    if isinstance(objective.gr, Differences) or not objective.has_gradient(x):
        measure = by_values(objective.f, x, free, objective.box, objective.eps)
        return DenseHessian.of(measure, x, free)
    return DenseHessian.of(by_differences(gradient, x, objective.box), x, free)
