"""An objective that is a sum of squares, and so can give its Jacobian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense
from jmize.linalg.products import row_norms
from jmize.problem import jacobian
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.problem.squares import Squared
from jmize.tracing.opaque import beside_data, opaque, run_uncompiled
from jmize.tracing.pytree import Array, Scalar, pytree, replace, static
from jmize.tracing.staging import Program


class Linearised(NamedTuple):
    """A point, with its residuals and Jacobian in some orthonormal basis."""

    point: Point
    transposed: Array
    residuals: Array
    error: Scalar
    """Of each column, relative to its length and beyond rounding."""
    counts: Counts


@pytree
class LeastSquares(Objective):
    """`fn` returns a `Squared` with so many `rows`.

    If the residuals stay on the host, `rows` is 0, and `spans` and `norm` stand in for them. The
    other two programs are staged only if custom rules go into them.
    """

    rows: int = static(default=0)
    spans: Program | None = None
    norm: Program | None = None
    staged_jacobian: Program | None = None
    staged_product: Program | None = None

    def squared(self, x: Array) -> Squared:
        """The value and the residuals, uncounted."""
        assert self.fn is not None
        return self.fn(x, self.data)

    def value(self, x: Array) -> Point:
        return _without_residuals(self.for_autodiff, x)

    def length(self, x: Array) -> Scalar:
        """Of the residuals, whose square the dtype may not hold. It is uncounted."""
        if self.norm is not None:
            return self.norm(x, self.data)[0]
        return _length(self.for_autodiff, x)

    @property
    def stores_jacobian(self) -> bool:
        """Whether to work with the matrix, rather than with products."""
        return self.derivatives.by_differences or jacobian.is_storable(self.rows, self.size)

    @property
    def has_gradient_from_values(self) -> bool:
        """A mended gradient is made from the Jacobian, not from values of f."""
        return super().has_gradient_from_values and not self.derivatives.is_mended

    def check_jacobian(self, way_out: str) -> None:
        """Refuse a matrix that is too large."""
        check_dense("The Jacobian", max(self.rows, 2 * self.size), self.size, way_out)

    @property
    def jacobian_price(self) -> Counts:
        """The least that `linearised` spends. A Jacobian counts as one gradient."""
        return Counts(2 * self.size + 2 if self.derivatives.by_differences else 1, 1)

    def linearised(self, x: Array, counts: Counts) -> Linearised:
        """Evaluate the residuals and their Jacobian."""
        return self.derivatives.linearised(self, x, counts)

    def differenced(self, x: Array, rounds: Scalar) -> jacobian.Differenced:
        """The Jacobian by at most so many rounds of differences, uncounted."""
        return jacobian.by_differences(self._spans, x, self.box, self.eps, rounds)

    def normal_product(self, x: Array, v: Array, u: Array) -> Array:
        """J^T (J v + u), uncounted."""
        return self.for_autodiff._product(x, v, u)

    def with_staged_jacobian(self, vector: Any) -> "LeastSquares":
        """Stage the derivatives of the residuals, for the sake of the user's custom rules."""
        matrix, product = self.staged(LeastSquares.exact_jacobian, vector), None
        if not self.stores_jacobian:
            weights = jnp.zeros(self.rows, vector.dtype)
            product = self.staged(LeastSquares._product, vector, vector, weights)
        return replace(self, staged_jacobian=matrix, staged_product=product)

    @opaque
    def exact_jacobian(self, x: Array) -> tuple[Squared, Array]:
        """The residuals and their transposed Jacobian by autodiff, uncounted."""
        if self.staged_jacobian is not None:
            return self.staged_jacobian(*self.inputs, x)
        return jacobian.by_autodiff(self.squared, x, self.rows)

    @opaque
    def _product(self, x: Array, v: Array, u: Array) -> Array:
        if self.staged_product is not None:
            return self.staged_product(*self.inputs, x, v, u)
        return jacobian.normal_product(self.squared, x, v, u)

    def _spans(self, points: Array) -> Array:
        if self.spans is not None:
            return self.spans(points, self.data)
        rows = lax.map(lambda x: self.squared(x).residuals, points)
        return jnp.concatenate([rows[:1], rows[1:] - rows[0]])


@beside_data
def _without_residuals(objective: LeastSquares, x: Array) -> Point:
    return Objective.value(objective, x)


@run_uncompiled
def _length(objective: LeastSquares, x: Array) -> Scalar:
    return row_norms(objective.squared(x).residuals[None])[0]
