"""The newest few pairs, in a ring that is updated in place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense, check_size
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, line_at
from jmize.tracing.control import in_place_when
from jmize.tracing.pytree import Array, Scalar, select

# From this length on, one fused pass over the rows beats XLA's product with a transposed matrix.
LONG_ROW = 2**14
MOST_FUSED_ROWS = 32


class History(NamedTuple):
    """A ring of pairs, one a row. Rows are always finite, so a zero weight cancels a stale one."""

    s: Array
    y: Array
    slot: Scalar
    """The row that the next pair overwrites: the oldest."""

    @classmethod
    def empty(cls, memory: int, x: Array) -> "History":
        """An empty history with room for `memory` pairs of vectors like `x`."""
        # Made from x to share its sharding. The fills differ so that neither array is a copy.
        s, y = (
            jnp.broadcast_to(fill * lax.is_finite(x).astype(x.dtype), (memory, x.size))
            for fill in (0.0, -0.0)
        )
        return cls(s, y, jnp.zeros((), jnp.int32))

    @property
    def next_row(self) -> Array:
        """A mask for the row that the next pair overwrites."""
        return lax.iota(jnp.int32, len(self.s)) == self.slot

    def push(self, pair: Pair, wanted: Scalar) -> "History":
        """Store the pair if it is `wanted`."""
        slot = self.slot

        def put_both(rows: tuple[Array, Array], wanted: Scalar = True) -> tuple[Array, Array]:
            return put(rows[0], pair.s, slot, wanted), put(rows[1], pair.y, slot, wanted)

        # A branch or a select around the whole buffer would copy it.
        if self.s.shape[1] >= LONG_ROW:
            s, y = in_place_when(wanted, put_both, (self.s, self.y))
        else:
            s, y = put_both((self.s, self.y), wanted)
        return History(s, y, lax.rem(self.slot + wanted.astype(jnp.int32), jnp.int32(len(s))))


def put(matrix: Array, line: Array, index: Scalar, wanted: Scalar = True, axis: int = 0) -> Array:
    """Overwrite a row, or with `axis=1` a column, if that is `wanted`."""
    line = select(wanted, line, line_at(matrix, index, axis))
    return lax.dynamic_update_index_in_dim(matrix, line, index, axis, allow_negative_indices=False)


def combine(weights: Array, rows: Array) -> Array:
    """The weighted sum of the rows."""
    if rows.shape[1] < LONG_ROW or len(rows) > MOST_FUSED_ROWS:
        return dot(weights, rows)
    first, *others = (weights[i] * rows[i] for i in range(len(rows)))
    return sum(others, first)


def check_memory(memory: int) -> None:
    """Refuse a number of pairs whose table of inner products could not be held."""
    check_size("memory", memory)
    check_dense(f"memory={memory}", 2 * memory, 2 * memory, "Between 3 and 50 is usual.")
