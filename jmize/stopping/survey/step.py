"""The step that a chart suggests, put to the test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.stopping.survey.chart import Chart
from jmize.stopping.survey.noise import Noise
from jmize.stopping.survey.probes import Site, Tally
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.control import computed_once, loop
from jmize.tracing.linalg import dot, norm_inf
from jmize.tracing.pytree import select
from jmize.tracing.types import Scalar

MOST_TRIALS = 50
"""Enough for ever longer trials to cross the whole range of float64."""

HIGHEST_POWER = 16


_TO_ZERO, _ALONG, _DONE = range(3)


class Stride(NamedTuple):
    """A search along the step. The point to go on from is `tally.lowest`."""

    tally: Tally
    polishing: Scalar
    """Whether the step promises no more than the noise, so that only its slopes can judge it."""
    excess: Scalar
    """The most by which a value belied its slopes."""
    explained: Scalar
    """Whether the lowest trial fell as its slopes said."""
    alpha: Scalar
    rise: Scalar
    """The least so far."""
    trials: Scalar
    stage: Scalar


def take_step(site: Site, noise: Noise, chart: Chart, tally: Tally, rise: Scalar) -> Stride:
    """Lengthen or shorten the step for as long as that pays. A polish may `rise` so much."""
    x, f = site.point.x, site.point.f
    # Off a saddle or a plateau, a probe has done better than the model promises.
    p = select(f - tally.lowest.f > chart.gain, tally.lowest.x - x, chart.step)
    polishing = (chart.gain <= noise.margin) & (tally.lowest.f == f)

    def trial(stride: Stride) -> Stride:
        to_zero, along = stride.stage == _TO_ZERO, stride.stage == _ALONG
        probe, counts = site.probe(select(to_zero, -x, stride.alpha * p), stride.tally.counts)
        vanished = to_zero & probe.finite & (lax.abs(probe.point.f) <= site.objective.eps * f)
        flatter = probe.finite & (lax.abs(probe.far) <= lax.abs(probe.near) / 2)
        polished = along & polishing & flatter & (probe.rise <= rise)
        tally = stride.tally._replace(counts=counts).seen(probe, vanished | (along & ~polishing))
        tally = tally._replace(lowest=select(polished, probe.point, tally.lowest))

        lower = computed_once(along & probe.finite & (probe.rise < stride.rise))
        longer = lower & (probe.far < probe.near / 2) & (stride.alpha >= 1)
        shorter = ~lower & (stride.alpha <= 1) & ~(lax.abs(probe.near) <= noise.level)
        vertex = probe.near / (2 * (probe.near - probe.rise))
        factor = jnp.where(vertex > 0.1, jnp.minimum(vertex, 0.5), 0.1)
        factor = jnp.where(longer, jnp.exp2(stride.trials + jnp.ones_like(f)), factor)
        # No more noise is needed to explain a rise than the gain that did not come.
        excess = lax.min(probe.excess, lax.max(lax.abs(probe.near), -probe.rise))
        excess = lax.max(stride.excess, jnp.where(along & probe.finite, excess, 0))
        stages = [
            (vanished | (along & polishing), _DONE),
            (to_zero | ((longer | shorter) & (stride.trials < MOST_TRIALS)), _ALONG),
        ]
        return Stride(
            tally,
            polishing & ~vanished,
            excess,
            select(lower, probe.excess <= 0, stride.explained),
            select(along, factor * stride.alpha, stride.alpha),
            select(lower, probe.rise, stride.rise),
            stride.trials + along,
            first_that_holds(stages, _DONE),
        )

    # Where f is a power of x, as Euler's identity shows, every scale looks alike and there is no
    # noise to stop at. So try the limit itself.
    euler, zero = dot(site.g, x), jnp.zeros_like(f)
    is_power = (f > 0) & (euler >= f) & (euler <= HIGHEST_POWER * f)
    stage = first_that_holds([(~(norm_inf(p) > 0), _DONE), (is_power, _TO_ZERO)], _ALONG)
    return loop(
        lambda stride: (stride.stage != _DONE) & site.affords(stride.tally.counts),
        trial,
        Stride(tally, polishing, zero, False, zero + 1, zero, jnp.int32(0), stage),
    )
