"""Levenberg and Marquardt's step where JᵀJ is a band with a border."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.directions.gauss_newton import Proposal
from jmize.linalg.products import dot, norm
from jmize.measure.sparse.hessian import banded_normal_matrix, most_products
from jmize.measure.sparse.newton import Quadratic
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Point
from jmize.tracing.control import in_place_when, loop
from jmize.tracing.pytree import Array, Scalar

SLACK = 1.5
"""A step may exceed the radius by this factor. Each try costs a factorisation."""

MOST_PASSES = 10


class _Pass(NamedTuple):
    p: Array
    damping: Scalar
    counts: Counts
    number: Scalar
    too_long: Scalar


def propose_by_band(
    objective: LeastSquares, point: Point, scales: Array, radius: Scalar, counts: Counts
) -> Proposal:
    """The damping is about the least that keeps |`scales` * step| within `radius`."""
    x, zeros = point.x, jnp.zeros(objective.rows, point.x.dtype)
    matrix = banded_normal_matrix(objective, x)

    def product(v: Array) -> Array:
        return objective.normal_product(x, v, zeros)

    def solve(last: _Pass) -> _Pass:
        model = Quadratic(point, objective.box, product, matrix, last.damping * scales * scales)
        p, factor, spent = model.step(0, most_products(objective, last.counts))
        length, counts = norm(scales * p), last.counts.plus(Counts(0, spent))
        too_long = (length > SLACK * radius) & (last.number < MOST_PASSES)

        def raised(damping: Scalar) -> Scalar:
            """Newton's method on 1 / length, which is nearly linear in the damping."""
            pull = scales * (scales * p / length)
            return damping + (length / radius - 1) / dot(pull, factor.solve(pull))

        damping = in_place_when(too_long, raised, last.damping)
        return _Pass(p, damping, counts, last.number + 1, too_long & (damping < jnp.inf))

    first = _Pass(jnp.zeros_like(x), jnp.zeros_like(radius), counts.plus(Counts(0, 2)), 0, True)
    found = loop(lambda last: last.too_long, solve, first)
    there = objective.box.move(x, found.p, 1)
    s = there - x
    predicted = -dot(s, jnp.where(s == 0, 0, point.g + product(s) / 2))
    return Proposal(there, predicted, found.counts)
