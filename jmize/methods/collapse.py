"""Whether a simplex has collapsed on a minimum.

It also collapses in a narrow valley, against a bound, and along a parameter whose scale it has
mistaken. A survey by differences sees through all of those. It cannot vouch for a kink. In a
plane the evidence there is that a new simplex, which began elsewhere, came to the same value. In
more dimensions that is none: the ways down from a corner can be too narrow for any simplex to find.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import all_finite
from jmize.measure.noise import rounding_noise
from jmize.measure.steps import MeasuredDifferences
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Status
from jmize.stopping.survey.passes import Survey
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, replace, select


class Opinion(NamedTuple):
    """The point and the simplex with which to go on after a collapse, or else a status."""

    point: Point
    counts: Counts
    status: Scalar
    sizes: Array
    """How far each parameter can go before f changes by its own size; 0 if that is not known."""
    edges: Array
    """The survey's conjugate directions as rows, if it went downhill; 0 for those it lacks."""


def second_opinion(
    objective: Objective,
    point: Point,
    vertex: Point,
    settled: Point,
    counts: Counts,
    wanted: Scalar,
) -> Opinion:
    """Judge the lowest `point` after a collapse at `vertex`. It was `settled` after the one before,
    or that is the start."""
    eps, x = objective.eps, point.x
    if objective.fn is not None:  # A gradient that was given is not to be trusted here, or needed.
        budget = objective.budget._replace(max_gr=None)
        objective = replace(objective, derivatives=MeasuredDifferences(), budget=budget)
    price = objective.price(f=True, g=True)
    wanted &= objective.room(counts, price) > 0
    blank = point._replace(g=jnp.zeros_like(x))
    sloped, spent = when(wanted, lambda both: objective.complete(point, both[1]), (blank, counts))
    smooth = all_finite(objective.projected_gradient(sloped))
    survey = Survey.of(objective, sloped, eps, settled.x)
    found, spent = survey.completed(spent, wanted & smooth)
    complete = wanted & (objective.room(spent, price) > 0)

    there = select(found.point.f < point.f, found.point._replace(g=None), point)
    restarted = jnp.isfinite(settled.f)
    near = jnp.abs(jnp.stack([vertex.x, settled.x]) - there.x) <= eps**0.75 * jnp.abs(there.x)
    level = settled.f - there.f <= rounding_noise(there.f, eps)
    level &= vertex.f - there.f <= eps**0.5 * jnp.abs(there.f)  # Half the digits are no accident.
    returned = restarted & (jnp.all(near) | level)
    status = first_that_holds(
        [
            (~complete, Status.RUNNING),
            (restarted & found.solved, Status.PRECISION),
            (returned & (found.unresolved | (x.size > 2)), Status.STALLED),
            (returned, Status.PRECISION),
        ]
    )
    root = jnp.zeros((x.size, x.size), x.dtype) if found.inverse is None else found.inverse.root
    sizes = jnp.max(jnp.abs(root), axis=0) * jnp.sqrt(jnp.abs(there.f))
    edges = root * jnp.sqrt(jnp.where(found.fall_is_slight, 0, found.fall))
    counts = spent if objective.fn is None else counts._replace(nf=spent.nf)
    return Opinion(there, counts, status, sizes, edges)
