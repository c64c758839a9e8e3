"""An objective that is a sum of squares, and so can give its Jacobian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import check_dense
from jmize.linalg.products import row_norms
from jmize.problem import jacobian
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.problem.squares import Squared
from jmize.tracing.opaque import beside_data, opaque, opaque_fact, run_uncompiled
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, replace, static
from jmize.tracing.staging import Program


class Linearised(NamedTuple):
    """A point, with its residuals and Jacobian in some orthonormal basis."""

    point: Point
    transposed: Array
    residuals: Array
    error: Scalar
    """The error of each column beyond rounding, relative to its length."""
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
    scale: Scalar = None
    """A power of two that multiplies the residuals, so that the dtype can hold their squares."""

    def squared(self, x: Array) -> Squared:
        """The value and the residuals, uncounted."""
        assert self.fn is not None
        f, aux, r = self.fn(x, self.data)
        if self.scale is None:
            return Squared(f, aux, r)
        return Squared(jnp.sum((self.scale * r) ** 2) / 2, aux, self.scale * r)

    def value(self, x: Array) -> Point:
        if self.norm is None:
            return _without_residuals(self.for_autodiff, x)
        if self.scale is None:
            return super().value(x)
        return Point(x, (self.scale * self.length(x)) ** 2 / 2)

    def length(self, x: Array) -> Scalar:
        """The length of the user's residuals, uncounted. The dtype may not hold its square."""
        if self.norm is not None:
            return self.norm(x, self.data)[0]
        return _length(replace(self.for_autodiff, scale=None), x)

    @property
    def inputs(self) -> tuple[Any, PyTree]:
        constants, data = super().inputs
        return constants, (data, self._one if self.scale is None else self.scale)

    @property
    def _one(self) -> Any:
        return np.float64(1) if self.eps == np.finfo(np.float64).eps else np.float32(1)

    def with_inputs(self, constants: Any, data: PyTree) -> Objective:
        return replace(super().with_inputs(constants, data[0]), scale=data[1])

    @property
    def stores_jacobian(self) -> bool:
        """Whether to work with the matrix, rather than with products."""
        return self.derivatives.by_differences or _is_storable(self.for_autodiff)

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
            spans = self.spans(points, self.data)
            return spans if self.scale is None else self.scale * spans
        rows = lax.map(lambda x: self.squared(x).residuals, points)
        return jnp.concatenate([rows[:1], rows[1:] - rows[0]])


@opaque_fact
def _is_storable(objective: LeastSquares) -> bool:
    return jacobian.is_storable(objective.rows, objective.size, objective.work)


@beside_data
def _without_residuals(objective: LeastSquares, x: Array) -> Point:
    f, aux, _ = objective.squared(x)
    return Point(x, f, None, aux)


@run_uncompiled
def _length(objective: LeastSquares, x: Array) -> Scalar:
    return row_norms(objective.squared(x).residuals[None])[0]
