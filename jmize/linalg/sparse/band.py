"""An order of the parameters that makes a pattern block tridiagonal, but for a border."""

import functools
import hashlib
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jmize.linalg.sparse.probing import Entries
from jmize.tracing.fingerprint import Key


def digest(*arrays: Any) -> bytes:
    """A hash of the arrays' shapes, dtypes and contents, for use in a key."""
    state = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        state.update(repr((array.shape, array.dtype)).encode())
        state.update(array.ravel().view(np.uint8).data)
    return state.digest()


def as_matrix(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A SciPy sparse matrix that is true at these rows and columns."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


class Colouring(NamedTuple):
    """A colouring of the columns. Those of one colour share no row of the band, so one product
    shows them all (Curtis, Powell and Reid 1974). Each column of the border has one of the last
    colours to itself."""

    colours: Any
    total: int
    sources: Any
    """The index of each entry in the raveled products."""
    targets: Any
    """The index of each entry in the raveled blocks."""


class Band(Key):
    """A pattern's blocks and border. It is known at trace time, and compares by its contents."""

    def __init__(self, entries: Entries, size: int) -> None:
        inner = np.delete(np.arange(size), entries.border)
        graph = as_matrix(entries.rows, entries.columns, (size, size))[inner][:, inner]
        graph = graph + graph.T + sparse.eye_array(inner.size, dtype=bool)
        orders = [np.arange(inner.size)]
        orders += [reverse_cuthill_mckee(graph, symmetric_mode=True)] if inner.size else []
        order = min(orders, key=lambda order: _block_size(graph[order][:, order]))
        self._graph = graph[order][:, order].tocsr()
        self._graph.sort_indices()

        self.size, self.border = size, entries.border.astype(np.int32)
        self.block = _block_size(self._graph)
        self.count = -(-inner.size // self.block)
        padding = np.full(self.count * self.block - inner.size, size)
        self.order = np.append(inner[order], padding).astype(np.int32).reshape(-1, self.block)
        """The parameters of each block. The last is filled up with `size`."""
        super().__init__(digest(self.order, self.border, self._graph.indices, self._graph.indptr))

    @classmethod
    @functools.lru_cache(maxsize=8)
    def dense(cls, size: int) -> "Band":
        """The band of a dense matrix, in which every parameter is in the border."""
        none = np.zeros(0, int)
        return cls(Entries(none, none, np.arange(size)), size)

    @property
    def width(self) -> int:
        """The entries that the factor has for each parameter, up to a small multiple."""
        return self.block + self.border.size

    @functools.cached_property
    def places(self) -> Any:
        """The position of each parameter, in the blocks followed by the border."""
        return np.argsort(np.append(self.order, self.border))[: self.size].astype(np.int32)

    @functools.cached_property
    def colouring(self) -> Colouring:
        """The colours of the columns, and where each entry is found in their products."""
        graph, b, inner = self._graph, self.block, self._graph.shape[0]
        rows, columns = graph.nonzero()
        reach = int(np.max(rows - columns, initial=0))
        if reach < np.max(np.diff(graph.indptr), initial=1):
            # A band that is half full is taken whole. That covers entries which were 0 when probed.
            rows = np.repeat(np.arange(inner), 2 * reach + 1)
            columns = rows + np.tile(np.arange(-reach, reach + 1), inner)
            colours = np.arange(inner) % (2 * reach + 1)
        else:
            colours = _greedy_colours(graph)
        links = rows // b - columns // b
        kept = (columns >= 0) & (columns < inner) & (links >= 0) & (links <= 1)
        rows, columns, links, order = rows[kept], columns[kept], links[kept], self.order.ravel()
        sources = colours[columns] * self.size + order[rows]
        targets = ((2 * (rows // b) + links) * b + rows % b) * b + columns % b
        used = int(np.max(colours, initial=-1)) + 1
        own = np.empty(self.size, np.int32)
        own[order[:inner]], own[self.border] = colours, used + np.arange(self.border.size)
        return Colouring(own, used + self.border.size, *np.array([sources, targets], np.int32))


def _block_size(graph: Any) -> int:
    """The least block size at which the graph's matrix is block tridiagonal."""
    rows, columns = graph.nonzero()
    firsts = np.arange(graph.shape[0])
    np.minimum.at(firsts, rows, columns)
    own = np.arange(firsts.size)
    reach = int(np.max(own - firsts, initial=1))
    sizes = range(reach // 2 + 1, reach + 1) if reach <= 64 else [reach]
    return next(b for b in sizes if np.all(own // b - firsts // b <= 1))


def _greedy_colours(graph: Any) -> Any:
    starts, indices = graph.indptr.tolist(), graph.indices.tolist()
    colours, seen = [], [0] * graph.shape[0]  # The colours in each row, as bits.
    for start, end in itertools.pairwise(starts):
        rows, used = indices[start:end], 0
        for row in rows:
            used |= seen[row]
        bit = ~used & (used + 1)
        for row in rows:
            seen[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)
