"""Sparse matrices with as much of an array's interface as the interior-point method uses."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.linalg.products import Operator, ratio
from jmize.linalg.sparse.band import as_matrix
from jmize.linalg.sparse.pattern import Pattern
from jmize.tracing.pytree import Array, pytree, replace, static


@pytree
class Sparse(Operator):
    """A sparse matrix: a static pattern, and a value for each of its entries."""

    values: Array
    pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.pattern.shape

    def times(self, v: Array) -> Array:
        return self._gathered(0, self.values * v[self.pattern.columns], "add")

    def transposed_times(self, y: Array) -> Array:
        return self._gathered(1, self.values * y[self.pattern.rows], "add")

    def row_norms(self) -> Array:
        largest = abs(self).max(axis=1)
        unit = (self * ratio(1, largest)[:, None]).values
        return largest * lax.sqrt(self._gathered(0, unit * unit, "add"))

    def max(self, axis: int) -> Array:
        """The largest entry along `axis`, for a matrix with no negative entry."""
        return self._gathered(1 - axis, self.values, "max")

    def diagonal(self) -> Array:
        """The diagonal of a symmetric matrix, whose pattern holds all of it but trailing zeros."""
        own = self.values[np.flatnonzero(self.pattern.rows == self.pattern.columns)]
        return jnp.pad(own, (0, self.shape[0] - own.size))

    def where(self, columns: Array) -> "Sparse":
        """The matrix with zeros outside the mask `columns`."""
        return replace(self, values=jnp.where(columns[self.pattern.columns], self.values, 0))

    def padded(self, more: int) -> "Sparse":
        """The matrix with `more` further rows and columns of zeros."""
        return replace(self, pattern=_padded(self.pattern, more))

    def with_slacks(self, slacks: int) -> "Sparse":
        """The matrix with a new column for each of its last `slacks` rows, with -1 in that row."""
        pattern, order = _with_slacks(self.pattern, slacks)
        return Sparse(jnp.append(self.values, -jnp.ones(slacks, self.values.dtype))[order], pattern)

    def dense_rows(self, rows: tuple[int, ...]) -> Array:
        """A few rows of the matrix, as a dense array."""
        own = np.flatnonzero(np.isin(self.pattern.rows, rows))
        places = np.searchsorted(rows, self.pattern.rows[own]), self.pattern.columns[own]
        zeros = jnp.zeros((len(rows), self.shape[1]), self.values.dtype)
        return zeros.at[places].set(self.values[own])

    def __abs__(self) -> "Sparse":
        return replace(self, values=lax.abs(self.values))

    def __add__(self, other: "Sparse") -> "Sparse":
        return replace(self, values=self.values + other.values)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return replace(self, values=self.values - other.values)

    def __mul__(self, other: Any) -> "Sparse":
        """Multiply entrywise by a number, a row, a column or a matrix of the same pattern."""
        if isinstance(other, Sparse):
            other = other.values
        elif (axes := jnp.ndim(other)) > 0:
            other = other.ravel()[self.pattern.columns if axes == 1 else self.pattern.rows]
        return replace(self, values=self.values * other)

    def _gathered(self, axis: int, values: Array, how: str) -> Array:
        places = self.pattern.columns if axis else self.pattern.rows
        combine = getattr(jnp.zeros(self.shape[axis], values.dtype).at[places], how)
        return combine(values, indices_are_sorted=not axis, mode="promise_in_bounds")


@pytree
class PlusGram(Operator):
    """The matrix `own` + `rows`ᵀ `rows`, which is never formed."""

    own: Sparse
    rows: Sparse

    def times(self, v: Array) -> Array:
        return self.own.times(v) + self.rows.transposed_times(self.rows.times(v))

    def diagonal(self) -> Array:
        """The diagonal of the sum."""
        ones = jnp.ones(self.rows.shape[0], self.rows.values.dtype)
        return self.own.diagonal() + (self.rows * self.rows).transposed_times(ones)

    def __sub__(self, other: Sparse) -> "PlusGram":
        return replace(self, own=self.own - other)


@functools.lru_cache(maxsize=16)
def _padded(pattern: Pattern, more: int) -> Pattern:
    return Pattern(as_matrix(pattern.rows, pattern.columns, (pattern.shape[0] + more,) * 2))


@functools.lru_cache(maxsize=16)
def _with_slacks(pattern: Pattern, slacks: int) -> tuple[Pattern, Any]:
    (m, n), own = pattern.shape, np.arange(slacks)
    rows, columns = np.append(pattern.rows, m - slacks + own), np.append(pattern.columns, n + own)
    whole = Pattern(as_matrix(rows, columns, (m, n + slacks)))
    return whole, np.lexsort((columns, rows)).astype(np.int32)
