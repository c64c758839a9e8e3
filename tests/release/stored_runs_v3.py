"""The runs behind data/states-v3, which commit d7a74ea saved after `STEPS` steps.

Never write those files again, and never change what a run here computes. Every run has its
solution at all ones, where f is 1.
"""

import jax.numpy as jnp

from tests.release.stored_runs import BOX, Stored, chain, spread
from tests.release.stored_runs_v2 import RUNS as EARLIER
from tests.release.stored_runs_v2 import tilted

STEPS = 2


def pairs(x):
    """Sparse equalities, each with a multiplier of 1 against `tilted`."""
    return x[::2] + x[1::2] - 2


def sloping(x):
    """`chain`, once a penalty of weight 1/2 is added."""
    return chain(x) - jnp.sum(x) / 2


BARE = {"survey": False, "ginf_tol": 1e-7}
SAME = ("small", "bounded", "large-costly", "float32-tree", "progress")
RUNS = {name: EARLIER[name] for name in (*SAME, "squares", "equalities", "both-kinds", "augmented")}
RUNS |= {
    "sparse": EARLIER["large"],
    "sparse-bounded": EARLIER["bounded-large"],
    "sparse-squares": EARLIER["squares-matrix-free"],
    "sparse-constrained": Stored(tilted, spread(700), {"eq": pairs, **BOX}),
    "limited-memory": Stored(chain, spread(260), {"sparsity": False}),
    "limited-memory-bounded": Stored(chain, spread(260), {"sparsity": False, **BOX}),
    "l1": Stored(sloping, spread(3), {"l1": 0.5}),
    "l1-large": Stored(sloping, spread(260), {"l1": 0.5}),
    "bare": Stored(chain, spread(3), BARE),
    "bare-large": Stored(chain, spread(260), {"method": "LBFGS", **BARE}),
}
