"""Newton's full steps, for as long as they work (Nocedal and Wright 2006, Algorithm 11.1)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.verdict import Residuals
from jmize.linalg import factors
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import all_finite, dot, norm_inf, positive_or, scatter
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.tracing.control import in_place_when, loop, only_after
from jmize.tracing.pytree import Array, Scalar, select

MOST_STEPS = 100

PATIENCE = 3
"""Steps that lower neither the residuals nor the length of the step."""

GROWTH = 100
"""A step from a nearly singular Jacobian can go so far that any residual passes for rounding. So
the terms may outgrow the first by this factor only if the residuals have fallen by it."""


class _Iterate(NamedTuple):
    """A trip ends with its evaluation. XLA would repeat that for everything computed after it."""

    x: Array
    r: Array
    transposed: Array
    counts: Counts
    steps: Scalar
    least_residual: Scalar
    shortest_step: Scalar
    """Both so far, and by the largest entry."""
    idle: Scalar

    @property
    def residuals(self) -> Residuals:
        return Residuals.of(self.x, self.r, self.transposed)


def by_newton(
    objective: LeastSquares, x: Array, counts: Counts, most: Scalar
) -> tuple[Residuals, Counts, Scalar]:
    """Where at most so many steps lead, and their number. Only a square system has any."""
    if not objective.stores_jacobian:
        return Residuals.by_products(objective, x), counts.plus(Counts(1, 1)), 0
    eps = objective.eps

    def evaluated(x: Array, counts: Counts, *rest: Any) -> _Iterate:
        _, transposed, r, _, counts = objective.linearised(x, counts)
        return _Iterate(x, r, transposed, counts, *rest)

    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
    first = evaluated(x, counts, zero, infinity, infinity, zero)
    if objective.rows != x.size:
        return first.residuals, first.counts, 0
    size = norm_inf(first.r)
    largest = GROWTH * first.residuals.terms + size / eps**0.5

    def has_run_off(now: _Iterate) -> Scalar:
        return jnp.any(now.residuals.terms > largest) & (GROWTH * norm_inf(now.r) > size)

    def going(now: _Iterate) -> Scalar:
        is_over = now.residuals.are_rounding(eps) | has_run_off(now) | (now.idle >= PATIENCE)
        affords = objective.room(now.counts, objective.jacobian_price) > 1
        return ~is_over & affords & (now.steps < jnp.minimum(most, MOST_STEPS))

    def step(now: _Iterate) -> _Iterate:
        x, p = now.x, _solved(now.transposed.T, -now.r, now.residuals.terms)
        # An entry that the step all but cancels is on its way to 0.
        ahead = objective.box.clip(jnp.where(lax.abs(x + p) <= eps**0.5 * lax.abs(x), 0, x + p))
        moves = all_finite(p) & jnp.any(ahead != x)
        least = jnp.fmin(norm_inf(now.r), now.least_residual)
        shortest = jnp.fmin(norm_inf(p), now.shortest_step)
        gains = (least < now.least_residual) | (shortest < now.shortest_step)
        idle = jnp.where(moves, (now.idle + 1) * ~gains, PATIENCE)
        steps = now.steps + moves
        return evaluated(select(moves, ahead, x), now.counts, steps, least, shortest, idle)

    last = loop(going, step, first)
    is_lost = has_run_off(last) | _is_adrift(last.residuals, first.residuals, eps)
    return select(is_lost, first, last).residuals, last.counts, last.steps


def _is_adrift(at: Residuals, first: Residuals, eps: float) -> Scalar:
    """Whether residuals are rounding only since their terms have grown, at a point of which that
    rounding leaves no digit. A singular Jacobian sends inconsistent equations there."""
    if at.x.size == 1:
        return False
    is_excused = lax.abs(at.r) > ULPS * eps * (first.terms + lax.abs(first.r))

    def is_undetermined(unknown: Scalar) -> Scalar:
        _, r, terms, transposed = only_after(unknown, at)
        errors = ULPS * eps * terms * lax.abs(scatter(r, 0))
        p = _solved(transposed.T, jnp.where(r < 0, -errors, errors), terms)
        return jnp.any(is_excused & ~(10 * dot(lax.abs(p), lax.abs(transposed)) <= terms))

    return in_place_when(jnp.any(is_excused) & at.are_rounding(eps), is_undetermined, False)


def _solved(jacobian: Array, b: Array, terms: Array) -> Array:
    """Each row is divided by its terms, so that the pivots do not depend on its units."""
    if len(b) == 1:
        return b / jacobian[0]
    weights = 1 / positive_or(terms + lax.abs(b), positive_or(jnp.max(lax.abs(jacobian), 1), 1))
    return factors.solve(weights[:, None] * jacobian, weights * b)
