"""The interior-point method's matrices: arrays, or `Sparse` if the objective has a pattern."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.linalg.kkt import KKT, NullSpace
from jmize.linalg.products import dot, ratio
from jmize.linalg.sparse.matrix import PlusGram, Sparse
from jmize.measure.products import constraints_hessian
from jmize.measure.sparse.kkt import SparseKKT, sparse_hessian, sparse_jacobian
from jmize.problem.constraints import Constraints
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, Scalar, select

Matrix = Any


class Derivatives(NamedTuple):
    """The Hessian of the objective and the Jacobian of the constraints."""

    hessian: Matrix
    jacobian: Matrix

    @classmethod
    def of(cls, objective: Objective, x: Array, hessian: Array | None = None) -> "Derivatives":
        """The derivatives at `x`, with the given dense `hessian` or else by the sparsity pattern.

        The columns of fixed parameters are zeroed, since those may have any slope.
        """
        constraints, sparsity, box = Constraints.of(objective), objective.sparsity, objective.box
        free = box.movable(x) if box.has_bounds else None
        if sparsity is None:
            return cls(_within(hessian, free), _within(constraints.jacobian(x), free))
        return cls(
            _within(sparse_hessian(objective, sparsity, x), free),
            _within(sparse_jacobian(constraints, sparsity, x), free),
        )


def _within(matrix: Any, free: Array | None) -> Matrix:
    """The matrix with zeros in the columns that are not `free`."""
    if free is None:
        return matrix
    return matrix.where(free) if isinstance(matrix, Sparse) else jnp.where(free, matrix, 0)


def curvature_of(objective: Objective, x: Array, y: Array) -> Matrix:
    """The Hessian of y.c."""
    constraints = Constraints.of(objective)
    if objective.sparsity is None:
        return constraints_hessian(constraints, x, y)
    return sparse_hessian(constraints.with_weights(y), objective.sparsity, x)


def with_slacks(jacobian: Matrix, slacks: int) -> Matrix:
    """The Jacobian of the residuals h, in the parameters and the slacks."""
    if isinstance(jacobian, Sparse):
        return jacobian.with_slacks(slacks)
    rows = len(jacobian)
    return jnp.concatenate(
        [jacobian, -jnp.eye(rows, slacks, slacks - rows, jacobian.dtype)], axis=1
    )


def padded(hessian: Matrix, slacks: int) -> Matrix:
    """The Hessian with zero rows and columns added for the slacks."""
    return hessian.padded(slacks) if isinstance(hessian, Sparse) else jnp.pad(hessian, (0, slacks))


def unless(condition: Scalar, matrix: Matrix) -> Matrix:
    """The matrix, or zeros if the `condition` holds."""
    return jax.tree.map(lambda values: jnp.where(condition, 0, values), matrix)


def own_or_gram(hessian: Matrix, rows: Matrix, is_gram: Scalar) -> Matrix:
    """The Gram matrix `rows`ᵀ `rows` if `is_gram`, and otherwise `hessian`."""
    if isinstance(hessian, Sparse):
        return PlusGram(unless(is_gram, hessian), unless(~is_gram, rows))
    return select(is_gram, dot(rows.T, rows), hessian)


def factored(
    sparsity: Any, hessian: Matrix, diagonal: Array, jacobian: Matrix, units: Array, accuracy: float
) -> KKT | SparseKKT:
    """Factor the KKT equations, dense or sparse."""
    if sparsity is None:
        return KKT.of(hessian, diagonal, jacobian, units, accuracy)
    return SparseKKT.of(sparsity, hessian, diagonal, jacobian, units)


def least_squares(
    sparsity: Any, jacobian: Matrix, g: Array, units: Array, accuracy: float
) -> Array:
    """The least-squares multipliers, which minimise the norm of g - Jᵀ y in these `units`."""
    if sparsity is None:
        return dot(units * g, NullSpace.of(jacobian * units, accuracy).inverse)
    zeros = Sparse(jnp.zeros(sparsity.hessian.rows.size, g.dtype), sparsity.hessian)
    hessian = PlusGram(zeros.padded(g.size - zeros.shape[0]), jacobian * 0)
    kkt = SparseKKT.of(sparsity, hessian, ratio(ratio(1, units), units), jacobian, units, True)
    return kkt.step(g, jnp.zeros(jacobian.shape[0], g.dtype)).y
