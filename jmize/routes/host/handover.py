"""A loop that has run long on the host is compiled, and goes on from the state it has reached.

That happens once compiling would have paid for itself, so a run takes at most about twice as long
as by the better of the two routes. Work is counted, never timed: the same call hands over at the
same trip, and so gives the same bits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jmize.routes.effort import options_for
from jmize.routes.host.rules import from_jax
from jmize.routes.host.translation import CALLS
from jmize.tracing.jaxprs import equations, evaluated, replay, replay_scan, while_operands
from jmize.tracing.opaque import runs_python
from jmize.tracing.platforms import on_any_platform
from jmize.tracing.pytree import pytree, static
from jmize.tracing.staging import compiled, has_no_cache_key, settings

COMPILE_COST = 1000.0
"""Typical microseconds to compile one equation, in the units of `Context.work`."""

LEAST_EQUATIONS = 50
"""The fixed cost of compiling anything, as a number of equations."""

TRIPS = 64
"""The most iterations in one call of the compiled loop, which Ctrl-C cannot interrupt."""


class Loop:
    """A `while` in the solver's trace."""

    def __init__(self, equation: Any) -> None:
        self.test, self.body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        inside = [*equations(self.test.jaxpr), *equations(self.body.jaxpr)]
        self.price = COMPILE_COST * (LEAST_EQUATIONS + len(inside))
        self._needs = {i for one in filter(_is_opaque, inside) for i in one.params["query"].needs}
        self._calls_python = any("callback" in one.primitive.name for one in inside)

    def suits(self, parts: Sequence[Any]) -> bool:
        """Whether the loop may be compiled. Python code is called faster from Python, and a loop
        with no cache key could not be kept."""
        needed = [parts[i] for i in self._needs]
        return not (self._calls_python or any(map(runs_python, needed)) or has_no_cache_key(needed))

    def finish(self, parts: Sequence[Any], *operands: Sequence[Any]) -> list[Any]:
        """Compile the loop and run it to its end, from the three groups of `while_operands`."""
        for_test, for_body, carry = map(list, operands)
        needed = jax.device_put({i: parts[i] for i in self._needs})
        leaves, treedef = jax.tree.flatten((_Held(self), needed, for_test, for_body, carry))
        leaves = leaves[: len(leaves) - len(carry)]
        program = compiled(_some_trips, treedef, settings(), **self._options)
        going = True
        while going:
            going, carry = program(*leaves, *carry)
        return list(map(from_jax, carry))

    @functools.cached_property
    def _options(self) -> dict[str, Any]:
        return options_for(self.body.jaxpr, repeated=True)


@pytree
class _Held:
    loop: Loop = static()


def _some_trips(*inputs: Any) -> Any:
    return on_any_platform(_trips, *inputs)


def _trips(held: _Held, parts: Any, for_test: Any, for_body: Any, carry: Any) -> Any:
    loop = held.loop

    def going(carry: list[Any]) -> Any:
        return _with_parts(loop.test, parts, *for_test, *carry)[0]

    _, carry = lax.while_loop(
        lambda both: (both[0] < TRIPS) & going(both[1]),
        lambda both: (both[0] + 1, _with_parts(loop.body, parts, *for_body, *both[1])),
        (0, carry),
    )
    return going(carry), carry


def _is_opaque(equation: Any) -> bool:
    return bool(equation.primitive.name == "opaque")


def _with_parts(closed: Any, parts: Any, *inputs: Any) -> list[Any]:
    """Trace a program again, with the user's functions in place of the opaque calls."""
    return evaluated(closed, inputs, lambda equation, operands: _apply(equation, parts, operands))


def _apply(equation: Any, parts: Any, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params

    def opened(closed: Any, *first: Any) -> Callable[..., list[Any]]:
        return functools.partial(_with_parts, closed, parts, *first)

    if _is_opaque(equation):
        return jax.tree.leaves(params["query"](parts, operands))
    inside = (one for inner in core.jaxprs_in_params(params) for one in equations(inner))
    if not any(map(_is_opaque, inside)):
        return replay(equation, *operands)
    if name == "cond":
        return lax.switch(operands[0], list(map(opened, params["branches"])), *operands[1:])
    if name == "while":
        for_test, for_body, carry = while_operands(equation, operands)
        test, body = (
            opened(params["cond_jaxpr"], *for_test),
            opened(params["body_jaxpr"], *for_body),
        )
        return lax.while_loop(lambda xs: test(*xs)[0], lambda xs: body(*xs), list(carry))
    if name == "scan":
        return replay_scan(equation, operands, opened(params["jaxpr"]))
    return opened(params[CALLS[name]])(*operands)
