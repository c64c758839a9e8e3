"""Products and norms at full precision; on GPUs and TPUs the default drops float32 bits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmize.tracing.devices import is_split, replicated
from jmize.tracing.pytree import Array, Scalar

SMALL_MATRIX = 1024
"""Up to this many entries, a product is faster as a sum, which fuses with its neighbours."""


class Operator:
    """A matrix that is not stored as an array."""

    def times(self, v: Array) -> Array:
        """The product A v."""
        raise NotImplementedError

    def transposed_times(self, y: Array) -> Array:
        """The product Aᵀ y."""
        raise NotImplementedError

    def row_norms(self) -> Array:
        """The Euclidean norm of each row."""
        raise NotImplementedError


def dot(a: Any, b: Any) -> Array:
    """The product `a @ b` of vectors, matrices or an `Operator`, at full precision."""
    if isinstance(a, Operator):
        return a.times(b)
    if isinstance(b, Operator):
        return b.transposed_times(a)
    if is_split(a):
        # The sum runs across devices, so JAX has to be told where its result goes.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST, out_sharding=replicated(a))
    if a.ndim == 1 and b.ndim == 2 and b.size <= SMALL_MATRIX:
        return lax.reduce_sum(a[:, None] * b, (0,))
    if a.ndim == 2 and b.ndim == 1 and a.size <= SMALL_MATRIX:
        return lax.reduce_sum(a * b, (1,))
    contract = ((a.ndim - 1,), (0,))
    return lax.dot_general(a, b, (contract, ((), ())), precision=lax.Precision.HIGHEST)


def norm(v: Array) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(dot(v, v))


def row_norms(matrix: Any) -> Array:
    """The Euclidean norm of each row, even if its squares would overflow or underflow."""
    if isinstance(matrix, Operator):
        return matrix.row_norms()
    largest = lax.stop_gradient(lax.reduce_max(lax.abs(matrix), (1,)))
    unit = matrix / jnp.where(largest > 0, largest, 1)[:, None]
    return largest * jnp.sqrt(lax.reduce_sum(unit * unit, (1,)) + (largest == 0))


def line_at(matrix: Array, index: Scalar, axis: int = 0) -> Array:
    """A row or a column, at an index that is known to be in range."""
    return lax.dynamic_index_in_dim(matrix, index, axis, False, allow_negative_indices=False)


def norm_inf(v: Array) -> Array:
    """The largest magnitude, or 0 for an empty vector. On a long one XLA may overlook a NaN."""
    return lax.reduce_max(lax.abs(v), (0,)) if v.size else jnp.zeros((), v.dtype)


def all_finite(v: Array) -> Array:
    """Whether no entry is NaN or infinite."""
    # One fused pass, which XLA does not make of a reduction over flags.
    return jnp.sum(v * 0) == 0


def finite(matrix: Any) -> Any:
    """Zero the entries that are not finite, as LAPACK may print or never return on a NaN."""
    return jax.tree.map(lambda values: jnp.where(lax.is_finite(values), values, 0), matrix)


def ratio(a: Scalar, b: Scalar) -> Array:
    """The quotient `a / b`, or 0 where `b` is not positive."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def positive_or(a: Scalar, otherwise: Scalar) -> Array:
    """The value `a` where it is positive and finite, and `otherwise` elsewhere."""
    return jnp.where((a > 0) & (a < jnp.inf), a, otherwise)


def fraction_to_boundary(positive: Array, change: Array, share: Scalar) -> Scalar:
    """The longest step, up to 1, that takes no more than this `share` from any entry."""
    return jnp.min(jnp.where(change < 0, -share * positive / change, 1), initial=1)


def apply_matrix(matrix: Array, v: Array) -> Array:
    """Multiply by a matrix, or by the diagonal matrix that a vector stands for."""
    return matrix * v if matrix.ndim == 1 else dot(matrix, v)


def epsilon(like: Array) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def scatter(like: Array, seed: Scalar) -> Array:
    """Numbers of either sign and of size 1 to 3, in a pattern that no objective will share."""
    bits = lax.iota(jnp.int32, like.size) + jnp.int32(7919) * (jnp.asarray(seed, jnp.int32) + 1)
    for _ in range(2):  # Knuth's multiplicative hash, with the high bits folded down.
        bits = bits * jnp.int32(-1640531535)
        bits = bits ^ (bits >> 15)
    u = (bits * jnp.int32(-1640531535)).astype(like.dtype) / 2.0**30
    return u + jnp.where(u < 0, -1, 1)
