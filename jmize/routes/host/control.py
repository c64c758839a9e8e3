"""Run loops, branches and callbacks in Python, and any other primitive without a rule in JAX."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from jmize.routes.host import handover
from jmize.routes.host.rules import from_jax
from jmize.routes.host.translation import Call, translate
from jmize.tracing.jaxprs import replay, scan_sizes, solve_operands, while_operands
from jmize.tracing.opaque import Query

Function = Callable[..., Sequence[Any]]

JAX_CALL_COST = 30.0
"""Typical microseconds to call a compiled program and fetch its result."""


class Model(Protocol):
    """The user's functions and data."""

    parts: list[Any]

    def function_for(self, query: Query) -> Function:
        """The function that answers a query, called as `function(context, *operands)`."""


class Context:
    """The state of one run on the host: its model, and the work that it has done."""

    def __init__(self, model: Model, savings: dict[Any, float]) -> None:
        self.model, self.work = model, 0.0
        self.users_errstate = np.geterr()
        self.savings = savings
        """The work so far that compiling would have saved, for each loop."""


def as_function(closed: Any) -> Function:
    """Translate a jaxpr to `function(context, *inputs)`; a branch only once it is taken."""
    return translate(closed, _call_for)


def _call_for(equation: Any) -> Call:
    return _CALLS.get(equation.primitive.name, _through_jax)(equation)


def _lazily(closed: Any) -> Callable[[], Function]:
    return functools.cache(lambda: as_function(closed))


def _through_jax(equation: Any) -> Call:
    return Call(lambda _, *xs: list(map(from_jax, replay(equation, *xs))), JAX_CALL_COST)


def _opaque(equation: Any) -> Call:
    query = equation.params["query"]
    return Call(lambda context, *xs: context.model.function_for(query)(context, *xs), JAX_CALL_COST)


def _callback(equation: Any) -> Call:
    callback, types = equation.params["callback"], [result.aval for result in equation.outvars]

    def call(context: Context, *operands: Any) -> list[Any]:
        copies = [
            np.array(one) if isinstance(one, np.ndarray | np.generic) else one for one in operands
        ]
        with np.errstate(**context.users_errstate):
            results = callback(*copies)
        pairs = zip(results, types, strict=True)
        return [np.array(result, like.dtype).reshape(like.shape)[()] for result, like in pairs]

    return Call(call)


def _cond(equation: Any) -> Call:
    branches = list(map(_lazily, equation.params["branches"]))
    return Call(lambda context, index, *xs: branches[index]()(context, *xs))


def _while(equation: Any) -> Call:
    params, loop = equation.params, handover.Loop(equation)
    if params["cond_jaxpr"].out_avals[0].shape:  # From `vmap`, with a test for each lane.
        return _through_jax(equation)
    test, body = _lazily(params["cond_jaxpr"]), _lazily(params["body_jaxpr"])
    overhead = JAX_CALL_COST * (1 + len(equation.invars) / 4)

    def run(context: Context, *operands: Any) -> Sequence[Any]:
        for_test, for_body, carry = while_operands(equation, operands)
        going, saved = test(), context.savings.get(loop, 0.0)
        origin = context.work + overhead
        while going(context, *for_test, *carry)[0]:
            if saved + context.work - origin > loop.price and loop.suits(context.model.parts):
                context.savings[loop] = math.inf
                context.work += overhead  # Which compiling a loop around this one would save.
                return loop.finish(context.model.parts, for_test, for_body, carry)
            carry = body()(context, *for_body, *carry)
        context.savings[loop] = saved + max(context.work - origin, 0.0)
        return carry

    return Call(run)


def _scan(equation: Any) -> Call:
    params, (shared, carried) = equation.params, scan_sizes(equation)
    stacked = [result.aval for result in equation.outvars[carried:]]
    if not all(isinstance(like.dtype, np.dtype) for like in stacked):
        return _through_jax(equation)
    body, trips = _lazily(params["jaxpr"]), range(params["length"])

    def run(context: Context, *operands: Any) -> list[Any]:
        fixed, carry = operands[:shared], operands[shared : shared + carried]
        rows, trip = operands[shared + carried :], body()
        columns = [np.empty(like.shape, like.dtype) for like in stacked]
        for k in reversed(trips) if params["reverse"] else trips:
            results = trip(context, *fixed, *carry, *[row[k] for row in rows])
            carry = tuple(results[:carried])
            for column, result in zip(columns, results[carried:], strict=True):
                column[k] = result
        return [*carry, *columns]

    return Call(run)


def _linear_solve(equation: Any) -> Call:
    solve = _lazily(equation.params["jaxprs"].solve)
    return Call(lambda context, *xs: solve()(context, *solve_operands(equation, xs)))


_CALLS: dict[str, Callable[[Any], Call]] = {
    "opaque": _opaque,
    "pure_callback": _callback,
    "debug_callback": _callback,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}
