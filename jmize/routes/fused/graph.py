"""The program of one lane, as a graph of operations on single numbers.

An operation is made only once, is worked out if its operands are constants, and lies in the
outermost region that has them all. So nothing that a loop leaves unchanged is computed in it.

A *series* is a node with a value for each index along a long axis, such as that of the data. Its
code is written once, in a loop over the index.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

BOOL, INT = np.dtype(bool), np.dtype("int32")

_NAMES = "add sub mul truediv floordiv neg abs lshift rshift and_ or_ xor invert eq lt le"
OPERATORS = frozenset(_NAMES.split())
"""The operations that are named as in Python's `operator`. The others are named as in NumPy."""

_COMPARISONS = frozenset(("eq", "lt", "le"))
_NEVER_FOLDED = frozenset(("fma", "erf", "enter"))


def held(dtype: Any) -> Any:
    """The dtype of the nodes for an array. Dr.Jit has no short integers."""
    return INT if dtype.kind in "iu" and dtype.itemsize < INT.itemsize else dtype


def carrier(dtype: Any) -> Any:
    """The dtype in which memory holds a value of `dtype`: flags are held as integers."""
    return INT if dtype == BOOL else held(dtype)


class Unfusable(ValueError):
    """A program cannot be one kernel. The message says why."""


class Region:
    """The whole kernel, or the body of a loop."""

    def __init__(self, graph: "Graph", depth: int) -> None:
        self.graph, self.depth = graph, depth
        self.nodes: list[Node] = []
        self.top = 0
        """The highest level of any node in the region."""


def _binary(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: a.graph.apply(op, *((b, a) if swapped else (a, b)))


class Node:
    """One number. `==` compares the nodes themselves, and `equals` their values."""

    __slots__ = ("args", "dtype", "is_uniform", "length", "level", "op", "param", "region")
    __array_ufunc__ = None

    def __init__(
        self, op: str, dtype: Any, args: Sequence["Node"], param: Any, region: Region
    ) -> None:
        self.op, self.dtype, self.args, self.param, self.region = op, dtype, args, param, region
        self.length = 0
        """The length of the axis if the node is a series, and otherwise 0."""
        self.level = 0
        """The number of loops over series, in the node's region, that must come before it."""
        self.is_uniform = False
        """Whether the value is known to be the same in every lane that runs."""

    @property
    def graph(self) -> "Graph":
        """The graph that holds the node."""
        return self.region.graph

    @property
    def value(self) -> Any:
        """A constant's value, and otherwise `None`."""
        return self.param if self.op == "constant" else None

    def apply(self, op: str, *others: Any) -> "Node":
        """Apply the operation named `op` to this node and any others."""
        return self.graph.apply(op, self, *others)

    def astype(self, dtype: Any) -> "Node":
        """The node cast to `dtype` as in C. A flag becomes 0 or 1."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return ~self.equals(0)
        return self.graph.apply("astype", self, dtype=dtype)

    def view(self, dtype: Any) -> "Node":
        """The node's bits, reinterpreted as `dtype`."""
        return (
            self if dtype == self.dtype else self.graph.apply("view", self, dtype=np.dtype(dtype))
        )

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self.apply("invert")

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", True)
    __and__, __or__, __xor__ = _binary("and_"), _binary("or_"), _binary("xor")
    __lshift__, __rshift__, __floordiv__ = _binary("lshift"), _binary("rshift"), _binary("floordiv")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    equals = _binary("eq")


def where(condition: Node, yes: Any, no: Any) -> Node:
    """A choice between two values, of which one may be a Python number."""
    graph = condition.graph
    yes, no = graph.as_nodes((yes, no))
    if condition.value is not None:
        return yes if condition.value else no
    return yes if yes is no else graph.made("select", yes.dtype, (condition, yes, no))


class Loop:
    """A region that runs for as long as a flag is set."""

    def __init__(self, region: Region, again: Node) -> None:
        self.region, self.again = region, again
        self.members: list[Node] = []
        """The loop's results: the last values of its state, and the series that it fills."""


class Graph:
    """Builds the nodes of one kernel, and refuses to build more than `most` of them."""

    def __init__(self, most: int) -> None:
        self.root = self.current = Region(self, 0)
        self._known: dict[Any, Node] = {}
        self._size, self._most = 0, most

    def constant(self, value: Any, dtype: Any) -> Node:
        """The node for a number."""
        value = dtype.type(value)
        if (node := self._known.get(key := (dtype, value.tobytes()))) is None:
            node = self._known[key] = Node("constant", dtype, (), value, self.root)
            node.is_uniform = True
        return node

    def as_nodes(self, values: Sequence[Any]) -> tuple[Node, ...]:
        """The values as nodes. A Python number becomes a constant of the other nodes' dtype."""
        dtype = next(one.dtype for one in values if isinstance(one, Node))
        return tuple(one if isinstance(one, Node) else self.constant(one, dtype) for one in values)

    def apply(self, op: str, *operands: Any, dtype: Any = None) -> Node:
        """The node for an arithmetic operation, simplified or folded where that is possible."""
        args = self.as_nodes(operands)
        dtype = BOOL if op in _COMPARISONS else dtype or args[0].dtype
        if (simpler := _simplified(op, *args)) is not None:
            return simpler
        values = [arg.value for arg in args]
        if op in _NEVER_FOLDED or any(value is None for value in values):
            return self.made(op, dtype, args)
        if op in ("astype", "view"):
            return self.constant(getattr(values[0], op)(dtype), dtype)
        return self.constant(getattr(operator if op in OPERATORS else np, op)(*values), dtype)

    def made(
        self, op: str, dtype: Any, args: tuple[Node, ...], param: Any = None, stored: int = 0
    ) -> Node:
        """The node for a pure operation. Its first `stored` operands must be complete before it."""
        key = op, dtype, args, param
        if (node := self._known.get(key)) is None:
            region = max((arg.region for arg in args), key=_depth, default=self.root)
            node = self._known[key] = Node(op, dtype, args, param, region)
            node.is_uniform = op != "input" and all(arg.is_uniform for arg in args)
            for place, arg in enumerate(args):
                node.length = max(node.length, arg.length * (place >= stored))
                if arg.region is region:
                    node.level = max(node.level, arg.level + (place < stored))
            self._add(node)
        return node

    def index(self, length: int) -> Node:
        """The series 0, 1, 2, ..."""
        node = self.made("index", INT, (), length)
        node.length = length
        return node

    def at(self, series: Node, place: Node) -> Node:
        """An entry of a series, at a place that must be within it."""
        if not series.length or (place.op == "index" and place.length == series.length):
            return series
        if series.op == "index":
            return place
        if series.op == "table" and place.value is not None:
            return series.args[place.value]
        return self.made("at", series.dtype, (series, place), stored=1)

    def table(self, entries: Sequence[Node]) -> Node:
        """The series that has these entries."""
        first, length = entries[0], len(entries)
        if all(entry is first for entry in entries):
            return first
        whole = first.args[0] if first.op == "at" else first
        if whole.length == length and all(
            entry.op == "at" and entry.args[0] is whole and entry.args[1].value == place
            for place, entry in enumerate(entries)
        ):
            return whole
        node = self.made("table", first.dtype, tuple(entries))
        node.length = length
        return node

    def reduced(self, op: str, series: Node, length: int, first: Any) -> Node:
        """Reduce `length` entries of a series by `op`, starting from the number `first`."""
        start = self.constant(first, series.dtype)
        if series.value is not None and series.value == first:
            return series
        return self.made("reduce", series.dtype, (series, start), (op, length), stored=1)

    @contextlib.contextmanager
    def inner_region(self) -> Iterator[Region]:
        """The context in which to build the body of a loop."""
        outer, self.current = self.current, Region(self, self.current.depth + 1)
        yield self.current
        self.current = outer

    def state(self, dtype: Any) -> Node:
        """A number that the current loop carries. `result` says what becomes of it."""
        return self._add(Node("state", dtype, (), None, self.current))

    def entered(self, node: Node) -> Node:
        """A copy of a node in the current region, so that what is computed from it stays there.

        A value from further out is left as it is, since work on it is best done there, once.
        """
        if node.value is not None or node.op == "index":
            return node
        if node.region.depth + 1 != self.current.depth:
            return node
        if (inside := self._known.get((self.current, node))) is None:
            inside = Node("enter", node.dtype, (node,), None, self.current)
            inside.length, inside.is_uniform = node.length, node.is_uniform
            self._known[self.current, node] = self._add(inside)
        return inside

    def loop(self, region: Region, begins: Node, again: Node) -> Node:
        """Run the region if it `begins`, and then for as long as it ends with `again` set."""
        node = Node("loop", None, (begins,), Loop(region, again), self.current)
        # The level between is for entries of series, which its results may yet ask for.
        node.level = self.current.top + 2
        return self._add(node)

    def result(self, loop: Node, first: Node, following: Node, state: Node | None = None) -> Node:
        """The last value of a number that is `first`, and `following` after each trip."""
        node = self._member(
            Node("result", first.dtype, (loop, first, following), state, loop.region)
        )
        if state is not None:
            state.param = node
        return node

    def stack(self, loop: Node, entry: Node, place: Node, length: int) -> Node:
        """The series in which each trip of the loop puts an `entry` at its own `place`."""
        node = self._member(Node("stack", entry.dtype, (loop, entry, place), None, loop.region))
        node.length = length
        return node

    def _member(self, node: Node) -> Node:
        loop = node.args[0]
        node.level = loop.level
        loop.param.members.append(node)
        return self._add(node)

    def _add(self, node: Node) -> Node:
        self._size += 1
        if self._size > self._most:
            raise Unfusable(f"it has more than {self._most:,} operations on single numbers")
        node.region.nodes.append(node)
        node.region.top = max(node.region.top, node.level)
        return node


_depth = operator.attrgetter("depth")


def _simplified(op: str, a: Node, b: Node | None = None, *_: Node) -> Node | None:
    """An operation's result if one operand decides it. A float 0 does not, for NaN and -0."""
    if b is None:
        return None
    if op in ("sub", "truediv", "lshift", "rshift"):
        return a if b.value == (op == "truediv") and not np.signbit(b.value) else None
    for one, other in ((a, b), (b, a)):
        if op in ("add", "mul") and one.value == 0 and one.dtype.kind != "f":
            return one if op == "mul" else other
        if op == "mul" and one.value == 1:
            return other
        if op == "mul" and one.op == "astype" and one.args[0].dtype == BOOL:
            return where(one.args[0], other, 0)  # As in XLA, a mask hides a NaN.
        if op in ("and_", "or_") and one.dtype == BOOL and (one.value is not None or one is other):
            return one if one.value == (op == "or_") else other
    return None
