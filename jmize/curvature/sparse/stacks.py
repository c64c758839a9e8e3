"""Arithmetic on many matrices of one shape at once."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.tracing.types import Array, Scalar

LARGEST_SMALL = 3
"""Beyond this size, a library's product and factorisation repay a call for each matrix."""


class Stacks(NamedTuple):
    """The axes of a stack. Small matrices lie along the last, so that vector instructions serve
    several of them."""

    number: int
    rows: int
    columns: int

    @classmethod
    def for_size(cls, size: int) -> "Stacks":
        """Of the square ones."""
        return cls(2, 0, 1) if size <= LARGEST_SMALL else cls(0, 1, 2)

    def of(self, matrices: Array) -> Array:
        """From an array whose first axis numbers them."""
        return jnp.moveaxis(matrices, 0, self.number)

    def undone(self, stack: Array) -> Array:
        """The reverse."""
        return jnp.moveaxis(stack, self.number, 0)

    def slice(self, stack: Array, start: Scalar, length: int) -> Array:
        """Some of the matrices."""
        return lax.dynamic_slice_in_dim(stack, start, length, self.number)

    def written(self, stack: Array, new: Array, start: Scalar) -> Array:
        """With others in their place."""
        return lax.dynamic_update_slice_in_dim(stack, new, start, self.number)

    def after_zeros(self, stack: Array, count: int) -> Array:
        """With so many matrices of zeros in front."""
        return jnp.pad(stack, [(count * (axis == self.number), 0) for axis in range(3)])

    def pairs(self, stack: Array) -> tuple[Array, Array]:
        """The even ones and the odd ones."""
        even, odd = (lax.slice_in_dim(stack, first, None, 2, self.number) for first in (0, 1))
        return even, odd

    def interleaved(self, even: Array, odd: Array) -> Array:
        """The reverse."""
        shape = [length * (1 + (axis == self.number)) for axis, length in enumerate(even.shape)]
        return jnp.stack([even, odd], self.number + 1).reshape(shape)

    def part(self, stack: Array, rows: Any, columns: Any) -> Array:
        """Of each matrix."""
        return stack[rows, columns] if self.number else stack[:, rows, columns]

    def joined(self, parts: list[list[Array]]) -> Array:
        """As `jnp.block` does for one."""
        return jnp.concatenate([jnp.concatenate(row, self.columns) for row in parts], self.rows)

    def transposed(self, stack: Array) -> Array:
        """Each matrix."""
        return jnp.swapaxes(stack, self.rows, self.columns)

    def product(self, a: Array, b: Array) -> Array:
        """Of each pair."""
        if not self.number:
            return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
        return functools.reduce(lax.add, (a[:, k, None] * b[None, k] for k in range(len(b))))

    def inverse_factor(self, stack: Array) -> Array:
        """L⁻¹ for each L Lᵀ, or NaN."""
        size = stack.shape[self.rows]
        identity = jnp.expand_dims(jnp.eye(size, dtype=stack.dtype), self.number)
        identity = jnp.broadcast_to(identity, stack.shape)
        if not self.number:
            factor = lax.linalg.cholesky(stack, symmetrize_input=False)
            return solve_triangular(factor, identity, lower=True)

        table, places = jnp.concatenate([stack, identity], 1), np.arange(size)[:, None, None]
        for k in range(size):
            row = table[k] / lax.sqrt(table[k, k])
            table = jnp.where(places == k, row, table - (places > k) * row[:size, None] * row)
        return table[:, size:]
