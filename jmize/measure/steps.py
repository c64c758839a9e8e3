"""Differences whose steps suit the function's noise and curvature, and so any units.

As in Gill, Murray, Saunders and Wright (1983), "Computing forward-difference intervals for
numerical optimization", a step is rescaled until its second difference stands well clear of the
noise, and no further. The pair of values that shows this also gives the slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import norm_inf
from jmize.measure.differences import EVALUATIONS, Axis, Differences, Parabola, richardson
from jmize.measure.noise import NOISE_EVALUATIONS, noise_near
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import loop
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar, pytree, select, static

Value = Callable[[Array], Array]

LEAST_CLEARANCE = 100
"""Where f is near 0 its size says nothing, and the noise alone sets the step."""

MOST_TRIES, STEADY_TRIES = 12, 3
"""Pairs of values for one step: at most, and where the cost must be known beforehand."""


class Aim(NamedTuple):
    """A step is right once its second difference reaches `bend`, or its first reaches `rise`."""

    noise: Scalar
    bend: Scalar
    rise: Scalar
    shortest: Scalar
    longest: Scalar
    """The multiples of the right step that will do."""
    share: Scalar
    """The first trial step, as a fraction of the entry's size."""

    @classmethod
    def for_slope(cls, f: Scalar, noise: Scalar) -> "Aim":
        """Noise and truncation balance at a step of (noise / f)^(1/3) of the way over which f
        changes by itself. The aim is longer, since ill conditioning magnifies only the noise."""
        clearance = jnp.fmax((jnp.abs(f) / noise) ** (1 / 3), LEAST_CLEARANCE)
        slack = clearance ** (1 / 8)
        bend, rise = noise * clearance * slack**2, noise * clearance**2 * slack
        return cls(noise, bend, rise, slack**-2, slack, slack / clearance)


class Step(NamedTuple):
    """A search for a step. `found` belongs to `width`."""

    found: Parabola
    width: Scalar
    tries: Scalar
    trial: Scalar
    short: Scalar
    long: Scalar
    """Widths that are known not to suit."""
    done: Scalar


def find_step(
    axis: Axis, size: Scalar, aim: Aim, eps: float, tries: tuple[Scalar, Scalar], side: int = 0
) -> Step:
    """Search along an axis on which the point lies at `size`, with the least and the most `tries`.

    A `side` of 1 or -1 keeps to that side of the point, if the box allows.
    """
    reach = jnp.maximum(
        jnp.minimum(axis.ahead, axis.behind), jnp.maximum(axis.ahead, axis.behind) / 2
    )
    floor = jnp.minimum(eps**0.8 * size + jnp.finfo(size.dtype).tiny / eps, reach)
    # A parameter that shows no effect is not sent to values that the function may never expect.
    blind_reach = jnp.minimum(jnp.maximum(size, 1) / 2, reach)

    def attempt(step: Step) -> Step:
        width = step.trial
        found = Parabola.along(axis, width, side)
        bend, rise = jnp.abs(found.bend), jnp.abs(found.slope) * width
        multiple = jnp.maximum(jnp.sqrt(bend / aim.bend), rise / aim.rise)
        finite = lax.is_finite(multiple)
        is_short, is_long = multiple < aim.shortest, ~(multiple <= aim.longest)
        short, long = select(is_short, width, step.short), select(is_long, width, step.long)

        stride = jnp.exp2(10 + 3 * step.tries.astype(width.dtype))
        trial = width * jnp.where(finite, jnp.clip(1 / multiple, 1 / stride, stride), 1 / stride)
        trusted = (short < trial) & (trial < long) & (step.tries < 3)
        bisects = (short > 0) & (long < jnp.inf) & ~trusted
        trial = select(bisects, jnp.sqrt(short) * jnp.sqrt(long), trial)
        shows = jnp.maximum(bend, rise) > 8 * aim.noise
        ceiling = jnp.where(shows | is_long, reach, jnp.maximum(blind_reach, width))
        trial = jnp.clip(trial, floor, ceiling)
        done = ~(is_short | is_long) | (trial == width) | (long < 2 * short)
        kept = select(finite | (step.tries == 0), (found, width), (step.found, step.width))
        return Step(*kept, step.tries + 1, select(done, width, trial), short, long, done)

    first = jnp.clip(aim.share * jnp.where(size > 0, size, 1), floor, reach)
    zero = jnp.zeros_like(first)
    return loop(
        lambda step: (step.tries < tries[0]) | (~step.done & (step.tries < tries[1])),
        attempt,
        Step(Parabola(zero, zero), first, jnp.int32(0), first, zero, zero + jnp.inf, reach == 0),
    )


def size_along(x: Array, v: Array) -> Scalar:
    """The size of `x` in units of `v`, by the entries that `v` moves most for their size."""
    moved = norm_inf(jnp.where(x == 0, 0, v / x))
    return jnp.where(moved > 0, 1 / moved, 0)


def _terms(x: Array, f: Scalar, g: Array) -> Scalar:
    return jnp.abs(f) + jnp.sum(jnp.abs(g * x))


@pytree
class MeasuredDifferences(Differences):
    """A rule that finds its own steps at each point, and so spends more than the least at some."""

    sloped: bool = static(default=False)
    """Whether the slopes matter where they are far from 0 and f is not, as a constraint's do. A
    first pass then finds the size of the terms in f, which takes the place of f's own."""

    def extra_values(self, objective: Objective, f: bool) -> int:
        """The least for a whole gradient."""
        return NOISE_EVALUATIONS + objective.size * (2 + self._finishing) * (1 + self.sloped)

    def evaluate(self, objective: Objective, x: Array, counts: Counts) -> tuple[Point, Counts]:
        return objective.complete(*objective.evaluate(x, counts, g=False))

    def complete(self, objective: Objective, at: Point, counts: Counts) -> tuple[Point, Counts]:
        if objective.follows_r:
            return super().complete(objective, at, counts)
        spare = objective.spare(counts.plus(objective.price(g=True)))
        g, spent = self.at(objective, at.x, at.f, spare)
        return at._replace(g=g), counts.plus(Counts(spent, 1))

    def at(self, objective: Objective, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
        value, box, eps = objective.f, objective.box, objective.eps
        noise, spent = noise_near(value, x, f, box, eps, spare)
        spare -= spent - NOISE_EVALUATIONS
        size, g = f, x
        for _ in range(1 + self.sloped):
            g, tries = self._slopes(value, x, f, box, eps, Aim.for_slope(size, noise), spare // 2)
            size, spare = _terms(x, f, g), spare - 2 * (tries - x.size)
            spent += 2 * tries + x.size * self._finishing
        return g, spent

    def product_price(self, objective: Objective, x: Array) -> Counts:
        values = 1 + 2 * STEADY_TRIES * (x.size + 1) + x.size * self._finishing
        return Counts(0 if objective.follows_r else values, 1)

    def product(self, objective: Objective, point: Point, v: Array) -> Array:
        """The Hessian times `v`, from the gradient one measured step along it."""
        point = objective.complete(point, Counts())[0]
        (x, f, g), value, box, eps = point[:3], objective.f, objective.box, objective.eps
        # The rounding of f and of x stands in for the noise, which would cost too much to measure.
        rounding = eps * _terms(x, f, g) + jnp.finfo(f.dtype).tiny / eps
        aim = Aim.for_slope(_terms(x, f, g) if self.sloped else f, rounding)
        length = norm_inf(v)
        v = v / jnp.where(length > 0, length, 1)
        axis = Axis.along(value, x, f, v, box)
        width = find_step(axis, size_along(x, v), aim, eps, (STEADY_TRIES, 0)).width
        step = jnp.where(width <= axis.ahead, width, axis.roomier(width))
        moved = box.clip(x + step * v)
        there, _ = self._slopes(value, moved, value(moved), box, eps, aim, None)
        return jnp.where(step == 0, 0, (there - g) / step * length)

    @property
    def _finishing(self) -> int:
        return EVALUATIONS[self.rule] if self.rule == "richardson" else 0

    def _slopes(
        self, value: Value, x: Array, f: Array, box: Box, eps: float, aim: Aim, spare: Scalar
    ) -> tuple[Array, Scalar]:
        """The slopes, from `spare` tries beyond one an entry; `None` gives each the same number."""
        side = {"forward": 1, "backward": -1}.get(self.rule, 0)
        finite = lax.is_finite(f)

        def entry(made: Scalar, i: Array) -> tuple[Scalar, Array]:
            axis = Axis.of_entry(value, x, f, i, box)
            tries = (STEADY_TRIES, 0)
            if spare is not None:
                tries = (0, jnp.minimum(1 + spare + i - made, MOST_TRIES) * finite)  # type: ignore[assignment]
            step = find_step(axis, jnp.abs(x[i]), aim, eps, tries, side)
            slope = jnp.where(finite, step.found.slope, jnp.nan)
            if self._finishing:
                finer = richardson(axis, step.width * aim.share**-0.4)
                slope = jnp.where(lax.is_finite(finer), finer, slope)
            return made + step.tries, box.entry(i).without_fixed(slope)

        none = typed_together(jnp.int32(0), x)
        made, g = lax.scan(entry, none, jnp.arange(x.size, dtype=jnp.int32))
        return g, made
