"""A last look at a user's own gradient, before a run that relied on it claims success.

A wrong gradient usually makes the line search fail. But one that vanishes in the wrong place can
lead a run there, and then only the objective's values can tell.
"""

import jax.numpy as jnp

from jmize.core.control import when
from jmize.core.linalg import dot
from jmize.core.objective import Objective, Point
from jmize.core.status import Cause, Status, is_success
from jmize.core.trend import rounding_noise
from jmize.core.types import Scalar
from jmize.solve.state import Run

GOLDEN_ANGLE = 2.399963229728653
"""The probe's entries are cosines of its multiples: no symmetry of an objective will match them."""

SUSPICIOUS_SHARE = 0.1


def audited(objective: Objective, run: Run, before: Point | None) -> Run:
    """Spend one evaluation on a probe, unless the step from `before` vouched for the gradient."""
    if not objective.has_given_gradient or run.trend is None:
        return run
    point, price = run.point, objective.price(f=True, g=True)
    noise = rounding_noise(jnp.maximum(jnp.abs(point.f), jnp.abs(run.trend.first_f)), objective.eps)
    doubtful: Scalar = True
    if before is not None:
        error, _ = _disagreement(before, point)
        untested = jnp.any((before.g == 0) & (point.g == 0))
        stalled = run.status == Status.PRECISION.value
        doubtful = (
            untested | stalled | (error > SUSPICIOUS_SHARE * jnp.abs(point.f - before.f) + noise)
        )

    def probe(_: Scalar) -> Scalar:
        pattern = jnp.cos(GOLDEN_ANGLE * jnp.arange(1, point.x.size + 1)).astype(point.x.dtype)
        x = point.x + objective.eps ** (1 / 3) * jnp.maximum(jnp.abs(point.x), 1) * pattern
        error, explicable = _disagreement(
            point,
            objective.value_and_gradient(x if objective.box is None else objective.box.clip(x)),
        )
        return (error > 2 * explicable + noise) & jnp.isfinite(error)

    probes = is_success(run.status) & doubtful & (objective.room(run.counts, price) > 0)
    wrong = when(probes, probe, False)
    return run._replace(
        counts=run.counts.plus(price.times(probes)),
        status=jnp.where(wrong, Status.STALLED.value, run.status),
        cause=jnp.where(wrong, Cause.WRONG_GRADIENT.value, run.cause),
    )


def _disagreement(a: Point, b: Point) -> tuple[Scalar, Scalar]:
    """How far the change in f is from the trapezoid rule's, and how far the slopes could put it."""
    first, last = dot(a.g, b.x - a.x), dot(b.g, b.x - a.x)
    return jnp.abs(b.f - a.f - (first + last) / 2), jnp.abs(first) + jnp.abs(last)
