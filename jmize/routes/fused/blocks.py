"""One lane's array, as a NumPy array of nodes in which a long axis is rolled up into series."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jmize.routes.fused.graph import INT, Graph, Node, held, where

LONG = 14
"""The least length at which an axis or a `scan` is a loop. The matrices of up to 12
parameters are unrolled."""


def long_axis(shape: tuple[int, ...]) -> int | None:
    """The axis that is rolled up in an array of this shape."""
    return int(np.argmax(shape)) if math.prod(shape) and max(shape, default=0) >= LONG else None


def rolled_shape(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    """The shape of a block's cells: `shape`, with length 1 on the rolled axis."""
    return tuple(1 if i == axis else size for i, size in enumerate(shape))


def cells_of(nodes: Sequence[Node], shape: tuple[int, ...]) -> Any:
    """The nodes as an array."""
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


class Block(NamedTuple):
    """One lane's array of nodes.

    The `cells` have length 1 on the rolled `axis`. Each is a series, or one value for all of it.
    """

    cells: Any
    shape: tuple[int, ...]
    axis: int | None

    @classmethod
    def of(
        cls, cells: Any, shape: tuple[int, ...] | None = None, axis: int | None = None
    ) -> "Block":
        """A block of these cells, rolled along the axis that `long_axis` gives for its shape."""
        block = cls(cells, cells.shape if shape is None else shape, axis)
        return block if axis == long_axis(block.shape) else rearranged(lambda a: [a], block)[0]

    @classmethod
    def scalar(cls, node: Node) -> "Block":
        """A block with no axes."""
        return cls(cells_of([node], ()), (), None)

    @classmethod
    def constant(cls, graph: Graph, value: Any, dtype: Any) -> "Block":
        """A block of constants with the values of a NumPy array."""
        value = np.asarray(value)
        return cls.of(cells_of([graph.constant(v, held(dtype)) for v in value.flat], value.shape))

    @classmethod
    def indexed(cls, graph: Graph, shape: tuple[int, ...], entry: Callable[..., Node]) -> "Block":
        """A block with `entry(*indices)` in each place, where the indices are nodes."""
        axis = long_axis(shape)
        own = rolled_shape(shape, axis)

        def cell(corner: tuple[int, ...]) -> Node:
            indices = [graph.constant(i, INT) for i in corner]
            if axis is not None:
                indices[axis] = graph.index(shape[axis])
            return entry(*indices)

        return cls(cells_of([cell(corner) for corner in np.ndindex(own)], own), shape, axis)

    @property
    def node(self) -> Node:
        """The only entry of a block with one cell."""
        return self.cells.item()

    def entries(self) -> list[Node]:
        """Every entry, in row-major order."""
        codes, nodes, base = _coded([self])
        return [_entry(nodes, code, base) for code in codes[0].flat]

    def at(self, axis: int, place: Node) -> "Block":
        """The slice at index `place` along `axis`. The index must be in range."""
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        lines = np.moveaxis(self.cells, axis, -1)
        rows = lines.reshape(math.prod(lines.shape[:-1]), lines.shape[-1])
        if axis == self.axis:
            return Block.of(cells_of([place.graph.at(row[0], place) for row in rows], shape))
        cells = cells_of([chosen(place, *row) for row in rows], lines.shape[:-1])
        return Block.of(cells, shape, self.axis and self.axis - (self.axis > axis))


def chosen(place: Node, *options: Node) -> Node:
    """Select the option at index `place`, or the nearest one if that is out of range."""
    if place.value is not None:
        return options[min(max(int(place.value), 0), len(options) - 1)]
    later = enumerate(options[1:], 1)
    return functools.reduce(lambda old, new: where(place >= new[0], new[1], old), later, options[0])


def each(function: Callable[..., Node], *blocks: Block) -> Block:
    """Apply `function` to the blocks entry by entry, with broadcasting as in `lax`."""
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    parts = [
        block
        if block.shape in (shape, ())
        else rearranged(lambda a: [np.broadcast_to(a, shape)], block)[0]
        for block in blocks
    ]
    if not shape:
        return Block.scalar(function(*(part.node for part in parts)))
    cells = np.frompyfunc(function, len(parts), 1)(*(part.cells for part in parts))
    return Block(cells, shape, long_axis(shape))


def rearranged(function: Callable[..., Sequence[Any]], *blocks: Block) -> list[Block]:
    """Apply to blocks a NumPy function that only moves entries about.

    It is given a code for each entry. A line of a result that runs evenly through one series
    needs no copy of it.
    """
    codes, nodes, base = _coded(blocks)
    return [_decoded(nodes, np.asarray(result), base) for result in function(*codes)]


def stacked(blocks: Sequence[Block], axis: int = 0) -> Block:
    """Stack the blocks along a new axis."""
    return rearranged(lambda *codes: [np.stack(codes, axis)], *blocks)[0]


def _coded(blocks: Sequence[Block]) -> tuple[list[Any], list[Node], int]:
    """Encode each entry as its cell's number times a base, plus its index in that series."""
    nodes: list[Node] = []
    codes, base = [], max(max(block.shape, default=1) for block in blocks) + 1
    for cells, shape, axis in blocks:
        code = base * (len(nodes) + np.arange(cells.size).reshape(cells.shape))
        nodes.extend(cells.flat)
        if axis is not None:
            varies = np.reshape([cell.length > 0 for cell in cells.flat], cells.shape)
            code = code + varies * np.indices(shape, sparse=True)[axis]
        codes.append(np.asarray(code))
    return codes, nodes, base


def _entry(nodes: list[Node], code: int, base: int) -> Node:
    node = nodes[code // base]
    return node.graph.at(node, node.graph.constant(code % base, INT)) if node.length else node


def _decoded(nodes: list[Node], codes: Any, base: int) -> Block:
    if (axis := long_axis(codes.shape)) is None:
        cells = [_entry(nodes, code, base) for code in codes.ravel().tolist()]
        return Block(cells_of(cells, codes.shape), codes.shape, None)
    length = codes.shape[axis]
    lines = np.moveaxis(codes, axis, -1).reshape(-1, length)
    steps = np.diff(lines)
    is_even = np.all(steps == steps[:, :1], axis=1) & (lines[:, 0] // base == lines[:, -1] // base)

    def series(line: Any, step: int, is_even: bool) -> Node:
        node = nodes[line[0] // base]
        graph = node.graph
        if is_even:
            return graph.at(node, graph.index(length) * step + int(line[0] % base))
        return graph.table([_entry(nodes, code, base) for code in line.tolist()])

    cells = list(map(series, lines, steps[:, 0].tolist(), is_even))
    return Block(cells_of(cells, rolled_shape(codes.shape, axis)), codes.shape, axis)
