"""An end of a profile interval by a series of fits, where Newton's method does not find it.

Each fit ties the quantity to a target by a stiff spring, and so gives a point of the profile. The
targets walk outwards from the estimate. That follows bounds, constraints and curved ridges.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.analysis.ends import Region
from jmize.checks.validation import is_traced
from jmize.linalg.products import positive_or
from jmize.loop.state import Result
from jmize.problem.constraints import Constraints
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import minimize
from jmize.tracing.control import outer_loop
from jmize.tracing.pytree import Array, Scalar, select, strongly_typed

MOST_FITS, MOST_ITERATIONS = 80, 1000

STIFFNESS = 20
"""The spring is worth a standard error when it is stretched by the step over this."""

GROWTH = 4

ACCURACY = 0.01
"""The accuracy of the last fit, in standard errors. The rest of the way is interpolated."""


class _Walk(NamedTuple):
    x: Array
    value: Scalar
    distance: Scalar
    """The distance of `x`, the furthest point known to be in the region, in standard errors."""
    step: Scalar
    first_step: Scalar
    fits: Scalar
    end: Scalar
    done: Scalar


def walked(region: Region, weights: Array, wanted: Scalar = True) -> Scalar:
    """The greatest weighted sum in the region: infinite if unbounded, and NaN if not found."""

    def again(now: _Walk) -> _Walk:
        return run_traced(_advanced, region, weights, now, *_fitted(region, weights, now))

    first = run_traced(_first, region, weights, wanted)
    return outer_loop(lambda now: now.done == 0, again, first).end


def _first(region: Region, weights: Array, wanted: Scalar) -> _Walk:
    value = region.value(region.x, weights)
    step = positive_or(region.reach * region.error(weights), positive_or(lax.abs(value), 1))
    return strongly_typed(
        _Walk(region.x, value, 0 * step, step, step, 0, jnp.nan * step, ~jnp.bool_(wanted))
    )


def _fitted(region: Region, weights: Array, now: _Walk) -> tuple[Array, Scalar]:
    objective = region.objective

    def tied(x: Array, weights: Array, value: Scalar, step: Scalar) -> Scalar:
        stretch = STIFFNESS * ((region.value(x, weights) - value) / step - 1)
        return objective.f(x) + region.variance * stretch * stretch / 2

    # Under `vmap`, a lane that is done stops at its start.
    most = jnp.where(now.done, 0, MOST_ITERATIONS) if is_traced(now) else MOST_ITERATIONS
    args = weights, now.value, now.step
    res: Result = minimize(tied, now.x, args=args, max_iter=most, **restrictions(region))
    return res.par, res.success


def restrictions(region: Region) -> dict[str, Any]:
    """The keywords of `minimize` that keep a flat vector within the bounds and the constraints."""
    objective, given = region.objective, region.objective.box.keywords
    if sides := objective.constraints and Constraints.of(objective):
        given["eq"] = lambda x, *_: sides.values(x)[: sides.equalities]
        given["ineq"] = lambda x, *_: sides.values(x)[sides.equalities :]
    if objective.has_gradient_from_values:
        given["gr"] = "central"
    return given


def _advanced(region: Region, weights: Array, now: _Walk, x: Array, success: Scalar) -> _Walk:
    value, reach = region.value(x, weights), region.reach
    distance = lax.sqrt(2 * jnp.maximum(region.rise(region.objective.f(x)), 0))
    moved, gone = value - now.value, value - region.value(region.x, weights)
    # Without constraints, even a fit that has failed shows a point that is inside.
    is_inside = (distance < reach) & (success | (region.objective.constraints is None))
    secant = moved * (reach - distance) / (distance - now.distance)

    has_arrived = success & (lax.abs(distance - reach) <= ACCURACY)
    is_stopped = (
        success
        & is_inside
        & (moved <= now.step / 1000)
        & ((now.step <= gone) | (now.step < now.first_step / 100))
    )
    is_unbounded = is_inside & (gone > now.first_step / region.objective.eps)
    end = value + jnp.where(has_arrived, jnp.clip(secant, -lax.abs(moved), lax.abs(moved)), 0)
    end = jnp.where(has_arrived | is_stopped, end, jnp.where(is_unbounded, jnp.inf, jnp.nan))

    longest = jnp.where(moved > now.step / 2, GROWTH * now.step, now.step / GROWTH)
    ahead = _Walk(x, value, distance, lax.min(positive_or(secant, longest), longest), *now[4:])
    back = jnp.clip(positive_or(moved + secant, now.step / 2), now.step / 10, 0.9 * now.step)
    after = select(is_inside, ahead, now._replace(step=back))
    return after._replace(
        fits=now.fits + 1, end=end, done=~jnp.isnan(end) | (now.fits >= MOST_FITS)
    )
