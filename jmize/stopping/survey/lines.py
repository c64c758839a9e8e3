"""Searches along a line from the point under test. They name every probe of a survey."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.objective import Point
from jmize.stopping.survey.probes import MARGIN, Centre, Noise, Probe
from jmize.tracing.control import computed_once
from jmize.tracing.pytree import Array, Scalar, select

SIGNAL = MARGIN**3
"""A probe aims to change f by this many times the noise, and may miss by the factor `MARGIN`."""

CROOKED = 0.1
"""f is no parabola if the trapezoid rule errs by this share of s.y. For x^3 it errs by a sixth."""

MOST_TRIES = 24
"""On one side. Bisection needs about 20 to find a narrow edge among all the floats."""

ONCE, LEAP, FIRST_CHANGE, LOWEST = range(4)
"""What a search is for: one evaluation, the first visible change in f, or the least f."""


class Line(NamedTuple):
    """A search along multiples of `d`."""

    goal: Scalar
    d: Array
    first: Scalar
    shortest: Scalar
    ahead: Scalar
    behind: Scalar
    """The largest multiples of `d` and of `-d`."""
    back: Scalar
    """The signed multiple that leads back to where the run came from."""
    aim: Scalar
    """The change in f to look for."""
    assumed: Scalar
    """A curvature that ends the search even if nothing shows, as rounding would spoil the rest."""
    blur: Scalar
    """How the noise grows with the multiple."""

    @classmethod
    def along(cls, d: Array, goal: Scalar) -> "Line":
        """A line that starts at the whole of `d`, and stays on that side."""
        zero = jnp.zeros((), d.dtype)
        return cls(goal, d, zero + 1, zero, zero + jnp.inf, zero, zero, zero + 1, zero, zero)


class Search(NamedTuple):
    """The next multiple is `sense * t`. Those outside `short` to `long` are known not to suit."""

    t: Scalar
    sense: Scalar
    """1, then -1, and 0 when the search is over."""
    short: Scalar
    long: Scalar
    tries: Scalar
    kept: Point
    """The first probe that suited, or else the first on the last side."""
    suited: Scalar
    crooked: Scalar
    """Whether f was far from a parabola where it first changed."""
    unexplained: Scalar
    """The most by which a value disagreed with its slopes."""

    @classmethod
    def start(cls, line: Line, point: Point) -> "Search":
        """The state of a search before its first probe from `point`."""
        zero, no = jnp.zeros_like(line.first), jnp.asarray(False)
        return cls(zero, zero, zero, zero, 0, point, no, no, zero).on_side(line, zero + 1)

    def on_side(self, line: Line, sense: Scalar) -> "Search":
        """Start again at the first length in this sense, or in the next for which there is room."""
        zero = jnp.zeros_like(line.first)
        sense = jnp.where((sense > 0) & ~(line.ahead > 0), -1, sense)
        sense = jnp.where((sense < 0) & ~(line.behind > 0), 0, sense)
        t = lax.min(line.first, select(sense > 0, line.ahead, line.behind))
        return self._replace(t=t, sense=sense, short=zero, long=zero + jnp.inf, tries=jnp.int32(0))


def advance(
    centre: Centre, line: Line, noise: Noise, now: Search, there: Point, lowest: Point
) -> tuple[Search, Point]:
    """Take in a probe. Also give the `lowest` point of the survey, which it may have become."""
    probe, descends = centre.probe(there), line.goal == LOWEST
    margin = noise.margin + line.blur * now.t
    is_lowest = probe.finite & (there.f <= lowest.f) & (probe.rise < 0)
    by_change, parabola = _by_first_change(line, now.t, probe, noise)
    fit = select(descends, _by_fall(probe, is_lowest, noise), by_change)
    after = _resized(line, now, fit)

    fell = (line.goal == FIRST_CHANGE) & (-probe.rise > margin)
    suits = computed_once(~(fit.short | fit.long))
    narrow = after.long < after.short * jnp.where(descends, 2, 1 + 1 / SIGNAL)
    blocked = ~suits & (narrow | (after.tries >= MOST_TRIES))
    over = computed_once(suits | blocked | (after.t == now.t) | (line.goal <= LEAP))
    # No more noise is needed to explain a step than the fall that it was to give.
    shortfall = lax.min(probe.unexplained, lax.max(lax.abs(probe.near), -probe.rise))
    at_change = select(fit.short, now.unexplained, probe.unexplained - line.aim / 2 - margin)
    unexplained = select(descends, lax.max(now.unexplained, shortfall), at_change)
    after = after._replace(
        kept=select(~now.suited & (suits | (now.tries == 0)), there, now.kept),
        suited=now.suited | suits,
        crooked=now.crooked | blocked | (over & ~parabola),
        unexplained=select(probe.finite, unexplained, now.unexplained),
    )
    # Only a parabola vouches for the other side.
    turns = (now.sense > 0) & ~(suits & (parabola | fell))
    after = select(over, after.on_side(line, jnp.where(turns, -1, 0 * now.sense)), after)
    return after, select(is_lowest & (fell | descends), there, lowest)


class _Fit(NamedTuple):
    short: Scalar
    long: Scalar
    factor: Scalar
    """The factor by which a parabola says to change the length."""


def _by_first_change(line: Line, t: Scalar, probe: Probe, noise: Noise) -> tuple[_Fit, Scalar]:
    """Also whether f is a parabola. If it is not, its slopes say nothing of how far it has gone."""
    error = probe.error - 2 * noise.level - line.blur * t
    parabola = error <= CROOKED * probe.bend
    change = select(parabola, lax.max(probe.bend, probe.rise), lax.abs(probe.rise))
    change = lax.max(change, line.assumed * t * t)
    short = probe.finite & (change < line.aim / MARGIN)
    # However long a probe is, it has passed over nothing if f is a close parabola.
    overshot = (change > MARGIN * line.aim) & (error > change / SIGNAL) & (t > line.shortest)
    factor = jnp.where(probe.finite, lax.sqrt(line.aim) / lax.sqrt(change), 0)
    return _Fit(short, ~probe.finite | overshot, factor), parabola


def _by_fall(probe: Probe, is_lowest: Scalar, noise: Noise) -> _Fit:
    invisible = (lax.abs(probe.near) <= noise.level) & (lax.abs(probe.rise) <= noise.margin)
    short = (is_lowest & (probe.far < probe.rise / 2)) | (invisible & probe.finite)
    vertex = probe.near / (2 * (probe.near - probe.rise))
    shorter = jnp.where(vertex > 0, jnp.minimum(vertex, 0.5), 0)
    return _Fit(short, ~short & ~is_lowest, jnp.where(short, jnp.inf, shorter))


def _resized(line: Line, now: Search, fit: _Fit) -> Search:
    """The next length: as a parabola suggests, unless a bracket says to bisect."""
    short, long = select(fit.short, now.t, now.short), select(fit.long, now.t, now.long)
    # Each stride is longer than the last, so that any scale is soon reached.
    power = jnp.minimum((2 + now.tries) * jnp.where(line.goal == LOWEST, 1, 4), 60)
    stride, back = jnp.exp2(power.astype(now.t.dtype)), now.sense * line.back
    t = now.t * jnp.clip(fit.factor, 1 / stride, stride)
    t = select((now.t < back) & (back < t), back, t)
    trusted = (short < t) & (t < long) & (now.tries < 2)
    t = select((short > 0) & (long < jnp.inf) & ~trusted, lax.sqrt(short) * lax.sqrt(long), t)
    t = lax.min(lax.max(t, line.shortest), select(now.sense > 0, line.ahead, line.behind))
    return now._replace(t=t, short=short, long=long, tries=now.tries + 1)
