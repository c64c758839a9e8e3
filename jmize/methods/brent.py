"""Brent's method for one parameter on an interval (Brent 1973, chapter 5)."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, is_traced
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Status
from jmize.stopping.tolerances import Change, first_that_holds
from jmize.tracing.pytree import pytree, select, static
from jmize.tracing.types import Array, Scalar

GOLDEN = (3 - math.sqrt(5)) / 2


class Sample(NamedTuple):
    """A point of the interval and its value."""

    x: Scalar
    f: Scalar


class Bracket(NamedTuple):
    """The interval, the two runners-up to the best point, and the last two steps."""

    a: Scalar
    b: Scalar
    second: Sample
    third: Sample
    step: Scalar
    earlier_step: Scalar


@pytree
class Brent(Method, named=True):
    """Golden section search, sped up by parabolas. It needs finite bounds and ignores `par`.

    Brent (1973), "Algorithms for Minimization without Derivatives".

    Attributes:
        tol: The absolute accuracy sought in x, beside a relative one of sqrt(eps). `None` is a
            few units in the last place of the interval's width.
        try_bound: End with an evaluation on the bound if the bracket has closed in on one.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Brent", lower=0, upper=5).par), 2)
    2.0
    """

    uses_gradient: ClassVar[bool] = False
    supports_bounds: ClassVar[bool] = True

    tol: Scalar = None
    try_bound: bool = static(default=True)

    def __post_init__(self) -> None:
        check_range("tol", self.tol, ends="()")

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if layout.size != 1:
            raise ValueError(f"Brent takes one parameter; got {layout.size}. Use NelderMead.")
        ends = objective.box and objective.box[:2]
        if ends is None or not (is_traced(ends) or all(np.all(np.isfinite(end)) for end in ends)):
            raise ValueError("Brent needs a finite lower and upper bound.")
        return self

    def first_point(self, objective: Objective, x: Array) -> Array:
        lower, upper = objective.box  # type: ignore[misc]
        return lower + GOLDEN * (upper - lower)

    def init(self, objective: Objective, point: Point) -> Bracket:
        (a,), (b,) = objective.box  # type: ignore[misc]
        here, zero = Sample(point.x[0], point.f), jnp.zeros_like(point.f)
        return Bracket(a, b, here, here, zero, zero)

    def rebase(self, objective: Objective, memory: Bracket, point: Point) -> Bracket:
        """The old bracket says nothing about new data."""
        return self.init(objective, point)

    def closed(self, objective: Objective, x: Scalar, bracket: Bracket) -> Scalar:
        """Whether the bracket is as narrow as it need be."""
        half = (bracket.b - bracket.a) / 2
        return jnp.abs(x - (bracket.a + bracket.b) / 2) <= 2 * self._resolution(objective, x) - half

    def _resolution(self, objective: Objective, x: Scalar) -> Scalar:
        (a,), (b,) = objective.box  # type: ignore[misc]
        tol = 12 * objective.eps * (b - a) if self.tol is None else self.tol
        return math.sqrt(objective.eps) * jnp.abs(x) + tol / 3

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        (lower,), (upper,) = objective.box  # type: ignore[misc]
        known, best = now.memory, Sample(now.point.x[0], now.point.f)
        least = self._resolution(objective, best.x)
        step, earlier_step = _next_step(known, best, least)
        u = best.x + jnp.where(jnp.abs(step) >= least, step, jnp.where(step > 0, least, -least))
        ending = self.closed(objective, best.x, known)
        u = jnp.where(ending, jnp.where(known.a == lower, lower, upper), jnp.clip(u, lower, upper))
        point, counts = objective.evaluate(u[None], now.counts, g=False)

        new = Sample(u, jnp.where(jnp.isnan(point.f), jnp.inf, point.f))
        improved = new.f <= best.f
        bracket = _narrowed(known, best, new, improved)._replace(
            step=step, earlier_step=earlier_step
        )
        point = select(improved, point, now.point)
        at_bound = ((bracket.a == lower) | (bracket.b == upper)) & self.try_bound
        done = ending | (self.closed(objective, point.x[0], bracket) & ~at_bound)
        change = Change(point.f, bracket.third.f, bracket.b - bracket.a)
        status = first_that_holds([(done, Status.PRECISION)])
        return Move(point, bracket, counts, change=change, moved=now.iter > 1, status=status)


def _next_step(known: Bracket, best: Sample, least: Scalar) -> tuple[Scalar, Scalar]:
    """To the vertex of the parabola if that is safe, else a golden section of the larger side."""
    (x, f), w, v = best, known.second, known.third
    r, q = (x - w.x) * (f - v.f), (x - v.x) * (f - w.f)
    vertex = ((x - w.x) * r - (x - v.x) * q) / (2 * (q - r))
    shrinking = (jnp.abs(known.earlier_step) > least) & (
        jnp.abs(vertex) < jnp.abs(known.earlier_step) / 2
    )
    usable = shrinking & (vertex > known.a - x) & (vertex < known.b - x)
    leftish = x < (known.a + known.b) / 2
    cramped = (x + vertex - known.a < 2 * least) | (known.b - (x + vertex) < 2 * least)
    parabolic = jnp.where(cramped, jnp.where(leftish, least, -least), vertex)
    larger_side = jnp.where(leftish, known.b - x, known.a - x)
    return select(usable, (parabolic, known.step), (GOLDEN * larger_side, larger_side))


def _narrowed(known: Bracket, best: Sample, new: Sample, improved: Scalar) -> Bracket:
    """The loser of `best` and `new` becomes an end, and takes its rank among the runners-up."""
    winner, loser = select(improved, (new, best), (best, new))
    a, b = select(loser.x <= winner.x, (loser.x, known.b), (known.a, loser.x))
    w, v = known.second, known.third
    is_second = improved | (new.f <= w.f) | (w.x == best.x)
    is_third = (new.f <= v.f) | (v.x == best.x) | (v.x == w.x)
    second, third = select(is_second, (loser, w), (w, select(is_third, loser, v)))
    return known._replace(a=a, b=b, second=second, third=third)
