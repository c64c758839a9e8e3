"""The runs behind data/states-v1-defaults, which commit 7129c2a saved after `STEPS` steps.

Never write those files again, and never change what a run here computes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jmize

STEPS = 3


def chain(x):
    """Least at all ones, where it is 1."""
    d = x - 1
    return 1 + jnp.sum(jnp.linspace(1, 9, x.size) * d**2 + d**4) + jnp.sum(jnp.diff(d) ** 2)


def mixed(x):
    """`chain` with a dense product added, which makes it costly."""
    index = jnp.arange(x.size)
    return chain(x) + jnp.mean((jnp.cos(index[:, None] * index) @ (x - 1)) ** 2)


def chain_of_tree(par):
    return chain(jnp.append(par["slopes"], par["offset"])), {"offset": par["offset"]}


class Stored(NamedTuple):
    fn: Any
    start: Any
    options: dict

    def optimizer(self):
        return jmize.Optimizer(self.fn, **self.options)


def spread(size):
    return np.linspace(-2, 3, size)


BOX = {"lower": -1.5, "upper": 4.0}
RUNS = {
    "small": Stored(chain, spread(3), {}),
    "large": Stored(chain, spread(260), {}),
    "large-costly": Stored(mixed, spread(260), {}),
    "bounded": Stored(chain, spread(3), BOX),
    "bounded-medium": Stored(chain, spread(40), BOX),
    "bounded-large": Stored(chain, spread(260), BOX),
    "progress": Stored(chain, spread(2), {"store_progress": True, "max_iter": 40}),
    "float32-tree": Stored(
        chain_of_tree,
        {"slopes": spread(2).astype("f4"), "offset": np.float32(0), "rows": np.int32(7)},
        {"has_aux": True},
    ),
}
THROUGH_ORBAX = ("small", "large", "large-costly", "bounded")
