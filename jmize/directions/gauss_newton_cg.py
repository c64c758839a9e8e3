"""A Gauss-Newton step with no Jacobian: conjugate gradients, cut at the radius (Steihaug 1983)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.directions.gauss_newton import Proposal
from jmize.directions.gauss_newton_band import propose_by_band
from jmize.linalg import linear_cg
from jmize.linalg.products import dot, norm, scatter
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, select

SAMPLES = 4
"""Products with random signs, whose mean square estimates that of each column."""

FORCING = 0.01
"""The solve ends once the model's gradient has fallen by this factor."""

MOST_PRODUCTS = 500


class Unfactored(NamedTuple):
    """Estimates of the `lengths` of the Jacobian's columns."""

    lengths: Array

    @classmethod
    def blank(cls, objective: LeastSquares, x: Array) -> "Unfactored":
        """A model of the right types, before any evaluation."""
        return cls(jnp.zeros_like(x))

    @classmethod
    def price(cls, objective: Objective) -> Counts:
        """The least that `propose` and `at` spend."""
        return objective.price(f=True, g=True).plus(Counts(0, SAMPLES + 2))

    @classmethod
    def at(
        cls, objective: LeastSquares, x: Array, counts: Counts
    ) -> tuple[Point, "Unfactored", Counts]:
        """Evaluate the objective and its gradient."""
        point, counts = objective.evaluate(x, counts)
        like = jnp.zeros(objective.rows, x.dtype)

        def sample(lengths: Array, seed: Scalar) -> tuple[Array, None]:
            column = objective.normal_product(x, 0 * x, scatter(like, seed))
            return jnp.hypot(lengths, column), None

        lengths, _ = lax.scan(sample, jnp.zeros_like(x), jnp.arange(SAMPLES))
        # The signs have sizes of about 2.
        return point, cls(lengths / (2 * SAMPLES**0.5)), counts.plus(Counts(0, SAMPLES))

    def propose(
        self, objective: Objective, point: Point, scales: Array, radius: Scalar, counts: Counts
    ) -> Proposal:
        """Solve over the entries that no bound holds, and project the step on the box."""
        assert isinstance(objective, LeastSquares)
        if objective.sparsity is not None:
            return propose_by_band(objective, point, scales, radius, counts)
        x, box, zeros = point.x, objective.box, jnp.zeros(objective.rows, point.x.dtype)
        free = (scales > 0) & ~box.blocked(x, -point.g)
        units = jnp.where(free, 1 / scales, 0)
        g = units * point.g

        def judge(
            before: linear_cg.Iterate, after: linear_cg.Iterate, _: Array
        ) -> linear_cg.Verdict:
            outside = ~(norm(after.z) <= radius)
            z, v = before.z / radius, before.v / norm(before.v)
            along = lax.sqrt(dot(z, v) ** 2 + 1 - dot(z, z)) - dot(z, v)
            edge = select(outside, radius * (z + along * v), after.z)
            return linear_cg.Verdict(True, outside | (norm(after.r) <= FORCING * norm(g)), edge)

        spent = counts.plus(self.price(objective))
        most = 1 + objective.room(spent, Counts(0, 1), MOST_PRODUCTS)
        found = linear_cg.solve(
            lambda z: units * objective.normal_product(x, units * z, zeros),
            lambda r: r,
            jnp.zeros_like(x),
            g,
            judge,
            most,
            jnp.zeros_like(x),
        )
        there = box.clip(x + units * found.notes)
        s = there - x
        predicted = -dot(s, objective.projected_gradient(point))
        predicted -= dot(s, objective.normal_product(x, s, zeros)) / 2
        return Proposal(there, predicted, counts.plus(Counts(0, found.products + 1)))
