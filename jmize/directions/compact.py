"""A history with all of its inner products, for the compact forms of quasi-Newton matrices.

Byrd, Nocedal and Schnabel (1994), "Representations of quasi-Newton matrices and their use in
limited memory methods". Rows stay in the ring's order, and `stamp` says which is older.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.directions.history import History, combine, put
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, line_at
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar


class Compact(NamedTuple):
    """A history and its inner products, such as `sy[i, j]` = s_i . y_j. Unused rows hold zeros."""

    history: History
    ss: Array
    sy: Array
    yy: Array
    stamp: Array
    """Each row's order of arrival, counting from 1; 0 marks an unused row."""

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Compact":
        """An empty store with room for `memory` pairs of vectors like `x`."""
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

        return stored._replace(
            ss=with_row_and_column(self.ss, new, ss, ss),
            sy=with_row_and_column(self.sy, new, ys, sy),
            yy=with_row_and_column(self.yy, new, yy, yy),
        )

    def forget(self, now: Scalar) -> "Compact":
        """Drop every pair if `now`, without touching the history."""
        small = (self.ss, self.sy, self.yy, self.stamp)
        history = self.history._replace(slot=jnp.where(now, 0, self.history.slot))
        return Compact(history, *(jnp.where(now, 0, array) for array in small))

    def products(self, v: Array) -> tuple[Array, Array]:
        """The products S v and Y v."""
        s, y, _ = self.history
        return jnp.where(self.used, dot(s, v), 0), jnp.where(self.used, dot(y, v), 0)

    def combination(self, of_s: Array, of_y: Array) -> Array:
        """The linear combination S^T `of_s` + Y^T `of_y`."""
        s, y, _ = self.history
        return combine(jnp.where(self.used, of_s, 0), s) + combine(jnp.where(self.used, of_y, 0), y)


def with_row_and_column(matrix: Array, at: Array, row: Array, column: Array) -> Array:
    """Replace the row and the column that the mask `at` marks; `row` sets the diagonal entry."""
    return jnp.where(at[:, None], row, jnp.where(at, column[:, None], matrix))


def diagonal(matrix: Array) -> Array:
    """The diagonal of a small matrix, without a gather."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def invert_in_order(matrix: Array, rank: Array, least_pivot: Array | float = 0.0) -> Array:
    """Invert a small symmetric matrix by elimination without pivoting, lowest `rank` first.

    Rows of rank 0, and any whose pivot is no larger than `least_pivot` in size, are left out: they
    and their columns are zero in the result.
    """
    index, wanted = jnp.arange(len(matrix), dtype=jnp.int32), rank > 0
    floors = jnp.broadcast_to(least_pivot, rank.shape)
    earlier = (rank < rank[:, None]) | ((rank == rank[:, None]) & (index < index[:, None]))
    turns = jnp.where(wanted, jnp.sum(earlier & wanted, axis=1, dtype=jnp.int32), -1)
    order = jnp.sum(jnp.where(turns == index[:, None], index, 0), axis=1, dtype=jnp.int32)

    def sweep(state: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        """Goodnight's sweep operator."""
        turn, table, swept = state
        k = line_at(order, turn)
        row = line_at(table, k)
        pivot = line_at(row, k)
        safe = jnp.abs(pivot) > line_at(floors, k)
        row = jnp.where(safe, row, 0)
        edge = put(row, jnp.full_like(pivot, -1), k) / jnp.where(safe, pivot, 1)
        table = put(put(table - edge[:, None] * row, edge, k), edge, k, axis=1)
        return turn + 1, table, put(swept, safe, k)

    count = jnp.sum(wanted, dtype=jnp.int32)
    start = (jnp.int32(0), matrix, jnp.zeros_like(wanted))
    _, table, swept = loop(lambda state: state[0] < count, sweep, start)
    return jnp.where(swept[:, None] & swept, -table, 0)
