"""The problem as the interior-point method sees it at one point.

Each inequality gets a slack s >= 0, which leaves equalities h(v) = 0 and bounds on v = (x, s).
While feasibility is being restored, the objective is half the weighted squares of h instead, and
there are no equalities. One iteration serves both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.base import ULPS, positive_or, ratio
from jmize.problem.box import Box
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective
from jmize.tracing.linalg import dot, row_norms
from jmize.tracing.pytree import pytree, select, static
from jmize.tracing.types import Array, Scalar

PUSH = 0.01
"""How far inside its bound a parameter is put, as a share of its size."""


class Derivatives(NamedTuple):
    """Of the objective, and of the constraints."""

    hessian: Array
    jacobian: Array


class Walls(NamedTuple):
    """The bounds on v. Arrays have a row for the lower ones and a row for the upper."""

    places: Array
    exists: Array
    """False for an infinite bound, and for both of a fixed entry."""

    @classmethod
    def of(cls, box: Box, slacks: int) -> "Walls":
        """For x in `box`."""
        lower = jnp.pad(box.lower, (0, slacks))
        upper = jnp.pad(box.upper, (0, slacks), constant_values=jnp.inf)
        places = jnp.stack([lower, upper])
        return cls(places, lax.is_finite(places) & (lower < upper))

    @property
    def count(self) -> Scalar:
        """Their number, or 1."""
        return jnp.maximum(jnp.sum(self.exists), 1).astype(self.places.dtype)

    @property
    def grain(self) -> Array:
        """The least distance from each that the dtype can tell."""
        limits = jnp.finfo(self.places.dtype)
        return jnp.where(self.exists, limits.eps / 2 * lax.abs(self.places), 0) + limits.tiny

    def inward(self, change: Array) -> Array:
        """How much a change in v adds to the distance from each."""
        return jnp.where(self.exists, jnp.stack([change, -change]), 0)

    def distances(self, v: Array) -> Array:
        """From each, or 0."""
        return jnp.where(self.exists, lax.abs(v - self.places), 0)

    def gaps(self, v: Array, cushions: Array) -> Array:
        """What the barrier takes the logarithm of. A cushion lets v lie on the wall itself."""
        return jnp.where(self.exists, self.distances(v) + cushions, 1)

    def net(self, pushes: Array) -> Array:
        """The force on v, if each pushes so hard."""
        pushes = jnp.where(self.exists, pushes, 0)
        return pushes[0] - pushes[1]


class Scales(NamedTuple):
    """The sizes by which things in different units are compared."""

    lengths: Array
    """Of the parameters, unless they have since grown."""
    weights: Array
    """One over the change in each constraint when the parameters move by those."""
    blur: Array
    """What solving for the last step added to the terms whose rounding each constraint feels."""

    @classmethod
    def at_start(cls, point: ConstrainedPoint, box: Box) -> "Scales":
        """A parameter's length is its size or, if more, the least move that matters to anything."""
        move = lax.min(box.upper - box.lower, positive_or(_least_moves(point), 1))
        least, zeros = jnp.finfo(move.dtype).tiny ** 0.5, jnp.zeros_like(point.c)
        return cls(
            jnp.maximum(positive_or(lax.max(lax.abs(point.x), move), 1), least), zeros, zeros
        )

    def lengths_at(self, x: Array) -> Array:
        """Of the parameters now."""
        return lax.max(self.lengths, lax.abs(x))

    def grown(self, point: ConstrainedPoint, box: Box) -> "Scales":
        """A start of zeros can make every move seem to matter, until the others have moved."""
        move = lax.min(box.upper - box.lower, positive_or(_least_moves(point), 0))
        return self._replace(lengths=lax.max(self.lengths, PUSH * move))

    def reweighted(self, point: ConstrainedPoint) -> "Scales":
        """With the weights that suit `point`."""
        changes = row_norms(point.derivatives.jacobian * self.lengths_at(point.x))
        return self._replace(weights=1 / positive_or(changes, positive_or(lax.abs(point.c), 1)))


def _least_moves(point: ConstrainedPoint) -> Array:
    """The least move in each parameter that changes f or a constraint by its own terms; or 0."""
    hessian, jacobian = point.derivatives
    slopes = lax.abs(jnp.concatenate([point.g[None], jacobian]))
    terms = lax.abs(jnp.append(point.f, point.c)) + dot(slopes, lax.abs(point.x))
    felt = jnp.max(ratio(slopes, terms[:, None]), axis=0)
    return ratio(1, lax.max(felt, lax.sqrt(ratio(lax.abs(jnp.diag(hessian)), terms[0]))))


def pushed_inside(x: Array, box: Box, lengths: Array, share: float) -> Array:
    """`x`, with each entry that is within this `share` of its length from a bound moved inside."""
    room = lax.min(box.upper - box.lower, lengths)
    x = jnp.where(x - box.lower <= share * room, box.lower + PUSH * room, x)
    return box.clip(jnp.where(box.upper - x <= share * room, box.upper - PUSH * room, x))


@pytree
class Model:
    """The objective and the equalities of the present phase, as functions of v."""

    v: Array
    f: Scalar
    g: Array
    hessian: Array
    """Without the curvature of the constraints."""
    h: Array
    jacobian: Array
    walls: Walls
    lengths: Array
    weights: Array
    sizes: Array
    """Of the entries of v, as far as rounding goes."""
    terms: Array
    """The same for each constraint."""
    violations: Array
    restoring: Scalar
    parameters: int = static()
    eps: float = static()

    @classmethod
    def of(
        cls,
        objective: Objective,
        point: ConstrainedPoint,
        slacks: Array,
        scales: Scales,
        restoring: Scalar,
    ) -> "Model":
        """Nothing is evaluated."""
        x, c, (hessian, jacobian), eps = point.x, point.c, point.derivatives, objective.eps
        first, weights, lengths = c.size - slacks.size, scales.weights, scales.lengths_at(x)
        # A parameter whose limit is 0 would otherwise be chased down to underflow.
        sizes = lax.max(lax.abs(x), eps * lengths)
        terms = dot(lax.abs(jacobian), sizes) + lax.abs(c) + scales.blur
        terms += jnp.finfo(x.dtype).tiny / eps**2

        whole = jnp.concatenate([jacobian, -jnp.eye(c.size, slacks.size, -first, x.dtype)], axis=1)
        h, weighted = residuals(c, slacks), weights[:, None] * whole
        own = jnp.pad(point.g, (0, slacks.size)), jnp.pad(hessian, (0, slacks.size)), whole
        squares = dot(weights * h, weighted), dot(weighted.T, weighted), jnp.zeros_like(whole)
        g, hessian, whole = select(restoring, squares, own)
        f, h = _of_phase(point.f, h, weights, restoring)
        return cls(
            *(jnp.concatenate([x, slacks]), f, g, hessian, h, whole),
            Walls.of(objective.box or Box.everywhere(x), slacks.size),
            jnp.concatenate([lengths, 1 / weights[first:]]),
            weights,
            jnp.concatenate([sizes, terms[first:]]),
            terms,
            Constraints.of(objective).violations(c),
            restoring,
            x.size,
            eps,
        )

    @property
    def magnitude(self) -> Scalar:
        """The size of the terms in f."""
        return lax.abs(self.f) + dot(lax.abs(self.g), self.sizes)

    @property
    def is_nearly_feasible(self) -> Scalar:
        """Whether a third of the digits could be all that is wrong, as in a noisy constraint."""
        return self.is_feasible_to(ULPS * self.eps ** (2 / 3))

    def is_feasible_to(self, share: Scalar) -> Scalar:
        """Whether no constraint is missed by more than this `share` of its terms."""
        return jnp.all(self.violations <= share * self.terms)

    def beyond_rounding(self, h: Array) -> Array:
        """The sizes of residuals, less their noise."""
        return jnp.maximum(lax.abs(h) - ULPS * self.eps * self.terms, 0)

    def sure_h(self, ulps: float) -> Array:
        """Without the residuals that are only rounding. Removing those could take a long step, or
        large multipliers, where constraints are nearly dependent."""
        return jnp.where(lax.abs(self.h) > ulps * self.eps * self.terms, self.h, 0)

    def infeasibility(self, h: Array) -> Scalar:
        """One number for the residuals `h`, or for each row of them."""
        return jnp.sum(self.weights * self.beyond_rounding(h), axis=-1)

    def values(self, f: Scalar, c: Array, slacks: Array) -> tuple[Scalar, Array]:
        """The phase's objective and residuals at another point."""
        return _of_phase(f, residuals(c, slacks), self.weights, self.restoring)


def residuals(c: Array, slacks: Array) -> Array:
    """h."""
    return c - jnp.pad(slacks, (c.size - slacks.size, 0))


def _of_phase(f: Scalar, h: Array, weights: Array, restoring: Scalar) -> tuple[Scalar, Array]:
    return select(restoring, (dot(weights * h, weights * h) / 2, jnp.zeros_like(h)), (f, h))
