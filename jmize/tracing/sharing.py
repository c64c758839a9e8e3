"""One copy of a long function in the compiled program, however many loops call it.

XLA compiles a function again for each call of it. So the traced program is cut into blocks at
those calls, and run as one loop that resumes it, evaluates the function, and resumes it again.
The constants here weigh time against time, and change a result by rounding at most.
"""

import contextvars
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.extend import core

from jmize.tracing.blocks import Blocks, calls_in
from jmize.tracing.jaxprs import entries, equations, operations
from jmize.tracing.turns import Turns
from jmize.tracing.types import PyTree

T = TypeVar("T")

WORTH_SHARING = 300
"""Copies of so many equations in all take seconds to compile, which outweighs the jumps."""

FREE_TO_COPY, MOST_TO_COPY = 2**15, 2**20
"""The jumps copy the numbers that the loop carries. Between these limits, those must be no more
than the operations of the function."""

_NAME = "shared_call"
_jitted: contextvars.ContextVar[Callable[..., Any] | None] = contextvars.ContextVar(
    "jitted", default=None
)


def shared(function: Callable[..., T], *inputs: PyTree) -> T:
    """`function(*inputs)`. Inside `with_sharing`, calls with like inputs are traced once."""
    jitted = _jitted.get()
    return function(*inputs) if jitted is None else jitted(function, *inputs)


def with_sharing(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, with one copy of whatever it calls as `shared`, if that pays.

    It must close over no tracer, and has no reverse derivative.
    """

    @functools.wraps(function)
    def rewritten(*inputs: PyTree) -> T:
        # A new function, so that JAX's cache of its traces ends with this call.
        def shared_call(inner: Callable[..., Any], *inputs: PyTree) -> Any:
            return inner(*inputs)

        token = _jitted.set(jax.jit(shared_call, static_argnums=0))
        try:
            whole = jax.jit(lambda *inputs: function(*inputs))
            traced = whole.trace(*inputs)
            if (turns := _turns_if_worthwhile(traced.jaxpr)) is None:
                return whole(*inputs)
        finally:
            _jitted.reset(token)
        outputs = _batched_as(traced.jaxpr, turns)(jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)

    return rewritten


def _turns_if_worthwhile(closed: Any) -> Turns | None:
    """On an accelerator each jump would wait for the host."""
    on_mesh = any(not aval.sharding.mesh.empty for aval in (*closed.in_avals, *closed.out_avals))
    if closed.effects or on_mesh or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    params = (call.params for call in calls_in(closed.jaxpr))
    counts = Counter(one["jaxpr"] for one in params if one["name"] == _NAME)
    repeated = [
        function
        for function, count in counts.items()
        if (count - 1) * len(list(equations(function.jaxpr))) >= WORTH_SHARING
    ]
    if not repeated:
        return None
    turns = Turns(Blocks(closed, repeated))
    work = max(operations(function.jaxpr) for function in repeated)
    copied = sum(map(entries, turns.carried))
    return turns if copied <= min(max(FREE_TO_COPY, work), MOST_TO_COPY) else None


def _batched_as(closed: Any, turns: Turns) -> Callable[[list[Any]], list[Any]]:
    """`vmap` would run every block on every trip, so it is given the program as it was traced."""
    run = custom_vmap(lambda inputs: turns(inputs))

    @run.def_vmap
    def batched(size: int, mapped: list[list[bool]], inputs: list[Any]) -> tuple[list[Any], Any]:
        axes = tuple(0 if flag else None for flag in mapped[0])
        outputs = with_sharing(jax.vmap(core.jaxpr_as_fun(closed), axes))(*inputs)
        return outputs, [True] * len(outputs)

    return run
