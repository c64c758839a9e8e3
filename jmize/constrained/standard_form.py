"""The problem in the form of Wächter and Biegler's (1), at one point.

Each inequality gets a slack s >= 0, which leaves equalities h(v) = 0 and bounds on v = (x, s).
In the restoration phase the objective is half the weighted squares of h instead, and there are no
equalities. One iteration serves both phases.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.matrices import Matrix, own_or_gram, padded, unless, with_slacks
from jmize.constrained.scaling import Units
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import dot
from jmize.problem.box import Box
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, Scalar, pytree, select, static

VANISHED = 2.0**-52
"""The share of its length below which a parameter counts as 0, and is chased no further. It is the
same in any dtype, since it limits how much smaller than its start a solution can be."""


class BarrierBounds(NamedTuple):
    """The bounds on v. Arrays have a row for the lower ones and a row for the upper."""

    places: Array
    exists: Array
    """A mask for the bounds that count: not an infinite one, nor either bound of a fixed entry."""

    @classmethod
    def of(cls, box: Box, slacks: int) -> "BarrierBounds":
        """The bounds for x in `box`, followed by slacks that are not negative."""
        lower = jnp.pad(box.lower, (0, slacks))
        upper = jnp.pad(box.upper, (0, slacks), constant_values=jnp.inf)
        places = jnp.stack([lower, upper])
        return cls(places, lax.is_finite(places) & (lower < upper))

    @property
    def count(self) -> Scalar:
        """The number of bounds, or 1 if there are none."""
        return jnp.maximum(jnp.sum(self.exists), 1).astype(self.places.dtype)

    @property
    def spacing(self) -> Array:
        """The least distance from each bound that the dtype can resolve."""
        limits = jnp.finfo(self.places.dtype)
        return jnp.where(self.exists, limits.eps / 2 * lax.abs(self.places), 0) + limits.tiny

    def inward(self, change: Array) -> Array:
        """How much a change in v adds to the distance from each bound."""
        return jnp.where(self.exists, jnp.stack([change, -change]), 0)

    def distances(self, v: Array) -> Array:
        """The distance of v from each bound, or 0 where there is no bound."""
        return jnp.where(self.exists, lax.abs(v - self.places), 0)

    def gaps(self, v: Array, relaxation: Array) -> Array:
        """The arguments of the barrier's logarithms: the distances to the relaxed bounds (§3.5). So
        v may lie on a bound."""
        return jnp.where(self.exists, self.distances(v) + relaxation, 1)

    def net(self, z: Array) -> Array:
        """The net multiplier of each entry's bounds, z_L - z_U."""
        z = jnp.where(self.exists, z, 0)
        return z[0] - z[1]


@pytree
class StandardForm:
    """The objective and the equalities of the present phase, as functions of v."""

    v: Array
    f: Scalar
    g: Array
    hessian: Matrix
    """The Hessian of the phase's objective, without the curvature of the constraints."""
    h: Array
    jacobian: Matrix
    bounds: BarrierBounds
    lengths: Array
    weights: Array
    sizes: Array
    """The size of each entry of v, which sets its rounding error."""
    terms: Array
    """The size of each constraint's terms, which sets its rounding error."""
    violations: Array
    restoring: Scalar
    parameters: int = static()
    eps: float = static()
    sparsity: Any = static()

    @classmethod
    def of(
        cls,
        objective: Objective,
        point: ConstrainedPoint,
        slacks: Array,
        scales: Units,
        restoring: Scalar,
    ) -> "StandardForm":
        """Put an evaluated point in standard form, with no new evaluation."""
        x, c, (hessian, jacobian), eps = point.x, point.c, point.derivatives, objective.eps
        first, weights, lengths = c.size - slacks.size, scales.weights, scales.lengths_at(x)
        sizes = lax.max(lax.abs(x), VANISHED * lengths)
        terms = dot(abs(jacobian), sizes) + lax.abs(c) + scales.step_terms
        terms += jnp.finfo(x.dtype).tiny / eps**2

        whole, h = with_slacks(jacobian, slacks.size), residuals(c, slacks)
        weighted = whole * weights[:, None]
        g = select(restoring, dot(weights * h, weighted), jnp.pad(point.g, (0, slacks.size)))
        hessian = own_or_gram(padded(hessian, slacks.size), weighted, restoring)
        f, h = _of_phase(point.f, h, weights, restoring)
        return cls(
            *(jnp.concatenate([x, slacks]), f, g, hessian, h, unless(restoring, whole)),
            BarrierBounds.of(objective.box.like(x), slacks.size),
            jnp.concatenate([lengths, 1 / weights[first:]]),
            weights,
            jnp.concatenate([sizes, terms[first:]]),
            terms,
            Constraints.of(objective).violations(c),
            restoring,
            x.size,
            eps,
            objective.sparsity,
        )

    @property
    def magnitude(self) -> Scalar:
        """The size of the terms in f."""
        return lax.abs(self.f) + dot(lax.abs(self.g), self.sizes)

    @property
    def is_nearly_feasible(self) -> Scalar:
        """Whether the constraints hold to about two thirds of the digits."""
        return self.is_feasible_to(ULPS * self.eps ** (2 / 3))

    def is_feasible_to(self, share: Scalar) -> Scalar:
        """Whether no constraint is missed by more than this `share` of its terms."""
        return jnp.all(self.violations <= share * self.terms)

    def beyond_rounding(self, h: Array) -> Array:
        """The sizes of residuals, less their rounding."""
        return jnp.maximum(lax.abs(h) - ULPS * self.eps * self.terms, 0)

    def significant_h(self, ulps: float) -> Array:
        """The residuals h, with zeros for those that are only rounding. Correcting those could take
        a long step, or large multipliers, where constraints are nearly dependent."""
        return jnp.where(lax.abs(self.h) > ulps * self.eps * self.terms, self.h, 0)

    def theta(self, h: Array) -> Scalar:
        """The constraint violation θ for the residuals `h`."""
        return jnp.sum(self.weights * self.beyond_rounding(h), axis=-1)

    def values(self, f: Scalar, c: Array, slacks: Array) -> tuple[Scalar, Array]:
        """The phase's objective and residuals at another point."""
        return _of_phase(f, residuals(c, slacks), self.weights, self.restoring)


def residuals(c: Array, slacks: Array) -> Array:
    """The residuals h of the equalities: c, less the slack of each inequality."""
    return c - jnp.pad(slacks, (c.size - slacks.size, 0))


def _of_phase(f: Scalar, h: Array, weights: Array, restoring: Scalar) -> tuple[Scalar, Array]:
    return select(restoring, (dot(weights * h, weights * h) / 2, jnp.zeros_like(h)), (f, h))
