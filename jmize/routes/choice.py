"""Whether a call is run on the host or compiled. Sizes decide, and never the clock."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jmize.routes.host.call import on_host
from jmize.tracing.opaque import hide, runs_python
from jmize.tracing.platforms import on_any_platform
from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import MAX_COMPILED, call_compiled, is_eager

T = TypeVar("T")

LARGEST_ON_HOST = 500_000
"""The most entries in any of the solver's arrays on the host route. NumPy makes a pass over memory
for every operation, so beyond this a hundred iterations cost what compiling does."""


def run_traced(
    function: Callable[..., T], *inputs: PyTree, savings: dict[Any, float] | None = None
) -> T:
    """`jax.jit(function)(*inputs)`, by the route that gives a first answer soonest.

    Calls that share their `savings` count as one run in deciding when to compile a loop.
    """
    result = _try_on_host(function, inputs, {} if savings is None else savings)
    return call_compiled(_tuned(function), *inputs) if result is None else result


@functools.lru_cache(maxsize=MAX_COMPILED)
def _tuned(function: Callable[..., T]) -> Callable[..., T]:
    """`function` under `on_any_platform`, cached because it is a key to the compiled program."""
    return functools.wraps(function)(functools.partial(on_any_platform, function))


def is_local(inputs: PyTree) -> bool:
    """Whether a call with these inputs runs at once and on one device, as the host route needs."""
    if not is_eager(inputs) or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = _placements(inputs)
    is_on_mesh = any(isinstance(one, jax.sharding.NamedSharding) for one in placed)
    has_refs = any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(inputs))
    return len({d for one in placed for d in one.device_set}) <= 1 and not (is_on_mesh or has_refs)


def _placements(tree: PyTree) -> list[Any]:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return [array.sharding for array in arrays if array.committed]


def _try_on_host(function: Callable[..., T], inputs: PyTree, savings: dict[Any, float]) -> T | None:
    """The result by the host route, or `None` if the call is traced, sharded or too large."""
    if not is_local(inputs):
        return None
    devices = (device for one in _placements(inputs) for device in one.device_set)
    outline, parts = hide(inputs)
    # Python code gets its vectors in main memory however large they are.
    largest = np.inf if any(map(runs_python, parts)) else LARGEST_ON_HOST
    if any(np.size(leaf) > largest for leaf in jax.tree.leaves(outline)):
        return None
    return on_host(function, outline, parts, next(devices, None), largest, savings)
