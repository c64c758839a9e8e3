"""Cholesky's factor of a block tridiagonal matrix, by cyclic reduction (Heller 1976).

The blocks are the inner nodes of a binary tree, and the links between them are its leaves.
Eliminating a block joins the links on either side into one. Node i has the children 2i and 2i + 1,
so one loop over slices of equal length does every level, in at most 32 + log2(blocks) trips.

The blocks of a slice are worked on together, as a stack of matrices of one shape.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.tracing.control import scan
from jmize.tracing.pytree import Array, Scalar

LARGEST_SMALL = 3
"""The largest block that is handled in plain arithmetic. Beyond it, a library's product and
factorisation repay a call for each matrix."""


class Stacks(NamedTuple):
    """Arithmetic on a stack of many matrices of one shape at once.

    The fields name its axes. Small matrices are numbered along the last, so that vector
    instructions serve several of them.
    """

    number: int
    rows: int
    columns: int

    @classmethod
    def for_size(cls, size: int) -> "Stacks":
        """The layout that suits square matrices of this `size`."""
        return cls(2, 0, 1) if size <= LARGEST_SMALL else cls(0, 1, 2)

    def of(self, matrices: Array) -> Array:
        """Make a stack from an array whose first axis numbers the matrices."""
        return jnp.moveaxis(matrices, 0, self.number)

    def undone(self, stack: Array) -> Array:
        """Turn a stack back into an array whose first axis numbers the matrices."""
        return jnp.moveaxis(stack, self.number, 0)

    def slice(self, stack: Array, start: Scalar, length: int) -> Array:
        """Take `length` matrices from the stack, beginning at `start`."""
        return lax.dynamic_slice_in_dim(stack, start, length, self.number)

    def written(self, stack: Array, new: Array, start: Scalar) -> Array:
        """Overwrite the matrices from `start` on with those of `new`."""
        return lax.dynamic_update_slice_in_dim(stack, new, start, self.number)

    def after_zeros(self, stack: Array, count: int) -> Array:
        """Put `count` zero matrices in front of the stack."""
        return jnp.pad(stack, [(count * (axis == self.number), 0) for axis in range(3)])

    def pairs(self, stack: Array) -> tuple[Array, Array]:
        """Split the stack into its even-numbered and its odd-numbered matrices."""
        even, odd = (lax.slice_in_dim(stack, first, None, 2, self.number) for first in (0, 1))
        return even, odd

    def interleaved(self, even: Array, odd: Array) -> Array:
        """Merge the `even` and `odd` matrices into one stack, undoing `pairs`."""
        shape = [length * (1 + (axis == self.number)) for axis, length in enumerate(even.shape)]
        return jnp.stack([even, odd], self.number + 1).reshape(shape)

    def part(self, stack: Array, rows: Any, columns: Any) -> Array:
        """Take the same `rows` and `columns` of each matrix."""
        return stack[rows, columns] if self.number else stack[:, rows, columns]

    def joined(self, parts: list[list[Array]]) -> Array:
        """Assemble each matrix from its blocks, as `jnp.block` does for one."""
        return jnp.concatenate([jnp.concatenate(row, self.columns) for row in parts], self.rows)

    def transposed(self, stack: Array) -> Array:
        """Transpose each matrix."""
        return jnp.swapaxes(stack, self.rows, self.columns)

    def product(self, a: Array, b: Array) -> Array:
        """Multiply each matrix of `a` by the corresponding one of `b`."""
        if not self.number:
            return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
        return functools.reduce(lax.add, (a[:, k, None] * b[None, k] for k in range(len(b))))

    def inverse_factor(self, stack: Array) -> Array:
        """The inverse of each matrix's Cholesky factor, or NaN if it has none."""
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


MOST_SLICES, FEWEST_ENTRIES = 32, 4096
"""The most slices of the tree, and the fewest entries that make a slice worth a trip. More slices
waste less at the top of the tree, which does not fill one, but take more trips."""


class _Tree(NamedTuple):
    blocks: Any
    """The index of the block at each of the nodes 1 to K."""
    links: Any
    """The index of the link at each of the next K + 1 nodes. Link k comes before block k."""
    starts: Any
    length: int
    """The number of nodes in a slice. A slice that holds its own children is computed again."""
    stacks: Stacks

    def upward(self, step: Callable[..., tuple[Array, Array]], table: Array, kept: Array) -> Array:
        """Sweep the tree from the leaves to the root, and return `kept` filled in.

        From its children's entries, `step(left, right, start)` gives a slice's entries of `table`
        and of `kept`.
        """
        stacks, length = self.stacks, self.length

        def trip(old: tuple[Array, Array, Array], starts: Array) -> tuple[Array, Array, Array]:
            new, own = step(*stacks.pairs(old[2]), starts[0])
            table = stacks.written(old[0], new, starts[0])
            # Were the table read before it is written, XLA would copy it.
            children = stacks.slice(table, 2 * starts[1], 2 * length)
            return table, stacks.written(old[1], own, starts[0] - 1), children

        first = table, kept, stacks.slice(table, 2 * self.starts[0], 2 * length)
        return scan(trip, first, _with_next(self.starts))[1]


@functools.lru_cache(maxsize=16)
def _tree(count: int, block: int) -> _Tree:
    nodes = np.arange(1, 2 * count + 2)
    in_order = np.argsort(np.argsort((nodes + 0.5) / 2 ** np.floor(np.log2(nodes)))) // 2
    slices = min(max(count * block**2 // FEWEST_ENTRIES, 2), MOST_SLICES)
    length, done, starts = -(-count // slices), count + 1, []
    while done > 1:
        starts.append(max(done - length, 1))
        done = max(starts[-1], -(-done // 2))
    blocks, links = np.split(in_order.astype(np.int32), [count])
    return _Tree(blocks, links, np.array(starts, np.int32), length, Stacks.for_size(block))


def _with_next(starts: Any) -> Any:
    return np.stack([starts, np.roll(starts, -1)], 1)


class Cyclic(NamedTuple):
    """The Cholesky factor L of the matrix L Lᵀ. It has a NaN unless that is positive definite."""

    rows: Array
    """Each node's inverse diagonal block of L, and then Lᵀ's blocks for its two neighbours."""

    @classmethod
    def blank(cls, blocks: Array) -> "Cyclic":
        """A factor of zeros, with the shape that `blocks` would give."""
        return cls(_tree(*blocks.shape[:2]).stacks.of(jnp.tile(jnp.zeros_like(blocks), 3)))

    @classmethod
    def of(cls, blocks: Array, links: Array) -> "Cyclic":
        """Factor the matrix. `links[k]` has the rows of block k and the columns of block k - 1."""
        (count, b, _), tree = blocks.shape, _tree(*blocks.shape[:2])
        s, near, far = tree.stacks, slice(None, b), slice(b, None)
        links = s.of(jnp.pad(links, ((0, 1), (0, 0), (0, 0)))[tree.links])
        pivots, zeros = s.of(blocks[tree.blocks]), jnp.zeros_like(links)
        leaves = s.joined([[zeros, s.transposed(links)], [links, zeros]])

        def eliminate(left: Array, right: Array, start: Array) -> tuple[Array, Array]:
            pivot = s.slice(pivots, start - 1, tree.length)
            inverse = s.inverse_factor(pivot + s.part(left, far, far) + s.part(right, near, near))
            others = s.joined([[s.part(left, far, near), s.part(right, near, far)]])
            others, zeros = s.product(inverse, others), jnp.zeros_like(pivot)
            ends = s.joined([[s.part(left, near, near), zeros], [zeros, s.part(right, far, far)]])
            return ends - s.product(s.transposed(others), others), s.joined([[inverse, others]])

        return cls(tree.upward(eliminate, s.after_zeros(leaves, count + 1), cls.blank(blocks).rows))

    def forward(self, columns: Array) -> Array:
        """Multiply an array of blocks by rows by columns by L⁻¹, giving the tree's order."""
        (count, b, k), tree = columns.shape, _tree(*columns.shape[:2])
        s, near, far, whole = tree.stacks, slice(None, b), slice(b, None), slice(None)
        columns = s.of(columns[tree.blocks])

        def eliminate(left: Array, right: Array, start: Array) -> tuple[Array, Array]:
            rows, own = (s.slice(a, start - 1, tree.length) for a in (self.rows, columns))
            own += s.part(left, far, whole) + s.part(right, near, whole)
            half = s.product(s.part(rows, whole, near), own)
            ends = s.joined([[s.part(left, near, whole)], [s.part(right, far, whole)]])
            return ends - s.product(s.transposed(s.part(rows, whole, far)), half), half

        loads = s.of(jnp.zeros((2 * count + 2, 2 * b, k), columns.dtype))
        return s.undone(tree.upward(eliminate, loads, jnp.zeros_like(columns)))

    def backward(self, halves: Array) -> Array:
        """Multiply an array in the tree's order by L⁻ᵀ, giving the blocks' own order."""
        (count, b, k), tree = halves.shape, _tree(*halves.shape[:2])
        s, near, far, whole = tree.stacks, slice(None, b), slice(b, None), slice(None)
        halves = s.of(halves)

        def substitute(old: tuple[Array, Array], starts: Array) -> tuple[Array, Array]:
            table, ends = old
            rows, half = (s.slice(a, starts[0] - 1, tree.length) for a in (self.rows, halves))
            half -= s.product(s.part(rows, whole, far), ends)
            own = s.product(s.transposed(s.part(rows, whole, near)), half)
            left = s.joined([[s.part(ends, near, whole)], [own]])
            right = s.joined([[own], [s.part(ends, far, whole)]])
            table = s.written(table, s.interleaved(left, right), 2 * starts[0])
            return table, s.slice(table, starts[1], tree.length)

        table = s.of(jnp.zeros((2 * count + 2, 2 * b, k), halves.dtype))
        first = table, s.slice(table, 1, tree.length)
        table = s.undone(scan(substitute, first, _with_next(tree.starts[::-1]))[0])
        return table[count + 1 + np.argsort(tree.links)[:-1].astype(np.int32), b:]
