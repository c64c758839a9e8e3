"""What the Wolfe searches share: their settings, their tests and the retreat from NaN."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, is_traced
from jmize.linesearch import base
from jmize.linesearch.base import LineSearch, Search, Trial
from jmize.tracing.pytree import Scalar, pytree, replace, select, static

LOOSE_C2 = 0.9


@pytree
class WolfeSearch(LineSearch):
    """Seeks a step with sufficient decrease and a slope that has flattened enough.

    Attributes:
        c1: The share of the decrease promised by the slope that a step must achieve.
        c2: The share of the slope that may remain. `None` leaves it to the method.
        max_trials: The most evaluations in one search.
        strong_curvature: Bound the slope's magnitude, not just its steepness downhill.
        approx_armijo: Also accept Hager and Zhang's approximate decrease.
        denoise: Where a change in f is lost in rounding, take it from the slopes instead, so
            that a run can go on while the gradient is still accurate.
    """

    c1: Scalar = 1e-4
    c2: Scalar = None
    _: dataclasses.KW_ONLY
    max_trials: Scalar = 20
    strong_curvature: bool = static(default=True, kw_only=True)
    approx_armijo: bool = static(default=False, kw_only=True)
    denoise: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_range("c1", self.c1, 0, 1, "()")
        check_range("c2", self.c2, 0, 1, "()")
        known = self.c2 is not None and not is_traced(self.c1, self.c2)
        if known and np.any(np.less(self.c2, self.c1)):
            raise ValueError(f"c2 must be at least c1; got c1={self.c1} and c2={self.c2}.")
        self._count_trials()

    def for_method(self, c2: float) -> LineSearch:
        if self.c2 is not None:
            return self
        larger = jnp.maximum if is_traced(self.c1) else np.maximum
        return replace(self, c2=larger(self.c1, c2))

    @property
    def monotone(self) -> bool:
        return not self.approx_armijo

    @property
    def denoised(self) -> bool:
        return self.denoise and not self.approx_armijo

    def decrease(self, origin: Trial, trial: Trial) -> Scalar:
        """The first Wolfe condition, or its approximation if that is allowed."""
        exact = base.sufficient_decrease(origin, trial, self.c1)
        if not self.approx_armijo:
            return exact
        return exact | base.approximate_decrease(origin, trial, self.c1)

    def curvature(self, origin: Trial, trial: Trial) -> Scalar:
        """The second Wolfe condition, strong or weak."""
        test = base.strong_curvature if self.strong_curvature else base.weak_curvature
        return test(origin, trial, self.curvature_constant)

    @property
    def curvature_constant(self) -> Scalar:
        """The constant `c2`, or `LOOSE_C2` if neither the user nor a method has set it."""
        return LOOSE_C2 if self.c2 is None else self.c2

    def accepts(self, origin: Trial, trial: Trial) -> Scalar:
        return self.decrease(origin, trial) & self.curvature(origin, trial)

    def suffices(self, origin: Trial, trial: Trial) -> Scalar:
        # Rounding puts a tight c2 out of reach long before it ends the run's progress.
        loose = replace(self, c2=jnp.maximum(self.curvature_constant, LOOSE_C2))
        return loose.accepts(origin, trial)

    def advance(self, search: Search, trial: Trial) -> Search:
        halfway = (self.floor(search) + trial.alpha) / 2
        retreat = search._replace(alpha=halfway, done=search.last, best=self.fallback(search))
        search = select(trial.finite, self.advance_finite(search, trial), retreat)
        # NaN fails the comparison too.
        return search._replace(done=search.done | ~(search.alpha >= self.floor(search)))

    def advance_finite(self, search: Search, trial: Trial) -> Search:
        """Take in a trial whose value and slope are finite."""
        raise NotImplementedError

    def floor(self, search: Search) -> Scalar:
        """The step towards which the search retreats from a non-finite trial."""
        raise NotImplementedError

    def fallback(self, search: Search) -> Trial:
        """The best point to keep after a non-finite trial."""
        return search.best
