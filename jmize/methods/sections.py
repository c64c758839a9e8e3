"""A bracket, narrowed by golden sections and parabolas (Brent 1973, chapter 5)."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jmize.tracing.pytree import Scalar, select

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
    """The last step, or infinity during a scan."""
    earlier_step: Scalar
    """The step before the last; during a scan, the number of samples taken."""


def is_closed(known: Bracket, x: Scalar, least: Scalar) -> Scalar:
    """Whether both ends are within twice `least` of `x`."""
    return jnp.abs(x - (known.a + known.b) / 2) <= 2 * least - (known.b - known.a) / 2


def section(known: Bracket, best: Sample, least: Scalar) -> tuple[Scalar, Bracket]:
    """The next point, at least `least` from the best, and the bracket with that step noted."""
    step, earlier_step = _next_step(known, best, least)
    u = best.x + jnp.where(jnp.abs(step) >= least, step, jnp.where(step > 0, least, -least))
    return u, known._replace(step=step, earlier_step=earlier_step)


def _next_step(known: Bracket, best: Sample, least: Scalar) -> tuple[Scalar, Scalar]:
    """The step to the parabola's vertex if that is safe, else a golden section of the larger side;
    and the value for `earlier_step`."""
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


def narrowed(known: Bracket, best: Sample, new: Sample, improved: Scalar) -> Bracket:
    """Narrow the bracket to the worse of `best` and `new`, and rank that among the runners-up."""
    winner, loser = select(improved, (new, best), (best, new))
    a, b = select(loser.x <= winner.x, (loser.x, known.b), (known.a, loser.x))
    w, v = known.second, known.third
    is_second = improved | (new.f <= w.f) | (w.x == best.x)
    is_third = (new.f <= v.f) | (v.x == best.x) | (v.x == w.x)
    second, third = select(is_second, (loser, w), (w, select(is_third, loser, v)))
    return known._replace(a=a, b=b, second=second, third=third)
