"""The line search of Schmidt's minFunc (Nocedal and Wright 2006, Algorithms 3.5 and 3.6)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.linesearch.base import Search, Trial, lowest
from jmize.linesearch.interpolants import bounded_cubic
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.pytree import Scalar, pytree, select

LEAST_ADVANCE, MOST_GROWTH = 0.01, 10.0
MARGIN = 0.1
"""A trial nearer than this share of the bracket to an end is close to it."""


class Zoom(NamedTuple):
    """The state of the search, apart from the best point. That is one end of the bracket or, while
    bracketing, the previous trial."""

    other: Trial
    zooming: Scalar
    warned: Scalar
    trials: Scalar


@pytree
class Schmidt(WolfeSearch):
    """Brackets an acceptable step, then zooms in on it with cubics.

    It takes the settings of every `WolfeSearch`, and this:

    Attributes:
        min_step: Give up when no parameter differs by this much across the bracket.

    >>> import jmize
    >>> method = jmize.LBFGS(line_search=jmize.Schmidt())
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    _: dataclasses.KW_ONLY
    min_step: Scalar = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("min_step", self.min_step)

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin, origin, alpha, False, Zoom(origin.bare(), False, False, 0))

    def floor(self, search: Search) -> Scalar:
        best, known = search.best, search.inner
        return jnp.where(known.zooming, jnp.minimum(best.alpha, known.other.alpha), best.alpha)

    def advance_finite(self, search: Search, trial: Trial) -> Search:
        origin, best, known = search.origin, search.best, search.inner
        compares = known.zooming | (known.trials >= 2)
        too_high = ~self.decrease(origin, trial) | (compares & (trial.f >= best.f))
        tested = known.zooming | ~search.last
        accepted = tested & ~too_high & self.curvature(origin, trial)
        zooming = known.zooming | too_high | (trial.slope >= 0)

        # The old best point stays an end unless the trial takes its place and faces the other.
        faces_other = (
            known.zooming & ~too_high & (trial.slope * (known.other.alpha - best.alpha) < 0)
        )
        lower = lowest(best, trial)
        higher = select(trial.f < best.f, best, trial).bare()
        other = select(faces_other, known.other, higher)

        inside, warned = _zoom(lower.bare(), other, known.warned)
        nearest = trial.alpha + LEAST_ADVANCE * (trial.alpha - best.alpha)
        beyond = bounded_cubic(best, trial, nearest, MOST_GROWTH * trial.alpha)
        too_narrow = jnp.abs(lower.alpha - other.alpha) * search.reach <= self.min_step
        return search._replace(
            best=select(accepted | ~(zooming | search.last), trial, lower),
            alpha=jnp.where(zooming, inside, beyond),
            done=accepted | search.last | (known.zooming & too_narrow),
            inner=Zoom(other, zooming, zooming & warned, known.trials + 1),
        )


def _zoom(a: Trial, b: Trial, warned: Scalar) -> tuple[Scalar, Scalar]:
    """The next trial inside the bracket. One trial close to an end is allowed, but not two."""
    left, right = select(a.alpha < b.alpha, (a, b), (b, a))
    alpha = bounded_cubic(left, right, left.alpha, right.alpha)
    margin = MARGIN * (right.alpha - left.alpha)
    gap = jnp.minimum(alpha - left.alpha, right.alpha - alpha)
    close = gap < margin
    pushed = close & (warned | (gap <= 0))
    inner = jnp.clip(alpha, left.alpha + margin, right.alpha - margin)
    return jnp.where(pushed, inner, alpha), close & ~pushed
