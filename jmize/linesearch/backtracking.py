"""Armijo backtracking (Nocedal and Wright 2006, Algorithm 3.1)."""

import dataclasses

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.linesearch.base import LineSearch, Search, Trial, has_moved, sufficient_decrease
from jmize.linesearch.interpolants import bounded_cubic, quadratic
from jmize.tracing.pytree import Array, Scalar, pytree, select, static

# An interpolated step is between these multiples of the one before.
LEAST_FACTOR, MOST_FACTOR = 0.001, 0.6


@pytree
class Backtracking(LineSearch):
    """Shrinks the step until the decrease is sufficient.

    Attributes:
        c1: The share of the decrease promised by the slope that a step must achieve.
        step_down: The factor on a rejected step; trials then need no gradient. With `None` the
            next step comes from a cubic.
        max_trials: The most evaluations in one search.
        min_step: Give up once a shortened step changes no parameter by more than this.
        offset: Give up, without evaluating, once `offset + x` no longer changes. `None` never does.
        strict: Reject a step that meets the condition only with equality.

    >>> import jmize
    >>> method = jmize.BFGS(line_search=jmize.Backtracking(step_down=0.5))
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    c1: Scalar = 1e-4
    step_down: Scalar = None
    _: dataclasses.KW_ONLY
    max_trials: Scalar = 50
    min_step: Scalar = None
    offset: Scalar = 0.0
    strict: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_range("c1", self.c1, 0, 1, "[)")
        check_range("step_down", self.step_down, 0, 1)
        check_range("min_step", self.min_step)
        check_range("offset", self.offset)
        self._count_trials()

    @property
    def uses_slope(self) -> bool:
        return self.step_down is None

    @property
    def monotone(self) -> bool:
        return True

    def accepts(self, origin: Trial, trial: Trial) -> Scalar:
        enough = jnp.isfinite(trial.f) & sufficient_decrease(origin, trial, self.c1)
        if self.strict:
            enough &= trial.f != origin.f + self.c1 * trial.alpha * origin.slope
        return enough

    def worth_trying(self, search: Search, x: Array, candidate: Array) -> Scalar:
        return self.offset is None or has_moved(x, candidate, self.offset)

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin=origin, best=origin, alpha=alpha, done=False, inner=False)

    def advance(self, search: Search, trial: Trial) -> Search:
        enough, shortened = self.accepts(search.origin, trial), search.inner
        negligible = jnp.asarray(False)
        if self.min_step is not None:
            negligible = shortened & (trial.alpha * search.reach <= self.min_step)
        return search._replace(
            best=select((enough | search.last) & ~negligible, trial, search.best),
            alpha=self._shorten(search.origin, trial),
            done=enough | negligible,
            inner=True,
        )

    def _shorten(self, origin: Trial, trial: Trial) -> Scalar:
        if self.step_down is not None:
            return self.step_down * trial.alpha
        alpha = bounded_cubic(origin, trial, origin.alpha, trial.alpha)
        alpha = jnp.where(jnp.isfinite(trial.slope), alpha, quadratic(origin, trial))
        alpha = jnp.clip(alpha, LEAST_FACTOR * trial.alpha, MOST_FACTOR * trial.alpha)
        return jnp.where(jnp.isfinite(trial.f), alpha, trial.alpha / 2)
