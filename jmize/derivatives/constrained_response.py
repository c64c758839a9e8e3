"""How a constrained minimiser and its multipliers move when the data and the bounds do.

The gradient of the Lagrangian stays zero in the free parameters, and so does each constraint that
holds. Differentiating those conditions gives one symmetric system in w = (x, multipliers).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.derivatives.response import Family
from jmize.linalg.products import norm, scatter
from jmize.measure.cost import SMALL_CONSTRAINED
from jmize.measure.products import conditions
from jmize.measure.saddle import DenseSaddle, IterativeSaddle, SparseSaddle, is_near
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.constraints import ConstrainedPoint
from jmize.tracing.modes import pushforward, runnable
from jmize.tracing.pytree import Array, Scalar

CLEARANCE = 4
"""A gap or a multiplier is no zero if it is so many times what it may be wrong by."""

RESIDUAL_ULPS = 4
"""The rounding of each condition, in the last place of its terms."""

Saddle = DenseSaddle | SparseSaddle | IterativeSaddle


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


class _KKTPoint(NamedTuple):
    """The solution w, as a constant."""

    family: Family
    w: Array
    known: Array
    """The conditions' values there."""
    box: Box
    free: Array
    """The parameters that no bound holds, and the constraints that hold."""
    settled: Array
    """The fixed parameters and the equalities, which cannot change sides."""

    @classmethod
    def of(cls, family: Family, w: Array) -> "_KKTPoint":
        family, w = lax.stop_gradient((family, w))
        objective, n = family.objective, family.objective.size
        known = _conditions(family, w, family.data)
        box = objective.box.like(w[:n])
        is_equality = jnp.arange(w.size - n) < objective.constraints.equalities
        free = jnp.concatenate([~box.blocked(w[:n], -known[:n]), is_equality | (w[n:] > 0)])
        return cls(
            family, w, known, box, free, jnp.concatenate([box.lower == box.upper, is_equality])
        )

    def following(self, d_box: Box) -> Array:
        """The change in w that the bounds impose."""
        if not d_box.has_bounds:
            return jnp.zeros_like(self.w)
        n = d_box.lower.size
        held = jnp.where(self.free[:n], 0, jnp.where(self.known[:n] > 0, *d_box))
        return jnp.pad(held, (0, self.w.size - n))

    def product_at(self, family: Family, w: Array) -> Callable[[Array], Array]:
        """With the system's matrix."""
        push = pushforward(lambda w: _conditions(family, w, family.data), w)
        return lambda v: jnp.where(self.free, push(jnp.where(self.free, v, 0)), 0)

    def factored(self, f: Scalar) -> Saddle:
        """The system's matrix, ready to solve with."""
        objective, product = self.family.objective, self.product_at(self.family, self.w)
        x, y = jnp.split(self.w, [objective.size])
        if objective.sparsity is not None:
            return SparseSaddle.of(product, x, y, f, objective, self.free)
        is_dense = self.w.size <= SMALL_CONSTRAINED or objective.affords_matrix
        return (DenseSaddle if is_dense else IterativeSaddle).of(product, x, y, f)

    def solve(self, system: Saddle, b: Array) -> Array:
        """In the free entries."""
        return jnp.where(self.free, system.solve(jnp.where(self.free, b, 0)), 0)

    def rank_tests(self, system: Saddle, box_moves: bool) -> tuple[Scalar, Scalar, Scalar]:
        """Whether the constraints can follow the data, and whether dx and dy are each unique.

        Any change can be met if a random one can. A part of the solution is unique and accurate if
        a random value of it is recovered.
        """
        family, n = self.family, self.family.objective.size
        product = self.product_at(family, self.w)
        d_box = Box(*(_random(side, -1) for side in self.box)) if box_moves else UNBOUNDED
        d_data = [_random(leaf, k) for k, leaf in enumerate(family.data)]
        pushed = _push(family, self.w)((self.following(d_box), d_data))
        wanted = jnp.where(self.free, pushed, 0) / system.scale
        met = product(self.solve(system, pushed)) / system.scale
        # The solution is known only to its rounding, and so is the matrix.
        rounded = self.w * (1 + family.objective.eps * scatter(self.w, 1))
        hidden, is_x = jnp.where(self.free, scatter(self.w, 0), 0), jnp.arange(self.w.size) < n

        def is_recovered(part: Array) -> Scalar:
            own = jnp.where(part, hidden, 0)
            found = self.solve(system, self.product_at(family, rounded)(own / system.scale))
            return is_near(jnp.where(part, found * system.scale, 0), own, own)

        one_dx, one_dy = lax.map(is_recovered, jnp.stack([is_x, ~is_x]))
        one_dx &= is_near(met, wanted, wanted)
        solvable = one_dy | is_near(met[n:], wanted[n:], wanted[n:]) | jnp.isnan(norm(met))
        return solvable, one_dx, one_dy

    def is_regular(self, system: Saddle) -> Scalar:
        """Whether the exact solution has this one's matrix and its active constraints.

        Each inequality and bound has a gap and a multiplier. Whichever is not held at 0 must be
        clear of it.
        """
        family, w, box, push = self.family, self.w, self.box, _push(self.family, self.w)

        def shift(error: Array) -> Array:
            return lax.abs(push((error, jax.tree.map(jnp.zeros_like, family.data))))

        terms = lax.max(*(shift(w * scatter(w, seed) / 2) for seed in (1, 2)))
        rounding, correction = (
            RESIDUAL_ULPS * family.objective.eps * terms,
            -self.solve(system, self.known),
        )
        blur = self.solve(system, rounding * scatter(w, 3))
        x, y = jnp.split(w, [box.lower.size])
        room = jnp.concatenate([lax.min(x - box.lower, box.upper - x), y])
        clear = jnp.where(
            self.free,
            room > CLEARANCE * (lax.abs(correction) + lax.abs(blur)),
            lax.abs(self.known) > CLEARANCE * (shift(correction) + shift(blur) + rounding),
        )
        exact = (w + correction).at[: x.size].set(box.clip(x + correction[: x.size]))
        here, there = (self.product_at(family, at)(correction) / system.scale for at in (w, exact))
        return jnp.all(clear | self.settled) & (norm(there - here) <= norm(here) / 10)


def respond_with_constraints(
    family: Family, point: ConstrainedPoint, d_data: list[Any], d_box: Box
) -> ConstrainedResponse:
    """Solve the differentiated conditions. `d_box` is `UNBOUNDED` if no bound changes."""
    n, w = point.x.size, jnp.concatenate([point.x, point.multipliers])
    site = _KKTPoint.of(family, w)
    held = site.following(d_box)
    if runnable(lambda still, w: _push(still, w)((w, still.data)), site.family, site.w) is None:
        dx, dy = jnp.split(held * jnp.nan, [n])
        return ConstrainedResponse(held[:n], dx, dy, dx, dy, True, False, False, is_known=False)

    system, push = site.factored(lax.stop_gradient(point.f)), _push(family, w)
    dw = held - lax.custom_linear_solve(
        site.product_at(family, w),
        jnp.where(site.free, push((held, d_data)), 0),
        lambda _, b: site.solve(system, b),
        symmetric=True,
    )
    change = push((dw, d_data))
    solvable, one_dx, one_dy = site.rank_tests(system, d_box.has_bounds)
    accurate = one_dx & site.is_regular(system)
    return ConstrainedResponse(
        held[:n], dw[:n], dw[n:], change[:n], -change[n:], solvable, accurate, one_dy
    )


def _push(family: Family, w: Array) -> Callable[[tuple[Array, list[Any]]], Array]:
    """The change in the conditions, for one in w and in the data."""
    return pushforward(lambda both: _conditions(family, *both), (w, family.data))


def _conditions(family: Family, w: Array, data: list[Any]) -> Array:
    return conditions(family.at(data), w)


def _random(leaf: Any, seed: int) -> Array:
    size = jnp.abs(leaf)
    signs = scatter(jnp.ravel(size), 4 + seed).reshape(size.shape)
    return (jnp.where((size > 0) & (size < jnp.inf), size, 1) * signs).astype(leaf.dtype)
