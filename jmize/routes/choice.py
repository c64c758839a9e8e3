"""Whether a call is run on the host or compiled. Sizes decide, and never the clock."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jmize.routes.host.call import on_host
from jmize.tracing.opaque import hide
from jmize.tracing.staging import call_compiled, is_eager
from jmize.tracing.types import PyTree

T = TypeVar("T")

LARGEST_ON_HOST = 500_000
"""Entries in any array of the solver's. NumPy makes a pass over memory for every operation, so
beyond this a hundred iterations cost what compiling does."""


def run_traced(function: Callable[..., T], *inputs: PyTree) -> T:
    """`jax.jit(function)(*inputs)`, by the route that gives a first answer soonest."""
    if is_eager(inputs) and len(devices := _devices(inputs)) <= 1 and _fits(inputs):
        device = next(iter(devices), None)
        with (
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            jax.default_device(device) if device else contextlib.nullcontext(),
        ):
            result = on_host(function, inputs, device, LARGEST_ON_HOST)
        if result is not None:
            return result
    return call_compiled(function, *inputs)


def _devices(inputs: PyTree) -> set[Any]:
    """Those to which any array is committed."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    return {device for array in arrays if array.committed for device in array.sharding.device_set}


def _fits(inputs: PyTree) -> bool:
    leaves = jax.tree.leaves(inputs)
    if any(
        isinstance(leaf, jax.Ref) or not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves
    ):
        return False
    is_small = all(np.size(leaf) <= LARGEST_ON_HOST for leaf in jax.tree.leaves(hide(inputs)[0]))
    return is_small and jax.sharding.get_abstract_mesh().empty
