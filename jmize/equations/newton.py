"""Newton's full steps, for as long as they work (Nocedal and Wright 2006, Algorithm 11.1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.verdict import Residuals
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.tracing.control import loop
from jmize.tracing.linalg import all_finite, norm_inf, positive_or
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

MOST_STEPS = 100

PATIENCE = 3
"""Steps that lower neither the residuals nor the length of the step."""

GROWTH = 100
"""A step from a nearly singular Jacobian can go so far that any residual passes for rounding. So
the terms may outgrow the first by this factor only if the residuals have fallen by it."""


class Newton(NamedTuple):
    """The iteration."""

    first: Residuals
    at: Residuals
    x: Array
    """The end of the step from there."""
    steps: Scalar
    counts: Counts
    record: Array
    """The least of the largest residual and of the step's length."""
    idle: Scalar
    going: Scalar


def by_newton(objective: LeastSquares, x: Array, counts: Counts, most: Scalar) -> Newton:
    """At most so many steps. With none allowed, or none defined, it only evaluates `x`."""
    if not objective.stores_jacobian:
        at, counts = Residuals.by_products(objective, x), counts.plus(Counts(1, 1))
        return Newton(at, at, x, jnp.int32(0), counts, jnp.zeros(2), 0, False)
    eps, is_square = objective.eps, objective.rows == x.size

    def step(last: Newton) -> Newton:
        _, transposed, r, _, counts = objective.linearised(last.x, last.counts)
        at, x = Residuals.of(last.x, r, transposed), last.x
        p = _solved(transposed.T, -r, at.terms) if is_square else jnp.nan * x
        # An entry that the step all but cancels is on its way to 0.
        ahead = jnp.where(lax.abs(x + p) <= eps**0.5 * lax.abs(x), 0, x + p)
        ahead = ahead if objective.box is None else objective.box.clip(ahead)
        sizes = jnp.stack([norm_inf(r), norm_inf(p)])
        idle = (last.idle + 1) * ~jnp.any(sizes < last.record)
        first = select(last.steps < 0, at, last.first)
        has_run_off = jnp.any(at.terms > GROWTH * first.terms + norm_inf(first.r) / eps**0.5)
        has_run_off &= GROWTH * sizes[0] > norm_inf(first.r)
        going = ~at.are_rounding(eps) & all_finite(p) & jnp.any(ahead != x) & (idle < PATIENCE)
        going &= ~has_run_off & (last.steps + 1 < jnp.minimum(most, MOST_STEPS))
        going &= objective.room(counts, objective.jacobian_price) > 0
        at, record = select(has_run_off, last.at, at), jnp.fmin(sizes, last.record)
        return Newton(first, at, ahead, last.steps + 1, counts, record, idle, going)

    r = jnp.zeros(objective.rows, x.dtype)
    blank, record = Residuals(x, r, r, x), jnp.full(2, jnp.inf, x.dtype)
    return loop(lambda now: now.going, step, Newton(blank, blank, x, -1, counts, record, 0, True))


def _solved(jacobian: Array, b: Array, terms: Array) -> Array:
    """Each row is divided by its terms, so that the pivots do not depend on its units."""
    if len(b) == 1:
        return b / jacobian[0]
    weights = 1 / positive_or(terms + lax.abs(b), positive_or(jnp.max(lax.abs(jacobian), 1), 1))
    return jnp.linalg.solve(weights[:, None] * jacobian, weights * b)
