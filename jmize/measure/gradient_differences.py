"""The derivative of a gradient along a direction, by differences whose step suits any units.

The step grows from a few units in the last place until successive quotients agree, or until their
agreement worsens again. Growing, it never asks the objective about a far-fetched point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.dense_hessian import ACCURACY, Measure
from jmize.linalg.products import dot, epsilon, norm_inf
from jmize.measure.differences import Axis, Differences
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar, select

GROWTH = 4.3
"""Not a power of 2, or successive quotients would often be rounded alike."""
MOST_STEPS = 40


class _Walk(NamedTuple):
    count: Scalar
    step: Scalar
    last: Array
    change: Scalar
    """The relative change that led to `last`."""
    best: Array
    doubt: Scalar
    """The larger of the changes on the two sides of `best`."""
    done: Scalar


def by_differences(gradient: Callable[[Array], Array], x: Array, box: Box) -> Measure:
    """Measures the Hessian from `gradient`, whose entries beyond the first n are carried along."""
    centre, eps = gradient(x), epsilon(x)

    def along(v: Array, stretch: Scalar) -> Array:
        length = norm_inf(v)
        v /= jnp.where(length > 0, length, 1)

        def quotient(step: Scalar) -> tuple[Array, Scalar]:
            return (gradient(box.clip(x + step * v)) - centre) / step, step

        axis = Axis(quotient, box.longest_step(x, v), box.longest_step(x, -v))

        def change(old: Array, new: Array) -> Scalar:
            old, new = old[: x.size], new[: x.size]
            of_curvature = jnp.abs(dot(v, new - old) / dot(v, new))
            return jnp.where(dot(v, new) != 0, of_curvature, norm_inf(new - old) / norm_inf(new))

        def advance(walk: _Walk) -> _Walk:
            new = Differences("central").slope(axis, walk.step)
            latest = change(walk.last, new)
            doubt = jnp.maximum(walk.change, latest)
            # Truncation grows with the square of the step, and rounding error shrinks.
            past_the_best = (walk.doubt < ACCURACY) & (latest > GROWTH**2 * walk.doubt)
            cramped = GROWTH * walk.step > jnp.maximum(axis.ahead, axis.behind) / 2
            finite = jnp.all(jnp.isfinite(new[: x.size]))
            done = (doubt < GROWTH**2 * eps ** (2 / 3)) | past_the_best | cramped | ~finite
            best, least = select(doubt < walk.doubt, (walk.last, doubt), (walk.best, walk.doubt))
            best = select((least == jnp.inf) & (finite | (walk.count == 0)), new, best)
            return _Walk(walk.count + 1, GROWTH * walk.step, new, latest, best, least, done)

        size = dot(jnp.abs(v), jnp.abs(x)) / dot(v, v)
        step = stretch * eps**0.75 * jnp.where(size > 0, size, eps)
        zeros, unknown = jnp.zeros_like(centre), jnp.full_like(step, jnp.inf)
        first = _Walk(0, step, zeros, unknown, zeros, unknown, length == 0)
        walk = loop(lambda w: ~w.done & (w.count < MOST_STEPS), advance, typed_together(first, x))
        return length * walk.best

    return lambda rows, stretch: lax.map(lambda v: along(v, stretch), rows)
