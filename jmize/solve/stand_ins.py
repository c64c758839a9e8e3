"""Numbers to probe an objective with, where its own are traced or belong to a batch."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.problem.box import Bounds
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.problem.sampling import known_start
from jmize.tracing.pytree import replace


def is_unknown(leaf: Any) -> bool:
    """Whether it has a type, but no value."""
    return isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)


def with_unknown_data(objective: Objective) -> Objective:
    """As under `jit`."""
    data = jax.tree.map(jax.typeof, objective.data)
    return replace(
        objective, data=jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), data)
    )


def has_unknown_indices(objective: Objective) -> bool:
    """Whether any array of integers is, which might say what is coupled."""
    leaves = filter(is_unknown, jax.tree.leaves(objective))
    return any(leaf.size > 1 and jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves)


def filled(objective: Objective, seed: int, largest: int) -> Objective:
    """With random numbers for what is unknown: floats near 1, and integers below `largest`."""
    rng = np.random.default_rng(seed)

    def stand_in(leaf: Any) -> Any:
        if not is_unknown(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(seed, dtype=leaf.dtype), leaf.shape)
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.asarray(0.5 + 0.4 * rng.random(leaf.shape, np.float32), leaf.dtype)
        if leaf.size == 1:
            return np.ones(leaf.shape, leaf.dtype)
        most = 2 if leaf.dtype == bool else min(largest, jnp.iinfo(leaf.dtype).max)
        return rng.integers(0, most, leaf.shape).astype(leaf.dtype)

    return jax.tree.map(stand_in, objective)


def places(layout: Layout, leaves: Any, bounds: Bounds | None) -> Iterator[Any]:
    """Points at which no entry of the Hessian is 0 by chance, as many are at a start of zeros.

    Raw data may overflow unless the parameters are small, and a potential unless they are apart.
    `leaves` may also be the vector.
    """
    shares = np.random.default_rng(0).uniform(0.1, 0.9, layout.size)
    sides = ([side] * len(layout.slots) for side in (-np.inf, np.inf))
    lower, upper = (known_start(layout, side, bounds) for side in sides)
    room, candidates = shares / 1000 * np.minimum(upper - lower, 1), [shares / 1e6, shares]
    if not any(map(is_unknown, jax.tree.leaves(leaves))):
        x = known_start(layout, leaves, bounds) if isinstance(leaves, list) else np.asarray(leaves)
        candidates.insert(0, x * (1 - shares / 1000) + shares / 1e6)
    return (np.clip(x, lower + room, upper - room).astype(layout.dtype) for x in candidates)
