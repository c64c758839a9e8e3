"""Light work on arrays outside a transformation, where JAX would compile each operation.

NumPy does the arithmetic where it can, such as replacing infinities by finite numbers. The devices
that hold the arrays decide whether it can.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import own_settings

T = TypeVar("T")


def through_numpy(function: Callable[..., T], *inputs: PyTree) -> T:
    """Call `function(xp, *inputs)`, with `numpy` as `xp` if it can read them, else `jax.numpy`.

    JAX's arrays give JAX's arrays, on their device. Inputs that are all NumPy's stay so.
    """
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    if not all(map(is_in_main_memory, arrays)):
        with own_settings():
            return function(jnp, *inputs)
    with np.errstate(all="ignore"):
        result = function(np, *jax.tree.map(_viewed, inputs))
    if not arrays:
        return result
    place = placement_of(arrays)

    def returned(leaf: Any) -> Any:
        return jax.device_put(leaf, place) if isinstance(leaf, np.ndarray | np.generic) else leaf

    with jax.transfer_guard("allow"):
        return jax.tree.map(returned, result)


def placement_of(tree: PyTree) -> Any:
    """The sharding of the first array that is committed to a device, or `None`."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((array.sharding for array in arrays if array.committed), None)


def default_platform() -> str:
    """The kind of device on which a call runs if no input is committed to one."""
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def is_in_main_memory(array: jax.Array) -> bool:
    """Whether NumPy can read the array without a transfer."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array.dtype, np.dtype):
        return False
    is_on_mesh = isinstance(array.sharding, jax.sharding.NamedSharding)
    return not is_on_mesh and [device.platform for device in array.devices()] == ["cpu"]


def _viewed(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def capped(tree: T) -> T:
    """The tree with each infinity replaced by the largest finite float of the same sign."""
    return _exchanged(tree, lambda largest: (np.inf, largest))


def uncapped(tree: T) -> T:
    """The tree with the largest finite floats replaced by infinities, which undoes `capped`."""
    return _exchanged(tree, lambda largest: (largest, np.inf))


def _exchanged(tree: T, pair_for: Callable[[float], tuple[float, float]]) -> T:
    def exchange(xp: Any, leaf: Any) -> Any:
        old, new = pair_for(float(jnp.finfo(jnp.result_type(leaf)).max))
        return xp.where(leaf == old, new, xp.where(leaf == -old, -new, leaf))

    def of_leaf(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return through_numpy(exchange, leaf) if is_float else leaf

    return jax.tree.map(of_leaf, tree)
