"""Probes of a user's own gradient: before a run claims success, and now and then in a long one.

A wrong gradient usually makes the line search fail. But one that vanishes in the wrong place can
lead a run there, and one that is blind to a parameter can leave it creeping downhill for thousands
of iterations. Then only the objective's values can tell.
"""

import jax.numpy as jnp

from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.problem.objective import Point
from jmize.stopping.status import Cause, Status, is_success
from jmize.stopping.trend import rounding_noise
from jmize.tracing.control import when
from jmize.tracing.linalg import dot
from jmize.tracing.types import Scalar

GOLDEN_ANGLE = 2.399963229728653
"""The probe's entries are cosines of its multiples: no symmetry of an objective will match them."""

SUSPICIOUS_SHARE = 0.1
ITERATIONS_BETWEEN_PROBES = 50


def audited(problem: Problem, run: Run, before: Point | None) -> Run:
    """Spend one evaluation on a probe, unless the step from `before` vouched for the gradient."""
    objective = problem.objective
    if not objective.has_given_gradient or run.trend is None:
        return run
    point, price = run.point, objective.price(f=True, g=True)
    noise = rounding_noise(jnp.maximum(jnp.abs(point.f), jnp.abs(run.trend.first_f)), objective.eps)
    due, margin, aim = is_success(run.status), noise, True
    if before is not None:
        due |= run.running & ((run.iter - run.since) % ITERATIONS_BETWEEN_PROBES == 0)
        error, _ = _disagreement(before, point)
        blind = (before.g == 0) & (point.g == 0)
        untested = jnp.any(blind)
        # In mid-run the slopes in the other entries would drown what the blind ones hide.
        aim = blind | ~(untested & run.running)
        stalled = run.status == Status.PRECISION.value
        gain = jnp.abs(point.f - before.f)
        due &= untested | stalled | (error > SUSPICIOUS_SHARE * gain + noise)
        # A noisy objective is no reason to stop a run whose steps gain more than the noise.
        margin += run.running * gain

    def probe(_: Scalar) -> Scalar:
        pattern = jnp.cos(GOLDEN_ANGLE * jnp.arange(1, point.x.size + 1)).astype(point.x.dtype)
        x = point.x + objective.eps ** (1 / 3) * jnp.maximum(jnp.abs(point.x), 1) * pattern * aim
        error, explicable = _disagreement(
            point,
            objective.value_and_gradient(x if objective.box is None else objective.box.clip(x)),
        )
        return (error > 2 * explicable + margin) & jnp.isfinite(error)

    committed = run.counts.plus(problem.iteration_price(point.x).times(run.running))
    probes = due & (objective.room(committed, price) > 0)
    wrong = when(probes, probe, False)
    return run._replace(
        counts=run.counts.plus(price.times(probes)),
        status=jnp.where(wrong, Status.STALLED.value, run.status),
        cause=jnp.where(wrong, Cause.WRONG_GRADIENT.value, run.cause),
    )


def _disagreement(a: Point, b: Point) -> tuple[Scalar, Scalar]:
    """How far the change in f is from the trapezoid rule's, and how far the slopes could put it."""
    s = b.x - a.x
    # Entry by entry, so that slopes which happen to cancel do not make a small error look large.
    return jnp.abs(b.f - a.f - dot(a.g + b.g, s) / 2), dot(jnp.abs(a.g) + jnp.abs(b.g), jnp.abs(s))
