"""A short search for the Wolfe conditions (Nocedal and Wright 2006, section 3.5)."""

import jax.numpy as jnp
from jax import lax

from jmize.linesearch.base import Search, Trial
from jmize.linesearch.interpolants import power_law
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.pytree import pytree, select

EXTRAPOLATION = 4.0
"""A step that is too short is followed by one that goes on by this multiple of its own gain."""

MARGIN = 0.1
"""A trial keeps this share of the bracket between itself and any earlier trial."""


@pytree
class Bracketing(WolfeSearch):
    """Keeps the longest step that was too short and the shortest that was too long.

    It is for a quasi-Newton method, whose first trial mostly suits: it compiles to a third of
    `MoreThuente`, which is the better search for a small `c2`.
    """

    @property
    def stays_low(self) -> bool:
        return True

    def start(self, origin: Trial, alpha: float) -> Search:
        return Search(origin, origin, alpha, origin.slope >= 0, jnp.full_like(alpha, jnp.inf))

    def advance(self, search: Search, trial: Trial) -> Search:
        origin, low = search.origin, search.best
        decrease = trial.finite & self.decrease(origin, trial)
        done = decrease & self.curvature(origin, trial)
        short, width = decrease & (trial.slope < 0), trial.alpha - low.alpha
        high = select(short, search.inner, trial.alpha)

        farther = lax.min(trial.alpha + EXTRAPOLATION * width, (trial.alpha + high) / 2)
        share = jnp.clip(power_law(low, trial), MARGIN * (low.alpha > 0), 0.5)
        return search._replace(
            best=select(done | short, trial, low),
            alpha=select(short, farther, low.alpha + share * width),
            done=done,
            inner=high,
        )
