"""`scale="auto"`: a robust loss whose scale follows the residuals' own spread."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import is_traced
from jmize.problem.budget import Counts
from jmize.tracing.pytree import PyTree, Scalar

ROUNDS, SETTLED = 8, 0.003
"""The most rounds of fitting and measuring the scale; outside `jit`, the change that ends them."""


class Round(NamedTuple):
    """The start and the scale of the next fit, and the evaluations so far."""

    par: PyTree
    scale: Scalar
    counts: Counts


def settled(fit: Callable[[PyTree, Any], Round], start: PyTree) -> Round:
    """Repeat `fit(par, scale)` until the scale settles. The first round is by least squares."""

    def again(last: Round, _: None) -> tuple[Round, None]:
        new = fit(last.par, last.scale)
        xp: Any = jnp if is_traced(new) else np
        scale = xp.where(new.scale > 0, new.scale, last.scale)
        return Round(new.par, scale, Counts(*map(xp.add, last.counts, new.counts))), None

    now = fit(start, None)
    if is_traced(now):
        now = now._replace(scale=jnp.where(now.scale > 0, now.scale, 1))
        return lax.scan(again, now, length=ROUNDS)[0]
    now = now._replace(
        scale=np.where(np.asarray(now.scale) > 0, now.scale, np.ones_like(now.scale))
    )
    for _ in range(ROUNDS):
        last, (now, _) = now, again(now, None)
        if abs(now.scale - last.scale) <= SETTLED * last.scale:
            break
    return now
