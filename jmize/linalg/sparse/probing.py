"""The entries of a symmetric matrix that are not zero, from its products with groups of columns.

Each round splits the groups and deals the parts into buckets at random. A row keeps a part as a
candidate only if the product with that part's bucket is not zero there. So the products grow with
the logarithm of the size, and the other work in proportion to the entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

WORD = 32
"""The number of buckets in one call of a `Probe`."""

MOST_WORDS = 8
"""The most calls of the `Probe` in one round. Fuller rows need more buckets."""

CROWDED = 0.3
"""A row that is nonzero for more than this share of the buckets says too little of its entries."""

LARGEST_BORDER = 500

Probe = Callable[[Any], Any]
"""A function from each column's bucket to a `uint32` for each row, whose bit k tells whether the
product with bucket k is nonzero. A column whose bucket is not below `WORD` is left out."""


class Entries(NamedTuple):
    """The nonzero entries outside the `border`, which lists the rows that have too many."""

    rows: Any
    columns: Any
    border: Any


class _Round(NamedTuple):
    buckets: Any
    bits: Any
    """The output of the `Probe`, for each word and row."""

    @classmethod
    def of(cls, probe: Probe, buckets: Any, words: int) -> "_Round":
        shifted = ((buckets - WORD * word).astype(np.int32) for word in range(words))
        return cls(buckets, np.stack(list(map(probe, shifted))))

    @property
    def load(self) -> Any:
        """The share of the buckets whose product is nonzero in each row."""
        return np.bitwise_count(self.bits).mean(axis=0) / WORD

    def shows(self, rows: Any, buckets: Any) -> Any:
        return (self.bits[buckets // WORD, rows] >> (buckets % WORD) & 1).astype(bool)


def find_entries(probe: Probe, size: int) -> Entries | None:
    """Find the nonzero entries by probing, or return `None` if the matrix is not sparse."""
    rng = np.random.default_rng(0)
    ranks = rng.permutation(size)  # A column's group is its rank modulo the number of groups.
    is_border = _Round.of(probe, ranks, 1).load > CROWDED
    words = 1
    while is_border.sum() <= LARGEST_BORDER:
        first = _Round.of(probe, np.where(is_border, -1, ranks % (WORD * words)), words)
        load = np.where(is_border, 0, first.load)
        is_clear = np.all((load <= CROWDED) | (load == 1)) and np.mean(load == 1) < CROWDED
        if is_clear or words == MOST_WORDS:
            is_border |= load > CROWDED
            break
        words *= 2
    if is_border.sum() > min(LARGEST_BORDER, size / 2):
        return None

    # So many parts of a group keep the false candidates from multiplying.
    parts = int(np.clip(0.7 / max(load[~is_border].mean(), 0.01), 2, 4))
    count, rounds = WORD * words, [first]
    shown = np.unpackbits(first.bits.T.copy().view(np.uint8), axis=1, bitorder="little")
    rows, groups = np.nonzero(shown * ~is_border[:, None])
    while count < size:
        rows = np.repeat(rows, parts)
        groups = (groups[:, None] + count * np.arange(parts)).ravel()
        count *= parts
        dealt = rng.integers(0, WORD * words, count, np.int32)
        rounds.append(_Round.of(probe, np.where(is_border, -1, dealt[ranks % count]), words))
        kept = rounds[-1].shows(rows, dealt[groups])
        rows, groups = rows[kept], groups[kept]

    rows, columns = rows[groups < size], np.argsort(ranks)[groups[groups < size]]
    rows, columns = rows[~is_border[columns]], columns[~is_border[columns]]
    # One false entry could double the band, so rounds go on until a fresh one removes none.
    while True:
        if is_fresh := not rounds:
            dealt = rng.integers(0, WORD * words, size)
            rounds.append(_Round.of(probe, np.where(is_border, -1, dealt), words))
        last = rounds.pop()
        kept = last.shows(columns, last.buckets[rows]) & last.shows(rows, last.buckets[columns])
        if is_fresh and kept.all():
            return Entries(rows, columns, np.flatnonzero(is_border))
        rows, columns = rows[kept], columns[kept]
