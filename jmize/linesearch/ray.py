"""Runs any search along a ray: it turns step lengths into points, and points into trials."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import dot, norm_inf
from jmize.linesearch.base import LineSearch, Search, Trial, settled
from jmize.linesearch.first_trial import Ray
from jmize.measure.noise import rounding_noise
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, PyTree, Scalar, select, strongly_typed

TRIALS_IN_NOISE = 3

CLIFF = 10
"""A rise in f is a jump if it exceeds |f| plus this multiple of what either slope predicts."""


class Walk(NamedTuple):
    """A search under way along `p`."""

    p: Array
    slope: Scalar
    longest: Scalar
    """The step at which the ray leaves the box, or `None` without one."""
    search: Search
    left: Scalar
    """The number of trials that may still be made."""
    promise: Scalar
    """How far f could fall along the ray, going by the curvature that the trials showed."""
    counts: Counts
    done: Scalar
    notes: PyTree = None
    """The method's own data, which the search carries unchanged."""


class Landing(NamedTuple):
    """Where a search ended."""

    point: Point
    alpha: Scalar
    accepted: Scalar
    counts: Counts


def start(
    line_search: LineSearch, objective: Objective, line: Ray, alpha: Scalar, counts: Counts
) -> Walk:
    """Begin a search along the ray `line`, with `alpha` as the first trial."""
    dtype = line.p.dtype
    longest = objective.box.longest_step(line.point.x, line.p) if objective.box.has_bounds else None
    price = objective.price(f=True, g=line_search.uses_slope)
    left = jnp.asarray(objective.room(counts, price, line_search.limit), jnp.int32)
    search = line_search.start(
        _origin(line_search, line.point, line.slope), jnp.asarray(alpha, dtype)
    )
    promise = jnp.asarray(jnp.inf, dtype)
    walk = Walk(line.p, line.slope, longest, search, left, promise, counts, False)
    return strongly_typed(_pause(line_search, objective, line.point, walk))


def position(objective: Objective, x: Array, walk: Walk) -> Array:
    """The point that the search wants tried next."""
    alpha = walk.search.alpha
    return objective.box.move(x, walk.p, alpha)


def tell(
    line_search: LineSearch, objective: Objective, point: Point, walk: Walk, there: Point
) -> Walk:
    """Give the search the outcome `there` of its latest trial."""
    search = _resume(line_search, point, walk)
    slope = dot(there.g, walk.p) if line_search.uses_slope else jnp.zeros_like(there.f)
    f, left = there.f, walk.left - 1
    if objective.derivatives.by_differences:  # The trial may have cost more than its price.
        price = objective.price(f=True, g=line_search.uses_slope)
        left = objective.room(walk.counts, price, left)
    if line_search.denoised:
        change, noise = there.f - point.f, rounding_noise(point.f, objective.eps)
        lost = jnp.abs(change) <= noise
        f = select(lost, search.alpha * (walk.slope + slope) / 2, change)
        # Once a minimum is known to be near and f cannot tell, the slopes settle it soon or never.
        hopeless = lost & ((slope > 0) | (walk.promise <= noise))
        left = select(hopeless, jnp.minimum(left, TRIALS_IN_NOISE - 1), left)
    if line_search.uses_slope and not objective.follows_r:
        # Interpolating across the edge of a finite penalty would give a step of nothing.
        explicable = CLIFF * search.alpha * jnp.maximum(jnp.abs(slope), -walk.slope)
        f = jnp.where(there.f - point.f > explicable + jnp.abs(point.f), jnp.inf, f)
    outcome = Trial(search.alpha, f, slope, there)

    search = line_search.advance(search, outcome)
    if walk.longest is not None and line_search.uses_slope:
        # Still going downhill at the edge of the box: no search can do better than to stop there.
        lowest = outcome.finite & (f <= search.best.f) & (f < search.origin.f)
        walled = (outcome.alpha >= walk.longest) & (slope < 0) & lowest
        search = search._replace(
            best=select(walled, outcome, search.best), done=search.done | walled
        )
    promise = _promise(walk, outcome) if line_search.denoised else walk.promise
    walk = walk._replace(search=search, left=left, promise=promise)
    return _pause(line_search, objective, point, walk)


def land(line_search: LineSearch, objective: Objective, point: Point, walk: Walk) -> Landing:
    """The point that the finished search has chosen."""
    if not line_search.evaluates:
        return Landing(
            Point(position(objective, point.x, walk)), walk.search.alpha, True, walk.counts
        )
    search = _resume(line_search, point, walk)
    best = search.best if line_search.stays_low else settled(line_search, search).best
    accepted = line_search.suffices(search.origin, best) & (best.alpha > 0)
    if walk.longest is not None:
        accepted |= (best.alpha >= walk.longest) & (best.alpha > 0)
    return Landing(best.payload, best.alpha, accepted, walk.counts)


def _origin(line_search: LineSearch, point: Point, slope: Scalar) -> Trial:
    zero = jnp.zeros_like(slope)
    if not line_search.evaluates:
        return Trial(zero, zero, slope)
    payload = point if line_search.uses_slope else point._replace(g=None)
    return Trial(zero, zero if line_search.denoised else point.f, slope, payload)


def _resume(line_search: LineSearch, point: Point, walk: Walk) -> Search:
    return walk.search._replace(
        origin=_origin(line_search, point, walk.slope),
        last=walk.left <= 1,
        reach=norm_inf(walk.p),
    )


def _pause(line_search: LineSearch, objective: Objective, point: Point, walk: Walk) -> Walk:
    """Decide whether another trial follows, and drop what the loop need not carry."""
    search = walk.search
    if walk.longest is not None:
        search = search._replace(alpha=jnp.minimum(search.alpha, walk.longest))
    candidate = position(objective, point.x, walk._replace(search=search))
    going = (walk.left > 0) & (search.alpha > 0)
    going &= line_search.worth_trying(search, point.x, candidate)
    stripped = search._replace(origin=None, last=None, reach=None, done=False)  # type: ignore[arg-type]
    return walk._replace(search=stripped, done=search.done | ~going)


def _promise(walk: Walk, outcome: Trial) -> Scalar:
    """The least fall to the vertex of a parabola that any trial has implied."""
    fall = -walk.slope * outcome.alpha / 2 * (-walk.slope / (outcome.slope - walk.slope))
    return select((fall >= 0) & (fall < walk.promise), fall, walk.promise)
