"""Newton's method, with Levenberg and Marquardt's damping where its full steps fail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.equations import Equations
from jmize.equations.jacobians import LEAST_DAMPING, Jacobian
from jmize.equations.verdict import (
    DEPTH,
    GROWTH,
    PROBES,
    RESOLUTION,
    Start,
    is_root,
    largest,
    rounding,
)
from jmize.linalg.products import norm_inf, positive_or, scatter
from jmize.problem.budget import Counts
from jmize.tracing.control import in_place_when, loop, only_after
from jmize.tracing.pytree import Array, Scalar

NEWTON, PLAIN, NEWTON_AGAIN, WEIGHTED, NEWTON_AT_LAST, EXHAUSTED, CUT_SHORT, FOUND = range(8)
"""The attempts, and then the ways to end. The odd attempts are damped, and lower the sum of the
squared residuals: as they are, and each over its own terms. The others take full steps."""

MOST_STEPS = 200
"""The limit on the steps of one attempt."""

PATIENCE = 3
"""The limit on full steps in a row that lower neither the residuals nor the correction."""

FIRST_DAMPING = 1 / 32


class Search(NamedTuple):
    """A search between two attempts."""

    x: Array
    """The root, or else the point of the least residuals that damped steps have found."""
    stage: Scalar
    iter: Scalar
    counts: Counts


class _Iterate(NamedTuple):
    x: Array
    step: Array
    """The step that led here; at the end, the Newton correction."""
    promised: Array
    """The change in the residuals that the Jacobian promised for that step."""
    first: Array
    """The first of the latest steps over which the slopes have held."""
    metric: Array
    """The weights of the columns in a damped step. They never fall (Moré 1978)."""
    start_terms: Array
    record: Array
    """The least residual and the shortest correction so far, the steps since, and the damping."""
    iter: Scalar
    counts: Counts
    stage: Scalar
    """The attempt's number while it goes on, and then `EXHAUSTED` or `FOUND`."""


def search(equations: Equations, now: Search, most: Scalar) -> Search:
    """Make the attempts in turn, until one finds a root or `most` iterations are spent."""
    objective, start = equations.objective, now.x
    eps, price = objective.eps, objective.jacobian_price

    def attempt(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        now, x, terms = carry
        limit, zeros = jnp.minimum(most, now.iter + MOST_STEPS), jnp.zeros_like(x)
        record = jnp.array([jnp.inf, jnp.inf, 0, FIRST_DAMPING], x.dtype)
        first = _Iterate(x, zeros, 0 * terms, zeros, zeros, terms, record, *now[2:], now.stage)
        last = loop(lambda it: it.stage < EXHAUSTED, lambda it: _step(equations, it, limit), first)

        def judged(both: tuple[Scalar, Counts]) -> tuple[Scalar, Counts]:
            x, p = only_after(both, (last.x, last.step))
            return is_root(equations, x, p, Start(start, last.start_terms), both[1])

        found = last.stage == FOUND
        affords = jnp.greater(objective.room(last.counts, price), PROBES + 1)
        is_open = (now.stage < EXHAUSTED) & ~found & affords
        found, counts = in_place_when(is_open, judged, (found, last.counts))
        is_cut = (last.iter >= most) | ~affords
        is_gaining = is_cut & (now.stage == NEWTON) & (last.record[2] == 0)
        best = jnp.where(found | is_gaining | (now.stage == PLAIN), last.x, now.x)
        # Damped steps stop at any stationary point. A nudge takes the search off a saddle.
        nudge = eps**0.5 * positive_or(lax.abs(last.x), 1) * scatter(x, 0)
        x = jnp.where(now.stage % 2 == 1, objective.box.clip(last.x + nudge), x)
        stage = jnp.where(found, FOUND, jnp.where(is_cut, CUT_SHORT, now.stage + 1))
        return Search(best, stage, last.iter, counts), x, last.start_terms

    unknown = jnp.full(objective.rows, -1, start.dtype)
    return loop(lambda carry: carry[0].stage < EXHAUSTED, attempt, (now, start, unknown))[0]


def _step(equations: Equations, it: _Iterate, limit: Scalar) -> _Iterate:
    """Linearise at the iterate, test whether it is plainly a root, and step from it if not."""
    objective, x, step = equations.objective, it.x, it.step
    eps, box, is_damped = objective.eps, objective.box, it.stage % 2 == 1
    r, jacobian, counts = equations.linearised(x, it.counts)
    rows, columns = jacobian.weights(x, r)
    p = jacobian.solve(-r, rows, jnp.where(box.movable(x), columns, jnp.inf))
    slopes, terms, spans = (jacobian.terms(lax.abs(v)) for v in (jnp.ones_like(x), x, step))
    own = jnp.where(slopes == 0, lax.abs(r), positive_or(terms + lax.abs(r), eps**2 * slopes))
    start_terms = jnp.where(it.start_terms < 0, positive_or(own, 0), it.start_terms)
    ahead = box.clip(x + jnp.where(_is_bound_for_zero(x, p, step, eps), -x, p))

    # Corrections that have collapsed to rounding while the slopes held need no other proof.
    is_rounding = lax.abs(r) <= 4 * rounding(terms + spans, slopes, eps)
    flags = (
        ~(is_rounding & ((slopes > 0) | (start_terms == 0))),
        ~(4 * lax.abs(jacobian.times(step) - it.promised) <= spans),
    )
    size, length, before, since, grown, at_first, stride, residual, correction, *fail = largest(
        *(columns * v for v in (x, p, step, it.first)),
        *(rows * terms, rows * start_terms, ahead - x, r, p),
        *flags,
    )
    is_small, has_held = fail[0] == 0, fail[1] == 0
    has_collapsed = DEPTH * lax.max(length, eps * size / 4) < lax.max(since, before)
    found = is_small & has_held & has_collapsed & (length <= 16 * eps * size)
    found &= grown <= GROWTH * at_first

    least_residual, least_correction, idle, damping = it.record
    idle = jnp.where((residual < least_residual) | (correction < least_correction), 0, idle + 1)
    is_stuck = is_small & (length <= RESOLUTION * size) & (length >= before) & (before > 0)
    affords = objective.room(counts, objective.jacobian_price) > 1
    # Under vmap a finished lane still makes the trip, and must not ask for a damped step.
    goes_on = (it.stage < EXHAUSTED) & ~found & (it.iter < limit) & affords & (residual < jnp.inf)
    moves = goes_on & ~is_damped & ~is_stuck & (idle < PATIENCE) & (stride > 0) & (stride < jnp.inf)

    is_weighted = it.stage == WEIGHTED
    weights = jnp.where(is_weighted, rows, 1)
    metric = lax.max(jacobian.column_sizes(weights), jnp.where(is_weighted, 0, it.metric))
    first = _Trial(ahead, damping, counts, jnp.where(goes_on & is_damped, _OPEN, _CLOSED))
    last = loop(
        lambda trial: trial.outcome == _OPEN,
        lambda trial: _damped(equations, trial, x, r, jacobian, weights, metric),
        first,
    )
    moves |= last.outcome == _TAKEN
    least = lax.min(residual, least_residual), lax.min(correction, least_correction)
    return _Iterate(
        jnp.where(moves, last.x, x),
        jnp.where(moves, last.x - x, p),
        jacobian.times(last.x - x),
        jnp.where(has_held, jnp.where(since == 0, step, it.first), 0),
        metric,
        start_terms,
        jnp.stack([*least, idle, last.damping]),
        it.iter + moves,
        last.counts,
        jnp.where(moves, it.stage, jnp.where(found, FOUND, EXHAUSTED)),
    )


def _is_bound_for_zero(x: Array, p: Array, step: Array, eps: float) -> Array:
    """The entries that the step cancels, or that fall to 0 geometrically, as at a multiple root."""
    limit = x + p / (1 - p / step)
    is_geometric = (lax.abs(limit) <= eps ** (2 / 3) * lax.abs(x)) & (lax.abs(p) < lax.abs(step))
    return is_geometric | (lax.abs(x + p) <= eps**0.5 * lax.abs(x))


_OPEN, _TAKEN, _CLOSED = range(3)


class _Trial(NamedTuple):
    x: Array
    damping: Scalar
    counts: Counts
    outcome: Scalar


def _damped(
    equations: Equations,
    trial: _Trial,
    x: Array,
    r: Array,
    jacobian: Jacobian,
    weights: Array,
    metric: Array,
) -> _Trial:
    """Try a damped step from `x`, and adjust the damping by how well its fall was predicted."""
    objective = equations.objective
    eps, box = objective.eps, objective.box
    r, weights, metric = only_after(trial.damping, (r, weights, metric))
    unit = weights / positive_or(norm_inf(weights * r), 1)
    columns = positive_or(metric, 1)
    if box.has_bounds:
        is_held = box.blocked(x, -jacobian.transposed_times(weights * (unit * r)))
        columns = jnp.where(is_held, jnp.inf, columns)
    p = jacobian.damped(-r, weights, columns, trial.damping)
    ahead = box.clip(jnp.where(lax.is_finite(p), x + p, x))
    there, promises = objective.squared(ahead).residuals, jacobian.times(ahead - x)
    if equations.are_separate:  # Then no equation has to get worse for the sake of others.
        is_better = lax.abs(there) < lax.abs(r)
        ahead, there = jnp.where(is_better, ahead, x), jnp.where(is_better, there, r)
    changes = unit * jnp.stack([there - r, promises, -r])
    gained, promised, whole = -jnp.sum(changes * (2 * unit * r + changes), axis=1)
    is_lower = (gained > eps * whole) & (gained > promised / 10_000)
    factor = jnp.where(4 * gained > 3 * promised, 1 / 3, jnp.where(4 * gained > promised, 1, 2))
    factor = jnp.where(is_lower, factor, jnp.where(trial.damping > 1, 16, 4))
    is_over = (lax.abs(promised) <= eps * whole) | ~(trial.damping < 1 / eps**2)
    counts = trial.counts.plus(Counts(1))
    is_over |= objective.room(counts, objective.jacobian_price) <= 2
    outcome = jnp.where(is_lower, _TAKEN, jnp.where(is_over, _CLOSED, _OPEN))
    return _Trial(ahead, jnp.maximum(factor * trial.damping, LEAST_DAMPING * eps), counts, outcome)
