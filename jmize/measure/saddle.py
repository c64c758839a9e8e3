"""The KKT matrix [[H, -Jᵀ], [-J, 0]] of a solution, which is symmetric but not definite.

Scaling its rows leaves one factor free, that between the parameters and the multipliers. It is the
unit of f, and with a wrong one the rounding of either part swamps the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg import factors
from jmize.linalg.dense_hessian import ACCURACY
from jmize.linalg.iterative_hessian import IterativeHessian
from jmize.linalg.kkt import NullSpace
from jmize.linalg.products import dot, epsilon, norm, positive_or, ratio, row_norms
from jmize.linalg.sparse.matrix import PlusGram
from jmize.measure.sparse.kkt import SparseKKT, sparse_hessian, sparse_jacobian
from jmize.problem.constraints import Constraints
from jmize.problem.objective import Objective
from jmize.tracing.modes import map_rows
from jmize.tracing.pytree import Array, Scalar

Map = Callable[[Array], Array]

REFINEMENTS = 3

NULL_ULPS = 16
"""A curvature below so many units in the last place of the Hessian is 0."""


class DenseSaddle(NamedTuple):
    """Solves a dense KKT system by the null-space method, which the units of f do not affect."""

    scale: Array
    hessian: Array
    null: NullSpace
    inverse: Array
    """The pseudo-inverse of the reduced Hessian."""

    @classmethod
    def of(cls, product: Map, x: Array, y: Array, f: Scalar) -> "DenseSaddle":
        """Form the matrix from its product with each axis, and factor it."""
        n, matrix = x.size, map_rows(product, jnp.eye(x.size + y.size, dtype=x.dtype))
        hessian, jacobian = matrix[:n, :n], -matrix[n:, :n]
        scale = _scales(hessian, jacobian, x, y, f)
        hessian, jacobian = hessian / scale[:, None] / scale, jacobian / scale
        rows = positive_or(row_norms(jacobian), 1)
        null = NullSpace.of(jacobian / rows[:, None], epsilon(x))
        along = jnp.eye(n, dtype=x.dtype) - null.normal
        values, vectors = factors.eigh(dot(along, dot(hessian, along)))
        is_flat = lax.abs(values) <= NULL_ULPS * epsilon(x) * jnp.max(row_norms(hessian))
        vectors = dot(along, vectors)
        inverse = dot(vectors * jnp.where(is_flat, 0, 1 / values), vectors.T)
        return cls(jnp.concatenate([scale, rows]), hessian, null, inverse)

    def solve(self, b: Array) -> Array:
        """The solution of least norm, in the scaled variables."""
        null, (upper, lower) = self.null, jnp.split(b / self.scale, [len(self.hessian)])
        across = -dot(null.inverse, lower)
        dx = across + dot(self.inverse, null.tangential(upper - dot(self.hessian, across)))
        dy = dot(dot(self.hessian, dx) - upper, null.inverse)
        return jnp.concatenate([dx, dy]) / self.scale


class SparseSaddle(NamedTuple):
    """Solves a sparse KKT system by the pattern's equations, refined with the true product."""

    product: Map
    scale: Array
    kkt: SparseKKT

    @classmethod
    def of(
        cls, product: Map, x: Array, y: Array, f: Scalar, objective: Objective, free: Array
    ) -> "SparseSaddle":
        """Form and factor the equations in the `free` parameters and constraints."""
        constraints, sparsity, n = Constraints.of(objective), objective.sparsity, x.size
        hessian = sparse_hessian(objective, sparsity, x)
        hessian -= sparse_hessian(constraints.with_weights(y), sparsity, x)
        jacobian = sparse_jacobian(constraints, sparsity, x).where(free[:n]) * free[n:, None]
        scale = _scales(hessian, jacobian, x, y, f)
        whole, units = PlusGram(hessian, jacobian * 0), free[:n] / scale
        kkt = SparseKKT.of(sparsity, whole, jnp.zeros_like(x), jacobian, units)
        return cls(product, jnp.append(scale, positive_or(row_norms(jacobian * units), 1)), kkt)

    def solve(self, b: Array) -> Array:
        """A solution, or NaN if refinement does not settle."""
        n = self.kkt.units.size

        def refine(w: Array, _: None) -> tuple[Array, Array]:
            r = b - self.product(w)
            step = self.kkt.step(-r[:n], r[n:])
            change = jnp.append(self.kkt.units * step.p, step.y)
            return w + change, change

        w, changes = lax.scan(refine, jnp.zeros_like(b), length=REFINEMENTS)
        return jnp.where(
            norm(changes[-1] * self.scale) <= ACCURACY * norm(w * self.scale), w, jnp.nan
        )


class IterativeSaddle(NamedTuple):
    """Solves a KKT system by products alone: conjugate gradients on the scaled matrix's square."""

    product: Map
    scale: Array
    square: IterativeHessian
    softness: Scalar

    @classmethod
    def of(cls, product: Map, x: Array, y: Array, f: Scalar) -> "IterativeSaddle":
        """Equilibrate the matrix, starting from the factor that gives x and y equal norms, and
        estimate the least eigenvalue of its square."""
        w = jnp.concatenate([x, y])
        first = IterativeHessian.of(product, w).scale
        weights = [norm(part) for part in jnp.split(first * w, [x.size])]
        factor = positive_or(lax.sqrt(ratio(weights[1], weights[0])), 1)
        first *= jnp.where(jnp.arange(w.size) < x.size, factor, 1 / factor)
        _, scale, active = IterativeHessian.of(lambda v: product(v / first) / first, w)
        scale *= first

        def scaled(v: Array) -> Array:
            return product(v / scale) / scale

        square = IterativeHessian(lambda v: scaled(scaled(v)), jnp.ones_like(scale), active)
        return cls(scaled, scale, square, square.softness())

    def solve(self, b: Array) -> Array:
        """The solution of least norm, or NaN if its error may be too large."""
        return self.square.solve(self.product(b / self.scale), self.softness) / self.scale


def _scales(hessian: Any, jacobian: Any, x: Array, y: Array, f: Scalar) -> Array:
    """The scale of each parameter, from its effect on f or else from its own size."""
    pull, stiffness = dot(lax.abs(y), abs(jacobian)), lax.abs(hessian.diagonal())
    size = lax.abs(f) + dot(pull + stiffness * lax.abs(x), lax.abs(x))
    scale = lax.max(lax.sqrt(stiffness), ratio(pull, lax.sqrt(size)))
    return positive_or(scale, positive_or(ratio(lax.sqrt(size), lax.abs(x)), 1))


def is_near(found: Array, wanted: Array, whole: Array) -> Scalar:
    """Whether two scaled vectors agree, to within a small share of `whole`."""
    return norm(found - wanted) <= ACCURACY * norm(whole) / 10
