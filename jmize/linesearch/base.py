"""The base of every line search, and the tests by which searches accept a step.

With x the point and p the direction, phi(alpha) = f(x + alpha p).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.problem.budget import as_limit
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, select


class Trial(NamedTuple):
    """The outcome of one step length."""

    alpha: Scalar
    f: Scalar
    slope: Scalar
    """The slope phi'(alpha). If the search does not use slopes, it is 0 except at the origin."""
    payload: PyTree = None
    """Whatever else was computed there. A search passes it on and never looks inside."""

    @property
    def finite(self) -> Scalar:
        """Whether both the value and the slope are numbers."""
        return jnp.isfinite(self.f) & jnp.isfinite(self.slope)

    def bare(self) -> "Trial":
        """The scalars alone, for a point that will never be the answer."""
        return self._replace(payload=None)


class Search(NamedTuple):
    """A search in progress."""

    origin: Trial
    best: Trial
    """The answer if the search ended now."""
    alpha: Scalar
    """The next step length to try."""
    done: Scalar
    inner: PyTree = None
    """Whatever else the search needs to remember."""
    last: Scalar = False
    """Whether the budget allows no trial after the one now reported. The caller sets it."""
    reach: Scalar = 1.0
    """The largest magnitude in p. The caller sets it."""


@pytree
class LineSearch:
    """The base of all searches. `start` and `advance` are the only methods that need writing.

    >>> import jmize
    >>> from jmize.linesearch import LineSearch, Search, pytree, select
    >>> @pytree
    ... class Thirds(LineSearch):
    ...     def start(self, origin, alpha):
    ...         return Search(origin=origin, best=origin, alpha=alpha, done=False)
    ...
    ...     def advance(self, search, trial):
    ...         lower = trial.f < search.origin.f
    ...         best = select(lower, trial, search.best)
    ...         return search._replace(best=best, alpha=trial.alpha / 3, done=lower)
    >>> method = jmize.BFGS(line_search=Thirds())
    >>> bool(jmize.minimize(lambda x: (x - 3) ** 2, 0.0, method).success)
    True
    """

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        """Begin at `origin`, where alpha is 0, with `alpha` as the first trial."""
        raise NotImplementedError

    def advance(self, search: Search, trial: Trial) -> Search:
        """Take in the outcome of the trial at `search.alpha`."""
        raise NotImplementedError

    def accepts(self, origin: Trial, trial: Trial) -> Scalar:
        """Whether `trial` meets the conditions that this search aims for."""
        return trial.alpha > 0

    def suffices(self, origin: Trial, trial: Trial) -> Scalar:
        """Whether `trial` is a sound step, even if it falls short of those conditions."""
        return self.accepts(origin, trial)

    def worth_trying(self, search: Search, x: Array, candidate: Array) -> Scalar:
        """Whether to evaluate the next trial point; the search ends if not."""
        return True

    def step_to_remember(self, search: Search, taken: Scalar) -> Scalar:
        """The step length on which the next search's first trial is based."""
        return taken

    def for_method(self, c2: float) -> "LineSearch":
        """This search as used by a method whose natural curvature constant is `c2`."""
        return self

    @property
    def limit(self) -> Scalar:
        """The most trials in one search: the field `max_trials`, if there is one."""
        return getattr(self, "max_trials", 50)

    @property
    def evaluates(self) -> bool:
        """Whether the search makes any trial at all."""
        return True

    @property
    def uses_slope(self) -> bool:
        """Whether trials evaluate the gradient too."""
        return True

    @property
    def monotone(self) -> bool:
        """Whether the answer is never higher than the origin, rounding apart."""
        return False

    @property
    def stays_low(self) -> bool:
        """Whether `best` is always finite and no higher than the origin, unless it is accepted."""
        return False

    @property
    def denoised(self) -> bool:
        """Whether the search is told phi(alpha) - phi(0), taken from slopes if f cannot tell."""
        return False

    @property
    def first_trial(self) -> Any:
        """The search's own rule for the first trial, if it overrides the method's."""
        return None

    def _count_trials(self) -> None:
        object.__setattr__(self, "max_trials", as_limit("max_trials", self.limit))


@pytree
class _Adapter(LineSearch):
    """Gives the defaults of `LineSearch` to a search that does not inherit from it."""

    search: Any

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return self.search.start(origin, alpha)

    def advance(self, search: Search, trial: Trial) -> Search:
        return self.search.advance(search, trial)


def as_line_search(search: Any) -> LineSearch:
    """Check that `search` is a valid line search, and wrap it if it is no `LineSearch`."""
    if isinstance(search, type):
        raise TypeError(f"line_search must be an instance: write {search.__name__}().")
    if not (hasattr(search, "start") and hasattr(search, "advance")):
        raise TypeError(f"line_search must be a search such as MoreThuente(); got {search!r}.")
    if jax.tree_util.all_leaves([search]):
        raise TypeError(
            f"line_search must be a pytree: decorate {type(search).__name__} with "
            "@jmize.linesearch.pytree."
        )
    return search if isinstance(search, LineSearch) else _Adapter(search)


def lowest(first: Trial, *others: Trial) -> Trial:
    """The trial with the least value; the earliest on a tie."""
    for other in others:
        first = select(other.f < first.f, other, first)
    return first


def settled(line_search: LineSearch, search: Search) -> Search:
    """Reset `best` to the origin if it is not finite, or is uphill and not accepted."""
    origin, best = search.origin, search.best
    harmless = jnp.isfinite(best.f) & ((best.f <= origin.f) | line_search.accepts(origin, best))
    return search._replace(best=select(harmless, best, origin))


APPROXIMATE_RISE = 1e-6
"""The relative rise in f that Hager and Zhang (2005) put down to rounding."""


def sufficient_decrease(origin: Trial, trial: Trial, c1: Scalar) -> Scalar:
    """Armijo's condition. NaN fails it."""
    return trial.f <= origin.f + c1 * trial.alpha * origin.slope


def nearly_as_low(origin: Trial, trial: Trial) -> Scalar:
    """Whether the value has risen by no more than rounding could explain."""
    return trial.f <= origin.f + APPROXIMATE_RISE * jnp.abs(origin.f)


def approximate_decrease(origin: Trial, trial: Trial, c1: Scalar) -> Scalar:
    """Armijo's condition for the parabola through the two slopes."""
    return nearly_as_low(origin, trial) & (trial.slope <= (2 * c1 - 1) * origin.slope)


def weak_curvature(origin: Trial, trial: Trial, c: Scalar) -> Scalar:
    """Whether the slope has risen enough."""
    return trial.slope > c * origin.slope


def strong_curvature(origin: Trial, trial: Trial, c: Scalar) -> Scalar:
    """Whether the slope is flat enough."""
    return jnp.abs(trial.slope) <= -c * origin.slope


def has_moved(x: Array, candidate: Array, offset: Scalar) -> Scalar:
    """Nash's test: do the points differ once `offset` is added to both?"""
    return jnp.any(offset + candidate != offset + x)
