"""The bold driver: lengthen the step after a success, shorten it until the value does not rise."""

import dataclasses

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.linesearch.base import LineSearch, Search, Trial
from jmize.linesearch.first_trial import Growth
from jmize.tracing.pytree import Scalar, pytree, select


@pytree
class BoldDriver(LineSearch):
    """Starts from a little more than the last step and backtracks. Trials need no gradient.

    Attributes:
        step_up: The factor on the last step that gives the first trial.
        step_down: The factor on a step that raises the value.
        step0: The first trial of the first search. `None` scales it to the problem.
        min_alpha: The shortest step.
        max_trials: The most evaluations in one search.

    >>> import jmize
    >>> method = jmize.SD(line_search=jmize.BoldDriver())
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 2)
    2.0
    """

    step_up: Scalar = 1.1
    step_down: Scalar = 0.5
    _: dataclasses.KW_ONLY
    step0: Scalar = None
    min_alpha: Scalar = 0.0
    max_trials: Scalar = 50

    def __post_init__(self) -> None:
        check_range("step_up", self.step_up, ends="()")
        check_range("step_down", self.step_down, 0, 1)
        check_range("step0", self.step0, ends="()")
        check_range("min_alpha", self.min_alpha)
        self._count_trials()

    @property
    def uses_slope(self) -> bool:
        return False

    @property
    def monotone(self) -> bool:
        return True

    @property
    def first_trial(self) -> Growth:
        return Growth(self.step0, self.step_up, least=self.min_alpha)

    def accepts(self, origin: Trial, trial: Trial) -> Scalar:
        return jnp.isfinite(trial.f) & (trial.f <= origin.f)

    def step_to_remember(self, search: Search, taken: Scalar) -> Scalar:
        return search.inner

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin=origin, best=origin, alpha=alpha, done=False, inner=alpha)

    def advance(self, search: Search, trial: Trial) -> Search:
        enough = self.accepts(search.origin, trial)
        return search._replace(
            best=select(enough, trial, search.best),
            alpha=jnp.maximum(self.step_down * trial.alpha, self.min_alpha),
            done=enough | (trial.alpha <= self.min_alpha),
            inner=trial.alpha,
        )
