"""Detect whether `mize_step` has been given another objective or other data since its last call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.problem.objective import Objective
from jmize.routes.choice import run_traced
from jmize.tracing.fingerprint import by_equality
from jmize.tracing.jaxprs import equations
from jmize.tracing.pytree import Array

NO_DIGEST = np.zeros(2, np.uint32)
_HOST_CALLS = {"pure_callback", "io_callback"}
_SEEDS = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


def digest(objective: Objective) -> Array:
    """A 64-bit hash of the objective's code, and of every number that it is given or closes over.

    Unlike a copy of the data it has one shape, so the data may change theirs between steps.
    """
    programs = list(objective.programs.values())
    keys = [(one.structure.key, *map(by_equality, one.structure.callbacks)) for one in programs]
    code = np.array([hash(tuple(keys))]).view(np.uint32)
    return run_traced(_digest, jax.tree.leaves([code, objective.data, programs]))


def is_opaque(objective: Objective) -> bool:
    """Whether the objective calls the host, where data can change unseen."""
    jaxprs = [one.structure.jaxpr for one in objective.programs.values()]
    return any(one.primitive.name in _HOST_CALLS for jaxpr in jaxprs for one in equations(jaxpr))


def _digest(data: Any) -> Array:
    total = jnp.asarray(_SEEDS)
    for leaf in jax.tree.leaves(data):
        words = _words(leaf)
        places = _mix(jnp.arange(words.size, dtype=jnp.uint32) + _SEEDS[:, None])
        total = _mix(total) + jnp.sum(_mix(words ^ places), axis=1, dtype=jnp.uint32)
    return total


def _words(leaf: Any) -> Array:
    """The bits of an array, 32 at a time."""
    array = lax.stop_gradient(leaf[...])
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _mix(words: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which every bit affects every other."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
