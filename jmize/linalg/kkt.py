"""The KKT equations by the null-space method (Nocedal and Wright 2006, section 16.2).

Orthogonal factors make redundant constraints harmless, and leave a matrix that is positive
definite just when the whole system has the inertia of a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg import factors
from jmize.linalg.products import dot, epsilon, finite, ratio, row_norms
from jmize.tracing.control import in_place_when
from jmize.tracing.pytree import Array, Scalar

ULPS = 8
"""A sum is expected to be in error by so many units in the last place of its terms."""


class NullSpace(NamedTuple):
    """The null space of a Jacobian, whose rank is judged with its rows scaled to unit length."""

    inverse: Array
    """The Jacobian's pseudo-inverse."""
    normal: Array
    """The projector on the span of its rows."""
    shared: Array
    """How much of each row's rounding error the rows that depend on it inherit."""

    @classmethod
    def of(cls, jacobian: Array, accuracy: float) -> "NullSpace":
        """Factor the Jacobian. Its rows count as dependent if a relative change of a few times
        `accuracy` would make them so."""
        lengths = row_norms(jacobian)
        scales = ratio(1, lengths)
        inverse, on_rows, on_columns = factors.pseudo_inverse(
            finite(scales[:, None] * jacobian), ULPS * accuracy
        )
        lost = lax.abs(jnp.eye(len(jacobian), dtype=jacobian.dtype) - on_columns)
        return cls(inverse * scales, on_rows, lengths[:, None] * lost * scales)

    def tangential(self, v: Array) -> Array:
        """The part of `v` that lies in the null space."""
        return v - dot(self.normal, v)


class ReducedHessian(NamedTuple):
    """The Hessian within the null space, shifted until it is positive definite."""

    root: Array
    """A square root of the inverse: the inverse of the shifted matrix is `root.T @ root`."""
    shift: Scalar
    least: Scalar
    """The least eigenvalue before the shift, if that was negative, and otherwise 0."""
    downward: Array
    """The eigenvector of `least`: a direction of negative curvature, or zeros."""

    @classmethod
    def of(cls, hessian: Array, null: NullSpace, floor: Scalar) -> "ReducedHessian":
        """Reduce and factor the Hessian. The shift is at least `floor`, and turns a negative least
        eigenvalue into its opposite."""
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)
        along = identity - null.normal
        reduced = finite(dot(along, dot(hessian, along)) + null.normal)
        factor = factors.cholesky(reduced + floor * identity)

        def shifted(_: ReducedHessian) -> ReducedHessian:
            values, vectors = factors.eigh(reduced)
            shift = 4 * floor + 2 * lax.abs(values[0])
            root = lax.rsqrt(values + shift)[:, None] * dot(vectors.T, along)
            return cls(root, shift, values[0], null.tangential(vectors[:, 0]))

        plain = cls(factors.solve_lower(factor, along), floor, 0 * floor, 0 * along[0])
        return in_place_when(~(factor[-1, -1] > 0), shifted, plain)


class Solution(NamedTuple):
    """A solution of the KKT equations."""

    p: Array
    """The step, in the scaled variables."""
    decrement: Scalar
    """Twice the fall in f that the step's part in the null space predicts."""
    y: Array
    """The multipliers that balance what is left of the gradient; the least, if several do."""


class KKT(NamedTuple):
    """The factored KKT equations, with the variables scaled by `units` to unit curvature.

    Squared lengths are then changes in f, whatever the user's units.
    """

    units: Array
    hessian: Array
    jacobian: Array
    null: NullSpace
    root: Array
    shift: Scalar
    least: Scalar
    downward: Array
    """A direction of negative curvature. This and the three fields above are a `ReducedHessian`."""
    is_convex: Scalar

    @classmethod
    def of(
        cls, hessian: Array, diagonal: Array, jacobian: Array, units: Array, accuracy: float
    ) -> "KKT":
        """Factor the equations for `hessian` plus `diagonal`. An entry whose unit is 0 is fixed."""
        own = jnp.where(units > 0, diagonal * units * units, 1)
        scaled, jacobian = units[:, None] * hessian * units + jnp.diag(own), jacobian * units
        largest = jnp.maximum(jnp.max(lax.abs(scaled)), 1)
        null = NullSpace.of(jacobian, accuracy)
        reduced = ReducedHessian.of(scaled, null, ULPS * epsilon(units) * largest)
        is_convex = reduced.least > -(accuracy**0.5) * largest
        return cls(units, scaled, jacobian, null, *reduced, is_convex)

    def step(self, g: Array, h: Array) -> Solution:
        """Solve for the Newton step, given the gradient `g` and the constraint residuals `h`."""
        null, across = self.null, -dot(self.null.inverse, h)
        half = dot(self.root, null.tangential(self.units * g + dot(self.hessian, across)))
        p = across - dot(half, self.root)
        p -= dot(null.inverse, h + dot(self.jacobian, p))
        left = self.units * g + dot(self.hessian, p) + self.shift * p
        return Solution(p, dot(half, half), dot(left, null.inverse))

    def inherited(self, errors: Array) -> Array:
        """What each row takes over from the `errors` of the rows that it depends on."""
        return dot(self.null.shared, errors)
