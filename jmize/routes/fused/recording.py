"""Record a schedule on Dr.Jit's lanes. Every rule that keeps its kernels valid is here.

- A loop writes to the Python objects of its state, so it is given copies.
- A literal belongs to the scope in which it was made, so one is made for each use.
- A loop's test, and an index that differs between lanes, must be as wide as the batch. Dr.Jit takes
  a value that is made from literals alone for the same in every lane, even within a loop. So a
  batch of one is made twice over.
- A lane's memory cannot hold flags, so it holds them as integers.
- `!=` is false for NaN, so only `==` is used on floats.
- `dr.maximum` and `dr.minimum` cannot be compiled by LLVM 15.
"""

import operator
from collections.abc import Sequence
from typing import Any

import drjit as dr

from jmize.routes.fused.graph import BOOL, OPERATORS, Node, Region
from jmize.routes.fused.schedule import FILLED_BEFOREHAND, Schedule, Slot, Sweep

_TYPES = {"b": "Bool", "i": "Int{}", "u": "UInt{}", "f": "Float{}"}

_ROUGH_ON_CUDA = frozenset(("exp", "exp2", "log", "log2", "sin", "cos", "tanh"))
"""The functions that CUDA's hardware approximates in float32, so they are computed in float64."""


def type_of(backend: Any, dtype: Any) -> Any:
    """Dr.Jit's array type for a NumPy dtype."""
    return getattr(backend, _TYPES[dtype.kind].format(8 * dtype.itemsize))


class Recording:
    """Records a schedule in Dr.Jit. Each lane reads its inputs from the flat `buffers`."""

    def __init__(self, schedule: Schedule, backend: Any, buffers: Sequence[Any], size: int) -> None:
        self.schedule, self.backend, self.buffers = schedule, backend, buffers
        self.lane = (
            dr.arange(backend.UInt32, size) if size > 1 else dr.arange(backend.UInt32, 2) // 2
        )
        self.is_lane = self.lane != 2**32 - 1
        """A true mask as wide as the batch. It omits the size, so all sizes share a kernel."""
        self.values: dict[Node, Any] = {}
        self.memory: dict[Slot, Any] = {}
        self.index: Any = None
        """The index of the sweep under way."""
        self.swept: dict[Node, Any] = {}
        """The entry of each series at the index of the sweep."""

    def run(self, region: Region) -> None:
        """Record the steps of a region."""
        for slot in dict.fromkeys(self.schedule.slots.values()):
            if slot[0] is region:
                self.memory[slot] = dr.alloc_local(type_of(self.backend, slot[1]), slot[2])
        for step in self.schedule.steps[region]:
            if isinstance(step, Sweep):
                self._sweep(step)
            elif step.op == "loop":
                self._loop(step)
            elif step.op == "table":
                for place, entry in enumerate(step.args):
                    self._write(step, self.value(entry), place)
            elif step.op not in ("state", "result", "stack") and not self.schedule.is_absorbed(
                step
            ):
                self.values[step] = self._computed(step)

    def value(self, node: Node) -> Any:
        """The Dr.Jit value of a number, or of a series at the index of the sweep."""
        if node.value is not None:
            return type_of(self.backend, node.dtype)(node.value.item())
        if not node.length:
            known = self.values[node]
            return type(known)(known[0]) if known.state == dr.VarState.Literal else known
        if node.op == "index":
            return self.backend.Int32(self.index)
        if node not in self.swept:
            self.swept[node] = self._read(node, self.index)
        return self.swept[node]

    def _read(self, series: Node, place: Any) -> Any:
        found = self.memory[self.schedule.slots[series]].read(place)
        return found != 0 if series.dtype == BOOL else found

    def _write(self, series: Node, value: Any, place: Any) -> None:
        value = dr.select(value, self.backend.Int32(1), 0) if series.dtype == BOOL else value
        self.memory[self.schedule.slots[series]].write(value, place)

    def _sweep(self, sweep: Sweep) -> None:
        stored = [node for node in sweep.series if node in self.schedule.slots]

        def body(index: Any, totals: list[Any]) -> tuple[Any, list[Any]]:
            self.index, self.swept = index, {}
            for node in sweep.series:
                if not self.schedule.is_absorbed(node):
                    self.swept[node] = self._computed(node)
            pairs = zip(sweep.reductions, totals, strict=True)
            totals = [self._combined(node.param[0], node.args[0], total) for node, total in pairs]
            for node in stored:
                self._write(node, self.swept[node], index)
            return index + 1, totals

        totals = [self.value(node.args[1]) for node in sweep.reductions]
        first = self.backend.UInt32(0), totals
        _, totals = self._repeat(first, lambda index, _: index < sweep.length, body, stored)
        self.values.update(zip(sweep.reductions, totals, strict=True))

    def _loop(self, node: Node) -> None:
        members = [member for member in node.param.members if member in self.schedule.readers]
        results = [member for member in members if member.op == "result"]
        stacks = [member for member in members if member.op in FILLED_BEFOREHAND]

        def body(_: Any, state: list[Any]) -> tuple[Any, list[Any]]:
            self.values.update(zip((result.param for result in results), state, strict=True))
            self.run(node.param.region)
            for stack in stacks:
                entry, place = map(self.value, stack.args[1:])
                self._write(stack, entry, self.backend.UInt32(place))
            return self.value(node.param.again), [self.value(result.args[2]) for result in results]

        first = self.value(node.args[0]), [self.value(result.args[1]) for result in results]
        if node.param.again.value == 0:  # LLVM compiles a branch sooner than a loop of one trip.
            last = dr.if_stmt(
                (),
                first[0] & self.is_lane,
                lambda: _copies(body(*first)[1]),
                lambda: _copies(first[1]),
                mode="symbolic",
            )
        else:
            _, last = self._repeat(first, lambda going, _: going, body, stacks)
        self.values.update(zip(results, last, strict=True))

    def _repeat(self, first: Any, going: Any, body: Any, written: Sequence[Node]) -> Any:
        """Record a loop whose state is one number, a list of them, and the memory it writes."""
        slots = [self.schedule.slots[series] for series in written]

        def copied(one: Any, many: list[Any]) -> tuple[Any, list[Any], list[Any]]:
            return type(one)(one), _copies(many), [self.memory[slot] for slot in slots]

        *last, _ = dr.while_loop(
            copied(*first),
            lambda one, many, _: going(one, many) & self.is_lane,
            lambda one, many, _: copied(*body(one, many)),
            mode="symbolic",
        )
        return last

    def _combined(self, op: str, node: Node, other: Any) -> Any:
        if self.schedule.is_absorbed(node):
            return dr.fma(*map(self.value, node.args), other)
        return _operation(op, self.value(node), other)

    def _computed(self, node: Node) -> Any:
        op, args, kind = node.op, node.args, type_of(self.backend, node.dtype)
        if op == "add":
            product, other = args[::-1] if self.schedule.is_absorbed(args[1]) else args
            return self._combined(op, product, self.value(other))
        if op == "at":
            place = self.backend.UInt32(self.value(args[1]))
            return self._read(args[0], place if args[1].is_uniform else self._wide(place))
        values = list(map(self.value, args))
        if op == "input":
            number, stride = node.param
            place = self.backend.UInt32(values[0])
            place = self.lane * stride + place if stride else self._wide(place)
            return dr.gather(kind, self.buffers[number], place)
        if op == "astype" and args[0].dtype == BOOL:
            return dr.select(values[0], kind(1), kind(0))
        if op in ("enter", "astype"):
            return kind(values[0])
        if op == "view":
            return dr.reinterpret_array(kind, values[0])
        if op in _ROUGH_ON_CUDA and self.backend is not dr.llvm:
            return kind(_operation(op, self.backend.Float64(values[0])))
        return _operation(op, *values)

    def _wide(self, place: Any) -> Any:
        return dr.select(self.is_lane, place, self.lane)


def _copies(values: list[Any]) -> list[Any]:
    return [type(value)(value) for value in values]


def _operation(op: str, *values: Any) -> Any:
    if op in ("maximum", "minimum"):
        a, b = values
        wins = a > b if op == "maximum" else a < b
        if dr.is_float_v(a):  # NaN wins, and 0 is greater than -0.
            bits = [dr.reinterpret_array(dr.int_array_t(x), x) for x in values]
            wins |= ~(a == a) | (
                (a == b) & (bits[0] > bits[1] if op == "maximum" else bits[0] < bits[1])
            )
        return dr.select(wins, a, b)
    return getattr(operator if op in OPERATORS else dr, op)(*values)
