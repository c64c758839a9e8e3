"""The sizes by which the interior-point method compares things in different units.

They take the place of Wächter and Biegler's scaling by gradients (§3.8), which depends on the units
of the parameters.
"""

import jax.numpy as jnp
from jax import lax

from jmize.problem.box import Box
from jmize.problem.constraints import ConstrainedPoint
from jmize.tracing.control import loop
from jmize.tracing.linalg import dot, positive_or, ratio, row_norms
from jmize.tracing.pytree import pytree, replace, stored_as
from jmize.tracing.types import Array

PUSH = 0.01
"""κ_1 of §3.6: how far inside its bound a parameter is put, as a share of its length."""


@pytree
class Scales:
    """They are set at the start of each phase."""

    lengths: Array
    """Of the parameters, unless they have since grown."""
    weights: Array
    """One over the change in each constraint when the parameters move by those."""
    step_terms: Array = stored_as("blur")
    """What solving for the last step added to the terms whose rounding each constraint feels."""

    @classmethod
    def at(cls, point: ConstrainedPoint, box: Box) -> "Scales":
        """A parameter's length is its size or, if more, the least move that matters to anything."""
        move = lax.min(box.upper - box.lower, positive_or(_spread(point), 1))
        least, zeros = jnp.finfo(move.dtype).tiny ** 0.5, jnp.zeros_like(point.c)
        lengths = jnp.maximum(positive_or(lax.max(lax.abs(point.x), move), 1), least)
        return cls(lengths, zeros, zeros)

    def lengths_at(self, x: Array) -> Array:
        """Of the parameters now."""
        return lax.max(self.lengths, lax.abs(x))

    def grown(self, point: ConstrainedPoint, box: Box) -> "Scales":
        """A start of zeros can make every move seem to matter, until the others have moved."""
        move = lax.min(box.upper - box.lower, positive_or(_least_moves(point, lax.abs(point.x)), 0))
        return replace(self, lengths=lax.max(self.lengths, PUSH * move))

    def reweighted(self, point: ConstrainedPoint) -> "Scales":
        """With the weights that suit `point`."""
        changes = row_norms(point.derivatives.jacobian * self.lengths_at(point.x))
        return replace(self, weights=1 / positive_or(changes, positive_or(lax.abs(point.c), 1)))


def _least_moves(point: ConstrainedPoint, sizes: Array) -> Array:
    """The least move in each parameter that changes f or a constraint by its own terms, when the
    parameters have these `sizes`; or 0."""
    hessian, jacobian = point.derivatives
    slopes = lax.abs(jnp.concatenate([point.g[None], jacobian]))
    terms = lax.abs(jnp.append(point.f, point.c)) + dot(slopes, sizes)
    felt = jnp.max(ratio(slopes, terms[:, None]), axis=0)
    return ratio(1, lax.max(felt, lax.sqrt(ratio(lax.abs(jnp.diag(hessian)), terms[0]))))


def _spread(point: ConstrainedPoint) -> Array:
    """At zeros most constraints have no terms. They get theirs from the moves that others show."""

    def reach(old: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = old[1]
        return moves, positive_or(moves, _least_moves(point, lax.max(lax.abs(point.x), moves)))

    zeros = jnp.zeros_like(point.x)
    return loop(lambda old: jnp.any((old[0] > 0) != (old[1] > 0)), reach, (zeros + 1, zeros))[1]


def pushed_inside(x: Array, box: Box, lengths: Array, share: float) -> Array:
    """`x`, with each entry that is within this `share` of its length from a bound moved inside."""
    room = lax.min(box.upper - box.lower, lengths)
    x = jnp.where(x - box.lower <= share * room, box.lower + PUSH * room, x)
    return box.clip(jnp.where(box.upper - x <= share * room, box.upper - PUSH * room, x))
