"""Which parameters are coupled, by the objective or by a constraint."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from jmize.linalg.sparse.band import Band, as_matrix, digest
from jmize.linalg.sparse.probing import Entries
from jmize.tracing.fingerprint import Key


class Pattern(Key):
    """The places of a matrix's entries, row by row."""

    rows: Any
    columns: Any

    def __init__(self, matrix: Any) -> None:
        self.rows, self.columns = np.array(matrix.sorted_indices().nonzero(), np.int32)
        self.shape = matrix.shape
        super().__init__(self.shape, digest(self.rows, self.columns))


class Sparsity(Key):
    """The pattern that `jmize.sparsity` finds: static, hashable and without public attributes."""

    def __init__(
        self,
        shape: tuple[int, int],
        band: Band | None,
        hessian: Pattern | None = None,
        jacobian: Pattern | None = None,
        long_rows: tuple[int, ...] = (),
        chain: int = 1,
    ) -> None:
        """`shape` counts the constraints and the parameters. The `band` is that of H + JᵀJ, but
        for the `long_rows` of J. The others tie up to `chain` blocks together. Without constraints
        only the band is needed."""
        self.shape, self.band, self.long_rows = shape, band, long_rows
        self.hessian, self.jacobian, self.chain = hessian, jacobian, chain
        super().__init__(shape, band, hessian, jacobian, long_rows)

    @classmethod
    def dense(cls, size: int) -> "Sparsity":
        """The pattern of a dense Hessian: a band that is all border."""
        return cls((0, size), Band.dense(size))

    @classmethod
    def diagonal(cls, size: int) -> "Sparsity":
        """The pattern of a diagonal Hessian."""
        return cls((0, size), Band(Entries(*np.zeros((3, 0), int)), size))

    @classmethod
    def of_conditions(cls, entries: Entries, outer: Any, shape: tuple[int, int]) -> "Sparsity":
        """The pattern of a constrained problem, from the `entries` of its KKT matrix and a mask
        `outer` for the nonzeros in each row of that matrix's border."""
        (m, n), (ends, others) = shape, np.nonzero(outer)
        ends, own = entries.border[ends], np.arange(n)
        rows = np.concatenate([entries.rows, ends, others, own])
        whole = as_matrix(rows, np.concatenate([entries.columns, others, ends, own]), (n + m,) * 2)
        hessian, jacobian = whole[:n, :n], whole[n:, :n]
        border, long_rows = np.split(entries.border, [np.sum(entries.border < n)])
        inner = np.delete(own, border)
        short = jacobian[np.delete(np.arange(m), long_rows - n)][:, inner]
        rows, columns = (hessian[inner][:, inner] + (ties := short.T @ short)).nonzero()
        band = Band(Entries(inner[rows], inner[columns], border), n)
        largest = np.bincount(connected_components(ties, directed=False)[1]).max(initial=1)
        return cls(
            shape,
            band,
            Pattern(hessian),
            Pattern(jacobian),
            tuple((long_rows - n).tolist()),
            -(-int(largest) // band.block),
        )

    def __repr__(self) -> str:
        (m, n), band = self.shape, self.band
        sizes = f"{n} parameters" + f" and {m} constraints" * (m > 0)
        if band is None:
            return f"Sparsity({sizes}: dense)"
        border = band.border.size + len(self.long_rows)
        return f"Sparsity({sizes}: blocks of {band.block}, and a border of {border})"
