"""How a constrained minimiser and its multipliers move when the data and the bounds do.

The gradient of the Lagrangian stays zero in the free parameters, and so does each constraint that
holds. Differentiating those conditions gives one symmetric system in w = (x, multipliers).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.problem.box import Box
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.noise import scatter
from jmize.problem.objective import Point
from jmize.solve.curvature.saddle import DenseSaddle, IterativeSaddle, is_near
from jmize.solve.response import Family
from jmize.tracing.linalg import norm
from jmize.tracing.modes import runnable
from jmize.tracing.tangents import pushforward
from jmize.tracing.types import Array, Scalar

LARGEST_DENSE = 1000
"""Parameters and constraints together."""

CLEARANCE = 4
"""A gap or a multiplier is no zero if it is so many times what it may be wrong by."""

ULPS = 4


class ConstrainedResponse(NamedTuple):
    """The tangents, and what they are worth."""

    held: Array
    """The part of `dx` that moves with a bound."""
    dx: Array
    dy: Array
    d_residual: Array
    dc: Array
    solvable: Scalar
    """Whether the constraints that hold can go on holding, so that f has a derivative."""
    accurate: Scalar
    """Whether, given that, `dx` can be believed."""
    unique: Scalar
    """Whether `dy` can too, as it cannot if constraints are redundant."""
    is_known: bool = True
    """False if JAX has no second derivatives to offer, so that the tangents are NaN."""


def respond_with_constraints(
    family: Family, point: ConstrainedPoint, d_data: list[Any], d_box: Box | None
) -> ConstrainedResponse:
    """Solve the differentiated conditions, and test what the solution rests on.

    `d_box` is `None` if no bound changes.
    """
    n, w = point.x.size, jnp.concatenate([point.x, point.multipliers])
    still, at = lax.stop_gradient((family, w))
    box, known = still.objective.box or Box.everywhere(at[:n]), _conditions(still, at, still.data)
    is_equality = jnp.arange(w.size - n) < family.objective.constraints.equalities
    free = jnp.concatenate([~box.blocked(at[:n], -known[:n]), is_equality | (at[n:] > 0)])

    def following(d_box: Box | None) -> Array:
        if d_box is None:
            return jnp.zeros_like(w)
        held = jnp.where(free[:n], 0, jnp.where(known[:n] > 0, d_box.lower, d_box.upper))
        return jnp.pad(held, (0, w.size - n))

    held = following(d_box)
    if not _has_second_derivatives(still, at):
        dx, dy = jnp.split(held * jnp.nan, [n])
        return ConstrainedResponse(held[:n], dx, dy, dx, dy, True, False, False, is_known=False)

    def product_at(family: Family, w: Array) -> Callable[[Array], Array]:
        push = pushforward(lambda w: _conditions(family, w, family.data), w)
        return lambda v: jnp.where(free, push(jnp.where(free, v, 0)), 0)

    product = product_at(still, at)
    system = (DenseSaddle if w.size <= LARGEST_DENSE else IterativeSaddle).of(product, at)

    def solve(b: Array) -> Array:
        return jnp.where(free, system.solve(jnp.where(free, b, 0)), 0)

    def moved_by(b: Array) -> Array:
        b, matrix = jnp.where(free, b, 0), product_at(family, w)
        return -lax.custom_linear_solve(matrix, b, lambda _, b: solve(b), symmetric=True)

    push = pushforward(lambda both: _conditions(family, *both), (w, family.data))
    dw = held + moved_by(push((held, d_data)))
    change = push((dw, d_data))

    # Any change in the data can be met if a random one can, and is met in one way if a random
    # solution is found again.
    nudge = pushforward(lambda both: _conditions(still, *both), (at, still.data))
    random_box = d_box and Box(*(_random(side, -1) for side in box))
    pushed = nudge((following(random_box), [_random(leaf, k) for k, leaf in enumerate(still.data)]))
    pushed = jnp.where(free, pushed, 0)
    met = product(solve(pushed)) / system.scale
    wanted = pushed / system.scale
    hidden = jnp.where(free, scatter(at, 0), 0)
    found = solve(product(hidden / system.scale)) * system.scale
    unique = is_near(found[n:], hidden[n:], hidden)

    def shifted(error: Array) -> Array:
        return nudge((error, jax.tree.map(jnp.zeros_like, still.data)))

    terms = jnp.max(jnp.stack([lax.abs(shifted(at * scatter(at, k) / 2)) for k in (1, 2)]), axis=0)
    rounding, correction = ULPS * still.objective.eps * terms, -solve(known)
    blur = solve(rounding * scatter(at, 3))
    errors = lax.abs(correction) + lax.abs(blur)
    shifts = lax.abs(shifted(correction)) + lax.abs(shifted(blur)) + rounding
    settled = jnp.concatenate([box.lower == box.upper, is_equality])
    accurate = is_near(found[:n], hidden[:n], hidden) & is_near(met, wanted, wanted)
    accurate &= jnp.all(_is_clear(at, known, errors, shifts, free, box) | settled)
    there = jnp.concatenate([box.clip((at + correction)[:n]), (at + correction)[n:]])
    here, bent = (p(correction) / system.scale for p in (product, product_at(still, there)))
    accurate &= norm(bent - here) <= norm(here) / 10
    solvable = unique | is_near(met[n:], wanted[n:], wanted) | jnp.isnan(norm(found))
    return ConstrainedResponse(
        held[:n], dw[:n], dw[n:], change[:n], -change[n:], solvable, accurate, unique
    )


def _conditions(family: Family, w: Array, data: list[Any]) -> Array:
    """The gradient of the Lagrangian in x and in the multipliers."""
    objective = family.at(data)
    (x, y), constraints = jnp.split(w, [objective.size]), Constraints.of(objective)
    g = objective.gradient(Point(x)) - constraints.gradient(x, y)
    return jnp.concatenate([g, -constraints.values(x)])


def _has_second_derivatives(family: Family, w: Array) -> bool:
    def push(w: Array, data: list[Any]) -> Array:
        return pushforward(lambda both: _conditions(family, *both), (w, data))((w, data))

    return runnable(push, w, family.data) is not None


def _is_clear(w: Array, known: Array, error: Array, shift: Array, free: Array, box: Box) -> Array:
    """Which bounds and inequalities would stay as they are if w were wrong by a few times `error`.

    Each has a gap and a multiplier, and whichever of those is not held at zero must be clear of it.
    """
    x, y = jnp.split(w, [box.lower.size])
    room = jnp.concatenate([lax.min(x - box.lower, box.upper - x), y])
    return jnp.where(free, room, lax.abs(known)) > CLEARANCE * jnp.where(free, error, shift)


def _random(leaf: Any, seed: int) -> Array:
    size = jnp.abs(leaf)
    signs = scatter(jnp.ravel(size), 4 + seed).reshape(size.shape)
    return (jnp.where((size > 0) & (size < jnp.inf), size, 1) * signs).astype(leaf.dtype)
