"""The inner products of a history over the free variables and over the held ones.

They make up the matrix K of Byrd, Lu, Nocedal and Zhu (1995), section 5.1. Forming them takes
O(m^2 n), so they are kept, and corrected as pairs arrive and as variables change sides.

The few variables that change are picked out with arrays of a fixed size and no sort.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.directions.compact import Compact, with_row_and_column
from jmize.directions.pairs import Pair
from jmize.linalg.products import SMALL_MATRIX, dot
from jmize.tracing.control import when
from jmize.tracing.pytree import Array

SHORT = 64
"""Up to this many variables, it is as cheap to work on all of them as to pick out a few."""
FEW_IS_ONE_IN = 64


def few(size: int) -> int:
    """The most variables that `flagged` picks out of `size`."""
    return max(SHORT, size // FEW_IS_ONE_IN)


def flagged(mask: Array) -> Array:
    """The first `few` places at which `mask` holds, padded with its length."""
    ranks = jnp.cumsum(mask, dtype=jnp.int32)
    return jnp.searchsorted(ranks, jnp.arange(few(mask.size), dtype=jnp.int32), side="right")


def take(array: Array, index: Array) -> Array:
    """Gather entries along the last axis; the padding from `flagged` gives zeros."""
    if index.size == 1:  # A single one needs no gather, which a small kernel cannot do.
        return lax.dynamic_slice_in_dim(array, index[0], 1, axis=array.ndim - 1)
    return jnp.take(array, index, axis=-1, mode="fill", fill_value=0)


class Subspace(NamedTuple):
    """The pairs' inner products, split by the mask `free`. Entries of unused rows mean nothing."""

    free: Array
    yy: Array
    """The products y_i . y_j over the free variables."""
    ss: Array
    """The products s_i . s_j over the held variables."""
    mixed: Array
    """The products s_i . y_j: over the held variables if i is newer, else negated over the free."""

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Subspace":
        """The products before any pair is stored, with every variable free."""
        square = jnp.zeros((memory, memory), x.dtype)
        return cls(jnp.isfinite(x), square, square, square)

    def with_pair(self, pairs: Compact, pair: Pair, row: Array) -> "Subspace":
        """Add the products of a new pair, which `pairs` already holds at the mask `row`."""
        ss, held_sy = pairs.products(jnp.where(self.free, 0, pair.s))
        free_sy, yy = pairs.products(jnp.where(self.free, pair.y, 0))
        return self._replace(
            yy=with_row_and_column(self.yy, row, yy, yy),
            ss=with_row_and_column(self.ss, row, ss, ss),
            mixed=with_row_and_column(self.mixed, row, jnp.where(row, -free_sy, held_sy), -free_sy),
        )

    def over(self, free: Array, pairs: Compact) -> "Subspace":
        """Update the products for a new set of `free` variables."""
        s, y, _ = pairs.history
        changed = free != self.free
        count = jnp.sum(changed, dtype=jnp.int32) * jnp.any(pairs.used)

        def afresh(_: Subspace) -> Subspace:
            free_y, held_s = jnp.where(free, y, 0), jnp.where(free, 0, s)
            mixed = jnp.where(pairs.newer, _gram(held_s, y), -_gram(s, free_y))
            return Subspace(free, _gram(y, free_y), _gram(s, held_s), mixed)

        def corrected(old: Subspace) -> Subspace:
            index = flagged(changed)
            some_s, some_y = take(s, index), take(y, index)
            sign = jnp.where(take(free, index), 1, -1)
            return old._replace(
                yy=old.yy + _gram(sign * some_y, some_y),
                ss=old.ss - _gram(sign * some_s, some_s),
                mixed=old.mixed - _gram(sign * some_s, some_y),
            )

        after = self._replace(free=free)
        if free.size <= SHORT:
            return when(count > 0, afresh, after)
        many = count > few(free.size)
        return when(many, afresh, when((count > 0) & ~many, corrected, after))


def _gram(a: Array, b: Array) -> Array:
    """The product a b^T, row by row if small, as a small kernel can multiply only by vectors."""
    return lax.map(lambda row: dot(b, row), a) if b.size <= SMALL_MATRIX else dot(a, b.T)
