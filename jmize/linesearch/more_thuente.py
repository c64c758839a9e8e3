"""The line search of Moré and Thuente (1994), in the form that MINPACK-1 gave it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_range
from jmize.linalg.products import epsilon
from jmize.linesearch.base import Search, Trial, sufficient_decrease, weak_curvature
from jmize.linesearch.interpolants import cubic, quadratic, secant
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.control import computed_once, when
from jmize.tracing.pytree import Scalar, pytree, select, static

EXTRAPOLATION = 4.0
SHRINKAGE = 0.66
"""A bracket must shrink by this factor in two rounds, or it is halved."""
SAFE_CUBIC_MARGIN = 0.001
KEEP, TAKE, ORIGIN = range(3)


class Interval(NamedTuple):
    """The interval of uncertainty, apart from its best point."""

    other: Trial
    """The end of the interval opposite the best point."""
    low: Scalar
    high: Scalar
    bracketed: Scalar
    first_stage: Scalar
    width: Scalar
    earlier_width: Scalar


@pytree
class MoreThuente(WolfeSearch):
    """Safeguarded cubic interpolation for the strong Wolfe conditions.

    Moré and Thuente (1994), "Line search algorithms with guaranteed sufficient decrease".
    It takes the settings of every `WolfeSearch`, and these:

    Attributes:
        max_alpha: The longest step.
        min_width: End once the bracket is no wider than this share of its upper end.
        safe_cubic: Keep cubic steps away from the near end of the bracket (Xie and Schlick 2002).
        salvage: On running out of trials, return the lowest point seen. If false, ignore the
            last trial, and return no step at all if that trial was not finite.

    >>> import jmize
    >>> method = jmize.LBFGS(line_search=jmize.MoreThuente(c2=0.1))
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 4 + x**2, 0.0, method).par), 2)
    1.16
    """

    _: dataclasses.KW_ONLY
    max_alpha: Scalar = math.inf
    min_width: float = static(default=0.0, kw_only=True)
    safe_cubic: bool = static(default=False, kw_only=True)
    salvage: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("max_alpha", self.max_alpha, ends="(]")

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        width = jnp.asarray(self.max_alpha, origin.f.dtype)
        high = (1 + EXTRAPOLATION) * alpha
        interval = Interval(origin.bare(), origin.alpha, high, False, True, width, 2 * width)
        return Search(origin, origin, jnp.minimum(alpha, width), origin.slope >= 0, interval)

    @property
    def stays_low(self) -> bool:
        return True

    def floor(self, search: Search) -> Scalar:
        return search.inner.low

    def fallback(self, search: Search) -> Trial:
        return search.best if self.salvage else select(search.last, search.origin, search.best)

    def advance(self, search: Search, trial: Trial) -> Search:
        """Take in a trial, in a branch that skips the interpolation if it is acceptable, as most
        first trials are."""

        def go_on(_: Any) -> tuple[Scalar, Scalar, Interval, Scalar]:
            # The payloads stay outside the branch; a flag stands in for them.
            scalars = search._replace(
                best=search.best._replace(payload=KEEP),
                origin=search.origin._replace(payload=ORIGIN),
            )
            after = WolfeSearch.advance(self, scalars, trial._replace(payload=TAKE))
            return after.alpha, after.done, after.inner, after.best.payload

        acceptable = trial.finite & self.accepts(search.origin, trial)
        alpha, done, interval, choice = when(
            ~acceptable, go_on, (trial.alpha, True, search.inner, TAKE)
        )
        best = select(choice == TAKE, trial, search.best)
        if not self.salvage:
            best = select(choice == ORIGIN, search.origin, best)
        return search._replace(best=best, alpha=alpha, done=done, inner=interval)

    def advance_finite(self, search: Search, trial: Trial) -> Search:
        origin, known = search.origin, search.inner
        decrease = self.decrease(origin, trial)
        flattened = weak_curvature(origin, trial, self.c1)
        collapsed = known.high - known.low <= max(self.min_width, epsilon(trial.f)) * known.high
        exhausted = search.last | (known.bracketed & collapsed)
        at_limit = (trial.alpha == 0) | ((trial.alpha == self.max_alpha) & decrease & ~flattened)
        escaped = known.bracketed & ((trial.alpha <= known.low) | (trial.alpha >= known.high))
        done = exhausted | at_limit | escaped

        first_stage = known.first_stage & ~(sufficient_decrease(origin, trial, self.c1) & flattened)
        use_psi = first_stage & (trial.f <= search.best.f) & ~decrease
        tilt = select(use_psi, self.c1 * origin.slope, jnp.zeros_like(origin.slope))
        alpha, improved, interval = self._narrow(
            search.best.bare(), trial.bare(), known._replace(first_stage=first_stage), tilt
        )
        returns_trial = at_limit & ~exhausted
        if self.salvage:
            returns_trial |= trial.f < search.best.f
        best = select(select(done, returns_trial, improved), trial, search.best)
        return search._replace(best=best, alpha=alpha, done=done, inner=interval)

    def _narrow(
        self, best: Trial, trial: Trial, known: Interval, tilt: Scalar
    ) -> tuple[Scalar, Scalar, Interval]:
        """The next trial, whether this one is the new best point, and the new interval."""

        def tilted(point: Trial) -> Trial:
            return Trial(point.alpha, point.f - tilt * point.alpha, point.slope - tilt)

        alpha, higher, turned, damped = self._propose(
            tilted(best), tilted(trial), tilted(known.other), known
        )

        other = select(higher, trial, select(turned, best, known.other))
        near = select(higher, best.alpha, trial.alpha)
        span = other.alpha - near
        bracketed = known.bracketed | higher | turned

        alpha = lax.clamp(known.low, alpha, known.high)
        farthest = near + SHRINKAGE * span
        alpha = select(
            bracketed & damped & ((alpha - farthest) * lax.sign(span) > 0), farthest, alpha
        )
        width = lax.abs(span)
        slow = bracketed & (width >= SHRINKAGE * known.earlier_width)
        alpha = select(slow, near + span / 2, alpha)

        low, high, width, earlier_width = select(
            bracketed,
            (lax.min(near, other.alpha), lax.max(near, other.alpha), width, known.width),
            (near, alpha + EXTRAPOLATION * (alpha - near), known.width, known.earlier_width),
        )
        interval = Interval(other, low, high, bracketed, known.first_stage, width, earlier_width)
        return jnp.minimum(alpha, self.max_alpha), ~higher, interval

    def _propose(
        self, best: Trial, trial: Trial, other: Trial, known: Interval
    ) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """The next step by the paper's four cases, and flags for case 1, 2, and 1 or 3."""
        higher = computed_once(trial.f > best.f)
        turned = computed_once(~higher & (trial.slope * lax.sign(best.slope) < 0))
        flatter = ~(higher | turned) & (lax.abs(trial.slope) < lax.abs(best.slope))

        partner = select(turned | flatter, best, other)
        c = cubic(*select(higher, (trial, best), (partner, trial)))
        q = select(higher, quadratic(best, trial), secant(best, trial))
        exists = c == c
        safe = c
        if self.safe_cubic:
            margin = SAFE_CUBIC_MARGIN * lax.abs(best.alpha - other.alpha)
            safe = lax.max(c, lax.min(best.alpha, other.alpha) + margin)
        forwards = trial.alpha > best.alpha
        edge = select(forwards, known.high, known.low)

        nearer_best = lax.abs(c - best.alpha) < lax.abs(q - best.alpha)
        case1 = select(nearer_best, safe, select(exists, (c + q) / 2, q))
        q_distance = lax.abs(q - trial.alpha)
        case2 = select(lax.abs(c - trial.alpha) > q_distance, safe, q)
        beyond = select(select(forwards, c > trial.alpha, c < trial.alpha), c, edge)
        distance = lax.abs(beyond - trial.alpha)
        case3 = select(
            select(known.bracketed, distance < q_distance, distance > q_distance), beyond, q
        )
        case4 = select(known.bracketed, select(exists, safe, (other.alpha + trial.alpha) / 2), edge)

        alpha = select(higher, case1, select(turned, case2, select(flatter, case3, case4)))
        return alpha, higher, turned, higher | flatter
