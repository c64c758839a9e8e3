"""Backtracking followed by one step of quadratic interpolation (Nash 1990, Algorithm 22)."""

import dataclasses

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.linesearch.base import LineSearch, Search, Trial, has_moved, sufficient_decrease
from jmize.linesearch.interpolants import quadratic
from jmize.tracing.pytree import Array, Scalar, pytree, select


@pytree
class Parabolic(LineSearch):
    """Shrinks the step until the value falls, then tries the minimiser of a parabola.

    Trials need no gradient.

    Attributes:
        c1: The share of the promised decrease that counts as sufficient.
        step_down: The factor on a step that does not lower the value.
        max_trials: The most evaluations in one search.
        offset: End the search, without evaluating, once `offset + x` no longer changes.

    >>> import jmize
    >>> method = jmize.DFP(line_search=jmize.Parabolic())
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    c1: Scalar = 1e-4
    step_down: Scalar = 0.2
    _: dataclasses.KW_ONLY
    max_trials: Scalar = 50
    offset: Scalar = 0.0

    def __post_init__(self) -> None:
        check_range("c1", self.c1, 0, 1, "[)")
        check_range("step_down", self.step_down, 0, 1, "()")
        check_range("offset", self.offset)
        self._count_trials()

    @property
    def uses_slope(self) -> bool:
        return False

    @property
    def monotone(self) -> bool:
        return True

    def accepts(self, origin: Trial, trial: Trial) -> Scalar:
        return sufficient_decrease(origin, trial, self.c1)

    def worth_trying(self, search: Search, x: Array, candidate: Array) -> Scalar:
        return has_moved(x, candidate, self.offset)

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin=origin, best=origin, alpha=alpha, done=False)

    def advance(self, search: Search, trial: Trial) -> Search:
        origin = search.origin
        lower = jnp.isfinite(trial.f) & (trial.f < search.best.f)
        convex = trial.f - origin.f - origin.slope * trial.alpha > 0
        vertex = jnp.where(convex, quadratic(origin, trial), 2 * trial.alpha)
        return search._replace(
            best=select(lower, trial, search.best),
            alpha=jnp.where(lower, vertex, self.step_down * trial.alpha),
            done=search.best.alpha > 0,
        )
