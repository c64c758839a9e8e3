"""Brent's method for one parameter on an interval, with a scan where f is level."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, is_traced
from jmize.inputs.layout import Layout
from jmize.methods.base import Iterate, Method, Move
from jmize.methods.sections import GOLDEN, Bracket, Sample, is_closed, narrowed, section
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Status
from jmize.stopping.tolerances import Change, first_that_holds
from jmize.tracing.pytree import Array, Scalar, pytree, select, static

TIE_ULPS = 4
"""Values of f within this many units in the last place count as equal."""

OPEN_SCAN, INNER_SCAN = 256, 16
"""The number of samples without a lower value after which a scan of a level stretch ends: if the
stretch may reach a bound, and if f is known to rise on both sides of it."""


@pytree
class Brent(Method, named=True):
    """Golden section search, sped up by parabolas. It needs finite bounds and ignores `par`.

    Brent (1973), "Algorithms for Minimization without Derivatives". Where f is level or not
    finite, sections cannot tell which side to keep, so the bracket is scanned for a lower value.

    Attributes:
        tol: The absolute accuracy sought in x. `None` is as fine as the dtype resolves x and f.
        try_bound: End with an evaluation on the bound if the bracket has closed in on one.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Brent", lower=0, upper=5).par), 2)
    2.0
    """

    uses_gradient: ClassVar[bool] = False
    supports_bounds: ClassVar[bool] = True
    needs_finite_start: ClassVar[bool] = False

    tol: Scalar = None
    try_bound: bool = static(default=True)

    def __post_init__(self) -> None:
        check_range("tol", self.tol, ends="()")

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if layout.size != 1:
            raise ValueError(f"Brent takes one parameter; got {layout.size}. Use NelderMead.")
        ends = objective.box
        if not (is_traced(ends) or all(np.all(np.isfinite(end)) for end in ends)):
            raise ValueError("Brent needs a finite lower and upper bound.")
        return self

    def first_point(self, objective: Objective, x: Array) -> Array:
        lower, upper = _interval(objective)
        return (lower + GOLDEN * (upper - lower))[None]

    def init(self, objective: Objective, point: Point) -> Bracket:
        here, zero = _sample(point), jnp.zeros_like(point.f)
        return Bracket(*_interval(objective), here, here, zero, zero)

    def rebase(self, objective: Objective, memory: Bracket, point: Point) -> Bracket:
        """Start a new bracket, since the old one says nothing about new data."""
        return self.init(objective, point)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        known, best = now.memory, _sample(now.point)
        before = self._outlook(objective, known, best)
        u, stepped = section(known, best, before.least)
        # Floats crowd without end towards 0, which sections would take a thousand steps to reach.
        lower, upper = _interval(objective)
        root = math.sqrt(objective.eps)
        narrow = known.b - known.a < root * (upper - lower)
        holds_zero = ((known.a < 0) & (known.b > 0)) | (before.untried == 0)
        farther = jnp.where(known.b > -known.a, known.b, known.a)
        leap = jnp.sign(farther) * jnp.maximum(root * jnp.abs(farther), before.least)
        u = jnp.where(narrow & (best.x == 0), leap, u)
        u = jnp.where(narrow & holds_zero & (best.x != 0), 0, u)
        u = jnp.where(before.closed, jnp.where(jnp.isnan(before.untried), u, before.untried), u)
        u = jnp.where(before.scanning, _scan_point(known, best, objective.eps), u)
        point, counts = objective.evaluate(jnp.clip(u, lower, upper)[None], now.counts, g=False)

        new = _sample(point)
        improved, tied = new.f < best.f, _ties(new.f, best.f, objective.eps)
        bracket = narrowed(stepped, best, new, improved)
        blind = tied & (jnp.abs(new.x - best.x) > 4 * before.least) & ~before.closed
        rival, apart = select(improved, best, new), ~_ties(known.second.f, best.f, objective.eps)
        kept = known._replace(second=rival, third=select(apart, known.second, known.third))
        bracket = select(blind, kept, bracket)
        # A scan goes on until it finds a value that is clearly lower.
        scans = (blind | before.scanning | (best.f == jnp.inf)) & (tied | ~improved)
        count = jnp.where(before.scanning, known.earlier_step + 1, 0)
        bracket = bracket._replace(
            step=jnp.where(scans, jnp.inf, jnp.where(before.scanning, 0, stepped.step)),
            earlier_step=jnp.where(
                scans, count, jnp.where(before.scanning, 0, stepped.earlier_step)
            ),
            # A bound that is no better than the best point is ruled out.
            a=jnp.where((new.x == lower) & ~improved & ~blind, _beside(lower, best.x), bracket.a),
            b=jnp.where((new.x == upper) & ~improved & ~blind, _beside(upper, best.x), bracket.b),
        )
        point = select(improved, point, now.point)
        best = _sample(point)
        after = self._outlook(objective, bracket, best)
        is_open = (bracket.a == lower) | (bracket.b == upper)
        exhausted = scans & (count >= jnp.where(is_open, OPEN_SCAN, INNER_SCAN))
        done = exhausted | (after.closed & jnp.isnan(after.untried))
        status = first_that_holds(
            [
                (done & (best.f == jnp.inf), Status.FN_INF),
                # If every sample has one value, a narrow minimum may still lie between them.
                (exhausted & (bracket.a == lower) & (bracket.b == upper), Status.STALLED),
                (done, Status.PRECISION),
            ]
        )
        change = Change(point.f, bracket.third.f, bracket.b - bracket.a)
        moved = (now.iter > 1) & ~scans & ~before.scanning
        return Move(point, bracket, counts, change=change, moved=moved, status=status)

    def _outlook(self, objective: Objective, known: Bracket, best: Sample) -> "_Outlook":
        (lower, upper), eps = _interval(objective), objective.eps
        noise = TIE_ULPS * eps * jnp.abs(best.f)

        def visible(other: Sample) -> Scalar:
            """The distance at which a parabola from `best` to `other` rises above rounding."""
            rise = other.f - best.f
            shows = (rise > noise) & (rise < jnp.inf)
            return jnp.where(shows, jnp.abs(other.x - best.x) * jnp.sqrt(noise / rise), jnp.inf)

        blur = jnp.minimum(visible(known.second), visible(known.third))
        blur = jnp.where(blur < jnp.inf, jnp.minimum(blur, math.sqrt(eps) * (upper - lower)), 0)
        least = jnp.maximum(blur, eps * jnp.abs(best.x) + 4 * jnp.finfo(blur.dtype).tiny)
        least = least if self.tol is None else jnp.maximum(least, self.tol / 3)
        open_below, open_above = (
            (end == bound) & (best.x != bound) & self.try_bound
            for end, bound in ((known.a, lower), (known.b, upper))
        )
        untried = jnp.where(open_below, lower, jnp.where(open_above, upper, jnp.nan))
        scanning = (known.step == jnp.inf) & (known.a < known.b)
        return _Outlook(least, is_closed(known, best.x, least) & ~scanning, scanning, untried)


class _Outlook(NamedTuple):
    least: Scalar
    """The shortest step whose change in f could be told from rounding."""
    closed: Scalar
    scanning: Scalar
    untried: Scalar
    """A bound that the bracket still reaches, or NaN."""


def _interval(objective: Objective) -> tuple[Scalar, Scalar]:
    """The bounds, moved inwards if need be so that their difference is finite."""
    (lower,), (upper,) = objective.box
    most = jnp.finfo(lower.dtype).max / 2
    return jnp.clip(-most, lower, upper), jnp.clip(most, lower, upper)


def _sample(point: Point) -> Sample:
    return Sample(point.x[0], jnp.where(jnp.isnan(point.f), jnp.inf, point.f))


def _ties(f: Scalar, g: Scalar, eps: float) -> Scalar:
    return (f == g) | (jnp.abs(f - g) <= TIE_ULPS * eps * jnp.minimum(jnp.abs(f), jnp.abs(g)))


def _beside(bound: Scalar, x: Scalar) -> Scalar:
    """A point just inside `bound`, and not past `x`."""
    limits = jnp.finfo(bound.dtype)
    gap = jnp.minimum(limits.eps * jnp.abs(bound) + limits.tiny, jnp.abs(x - bound))
    return bound + jnp.sign(x - bound) * gap


def _scan_point(known: Bracket, best: Sample, eps: float) -> Scalar:
    """The next point of a scan: first between the tied points, then each end, and then points
    spread evenly in x and in its logarithm by turns."""
    a, b, count = known.a, known.b, known.earlier_step
    share = jnp.floor(count / 2) * GOLDEN % 1
    floor = jnp.log(eps**2 * jnp.minimum(b - a, 1))
    low, high = (jnp.sign(x) * jnp.maximum(jnp.log(jnp.abs(x)) - floor, 0) for x in (a, b))
    power = low + share * (high - low)
    spread = jnp.where(
        count % 2 == 0, a + share * (b - a), jnp.sign(power) * jnp.exp(jnp.abs(power) + floor)
    )
    first = jnp.where(count == 0, best.x / 2 + known.second.x / 2, jnp.where(count == 1, a, b))
    return jnp.clip(jnp.where(count < 3, first, spread), a, b)
