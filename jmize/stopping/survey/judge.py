"""A point is a solution if the fall in f that is still to be had is lost in the noise of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.budget import Counts
from jmize.problem.differences import Differences
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey.chart import Chart, Curvature, Root
from jmize.stopping.survey.full import chart_fully
from jmize.stopping.survey.noise import MARGIN, Noise, measure_noise
from jmize.stopping.survey.partial import chart_partly
from jmize.stopping.survey.probes import Site, Tally
from jmize.stopping.survey.sounding import SIGNAL, WINDOW
from jmize.stopping.survey.step import Stride, take_step
from jmize.tracing.control import computed_once, loop
from jmize.tracing.devices import is_split
from jmize.tracing.linalg import dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

LARGEST_FULL = 250
"""Up to this size every direction is sounded, and the default method keeps a matrix to match."""

MOST_PASSES = 4

ROUGHEST = 1e-3
"""Noise of any kind is believed if it leaves f or x three digits."""


class Finding(NamedTuple):
    """The outcome of a survey."""

    point: Point
    counts: Counts
    solved: Scalar
    hazy: Scalar
    """Whether f is so noisy that the gradient, which is sharper, could still lead much lower."""
    fall: Scalar
    """How much lower `point` is than the surveyed one, or 0 if that is within the noise."""
    crept: Scalar
    """Whether that is no more than a probe alone could give, or next to none of the promise."""
    belied: Scalar
    """Whether the values of f disagree with the gradient by more than noise can excuse."""
    unresolved: Scalar
    """Whether the dtype is too coarse to locate the minimum."""
    inverse: Root | None


class _Pass(NamedTuple):
    noise: Noise
    number: Scalar
    again: Scalar
    finding: Finding


def survey(
    objective: Objective,
    point: Point,
    counts: Counts,
    spacing: Scalar,
    origin: Array,
    wanted: Scalar,
) -> Finding:
    """Judge `point`, whose entries have the relative `spacing`, and find a better one if possible.

    Moves of a few units in the last place miss some noise: an adaptive integrator's, or that of a
    tiny x added to a large state. It shows in longer probes, as values that their slopes cannot
    explain. The survey is then made again at that level, and must hold together there.

    Under `vmap`, a lane in which the survey is not `wanted` keeps no loop going.
    """
    x = point.x
    site = Site(objective, point, spacing * lax.abs(x), origin, wanted)
    full = x.size <= LARGEST_FULL and not is_split(x)
    measured, counts = measure_noise(site, counts)
    # Three samples can miss the noise of an f that rounding x leaves under three digits.
    floor = measured.grain * _is_coarse(measured, lax.abs(point.f), ROUGHEST)
    measured = measured._replace(level=lax.max(measured.level, floor))
    # An exact slope is sharper than the values, and may overrule them. One made of them may not.
    rise = 0 * measured.margin if isinstance(objective.gr, Differences) else measured.margin

    def make_pass(last: _Pass) -> _Pass:
        tally = Tally(last.finding.counts, point)
        curvature, tally = (chart_fully if full else chart_partly)(site, last.noise, tally)
        complete = site.affords(tally.counts)
        stride = take_step(site, last.noise, curvature.chart, tally, rise)
        return _weighed(site, last, curvature, stride, complete)

    blank = Root(jnp.zeros((x.size, x.size), x.dtype), x != x) if full else None
    nothing = Finding(
        point, counts, False, False, jnp.zeros_like(point.f), False, False, False, blank
    )
    first = _Pass(measured, jnp.int32(0), True, nothing)
    found = loop(lambda last: last.again, make_pass, first).finding
    if not isinstance(objective.gr, Differences):
        return found
    # Slopes from values with under three digits cannot follow a valley, unless f is all noise.
    f, slope = lax.abs(point.f), dot(lax.abs(site.g), site.grain)
    vanished = f <= measured.margin + measured.grain + MARGIN * slope
    coarse = (measured.level > ROUGHEST * f) & ~vanished
    return found._replace(solved=found.solved & ~coarse, unresolved=found.unresolved | coarse)


def _weighed(
    site: Site, last: _Pass, curvature: Curvature, stride: Stride, complete: Scalar
) -> _Pass:
    """What a pass has found, and whether to make another at a higher level of noise."""
    objective, f, (chart, extent, inverse) = site.objective, site.point.f, curvature
    noise, margin, raised = last.noise, last.noise.margin, last.number > 0
    fall = f - stride.tally.lowest.f
    # With no whole Hessian, there is no telling a real gain from one in the last places of x.
    fell = ~stride.polishing & (fall > (margin + noise.grain if inverse is None else margin))

    # Rounding, or the error in a user's gradient, must leave half the digits of f or of x.
    tolerable = objective.eps**0.5 * lax.abs(f) + objective.eps * extent
    unresolved = _is_unresolved(noise, chart, lax.abs(f), tolerable)
    if not objective.has_given_gradient:
        tolerable = ROUGHEST * lax.abs(f) + ROUGHEST**2 * extent
    if isinstance(objective.gr, Differences):
        # Values too coarse to show a slope prove nothing, unless they have come down to 0.
        unresolved |= (noise.level > tolerable) & (f != 0)
        # In a narrow valley the error of the differences would itself pass for more noise.
        tolerable = ROUGHEST * lax.abs(f) + ROUGHEST**4 * extent + MARGIN * noise.grain

    doubted = (chart.excess > margin) & (not objective.has_exact_gradient)
    # A curved valley belies the slopes of a long step too. Only noise hides a smooth bowl.
    slight = ROUGHEST * lax.abs(f) if objective.has_exact_gradient else tolerable
    walled = raised & chart.marks.crooked
    # A step that promises up to twice the margin may gain less than the margin.
    settled = (chart.gain <= 2 * margin + noise.grain) & ~doubted & ~walled
    # A norm or an absolute value has no curvature to go by, but 0 is as low as it gets.
    vanished = (f > 0) & (f <= MARGIN * dot(lax.abs(site.g), site.grain))
    settled |= vanished

    excess = lax.max(chart.excess, stride.excess)
    gained = fell & (fall > chart.gain / SIGNAL) & (stride.explained | (fall > tolerable))
    rough = ~gained & (doubted | ((fell | ~settled) & (excess > noise.level)))
    rough |= (doubted & objective.has_given_gradient) | (
        (raised | (margin > slight)) & ~fell & ~settled
    )
    level = lax.max(excess, WINDOW * noise.level)
    credible = MARGIN * level <= tolerable
    if objective.has_exact_gradient:
        # Such a gradient is never wrong, so all of f may be noise, if it hides a smooth bowl.
        level = lax.min(level, MARGIN * (lax.abs(f) + chart.gain))
        credible = level > noise.level
    again = computed_once(rough & credible & (last.number + 1 < MOST_PASSES))

    finding = Finding(
        stride.tally.lowest,
        stride.tally.counts,
        solved=computed_once(settled & complete & ~fell & ~unresolved),
        hazy=~vanished & (chart.gain > noise.grain + objective.eps**0.5 * lax.abs(f)),
        fall=fall * fell,
        crept=fall <= lax.max(WINDOW * SIGNAL * noise.level, chart.gain / SIGNAL),
        belied=rough & ~again & (doubted | ~fell),
        unresolved=unresolved,
        inverse=inverse,
    )
    # If the discord was no noise after all, an earlier pass's fall is real.
    earlier = last.finding._replace(counts=finding.counts, belied=finding.belied)
    finding = select(~finding.solved & ~fell & (earlier.fall > 0), earlier, finding)
    return _Pass(noise._replace(level=level), last.number + 1, again & complete, finding)


def _is_coarse(noise: Noise, size: Scalar, share: float = ROUGHEST / WINDOW**2) -> Scalar:
    """Whether rounding x costs over this `share` of an f of this `size` that has not vanished."""
    return (WINDOW * noise.grain < size) & (share * size < noise.grain)


def _is_unresolved(noise: Noise, chart: Chart, size: Scalar, tolerable: Scalar) -> Scalar:
    """Whether rounding x costs more than is `tolerable`, or may hide a direction."""
    # Rounding moves x by about a tenth as much as the probes of the noise did.
    cost = noise.grain / WINDOW**2 - jnp.finfo(tolerable.dtype).tiny
    # A coarse f needs probes so long that they measure a curved valley's walls, not its floor.
    # They then understate the gain, so that has to be slight beside f as well as beside the noise.
    slight = lax.max(noise.grain, chart.gain) <= ROUGHEST / WINDOW * size
    curved = _is_coarse(noise, size) & chart.marks.bent & ~slight
    # One lost direction is a redundancy. After a faint one, it is just the next in the series.
    return (cost > tolerable) | curved | (chart.marks.faint & chart.marks.lost)
