"""Cut nested loops into straight blocks, so that calls of one function can share its code.

A block is a list of assignments to slots. The slot `place` holds the number of the block that runs
next. A call is a jump to the one block that holds the function, which jumps back.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jmize.tracing.jaxprs import replay


@dataclasses.dataclass(eq=False)
class Slot:
    """A variable that can be assigned again."""

    aval: Any


class Step(NamedTuple):
    """`writes = function(*reads)`. A read that is no slot is a constant."""

    function: Callable[..., Sequence[Any]]
    reads: Sequence[Any]
    writes: Sequence[Slot]


class _Call(NamedTuple):
    block: int
    equation: Any
    operands: list[Any]


def calls_in(jaxpr: Any) -> list[Any]:
    """The `jit` equations at any depth of `while` and `cond`, which are what can be cut open."""
    found = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            found.append(equation)
        for inner in _bodies(equation):
            found += calls_in(inner.jaxpr)
    return found


def _bodies(equation: Any) -> Sequence[Any]:
    params, name = equation.params, equation.primitive.name
    if name == "while":
        return [params["body_jaxpr"]]
    return params["branches"] if name == "cond" and not params.get("branches_platforms") else []


class Blocks:
    """A program in which each of the `shared` jaxprs stands once, however often it is called.

    Block 0 runs first and block `last` last, each once. The shared functions come after `last`.
    """

    def __init__(self, closed: Any, shared: Collection[Any]) -> None:
        self.steps: list[list[Step]] = [[]]
        self.place, self._back = (Slot(jax.typeof(np.int32(0))) for _ in range(2))
        self._calls: dict[Any, list[_Call]] = {function: [] for function in shared}
        self._results = {function: list(map(Slot, function.out_avals)) for function in shared}
        self.inputs = list(map(Slot, closed.in_avals))
        self.outputs = self._translate(closed, self.inputs)
        self.last = self._now
        for function in shared:
            self._subroutine(self._calls[function], self._results[function])

    @property
    def _now(self) -> int:
        return len(self.steps) - 1

    def _begin(self) -> int:
        self.steps.append([])
        return self._now

    def _move(self, block: int, sources: Sequence[Any], targets: Sequence[Slot]) -> None:
        pairs = [pair for pair in zip(sources, targets, strict=True) if pair[0] is not pair[1]]
        self.steps[block].append(Step(_same, [a for a, _ in pairs], [b for _, b in pairs]))

    def _translate(self, closed: Any, inputs: Sequence[Any], lent: int | None = None) -> list[Any]:
        """Append a jaxpr. Its first `lent` inputs, by default all, must keep their values."""
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
        readers = [atom for equation in jaxpr.eqns for atom in equation.invars]
        needed = [*readers, *jaxpr.outvars, *jaxpr.constvars, *jaxpr.invars[:lent]]
        left = Counter(atom for atom in needed if isinstance(atom, core.Var))

        def read(atom: Any) -> Any:
            return np.asarray(atom.val, atom.aval.dtype) if _is_literal(atom) else known[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            spent = [not _is_literal(atom) and left[atom] == 1 for atom in equation.invars]
            left.subtract(atom for atom in equation.invars if not _is_literal(atom))
            results = self._equation(equation, operands, spent)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, operands: list[Any], spent: list[bool]) -> list[Slot]:
        name, results = equation.primitive.name, [Slot(var.aval) for var in equation.outvars]
        inside = (call for body in _bodies(equation) for call in calls_in(body.jaxpr))
        if name == "jit" and (function := equation.params["jaxpr"]) in self._calls:
            self._calls[function].append(_Call(self._now, equation, operands))
            self._move(self._begin(), self._results[function], results)
        elif not any(call.params["jaxpr"] in self._calls for call in inside):
            self.steps[-1].append(Step(functools.partial(replay, equation), operands, results))
        elif name == "cond":
            self._branches(equation.params["branches"], operands, results)
        else:
            # An operand that nothing else needs is updated where it is: it may be large.
            both = zip(operands[-len(results) :], spent[-len(results) :], results, strict=True)
            results = [old if is_spent else new for old, is_spent, new in both]
            self._loop(equation.params, operands, results)
        return results

    def _branches(self, branches: Sequence[Any], operands: list[Any], results: list[Slot]) -> None:
        fork, starts, ends = self._now, [], []
        for branch in branches:
            starts.append(np.int32(self._begin()))
            outputs = self._translate(branch, operands[1:])
            self._move(self._now, outputs, results)
            ends.append(self._now)
        self.steps[fork].append(Step(_chosen, [operands[0], *starts], [self.place]))
        join = np.int32(self._begin())
        for end in ends:
            self._move(end, [join], [self.place])

    def _loop(self, params: Any, operands: list[Any], carry: list[Slot]) -> None:
        split, test = params["cond_nconsts"], params["cond_jaxpr"]
        for_test, fixed, body = (
            operands[:split],
            operands[split : -len(carry)],
            params["body_jaxpr"],
        )
        if test.out_avals[0].shape:
            fixed, body = for_test + fixed, _in_lanes(test, body, split)
        self._move(entry := self._now, operands[-len(carry) :], carry)
        first = self._begin()
        outputs = self._translate(body, [*fixed, *carry], len(fixed))
        self._move(last := self._now, outputs, carry)
        after = self._begin()

        def decide(*values: Any) -> list[Any]:
            going = jnp.any(core.jaxpr_as_fun(test)(*values)[0])
            return [lax.select(going, np.int32(first), np.int32(after))]

        for block in (entry, last):
            self.steps[block].append(Step(decide, [*for_test, *carry], [self.place]))

    def _subroutine(self, calls: list[_Call], results: list[Slot]) -> None:
        """An operand that is the same slot in every call, as data are, is read where it is."""
        equation, own = calls[0].equation, np.int32(self._begin())
        columns = zip(equation.invars, *(call.operands for call in calls), strict=True)
        operands = [
            first if isinstance(first, Slot) and all(one is first for one in rest) else Slot(v.aval)
            for v, first, *rest in columns
        ]
        for call in calls:
            jump = [own, np.int32(call.block + 1)]
            self._move(call.block, [*call.operands, *jump], [*operands, self.place, self._back])
        self.steps[-1].append(Step(functools.partial(replay, equation), operands, results))
        self._move(self._now, [self._back], [self.place])


def _in_lanes(test: Any, body: Any, split: int) -> Any:
    """The body of a loop under `vmap`, in which a lane that has ended keeps its values."""

    def trip(*inputs: Any) -> list[Any]:
        old = inputs[-len(body.out_avals) :]
        (going,) = core.jaxpr_as_fun(test)(*inputs[:split], *old)
        pairs = zip(core.jaxpr_as_fun(body)(*inputs[split:]), old, strict=True)
        axes = range(going.ndim)
        return [lax.select(lax.broadcast_in_dim(going, a.shape, axes), a, b) for a, b in pairs]

    return jax.make_jaxpr(trip)(*test.in_avals[:split], *body.in_avals)


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _same(*values: Any) -> Sequence[Any]:
    return values


def _chosen(index: Any, *places: Any) -> list[Any]:
    return [lax.select_n(index, *places)]
