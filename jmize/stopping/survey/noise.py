"""The noise in f, from moves so small that the trapezoid rule would otherwise be exact."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.problem.budget import Counts
from jmize.problem.differences import Differences
from jmize.problem.noise import scatter
from jmize.stopping.survey.probes import Site
from jmize.tracing.control import loop, when
from jmize.tracing.pytree import select
from jmize.tracing.types import Scalar

SAMPLES = 3

MARGIN = 8
"""A change in f of up to this many times the noise may be noise: three samples underrate it."""


class Noise(NamedTuple):
    """What limits the search for a minimum, in the units of f."""

    level: Scalar
    """The error in a value of f."""
    grain: Scalar
    """The rise from a minimum when every entry moves by a few units in its last place."""

    @property
    def margin(self) -> Scalar:
        """The largest change in f that means nothing."""
        return MARGIN * self.level


def measure_noise(site: Site, counts: Counts) -> tuple[Noise, Counts]:
    """The level is at least the rounding of f, and the size below which f underflows."""
    f, eps = lax.abs(site.point.f), site.objective.eps

    def sample(state: tuple[Scalar, Noise, Counts]) -> tuple[Scalar, Noise, Counts]:
        done, noise, counts = state
        probe, counts = site.probe(site.grain * scatter(site.point.x, done), counts)
        bend = lax.abs(probe.far - probe.near)
        level = lax.max(probe.error, eps * lax.abs(probe.point.f))
        # A jump that dwarfs f itself is the edge of a penalty.
        sound = probe.finite & (level <= MARGIN * (f + bend))
        found = Noise(lax.max(noise.level, level), lax.max(noise.grain, bend))
        return done + 1, select(sound, found, noise), counts

    least = Noise(jnp.maximum(eps * f, MARGIN * jnp.finfo(f.dtype).tiny), jnp.zeros_like(f))
    if isinstance(site.objective.gr, Differences):
        # Differences are no independent witness, and a rounded f does not feel such small moves.
        level, counts = when(
            site.affords(counts),
            lambda known: site.objective.noise(site.point, known[1]),
            (least.level, counts),
        )
        least = least._replace(level=level)
    return loop(
        lambda state: (state[0] < SAMPLES) & site.affords(state[2]),
        sample,
        (jnp.int32(0), least, counts),
    )[1:]
