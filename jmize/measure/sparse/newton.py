"""Newton's step within a box: conjugate gradients on the true products, with a banded factor as
their preconditioner. So a pattern that is wrong costs products, and a soft direction that rounding
has lost in the factor is recovered."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg import linear_cg
from jmize.linalg.dense_hessian import flat_below
from jmize.linalg.products import dot, epsilon, norm_inf, positive_or, ratio, scatter
from jmize.linalg.sparse.banded import Banded, Factor
from jmize.measure.sparse.box_qp import active_bounds
from jmize.problem.box import Box
from jmize.problem.objective import Point
from jmize.tracing.control import in_place_when, loop, repeat
from jmize.tracing.pytree import Array, Scalar, replace, select

Map = Callable[[Array], Array]

FAINT_ULPS = 16
"""Curvature below so many roundings of the diagonal is lost in the factor."""

FORCING = 0.4
"""Conjugate gradients stop once the residual has fallen by eps to this power."""


class Step(NamedTuple):
    """A step `p`, and the factor for the entries that it does not put on a bound."""

    p: Array
    factor: Factor
    products: Scalar


class _Guess(NamedTuple):
    """A guess at the active bounds: 1 for a lower, -1 for an upper. It gets one correction."""

    step: Step
    sides: Array
    rounds: Scalar
    goes_on: Scalar


class Quadratic(NamedTuple):
    """The model g.p + p.(H + added) p / 2 at a point."""

    point: Point
    box: Box
    product: Map
    matrix: Banded
    """The Hessian H as a banded matrix; `product` multiplies by the same H."""
    added: Array

    @property
    def stiffness(self) -> Array:
        """The size of each diagonal entry or, if more, the curvature at which a step in that entry
        would gain just |f|."""
        g, own = self.point.g, lax.abs(self.matrix.diagonal) + self.added
        return positive_or(lax.max(own, positive_or(g * (g / lax.abs(self.point.f)) / 2, 0)), 1)

    def times(self, v: Array) -> Array:
        """The product of the model's Hessian with `v`."""
        return self.product(v) + self.added * v

    def step(self, first_shift: Scalar, most: Scalar) -> Step:
        """The step to the model's minimum in the box, or as far as the curvature is positive."""
        (x, _, g, _), box, units = self.point, self.box, lax.rsqrt(self.stiffness)
        if not box.has_bounds:
            return self._solved(units, jnp.zeros_like(x), g, first_shift, most)
        room, fixed = Box(box.lower - x, box.upper - x), box.lower == box.upper
        g = jnp.where(lax.is_finite(g), g, 0)

        def holding(old: _Guess) -> _Guess:
            last, sides, rounds, _ = old
            sides = in_place_when(
                rounds > 0,
                lambda _: active_bounds(self.matrix, self.added, g, units * ~fixed, room, last),
                sides,
            )
            free = (sides == 0) & ~fixed
            held = jnp.where(sides > 0, room.lower, jnp.where(sides < 0, room.upper, 0))
            residual = in_place_when(rounds > 0, lambda g: g + self.times(held), g)
            step = self._solved(units * free, held, residual, last.factor.shift, most)
            is_wrong = (step.p != room.clip(step.p)) | (sides * (g + self.times(step.p)) < 0)
            step = step._replace(products=last.products + step.products + 1 + rounds)
            return _Guess(step, sides, rounds + 1, jnp.any(is_wrong & ~fixed) & (rounds == 0))

        # The bounds that the gradient presses on are tried first.
        sides = jnp.where(box.blocked(x, -self.point.g), lax.sign(self.point.g), 0)
        blank = self.matrix.blank_factor()
        first = Step(
            jnp.zeros_like(x), replace(blank, shift=blank.shift + first_shift), jnp.int32(0)
        )
        step = loop(lambda old: old.goes_on, holding, _Guess(first, sides, 0, True)).step
        return step._replace(p=room.clip(step.p))

    def downward(self, factor: Factor, most: Scalar) -> tuple[Array, Scalar]:
        """A direction in which the curvature is not positive, or zeros; and the products spent.

        Conjugate gradients cannot converge on a random right side without meeting one.
        """
        r = ratio(scatter(factor.units, 0), factor.units)
        found = conjugate_gradients(self.times, factor, jnp.zeros_like(r), r, most)
        return select(found.products > found.steps, found.v, 0 * r), found.products

    def has_faint_direction(self, factor: Factor) -> Scalar:
        """Whether the softest directions are too soft for the factor, and yet not all flat."""

        def softer(v: Array) -> Array:
            v = factor.solve(ratio(ratio(v, factor.units), factor.units))
            return v / norm_inf(ratio(v, factor.units))

        v, eps = repeat(4, softer, factor.units * scatter(factor.units, 0)), epsilon(factor.units)
        softness = _softness(factor, v, self.times(v))
        return (softness > flat_below(eps)) & (softness < FAINT_ULPS * eps)

    def _solved(self, units: Array, p: Array, r: Array, shift: Scalar, most: Scalar) -> Step:
        factor = self.matrix.factored(units, self.added, shift)
        found = conjugate_gradients(self.times, factor, p, r, most)
        return Step(select(found.steps > 0, found.z, p + found.v), factor, found.products)


def _softness(factor: Factor, v: Array, product: Array) -> Scalar:
    """The curvature along `v`, as a share of what the diagonal gives it."""
    scaled = ratio(v, factor.units)
    return dot(v, product) / dot(scaled, scaled)


def conjugate_gradients(
    product: Map, factor: Factor, z: Array, r: Array, most: Scalar, forcing: float = FORCING
) -> linear_cg.Iterate:
    """Run conjugate gradients from `z`, whose residual is `r`, in the factor's entries. The
    result's `notes` hold the first r.P r."""
    tolerance = epsilon(r) ** (2 * forcing)

    def judge(before: linear_cg.Iterate, after: linear_cg.Iterate, bv: Array) -> linear_cg.Verdict:
        first = select(before.steps == 0, before.rw, before.notes)
        # Along a flat direction the step would be one rounding error over another.
        is_curved = _softness(factor, before.v, bv) > flat_below(epsilon(r))
        return linear_cg.Verdict(is_curved, ~(after.rw > tolerance * first), first)

    def within(v: Array) -> Array:
        return jnp.where(factor.units > 0, v, 0)

    zero = jnp.zeros((), r.dtype)
    return linear_cg.solve(
        lambda v: within(product(v)), factor.solve, z, within(r), judge, most, zero
    )
