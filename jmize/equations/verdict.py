"""Whether every equation is met to the rounding of its own terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.kkt import ULPS
from jmize.linalg.products import dot, positive_or, ratio, scatter
from jmize.measure.noise import STATIONS, off_parabola
from jmize.problem.least_squares import LeastSquares
from jmize.stopping.survey.probes import MARGIN
from jmize.tracing.control import in_place_when, only_after
from jmize.tracing.modes import pushforward
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar

SAMPLES = 4
"""Products with random signs, from which the terms of a Jacobian that is not stored are taken."""

NEAR_LINES = 2
"""One line gives two samples of the noise, and now and then both are far too small."""

OVERSHOOT = 32
"""Of a line that must cross the steps in a rounded residual, over the move that would remove it."""


class Residuals(NamedTuple):
    """At a point."""

    x: Array
    r: Array
    terms: Array
    """|J| |x|: the size of what each adds up, as far as the parameters show it."""
    transposed: Array
    """The Jacobian; or a column of zeros, if it is not stored."""

    @classmethod
    def of(cls, x: Array, r: Array, transposed: Array) -> "Residuals":
        """From the Jacobian."""
        return cls(x, r, positive_or(dot(lax.abs(x), lax.abs(transposed)), 0), transposed)

    @classmethod
    def by_products(cls, objective: LeastSquares, x: Array) -> "Residuals":
        """With no Jacobian stored."""
        moves = jnp.stack([lax.abs(x) * scatter(x, seed) / 2 for seed in range(SAMPLES)])
        terms = jnp.max(lax.abs(_changes(objective.for_autodiff, x, moves)), axis=0)
        return cls(x, objective.squared(x).residuals, positive_or(terms, 0), 0 * x[:, None])

    @property
    def moves(self) -> Array:
        """For each parameter, about the least move that would remove one of them."""
        return ratio(1, jnp.max(ratio(lax.abs(self.transposed), lax.abs(self.r)), axis=1))

    def are_rounding(self, eps: float) -> Scalar:
        """Whether they are, as far as the terms tell."""
        return jnp.all(lax.abs(self.r) <= ULPS * eps * self.terms)

    def are_met(self, objective: LeastSquares, wanted: Scalar) -> Scalar:
        """The same, or else within the noise that is measured along short lines.

        Constants can cancel too. Their noise shows over the last third of the digits of x or, if
        x is small beside them, over a line on which the residuals are still straight.
        """
        r, eps, box = self.r, objective.eps, objective.box
        stations = jnp.asarray(STATIONS[1:], r.dtype)

        def rises_along(x: Array, sizes: Array, seed: Scalar = 0) -> Array:
            line = box.clip(x + sizes * scatter(x, seed)) - x
            return lax.map(lambda t: objective.squared(x + t * line).residuals - r, stations)

        def near(allowed: Array) -> Array:
            x = only_after(allowed, self.x)
            sizes, seeds = MARGIN * eps ** (2 / 3) * lax.abs(x), jnp.arange(NEAR_LINES)
            noises = lax.map(lambda seed: off_parabola(rises_along(x, sizes, seed).T), seeds)
            return lax.max(allowed, MARGIN * jnp.max(positive_or(noises, 0), axis=0))

        def far(allowed: Array) -> Array:
            at = only_after(allowed, self)
            x, moves = at.x, at.moves
            rises = rises_along(x, OVERSHOOT * moves)
            is_straight = lax.abs(rises[0] - rises[2] / stations[2]) < lax.abs(rises[0]) / 4
            # It is rounding only if a move that should show has no effect at all.
            is_hidden = objective.squared(box.clip(x + moves / MARGIN)).residuals == r
            noise = MARGIN * positive_or(off_parabola(rises.T), 0)
            return lax.max(allowed, jnp.where(is_straight & is_hidden, noise, 0))

        allowed = ULPS * eps * self.terms
        for widened in (near, far):
            allowed = in_place_when(wanted & jnp.any(lax.abs(r) > allowed), widened, allowed)
        return wanted & jnp.all(lax.abs(r) <= allowed)


@opaque
def _changes(objective: LeastSquares, x: Array, moves: Array) -> Array:
    def change(move: Array) -> Array:
        return pushforward(lambda x: objective.squared(x).residuals, x)(move)

    return lax.map(change, moves)
