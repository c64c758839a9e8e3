"""The sizes by which the interior-point method compares things in different units.

They take the place of Wächter and Biegler's scaling by gradients (§3.8), which depends on the units
of the parameters.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jmize.linalg.kkt import ULPS
from jmize.linalg.products import dot, epsilon, positive_or, ratio, row_norms, scatter
from jmize.problem.box import Box
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.tracing.control import in_place_when, loop
from jmize.tracing.pytree import Array, Scalar, pytree, replace

PUSH = 0.01
"""The paper's κ_1 (§3.6): how far inside its bound a parameter is put, as a share of its length."""

MOST_LENGTHENINGS = 2
"""The most rounds of `above_noise`, each of which can add half the digits. The limit is needed
because a kink would look like noise at every length."""


@pytree
class Units:
    """The typical sizes of the parameters and the constraints, set at the start of each phase."""

    lengths: Array
    """The typical length of each parameter, unless its size has since grown larger."""
    weights: Array
    """One over the change in each constraint when the parameters move by their `lengths`."""
    step_terms: Array
    """The size of the terms that solving for the last step added to each constraint's rounding."""

    @classmethod
    def at(cls, point: ConstrainedPoint, box: Box) -> "Units":
        """The first lengths: each parameter's size or, if more, the least move that changes f or a
        constraint by the size of its own terms."""
        move = jnp.minimum(box.upper - box.lower, positive_or(_spread(point), 1))
        least, zeros = jnp.finfo(move.dtype).tiny ** 0.5, jnp.zeros_like(point.c)
        lengths = jnp.maximum(positive_or(lax.max(lax.abs(point.x), move), 1), least)
        return cls(lengths, zeros, zeros)

    def above_noise(self, constraints: Constraints, point: ConstrainedPoint, box: Box) -> "Units":
        """Increase the lengths until the changes that they cause are above the constraints' noise.

        A constraint may hide terms that cancel, so that a move which seems to matter to it is only
        rounding. Its error over a short step shows them.
        """
        x, c, jacobian, eps = point.x, point.c, point.derivatives.jacobian, epsilon(point.x)
        shares = jnp.array([0.5, 1], x.dtype)

        def lengthen(old: tuple[Array, Array, Scalar, Scalar]) -> tuple[Any, ...]:
            lengths, hidden, rounds, _ = old
            s = box.clip(x + eps**0.5 * lengths * scatter(x, 0)) - x
            half, whole = lax.map(lambda t: constraints.values(box.clip(x + t * s)) - c, shares)
            # This difference is exact for a parabola.
            errors = positive_or(lax.abs(4 * half - whole - dot(jacobian, s)), 0)
            errors = lax.min(errors, dot(abs(jacobian), lax.abs(s)))
            terms = lax.abs(c) + dot(abs(jacobian), lengths)
            # If so short a step changes c by its terms, the lengths are too long already.
            is_noisy = (errors > ULPS**2 * eps * terms) & (lax.abs(whole) < terms)
            hidden = lax.max(hidden, is_noisy * errors / (ULPS * eps))
            longer = Units.at(point._replace(c=lax.abs(c) + hidden), box).lengths
            return lax.max(lengths, longer), hidden, rounds + 1, jnp.any(longer > lengths)

        first = self.lengths, jnp.zeros_like(c), 0, True
        lengths = loop(lambda old: old[3] & (old[2] < MOST_LENGTHENINGS), lengthen, first)[0]
        return replace(self, lengths=lengths)

    @classmethod
    def blank(cls, point: ConstrainedPoint) -> "Units":
        """Placeholder units of zero, for use before the first phase."""
        return cls(jnp.zeros_like(point.x), jnp.zeros_like(point.c), jnp.zeros_like(point.c))

    def lengths_at(self, x: Array) -> Array:
        """The parameters' lengths at `x`: never less than their present sizes."""
        return lax.max(self.lengths, lax.abs(x))

    def shortened(self, point: ConstrainedPoint) -> Array:
        """The lengths, with those cut back that came from a slope which was next to nothing."""
        slopes = (abs(point.derivatives.jacobian) * self.weights[:, None]).max(axis=0)
        return lax.min(self.lengths, positive_or(1 / (PUSH * slopes), jnp.inf))

    def grown(self, point: ConstrainedPoint, box: Box) -> "Units":
        """The lengths, raised to a share of the least moves that matter at `point`. A start of
        zeros can make every move seem to matter, until the other parameters have moved."""
        move = jnp.minimum(
            box.upper - box.lower, positive_or(_least_moves(point, lax.abs(point.x)), 0)
        )
        return replace(self, lengths=lax.max(self.shortened(point), PUSH * move))

    def enlarged_until_measurable(
        self, constraints: Constraints, point: ConstrainedPoint, box: Box
    ) -> "Units":
        """Enlarge the lengths until moves of that size measurably change f and each violated
        constraint, and set the weights to match.

        Near zeros, a function with no constant term makes every length as short as x. So they may
        have to grow, though never beyond those that a start of zeros would get.
        """
        x, c, (hessian, jacobian) = point.x, point.c, point.derivatives
        way = lax.abs(scatter(x, 0)) / jnp.where(box.upper - x < x - box.lower, -2, 2)
        least_in_f = epsilon(x) ** (2 / 3) * lax.abs(point.f)

        def is_too_short(lengths: Array, changes: Array, share: float) -> Scalar:
            in_f = dot(lax.abs(point.g) + lax.abs(hessian.diagonal()) * lengths, lengths)
            by_f = (in_f > 0) & (in_f < least_in_f)
            return by_f | jnp.any(changes < share * constraints.violations(c))

        def lengthened(first: tuple[Array, Array]) -> tuple[Array, Array]:
            most = Units.at(_as_zeros(point), box).lengths

            def tenfold(old: tuple[Array, Array]) -> tuple[Array, Array]:
                lengths = jnp.clip(most, old[0], 10 * old[0])
                secants = lax.abs(constraints.values(box.clip(x + way * lengths)) - c)
                return lengths, lax.max(secants, row_norms(jacobian * lengths))

            return loop(lambda old: is_too_short(*old, 1) & jnp.any(old[0] < most), tenfold, first)

        first = self.lengths, row_norms(jacobian * self.lengths)
        lengths, changes = in_place_when(is_too_short(*first, PUSH), lengthened, first)
        weights = 1 / positive_or(changes, positive_or(lax.abs(c), 1))
        return replace(self, lengths=lengths, weights=weights)


def _as_zeros(point: ConstrainedPoint) -> ConstrainedPoint:
    """The point as if x were 0: f and c are zeroed too where the terms in x account for them."""
    sizes = 2 * lax.abs(point.x)
    f = jnp.where(lax.abs(point.f) > dot(lax.abs(point.g), sizes), point.f, 0)
    c = jnp.where(lax.abs(point.c) > dot(abs(point.derivatives.jacobian), sizes), point.c, 0)
    return point._replace(x=jnp.zeros_like(sizes), f=f, c=c)


def _least_moves(point: ConstrainedPoint, sizes: Array) -> Array:
    """The least move in each parameter that changes f or a constraint by its own terms, when the
    parameters have these `sizes`; or 0."""
    hessian, jacobian = point.derivatives
    own, slopes = lax.abs(point.f) + dot(lax.abs(point.g), sizes), abs(jacobian)
    by_constraints = (slopes * ratio(1, lax.abs(point.c) + dot(slopes, sizes))[:, None]).max(axis=0)
    by_f = lax.max(ratio(lax.abs(point.g), own), lax.sqrt(ratio(lax.abs(hessian.diagonal()), own)))
    return ratio(1, lax.max(by_f, by_constraints))


def _spread(point: ConstrainedPoint) -> Array:
    """The least move that matters in each parameter, passed on from constraint to constraint.

    At a start of zeros most constraints have no terms. They get theirs from the moves found for the
    others.
    """

    def reach(old: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = old[1]
        return moves, positive_or(moves, _least_moves(point, lax.max(lax.abs(point.x), moves)))

    zeros = jnp.zeros_like(point.x)
    return loop(lambda old: jnp.any((old[0] > 0) != (old[1] > 0)), reach, (zeros + 1, zeros))[1]


def pushed_inside(x: Array, box: Box, lengths: Array, share: float) -> Array:
    """Move inwards each entry of `x` that is nearer a bound than this `share` of its length."""
    room = jnp.minimum(box.upper - box.lower, lengths)
    x = jnp.where(x - box.lower <= share * room, box.lower + PUSH * room, x)
    return box.clip(jnp.where(box.upper - x <= share * room, box.upper - PUSH * room, x))
