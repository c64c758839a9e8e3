"""Rules for the first step length that a search tries."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.linalg.products import dot, norm, norm_inf
from jmize.linesearch.base import Trial
from jmize.linesearch.interpolants import quadratic
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, flexible, pytree, select, static

NEWTON_NUDGE = 1.01
"""Lifts a guess just under 1 to the unit step (Nocedal and Wright 2006, section 3.5)."""

SHORTEST_BLIND = 1e-6

# The constants psi_0, psi_1 and psi_2 of Hager and Zhang (2006).
HZ_FIRST, HZ_PROBE, HZ_GROWTH = 0.01, 0.1, 2.0

STEP0_RULES = ("rasmussen", "scipy", "schmidt", "hz")
NEXT_RULES = ("quadratic", "slope ratio", "hz")


class Ray(NamedTuple):
    """The point, direction and slope of the line search that is about to begin."""

    point: Point
    p: Array
    slope: Scalar
    scaled: Scalar
    """Whether `p` comes from a model of the curvature, so that 1 is its natural step."""


class LastSearch(NamedTuple):
    """What is remembered of the previous search."""

    alpha: Scalar
    f: Scalar
    slope: Scalar
    exists: Scalar
    undone: Scalar
    """Whether a restart of momentum took the step back."""

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "LastSearch":
        """The value before any search has been made."""
        zero, no = jnp.zeros((), dtype), jnp.asarray(False)
        return cls(zero, zero, zero, no, no)


@pytree
class Natural:
    """The default rule for the first trial: the unit step where the direction has a scale, and
    otherwise a step that the scale of f cannot affect."""

    def guess(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts
    ) -> tuple[Scalar, Counts]:
        """The first trial, and the counts after finding it."""

        def from_gain(_: Scalar) -> Scalar:
            # Expect the last first-order gain again; more, if f fell by over half of that.
            gain = -last.alpha * last.slope
            same_gain = jnp.clip(2 * (last.f - line.point.f), gain, 2 * gain) / -line.slope
            usable = last.exists & (same_gain > 0) & (same_gain < math.inf)
            return select(usable, same_gain, blind_step(line))

        unscaled = not line.scaled if isinstance(line.scaled, bool) else ~line.scaled
        return when(unscaled, from_gain, jnp.ones_like(line.slope)), counts


def blind_step(line: Ray) -> Scalar:
    """A first trial from one point alone, which the scale of f does not affect.

    It is the minimiser of a parabola that falls by |f| (Fletcher 1987, section 2.6), as a sum of
    squares at most can; but it moves x by no more than its own length or 1, nor by far less.
    """
    x, f, _, _ = line.point
    farthest = jnp.maximum(norm(x), 1) / norm(line.p)
    alpha = jnp.clip(2 * jnp.abs(f) / -line.slope, SHORTEST_BLIND * farthest, farthest)
    return select(f != 0, alpha, farthest)


@pytree
class Growth:
    """The rule that tries the last step times `factor`, kept in a range. The first search tries
    `step0`, or else what `Natural` gives."""

    step0: Scalar
    factor: Scalar
    least: Scalar = 0.0
    most: Scalar = math.inf

    @classmethod
    def none(cls, alpha: Scalar) -> "Growth":
        """The rule that always tries `alpha`."""
        return cls(alpha, 1.0, alpha, alpha)

    def guess(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts
    ) -> tuple[Scalar, Counts]:
        """The first trial, and the counts after finding it."""
        first = self.step0
        if first is None:
            first, _ = Natural().guess(objective, line, last._replace(exists=False), counts)
        grown = jnp.clip(self.factor * last.alpha, self.least, self.most)
        return jnp.where(last.exists, jnp.where(last.undone, last.alpha, grown), first), counts


@pytree
class FirstTrial:
    """The classical rules for a search's first trial, in place of a method's own.

    Attributes:
        step0: For the first search: a number, "rasmussen" (1 / (1 - slope)), "scipy"
            (-|g| / slope), "schmidt" (1 / |g|_1) or "hz" (Hager and Zhang 2006).
        step_next_init: For later ones: a number, "quadratic" (expect the last fall in f again),
            "slope ratio" (expect the last first-order gain again) or "hz" (fit a parabola to one
            more value).
        try_newton_step: Cap "quadratic" and the named `step0` rules at 1.
        max_alpha_mult: Cap the trial at this multiple of the last step.
        negligible: Skip the search if the direction is shorter than this, and go back to `step0`
            if the trial is no longer than this.

    >>> import jmize
    >>> method = jmize.CG(first_trial=jmize.FirstTrial("hz", "hz"))
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    step0: Scalar = flexible(default="scipy")
    step_next_init: Scalar = flexible(default="quadratic")
    try_newton_step: bool = static(default=False)
    max_alpha_mult: Scalar = math.inf
    negligible: Scalar = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "step0", rule_or_number("step0", self.step0, STEP0_RULES))
        later = rule_or_number("step_next_init", self.step_next_init, NEXT_RULES)
        object.__setattr__(self, "step_next_init", later)
        check_range("max_alpha_mult", self.max_alpha_mult, ends="(]")
        check_range("negligible", self.negligible)

    def guess(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts
    ) -> tuple[Scalar, Counts]:
        """The first trial, and the counts after finding it."""
        searches = norm(line.p) >= self.negligible
        first = self.step0
        if isinstance(first, str):
            first = self._capped(opening_step(first, line))
        later, counts = self._later(objective, line, last, counts, searches & last.exists)
        later = jnp.minimum(later, self.max_alpha_mult * last.alpha)
        later = jnp.where(last.alpha > 0, later, first)
        usable = last.exists & (later > self.negligible) & jnp.isfinite(later)
        return jnp.where(searches, jnp.where(usable, later, first), 0), counts

    def _capped(self, alpha: Scalar) -> Scalar:
        return jnp.minimum(1, NEWTON_NUDGE * alpha) if self.try_newton_step else alpha

    def _later(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts, needed: Scalar
    ) -> tuple[Scalar, Counts]:
        rule = self.step_next_init
        if not isinstance(rule, str):
            return rule, counts
        if rule == "quadratic":
            return self._capped(2 * (line.point.f - last.f) / line.slope), counts
        if rule == "slope ratio":
            return last.alpha * last.slope / (line.slope + self.negligible), counts

        def probe(default: tuple[Scalar, Counts]) -> tuple[Scalar, Counts]:
            origin, alpha = Trial(0.0, line.point.f, line.slope), HZ_PROBE * last.alpha
            x = objective.box.clip(line.point.x + alpha * line.p)
            point, spent = objective.evaluate(x, counts, g=False)
            vertex = quadratic(origin, Trial(alpha, point.f, None))
            usable = (point.f <= origin.f) & jnp.isfinite(vertex) & (vertex > 0)
            return jnp.where(usable, vertex, default[0]), spent

        affordable = objective.follows_r or objective.room(counts, objective.price(f=True)) > 0
        return when(needed & affordable, probe, (HZ_GROWTH * last.alpha, counts))


def rule_or_number(name: str, value: Scalar, rules: tuple[str, ...]) -> Scalar:
    """Check a setting that is a positive number or the name of a rule, perhaps abbreviated."""
    if not isinstance(value, str):
        check_range(name, value, ends="()")
        return value
    return choose(name, value, rules, prefix=True, aliases={"hager-zhang": "hz"})


def opening_step(rule: str, line: Ray) -> Scalar:
    """The step that a named `step0` rule gives."""
    x, f, g, _ = line.point
    if rule == "rasmussen":
        return 1 / (1 - line.slope)
    if rule == "scipy":
        return -norm(g) / line.slope
    if rule == "schmidt":
        return 1 / jnp.sum(jnp.abs(g))
    size = norm_inf(x)
    alpha = HZ_FIRST * jnp.where(size > 0, size / norm_inf(g), jnp.abs(f) / dot(g, g))
    return jnp.where(jnp.isfinite(alpha) & (alpha > 0), alpha, 1)
