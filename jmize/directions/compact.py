"""A history with all of its inner products, for the compact forms of quasi-Newton matrices.

Byrd, Nocedal and Schnabel (1994), "Representations of quasi-Newton matrices and their use in
limited memory methods". Rows stay in the ring's order, and `stamp` says which is older.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.core.control import loop
from jmize.core.linalg import dot
from jmize.core.pytree import select
from jmize.core.types import Array, Scalar
from jmize.directions.history import History, combine
from jmize.directions.pairs import Pair


class Compact(NamedTuple):
    """`sy[i, j]` is s_i . y_j, and likewise for the others. Unused rows hold zeros."""

    history: History
    ss: Array
    sy: Array
    yy: Array
    stamp: Array
    """Counts up from 1 as pairs arrive; 0 marks an unused row."""

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Compact":
        """Room for `memory` pairs of vectors like `x`."""
        square = jnp.zeros((memory, memory), x.dtype)
        return cls(History.empty(memory, x), square, square, square, jnp.zeros(memory, jnp.int32))

    @property
    def used(self) -> Array:
        """A mask for the rows that hold a pair."""
        return self.stamp > 0

    @property
    def newer(self) -> Array:
        """A mask for the strict lower triangle: entries whose row is newer than their column."""
        return self.stamp[:, None] > self.stamp

    def push(self, pair: Pair, wanted: Scalar) -> "Compact":
        """Store the pair in place of the oldest, if it is `wanted`."""
        new = self.history.next_row & wanted
        stamp = jnp.where(new, jnp.max(self.stamp) + 1, self.stamp)
        stored = self._replace(history=self.history.push(pair, wanted), stamp=stamp)
        (ss, ys), (sy, yy) = stored.products(pair.s), stored.products(pair.y)

        def put(matrix: Array, row: Array, column: Array) -> Array:
            return jnp.where(new[:, None], row, jnp.where(new, column[:, None], matrix))

        return stored._replace(
            ss=put(self.ss, ss, ss), sy=put(self.sy, ys, sy), yy=put(self.yy, yy, yy)
        )

    def forget(self, now: Scalar) -> "Compact":
        """Drop every pair if `now`, without touching the history."""
        small = (self.ss, self.sy, self.yy, self.stamp)
        history = self.history._replace(slot=jnp.where(now, 0, self.history.slot))
        return Compact(history, *(jnp.where(now, 0, array) for array in small))

    def products(self, v: Array) -> tuple[Array, Array]:
        """S v and Y v."""
        s, y, _ = self.history
        return jnp.where(self.used, dot(s, v), 0), jnp.where(self.used, dot(y, v), 0)

    def combination(self, of_s: Array, of_y: Array) -> Array:
        """S^T `of_s` + Y^T `of_y`."""
        s, y, _ = self.history
        return combine(jnp.where(self.used, of_s, 0), s) + combine(jnp.where(self.used, of_y, 0), y)


def diagonal(matrix: Array) -> Array:
    """The diagonal of a small matrix, without a gather."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def invert_in_order(matrix: Array, rank: Array, least_pivot: Array | float = 0.0) -> Array:
    """Invert a small symmetric matrix by elimination without pivoting, lowest `rank` first.

    Rows of rank 0, and any whose pivot is no larger than `least_pivot` in size, are left out: they
    and their columns are zero in the result.
    """
    index = jnp.arange(len(matrix))
    floors = jnp.broadcast_to(least_pivot, rank.shape)
    never = jnp.iinfo(rank.dtype).max

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, waiting, swept = state
        k = jnp.argmin(waiting)
        row, here = lax.dynamic_index_in_dim(table, k, keepdims=False), index == k
        pivot, floor = (lax.dynamic_index_in_dim(a, k, keepdims=False) for a in (row, floors))
        safe = jnp.abs(pivot) > floor
        # Goodnight's sweep operator, as one symmetric rank-one change.
        edge = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here, 0, table)
        table = select(safe, rest - (edge / pivot)[:, None] * edge, table)
        return table, jnp.where(here, never, waiting), swept | (here & safe)

    start = (matrix, jnp.where(rank > 0, rank, never), jnp.zeros(rank.shape, bool))
    table, _, swept = loop(lambda state: jnp.min(state[1]) < never, sweep, start)
    return jnp.where(swept[:, None] & swept, -table, 0)
