"""Newton's method, with Levenberg and Marquardt's damping where its full steps fail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.equations import Equations
from jmize.equations.jacobians import LEAST_DAMPING, Jacobian
from jmize.equations.verdict import DEPTH, GROWTH, PROBES, RESOLUTION, Start, is_root, rounding
from jmize.linalg.products import all_finite, norm_inf, positive_or, scatter
from jmize.problem.budget import Counts
from jmize.tracing.control import in_place_when, loop, only_after
from jmize.tracing.pytree import Array, Scalar, select

NEWTON, PLAIN, NEWTON_AGAIN, WEIGHTED, NEWTON_AT_LAST, NO_MORE = range(6)
"""The attempts. The odd ones are damped, and lower the sum of the squared residuals: as they are,
and each over its own terms. The others take full steps."""

MOST_STEPS = 200
"""The limit on the steps of one attempt."""

PATIENCE = 3
"""The limit on full steps in a row that lower neither the residuals nor the correction."""


class Search(NamedTuple):
    """A search between two attempts."""

    x: Array
    """The root, or else the point of the least residuals that damped steps have found."""
    attempt: Scalar
    iter: Scalar
    counts: Counts
    is_root: Scalar


class _Iterate(NamedTuple):
    x: Array
    p: Array
    """The latest Newton correction."""
    step: Array
    """The step that led here."""
    promised: Array
    """The change in the residuals that the Jacobian promised for that step."""
    first: Array
    """The first of the latest steps over which the slopes have held."""
    least: Array
    """The least residual and the shortest correction so far, each by its largest entry."""
    idle: Scalar
    damping: Scalar
    metric: Array
    """The weights of the columns in a damped step. They never fall (Moré 1978)."""
    start: Start
    steps: Scalar
    counts: Counts
    is_root: Scalar
    is_over: Scalar


def search(equations: Equations, now: Search, most: Scalar) -> Search:
    """Make the attempts in turn, until one finds a root or `most` iterations are spent."""
    objective, x = equations.objective, now.x
    eps, box, price = objective.eps, objective.box, objective.jacobian_price

    def attempt(carry: tuple[Search, Array, Start]) -> tuple[Search, Array, Start]:
        now, x, start = carry
        is_damped, zeros = now.attempt % 2 == 1, jnp.zeros_like(x)
        limit = jnp.minimum(most - now.iter, MOST_STEPS)
        least, none = jnp.full(2, jnp.inf, x.dtype), jnp.zeros_like(start.terms)
        first = _Iterate(
            x, zeros, zeros, none, zeros, least, 0, zeros[0] + 1 / 32, zeros, start, 0, now.counts, False, False
        )
        last = loop(lambda it: ~it.is_over, lambda it: _step(equations, it, now, limit), first)

        def judged(both: tuple[Scalar, Counts]) -> tuple[Scalar, Counts]:
            return is_root(equations, *only_after(both, (last.x, last.p)), last.start, both[1])

        affords = jnp.greater(objective.room(last.counts, price), PROBES + 1)
        found, counts = in_place_when(~last.is_root & affords, judged, (last.is_root, last.counts))
        best = select(found | (now.attempt == PLAIN), last.x, now.x)
        is_cut = (last.steps >= most - now.iter) | ~affords
        best = select(is_cut & (now.attempt == NEWTON) & (last.idle == 0), last.x, best)
        # Damped steps stop at any stationary point. A nudge takes the search off a saddle.
        nudge = eps ** (1 / 3) * positive_or(lax.abs(last.x), 1) * scatter(x, now.attempt)
        x = select(is_damped, box.clip(last.x + nudge), select(now.attempt == NEWTON, now.x, x))
        following = jnp.where(is_cut, -1, now.attempt + 1)
        return Search(best, following, now.iter + last.steps, counts, found), x, last.start

    def going(carry: tuple[Search, Array, Start]) -> Scalar:
        return ~carry[0].is_root & (carry[0].attempt >= 0) & (carry[0].attempt < NO_MORE)

    unknown = jnp.full(objective.rows, -1, x.dtype)
    return loop(going, attempt, (now, x, Start(x, unknown, unknown > 0)))[0]


def _step(equations: Equations, it: _Iterate, now: Search, limit: Scalar) -> _Iterate:
    """Linearise at the iterate, test whether it is plainly a root, and step from it if not."""
    objective, x = equations.objective, it.x
    eps, is_damped = objective.eps, now.attempt % 2 == 1
    r, jacobian, counts = equations.linearised(x, it.counts)
    rows, columns = jacobian.weights(x, r)
    p = jacobian.solve(-r, rows, jnp.where(objective.box.movable(x), columns, jnp.inf))
    terms, is_first = jacobian.terms(lax.abs(x)), it.start.terms[0] < 0
    is_flat = jacobian.terms(jnp.ones_like(x)) == 0
    start = select(is_first, Start(x, positive_or(terms + lax.abs(r), 0), is_flat & (r == 0)), it.start)

    # Corrections that have collapsed to rounding while the slopes held need no other proof.
    noise = 4 * rounding(jacobian, lax.abs(x) + lax.abs(it.step), eps)
    spans = jacobian.terms(lax.abs(it.step))
    has_held = jnp.all(4 * lax.abs(jacobian.times(it.step) - it.promised) <= spans)
    first = select(has_held, select(jnp.all(it.first == 0), it.step, it.first), 0 * x)
    size, length, before, since = (norm_inf(columns * v) for v in (x, p, it.step, first))
    is_small = jnp.all((lax.abs(r) <= noise) & (start.is_idle | ~is_flat)) & all_finite(p)
    found = is_small & (length <= 16 * eps * size) & (DEPTH * lax.max(length, eps * size / 4) < since)
    found &= norm_inf(rows * terms) <= GROWTH * norm_inf(rows * start.terms)

    least = jnp.stack([norm_inf(r), norm_inf(p)])
    idle = jnp.where(jnp.any(least < it.least), 0, it.idle + 1)
    is_stuck = is_small & (length <= RESOLUTION * size) & (length >= before) & (before > 0)
    affords = objective.room(counts, objective.jacobian_price) > 1
    goes_on = ~found & (it.steps < limit) & affords & all_finite(r)
    ahead = objective.box.clip(x + jnp.where(_is_bound_for_zero(x, p, it.step, eps), -x, p))
    ahead = select(goes_on & ~is_damped & ~is_stuck & (idle < PATIENCE), ahead, x)

    def damped(old: tuple[Array, Scalar, Array, Counts]) -> tuple[Array, Scalar, Array, Counts]:
        weights = select(now.attempt == WEIGHTED, rows, jnp.ones_like(r) / positive_or(norm_inf(start.terms), 1))
        return _damped_step(equations, only_after(old, x), r, jacobian, weights, now.attempt == WEIGHTED, *old[1:])

    ahead, damping, metric, counts = in_place_when(
        goes_on & is_damped, damped, (ahead, it.damping, it.metric, counts)
    )
    moves = all_finite(ahead) & jnp.any(ahead != x)
    step = ahead - x
    return _Iterate(
        select(moves, ahead, x),
        p,
        step,
        jacobian.times(step),
        first,
        jnp.fmin(least, it.least),
        idle,
        damping,
        metric,
        start,
        it.steps + moves,
        counts,
        found,
        ~moves,
    )


def _is_bound_for_zero(x: Array, p: Array, step: Array, eps: float) -> Array:
    """The entries that the step cancels, or that fall to 0 geometrically, as at a multiple root."""
    limit = x + p / (1 - p / step)
    is_geometric = (lax.abs(limit) <= eps ** (2 / 3) * lax.abs(x)) & (lax.abs(p) < lax.abs(step))
    return is_geometric | (lax.abs(x + p) <= eps**0.5 * lax.abs(x))


def _damped_step(
    equations: Equations,
    x: Array,
    r: Array,
    jacobian: Jacobian,
    weights: Array,
    forgets: Scalar,
    damping: Scalar,
    metric: Array,
    counts: Counts,
) -> tuple[Array, Scalar, Array, Counts]:
    """Raise the damping until a step lowers the weighted squares; or else stay at `x`."""
    objective = equations.objective
    eps, box, size = objective.eps, objective.box, positive_or(norm_inf(weights * r), 1)
    metric = lax.max(jacobian.column_sizes(weights), select(forgets, 0 * metric, metric))
    is_held = box.blocked(x, -jacobian.transposed_times(weights * (weights * r / size)))
    columns = jnp.where(is_held, jnp.inf, positive_or(metric, 1))

    def fall(change: Array) -> Scalar:
        return -jnp.sum((weights * change / size) * (weights * (2 * r + change) / size))

    def trial(old: tuple[Array, Scalar, Counts, Scalar]) -> tuple[Array, Scalar, Counts, Scalar]:
        _, damping, counts, _ = old
        ahead = box.clip(x + jacobian.damped(-r, weights, columns, damping))
        ahead = select(all_finite(ahead), ahead, x)
        gained = fall(objective.squared(ahead).residuals - r)
        promised, counts = fall(jacobian.times(ahead - x)), counts.plus(Counts(1))
        is_lower = (gained > 0) & (gained > promised / 10_000)
        factor = jnp.where(4 * gained > 3 * promised, 1 / 3, jnp.where(4 * gained > promised, 1, 2))
        more = jnp.where(is_lower, factor, jnp.where(damping > 1, 16, 4)) * damping
        is_slight = gained <= eps * fall(-r)
        is_over = jnp.all(ahead == x) | (damping > 1 / eps**2) | (is_slight & (promised >= 0) & (promised <= eps * fall(-r)))
        is_over |= objective.room(counts, objective.jacobian_price) <= 2
        damping = jnp.maximum(more, LEAST_DAMPING * eps)
        return select(is_lower & ~is_slight, ahead, x), damping, counts, is_lower | is_over

    ahead, damping, counts, _ = loop(lambda old: ~old[3], trial, (x, damping, counts, False))
    return ahead, damping, metric, counts
