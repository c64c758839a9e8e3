"""The runs behind data/states-v2, which commit e754336 saved after `STEPS` steps.

Never write those files again, and never change what a run here computes. Every run has its
solution at all ones, where f is 1.
"""

import jax.numpy as jnp

import jmize
from tests.release.stored_runs import RUNS as EARLIER
from tests.release.stored_runs import Stored, chain, spread

STEPS = 2


@jmize.squares
def bends(x):
    d = x - 1
    return [d + d**3, jnp.diff(d), 2**0.5]


def tilted(x):
    """`chain` with a slope, against which `total` holds the solution with a multiplier of 1."""
    return chain(x) + jnp.sum(x - 1)


def total(x):
    return {"total": jnp.sum(x - 1)}


def tilted_twice(x):
    """With a further slope, against which the floor of `limits` holds it."""
    return tilted(x) + 2 * (x[0] - 1)


def limits(x):
    return {"floor": x[0] - 1, "ball": 25 - x @ x}


BOTH = {"eq": total, "ineq": limits}
DEFAULTS = (
    "small",
    "bounded",
    "large",
    "large-costly",
    "bounded-large",
    "float32-tree",
    "progress",
)
RUNS = {name: EARLIER[name] for name in DEFAULTS} | {
    "squares": Stored(bends, spread(3), {}),
    "squares-matrix-free": Stored(bends, spread(501), {}),
    "equalities": Stored(tilted, spread(3), {"eq": total}),
    "both-kinds": Stored(tilted_twice, spread(3), BOTH),
    "augmented": Stored(tilted_twice, spread(3), BOTH | {"method": "AugmentedLagrangian"}),
}
THROUGH_ORBAX = tuple(name for name in RUNS if name != "equalities")
"""Orbax refused the empty array of slacks."""
