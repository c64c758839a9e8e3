"""The order in which a graph's nodes are computed, and the memory that its series are kept in.

Each level of a region has its single numbers, and then one loop for each length of series. A
series is stored only if something outside that loop reads it.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from jmize.routes.fused.graph import Node, Region, carrier

FILLED_BEFOREHAND = ("table", "stack")
"""The operations whose series no loop over their index computes."""

Slot = tuple[Region, Any, int, int]
"""An array in a lane's own memory: its region, dtype, length and number."""


class Sweep(NamedTuple):
    """A loop over an index: the series that it computes, and the reductions that it makes."""

    length: int
    series: list[Node]
    reductions: list[Node]


class Schedule:
    """The order and the memory for computing the nodes that `results` need, and no others."""

    def __init__(self, root: Region, results: Sequence[Node]) -> None:
        self.readers: dict[Node, list[Node | None]] = collections.defaultdict(list)
        """The nodes that read each node that is needed. `None` stands for a result."""
        self.steps: dict[Region, list[Node | Sweep]] = {}
        self.slots: dict[Node, Slot] = {}
        pending: list[tuple[Node, Node | None]] = [(node, None) for node in results]
        while pending:
            node, reader = pending.pop()
            if node not in self.readers:
                pending += [(needed, node) for needed in _needs(node)]
            self.readers[node].append(reader)
        self._plan(root)

    @property
    def stored_bytes(self) -> int:
        """The bytes of memory that each lane needs."""
        return sum(dtype.itemsize * length for _, dtype, length, _ in set(self.slots.values()))

    @property
    def copied_share(self) -> float:
        """The entries that loops copy into series, as for a long state, over the node count."""
        tables = (node for node in self.readers if node.op == "table" and node.region.depth)
        return sum(table.length for table in tables) / max(len(self.readers), 1)

    def is_absorbed(self, node: Node) -> bool:
        """Whether a node is a product that only one sum reads, by a fused multiply-add."""
        if node.op != "mul" or node.dtype.kind != "f" or len(readers := self.readers[node]) > 1:
            return False
        reader = readers[0]
        if reader is None or (reader.param[0] if reader.op == "reduce" else reader.op) != "add":
            return False
        return _place(reader) == _place(node) and not (
            node is reader.args[1] and self.is_absorbed(reader.args[0])
        )

    def _plan(self, region: Region) -> None:
        groups = collections.defaultdict(list)
        for node in region.nodes:
            if node in self.readers and node.op != "index":
                groups[_place(node)[1:]].append(node)
        steps = self.steps[region] = []
        busy_until: dict[Slot, Any] = {}
        for (_, length), nodes in sorted(groups.items()):
            for node in nodes:
                if node.length and (last := self._last_read(node)) is not None:
                    busy_until[self._slot_for(node, busy_until)] = last
                if node.op == "loop":
                    self._plan(node.param.region)
            reductions = [node for node in nodes if node.op == "reduce"]
            series = [node for node in nodes if node.op != "reduce"]
            steps += [Sweep(length, series, reductions)] if length else nodes

    def _last_read(self, series: Node) -> float | None:
        """The last level at which a series is read from memory, if it ever is."""
        levels = []
        for reader in self.readers[series]:
            assert reader is not None
            if reader.region is not series.region:
                levels.append(float("inf"))
            elif reader.op == "at" and reader.args[0] is series:
                levels.append(reader.level + 1)  # It may be at another index than the sweep's own.
            elif _place(reader) != _place(series):
                levels.append(_place(reader)[1])
        return max(levels, default=None)

    def _slot_for(self, series: Node, busy_until: dict[Slot, Any]) -> Slot:
        """Assign a series its memory. A sweep reads first, so it can reuse what it reads last."""
        kind, first_write = (series.region, carrier(series.dtype), series.length), series.level
        first_write -= series.op in FILLED_BEFOREHAND
        free = (
            slot for slot, last in busy_until.items() if slot[:3] == kind and last <= first_write
        )
        slot = self.slots[series] = next(free, (*kind, len(busy_until)))
        return slot


def _needs(node: Node) -> Sequence[Node]:
    if node.op == "loop":
        return (*node.args, node.param.again)
    return (node.param,) if node.op == "state" else node.args


def _place(node: Node) -> tuple[Region, int, int]:
    """The region and the level in which a node is computed, and its sweep's length or else 0."""
    if node.op == "reduce":
        return node.region, node.level - 1, node.param[1]
    return node.region, node.level, node.length * (node.op not in FILLED_BEFOREHAND)
