"""Cholesky's factor of a block tridiagonal matrix, by cyclic reduction (Heller 1976).

The blocks are the inner nodes of a binary tree, and the links between them are its leaves.
Eliminating a block joins the links on either side into one. Node i has the children 2i and 2i + 1,
so one loop over slices of equal length does every level, in at most 32 + log2(blocks) trips.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.tracing.control import scan
from jmize.tracing.types import Array, Scalar

MOST_SLICES, FEWEST_ENTRIES = 32, 4096
"""More slices waste less at the top of the tree, which does not fill one, but take more trips. So
there are fewer if a slice would have too few entries to be worth a trip."""

LARGEST_UNROLLED, LARGEST_LOOPED = 4, 16
"""Blocks whose products are written out as sums; and those that are factored without LAPACK."""


class _Tree(NamedTuple):
    blocks: Any
    """Which block each of the nodes 1 to K is."""
    links: Any
    """Which link each of the next K + 1 is. Link k comes before block k."""
    starts: Any
    length: int
    """Of the slices. One that holds its own children is done again."""


@functools.lru_cache(maxsize=16)
def _tree(count: int, block: int) -> _Tree:
    nodes = np.arange(1, 2 * count + 2)
    in_order = np.argsort(np.argsort((nodes + 0.5) / 2 ** np.floor(np.log2(nodes)))) // 2
    slices = min(max(count * block**2 // FEWEST_ENTRIES, 2), MOST_SLICES)
    length, done, starts = -(-count // slices), count + 1, []
    while done > 1:
        starts.append(max(done - length, 1))
        done = max(starts[-1], -(-done // 2))
    return _Tree(*np.split(in_order.astype(np.int32), [count]), np.int32(starts), length)


class Cyclic(NamedTuple):
    """L, where the matrix is L Lᵀ. It is NaN somewhere unless that is positive definite."""

    rows: Array
    """For each node: the inverse of its block of L, and then Lᵀ's blocks for its two neighbours."""

    @classmethod
    def of(cls, blocks: Array, links: Array) -> "Cyclic":
        """`links[k]` has the rows of block k and the columns of the block before."""
        (count, b, _), tree = blocks.shape, _tree(*blocks.shape[:2])
        links = jnp.pad(links, ((0, 1), (0, 0), (0, 0)))[tree.links]
        zeros, blocks = jnp.zeros_like(links), blocks[tree.blocks]
        leaves = jnp.block([[zeros, links.mT], [links, zeros]])

        def eliminate(old: tuple[Array, Array], start: Scalar) -> tuple[Array, Array]:
            joints, rows = old
            left, right = _children(joints, start, tree.length)
            pivot = _slice(blocks, start - 1, tree.length) + left[:, b:, b:] + right[:, :b, :b]
            new = _eliminated(pivot, jnp.concatenate([left[:, b:, :b], right[:, :b, b:]], 2))
            zeros = jnp.zeros_like(pivot)
            joint = jnp.block([[left[:, :b, :b], zeros], [zeros, right[:, b:, b:]]])
            joint -= _product(new[:, :, b:].mT, new[:, :, b:])
            return _written(joints, joint, start), _written(rows, new, start - 1)

        joints = jnp.pad(leaves, ((count + 1, 0), (0, 0), (0, 0)))
        return cls(scan(eliminate, (joints, jnp.tile(0 * blocks, 3)), tree.starts)[1])

    def forward(self, columns: Array) -> Array:
        """L⁻¹ times an array of blocks by rows by columns. The result is in the tree's order."""
        (count, b, k), tree = columns.shape, _tree(*columns.shape[:2])
        columns = columns[tree.blocks]

        def eliminate(old: tuple[Array, Array], start: Scalar) -> tuple[Array, Array]:
            loads, halves = old
            left, right = _children(loads, start, tree.length)
            rows, own = (_slice(a, start - 1, tree.length) for a in (self.rows, columns))
            half = _product(rows[:, :, :b], own + left[:, b:] + right[:, :b])
            load = jnp.concatenate([left[:, :b], right[:, b:]], 1)
            load -= _product(rows[:, :, b:].mT, half)
            return _written(loads, load, start), _written(halves, half, start - 1)

        loads = jnp.zeros((2 * count + 2, 2 * b, k), columns.dtype)
        return scan(eliminate, (loads, jnp.zeros_like(columns)), tree.starts)[1]

    def backward(self, halves: Array) -> Array:
        """L⁻ᵀ times an array in the tree's order."""
        (count, b, k), tree = halves.shape, _tree(*halves.shape[:2])

        def substitute(ends: Array, start: Scalar) -> Array:
            rows, half = (_slice(a, start - 1, tree.length) for a in (self.rows, halves))
            outer = _slice(ends, start, tree.length)
            own = _product(rows[:, :, :b].mT, half - _product(rows[:, :, b:], outer))
            children = jnp.concatenate([outer[:, :b], own, own, outer[:, b:]], 1)
            return _written(ends, children.reshape(-1, 2 * b, k), 2 * start)

        ends = jnp.zeros((2 * count + 2, 2 * b, k), halves.dtype)
        ends = scan(substitute, ends, tree.starts[::-1])
        return ends[count + 1 + np.argsort(tree.links)[:-1].astype(np.int32), b:]


def _slice(array: Array, start: Scalar, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def _written(array: Array, rows: Array, start: Scalar) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def _children(array: Array, start: Scalar, length: int) -> tuple[Array, Array]:
    pairs = _slice(array, 2 * start, 2 * length).reshape(length, 2, *array.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _product(a: Array, b: Array) -> Array:
    if a.shape[1] * a.shape[2] > 2 * LARGEST_UNROLLED**2:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return functools.reduce(lax.add, (a[:, :, k, None] * b[:, None, k] for k in range(b.shape[1])))


def _eliminated(pivot: Array, others: Array) -> Array:
    """L⁻¹ [I, others], for each pivot L Lᵀ."""
    b = pivot.shape[1]
    identity = jnp.broadcast_to(jnp.eye(b, dtype=pivot.dtype), pivot.shape)
    if b > LARGEST_LOOPED:
        factor = lax.linalg.cholesky(pivot, symmetrize_input=False)
        inverse = solve_triangular(factor, identity, lower=True)
        return jnp.concatenate([inverse, _product(inverse, others)], 2)

    def clear(table: Array, k: Scalar) -> Array:
        row, places = lax.dynamic_slice_in_dim(table, k, 1, 1), jnp.arange(b)[:, None]
        row *= lax.rsqrt(lax.dynamic_slice_in_dim(row, k, 1, 2))
        return jnp.where(places == k, row, table - jnp.where(places > k, row[..., :b].mT * row, 0))

    table = jnp.concatenate([pivot, identity, others], 2)
    return scan(clear, table, np.arange(b, dtype=np.int32))[:, :, b:]
