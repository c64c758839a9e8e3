"""A jaxpr as a Python function of NumPy's arrays.

A result that is used once is written where it is used. So Python's `if`, `and` and `or` skip the
arithmetic that a compiled program would do and then discard.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jmize.routes.host import arithmetic, arrangement, factorisations, subscripts
from jmize.routes.host.rules import Expression, expression_for, function_of, places_in, to_numpy
from jmize.tracing.jaxprs import entries, equations, evaluated
from jmize.tracing.platforms import form_of

# Importing a module of rules registers them.
__all__ = ["Call", "arithmetic", "factorisations", "has_rules", "subscripts", "translate"]

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "by_platform": "traced",
}
"""The primitives that only call a program, each with the parameter that holds it."""

LARGEST_CONSTANT = 4096
"""The most entries in a folded constant. A larger array is made each time, rather than kept."""

DEEPEST = 12
"""The greatest depth of nested expressions, which Python's parser limits."""

SCALAR_COST, ARRAY_COST, ENTRY_COST = 0.05, 0.6, 0.0005
"""Typical microseconds for an operation on scalars, for one on arrays, and for each entry. They
weigh running against compiling, and nothing is ever timed."""


class Call(NamedTuple):
    """An equation that no rule serves, as `function(context, *operands)` with a list of results."""

    function: Callable[..., Sequence[Any]]
    cost: float = 0.0


class _Node:
    """A value: an input, a constant, or the `code` applied to other values."""

    def __init__(self, code: str = "", operands: Sequence["_Node"] = (), cost: float = 0.0) -> None:
        self.code, self.operands, self.cost = code, operands, cost
        self.constant: list[Any] = []
        self.scalar: _Node | None = None
        """The value of every entry, if it is one scalar broadcast."""
        self.is_step = False
        """Whether the value must be computed in its turn, even if a branch then discards it."""


def translate(closed: Any, call_for: Callable[[Any], Call]) -> Callable[..., Sequence[Any]]:
    """Translate a jaxpr to `function(context, *inputs)`, which adds its cost to `context.work`."""
    graph = _Graph(call_for)
    inputs = [_Node() for _ in closed.jaxpr.invars]
    outputs = graph.add(closed, inputs)
    uses = Counter([*outputs, *graph.effects])
    for node in reversed(graph.nodes):
        if uses[node]:
            uses.update(node.operands[place] for place in places_in(node.code))

    names = {graph.context: "context"} | {node: f"x{i}" for i, node in enumerate(inputs)}
    live = [node for node in graph.nodes if uses[node]]
    lines = [f"def run({', '.join(names.values())}):"]
    lines.append(f"context.work += {sum(node.cost for node in live)}")
    constants, depths = {}, Counter[_Node]()
    for number, node in enumerate(live):
        names[node] = name = f"v{number}"
        if node.constant:
            constants[name] = node.constant[0]
            continue
        code = node.code.format(*(names.get(operand) for operand in node.operands))
        depth = 1 + max((depths[operand] for operand in node.operands), default=0)
        if uses[node] == 1 and depth < DEEPEST and not node.is_step:
            names[node], depths[node] = f"({code})", depth
        else:
            lines.append(f"{name} = {code}")
    lines.append(f"return [{', '.join(names[node] for node in outputs)}]")
    exec(compile("\n ".join(lines), "<jmize on the host>", "exec"), constants)
    return constants.pop("run")


def has_rules(jaxpr: Any) -> bool:
    """Whether NumPy has a rule for every equation of a program."""
    return all(one.primitive.name in CALLS or expression_for(one) for one in equations(jaxpr))


class _Graph:
    """The values of a program in order, without duplicates and with constants folded."""

    def __init__(self, call_for: Callable[[Any], Call]) -> None:
        self.call_for, self.context = call_for, _Node()
        self.nodes: list[_Node] = []
        self.effects: list[_Node] = []
        self._known: dict[Any, _Node] = {}

    def add(self, closed: Any, inputs: Sequence[_Node]) -> list[_Node]:
        def constant(value: Any, like: Any) -> _Node:
            return self._constant(to_numpy(value, like.dtype))

        return evaluated(closed, inputs, self._equation, constant)

    def _equation(self, equation: Any, operands: list[_Node]) -> list[_Node]:
        name = equation.primitive.name
        if name == "by_platform":  # NumPy runs on a CPU, whatever JAX's device is.
            return self.add(form_of(equation, on_cpu=True), operands)
        if name in CALLS:
            return self.add(equation.params[CALLS[name]], operands)
        expression = expression_for(equation)
        if expression is arrangement.SAME:
            return operands
        if expression is None:
            function, cost = self.call_for(equation)
            step = self._apply(Expression.call(function), [self.context, *operands], cost)
            step.is_step = True
            self.effects += [step] * bool(equation.effects)
            return self._items(step, equation)
        if name == "select_n" and operands[0].scalar is not None:
            expression, operands = arrangement.CHOICE, [operands[0].scalar, *operands[1:]]
        size = max(map(entries, (*equation.invars, *equation.outvars)))
        is_scalar = not any(atom.aval.shape for atom in (*equation.invars, *equation.outvars))
        cost = SCALAR_COST if is_scalar else ARRAY_COST + ENTRY_COST * size
        node = self._apply(expression, operands, cost, folds=size <= LARGEST_CONSTANT)
        if name == "broadcast_in_dim" and not equation.invars[0].aval.shape:
            node.scalar = operands[0]
        return self._items(node, equation) if equation.primitive.multiple_results else [node]

    def _items(self, node: _Node, equation: Any) -> list[_Node]:
        count = len(equation.outvars)
        return [self._apply(Expression(f"{{0}}[{i}]"), [node], 0.0) for i in range(count)]

    def _apply(
        self, expression: Expression, operands: list[_Node], cost: float, folds: bool = True
    ) -> _Node:
        code = expression.code(len(operands))
        operands = [*operands, *map(self._constant, expression.constants)]
        if folds and all(operand.constant for operand in operands):
            return self._constant(function_of(code)(*(operand.constant[0] for operand in operands)))
        return self._once((code, *operands), _Node(code, operands, cost))

    def _constant(self, value: Any) -> _Node:
        node = _Node()
        node.constant.append(value)
        is_scalar = isinstance(value, np.generic)
        return self._once((value.dtype, value.tobytes()) if is_scalar else id(value), node)

    def _once(self, key: Any, node: _Node) -> _Node:
        if self._known.setdefault(key, node) is node:
            self.nodes.append(node)
        return self._known[key]
