"""Whether a point meets the constraints, as nearly as their measured noise allows."""

import jax.numpy as jnp
from jax import lax

from jmize.curvature.noise import STATIONS, off_parabola, scatter
from jmize.curvature.probes import MARGIN
from jmize.linalg.products import positive_or
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective
from jmize.tracing.control import in_place_when
from jmize.tracing.types import Array, Scalar


def tolerances(
    objective: Objective, point: ConstrainedPoint, misses: Array, least: Array, wanted: Scalar
) -> Array:
    """By how much each constraint may be missed: the `least`, or more if its noise is more.

    That is measured only if it is `wanted`, and one of the `misses` exceeds the least. The line is
    so short that a kink on it would pass for noise in only the last third of the digits.
    """
    constraints, x = Constraints.of(objective), point.x

    def measured(least: Array) -> Array:
        line = MARGIN * objective.eps ** (2 / 3) * lax.abs(x) * scatter(x, 0)
        if (box := objective.box) is not None:
            line = box.clip(x + line) - x
        stations = jnp.asarray(STATIONS[1:], x.dtype)
        rises = lax.map(lambda t: constraints.values(x + t * line) - point.c, stations)
        return lax.max(least, MARGIN * positive_or(off_parabola(rises.T), 0))

    return in_place_when(wanted & jnp.any(misses > least), measured, least)
