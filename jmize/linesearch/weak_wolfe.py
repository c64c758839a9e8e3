"""A bracketing search for the weak Wolfe conditions (Lewis and Overton 2013)."""

import jax.numpy as jnp
from jax import lax

from jmize.linesearch.base import Search, Trial
from jmize.linesearch.interpolants import power_law
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.pytree import Scalar, pytree, select, static

EXTRAPOLATION = 4.0
"""Past a step that is too short, the next goes on by this multiple of the last increase."""

MARGIN = 0.1
"""A trial keeps this share of the bracket between itself and one that was too short."""


@pytree
class WeakWolfe(WolfeSearch):
    """Keeps the longest step that was too short, as `best`, and the shortest that was too long.

    A quasi-Newton update needs no more than these conditions, and its first trial mostly meets
    them. With `LBFGS` this search does as well as `MoreThuente`, in half as many kernels.
    """

    strong_curvature: bool = static(default=False, kw_only=True)

    @property
    def stays_low(self) -> bool:
        return True

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin, origin, alpha, origin.slope >= 0, jnp.full_like(alpha, jnp.inf))

    def advance(self, search: Search, trial: Trial) -> Search:
        origin, low, width = search.origin, search.best, trial.alpha - search.best.alpha
        decrease = trial.finite & self.decrease(origin, trial)
        high = select(decrease, search.inner, trial.alpha)
        farther = lax.min(trial.alpha + EXTRAPOLATION * width, (trial.alpha + high) / 2)
        share = jnp.clip(power_law(low, trial), MARGIN * (low.alpha > 0), 0.5)
        return search._replace(
            best=select(decrease, trial, low),
            alpha=select(decrease, farther, low.alpha + share * width),
            done=decrease & self.curvature(origin, trial),
            inner=high,
        )
