"""The ways in which the scoreboard calls a solve."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jmize

ROUTES: dict[str, Callable[[Any], Any]] = {
    "host": lambda solve: solve,
    "compiled": jax.jit,
    "vmap": lambda solve: jax.jit(jax.vmap(solve)),
    "fused": lambda solve: jmize.vmap(solve, fuse=True),
}
"""Each gives a function of one problem, or of a batch if it is not in `ONE_BY_ONE`."""

ONE_BY_ONE = ("host", "compiled")


def results_of(solvers: Sequence[Any], inputs: Sequence[Any], route: str) -> list[Any]:
    """Each solver's result for its inputs, in NumPy. Those that share a solver are one batch."""
    if route in ONE_BY_ONE:
        return [jax.device_get(solve(*one)) for solve, one in zip(solvers, inputs, strict=True)]
    results = {}
    for solve in dict.fromkeys(solvers):
        members = [i for i, other in enumerate(solvers) if other is solve]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(inputs[i] for i in members))
        leaves, tree = jax.tree.flatten(jax.device_get(solve(*stacked)))
        results |= {i: tree.unflatten(a[row] for a in leaves) for row, i in enumerate(members)}
    return [results[i] for i in range(len(inputs))]
