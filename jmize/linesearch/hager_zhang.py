"""The line search of CG_DESCENT (Hager and Zhang 2005, 2006)."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linesearch.base import Search, Trial, lowest, nearly_as_low
from jmize.linesearch.interpolants import secant
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.pytree import Scalar, pytree, select, static

GROWTH = 5.0
SHRINKAGE = 0.66
"""A round of secant steps must shrink the bracket by this factor, or it is halved."""
NARROWEST = 1e-6

# What the pending trial is for.
FIRST, GROW, SHRINK, SECANT, SECOND_SECANT, MIDPOINT = range(6)


class Bracket(NamedTuple):
    """The interval `[a, b]`. While it grows, `a` is the previous trial and `b` means nothing."""

    a: Trial
    b: Trial
    phase: Scalar
    round_width: Scalar
    """The width when this round of secant steps began; infinite outside such a round."""


@pytree
class HagerZhang(WolfeSearch):
    """Double secant steps inside a bracket, for the approximate Wolfe conditions.

    Hager and Zhang (2005), "A new conjugate gradient method with guaranteed descent and an
    efficient line search". It takes the settings of every `WolfeSearch`, but `strong_curvature`
    is off and `approx_armijo` on by default.

    >>> import jmize
    >>> method = jmize.CG(update="HZ+", line_search=jmize.HagerZhang())
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    strong_curvature: bool = static(default=False, kw_only=True)
    approx_armijo: bool = static(default=True, kw_only=True)

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        unbounded = jnp.full_like(origin.f, jnp.inf)
        return Search(origin, origin, alpha, False, Bracket(origin, origin, FIRST, unbounded))

    def floor(self, search: Search) -> Scalar:
        return search.inner.a.alpha

    def advance_finite(self, search: Search, trial: Trial) -> Search:
        origin, known = search.origin, search.inner
        opening = known.phase <= GROW
        a, b, growing, shrinking = _update(origin, known, trial)

        # The second secant pairs the trial with the end that it replaced.
        replaced_b, replaced_a = b.alpha == trial.alpha, a.alpha == trial.alpha
        second = secant(select(replaced_b, known.b, known.a), trial)
        second_fits = (replaced_a | replaced_b) & (second >= a.alpha) & (second <= b.alpha)
        again = (known.phase == SECANT) & ~shrinking & second_fits
        at_rest = ~(growing | shrinking | again)

        width = b.alpha - a.alpha
        halve = at_rest & (width > SHRINKAGE * known.round_width)
        phase = jnp.select(
            [growing, shrinking, again, halve], [GROW, SHRINK, SECOND_SECANT, MIDPOINT], SECANT
        )
        alpha = jnp.select(
            [growing, shrinking | halve, again],
            [GROWTH * trial.alpha, a.alpha + width / 2, second],
            secant(a, b),
        )
        round_width = jnp.select([halve, at_rest], [jnp.inf, width], known.round_width)

        a_ok, b_ok = at_rest & self.accepts(origin, a), at_rest & self.accepts(origin, b)
        tested = (known.phase == FIRST) | (known.phase == SECANT)
        takes_trial = (tested & self.accepts(origin, trial)) | (
            (known.phase == FIRST) & search.last
        )
        cut_short = search.last & ((known.phase == SECANT) | (known.phase == MIDPOINT))
        ends_round = at_rest & jnp.isfinite(known.round_width)
        too_narrow = (shrinking | ends_round) & (width <= NARROWEST * b.alpha)

        best = select(a_ok ^ b_ok, select(a_ok, a, b), lowest(a, b))
        best = select(growing, lowest(known.a, trial), best)
        best = select(opening & shrinking & search.last, search.best, best)
        best = select(cut_short, lowest(known.a, known.b, trial), best)
        return search._replace(
            best=select(takes_trial, trial, best),
            alpha=alpha,
            done=takes_trial | a_ok | b_ok | too_narrow | search.last | ~jnp.isfinite(alpha),
            inner=Bracket(a, b, phase, round_width),
        )


def _update(origin: Trial, known: Bracket, trial: Trial) -> tuple[Trial, Trial, Scalar, Scalar]:
    """The new ends, and whether the bracket must still grow, or shrink to find a rising slope."""
    opening = known.phase <= GROW
    inside = opening | ((trial.alpha >= known.a.alpha) & (trial.alpha <= known.b.alpha))
    rising = jnp.where(opening, trial.slope > 0, trial.slope >= 0)
    new_left = inside & ~rising & nearly_as_low(origin, trial)
    humped = inside & ~rising & ~new_left
    a = select(new_left, trial, select(opening & humped, origin, known.a))
    b = select(inside & ~new_left, trial, known.b)
    return a, b, opening & new_left, humped | (new_left & (known.phase == SHRINK))
