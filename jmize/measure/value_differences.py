"""The Hessian from values alone, along any directions, with steps that suit each of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg import factors
from jmize.linalg.dense_hessian import STRETCHES, Measure
from jmize.linalg.products import norm_inf
from jmize.measure.differences import Axis
from jmize.measure.noise import noise_near
from jmize.measure.steps import MOST_TRIES, Aim, Value, find_step, size_along
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar, select

GROWTH, MOST_GROWTHS = 2, 40

MAGNIFICATION = 40
"""How much an extrapolated second difference magnifies the noise in a value."""


class _Walk(NamedTuple):
    width: Scalar
    bend: Scalar
    count: Scalar
    done: Scalar


def by_values(value: Value, x: Array, free: Array, box: Box, eps: float) -> Measure:
    """Measures the Hessian at `x`, or just inside the box if `x` is too near its edge."""
    f = value(x)
    noise, _ = noise_near(value, x, f, box, eps, MOST_GROWTHS)
    aim = Aim.for_slope(f, noise)

    def first_width(x: Array, f: Scalar, v: Array, aim: Aim) -> Scalar:
        axis = Axis.along(value, x, f, v, box)
        return find_step(axis, size_along(x, v), aim, eps, (0, MOST_TRIES)).width

    widths = lax.map(lambda v: first_width(x, f, v, aim), jnp.diag(free.astype(x.dtype)))
    margin = jnp.where(free, jnp.minimum(2 * widths, (box.upper - box.lower) / 2), 0)
    centre = box.clip(jnp.clip(x, box.lower + margin, box.upper - margin))
    middle = value(centre)

    def bend(step: Array) -> Scalar:
        return jnp.sum(lax.map(value, box.clip(centre + jnp.stack([step, -step]))) - middle)

    def extrapolated(step: Array) -> Scalar:
        whole, half = lax.map(bend, jnp.stack([step, step / 2]))
        return (16 * half - whole) / 3

    def width_along(v: Array) -> Scalar:
        """Grows until truncation, which extrapolation squares, would overtake the noise."""
        reach = jnp.minimum(box.longest_step(centre, v), box.longest_step(centre, -v))
        reach, size = reach / max(STRETCHES), size_along(centre, v)

        def grow(walk: _Walk) -> _Walk:
            width = jnp.where(walk.count == 0, walk.width, GROWTH * walk.width)
            wider = bend(width * v)
            # Rounding the point itself adds to the noise.
            blur = MAGNIFICATION * (noise / jnp.abs(wider) + eps * size / width / GROWTH)
            truncation = jnp.abs(1 - GROWTH**2 * walk.bend / wider)
            gains = (walk.count == 0) | (truncation**2 <= blur) | (truncation <= blur)
            ends = (blur < eps**0.5) | (GROWTH * width > reach) | (walk.count >= MOST_GROWTHS)
            ends |= jnp.abs(wider) <= 8 * noise
            after = _Walk(width, wider, walk.count + 1, ends)
            return select(gains, after, walk._replace(done=True))

        first = jnp.minimum(first_width(centre, middle, v, aim._replace(rise=jnp.inf)), reach)
        return loop(lambda walk: ~walk.done, grow, _Walk(first, 0 * first, 0, False)).width

    def measure(rows: Array, stretch: Scalar) -> Array:
        n, lengths = len(rows), lax.map(norm_inf, rows)
        moves = lengths > 0
        lengths = jnp.where(moves, lengths, 1)
        units = rows / lengths[:, None]
        widths = jnp.where(moves, stretch * lax.map(width_along, units), 1)
        steps = units * widths[:, None]
        # The mean of two steps is inside the box, and of a step with itself is that step.
        i, j = jnp.triu_indices(n)
        bends = lax.map(lambda ij: extrapolated((steps[ij[0]] + steps[ij[1]]) / 2), (i, j))
        means = jnp.zeros_like(rows).at[i, j].set(bends).at[j, i].set(bends)
        own = jnp.diag(means)
        form = jnp.where(moves[:, None] & moves, 2 * means - (own[:, None] + own) / 2, 0)
        # `form` is S H S' for the steps S, and H times each row is wanted.
        scale = jnp.max(jnp.abs(units), axis=0)
        scale = jnp.where(scale > 0, scale, 1)
        basis = _completed(units / scale, moves)
        products = factors.solve(basis, form / widths[:, None] / widths).T / scale
        return products * lengths[:, None]

    return measure


def _completed(rows: Array, moves: Array) -> Array:
    """The rows, with an axis that none touches in place of each row of zeros."""
    untouched = jnp.all(rows == 0, axis=0)
    pairs = (jnp.cumsum(~moves)[:, None] == jnp.cumsum(untouched)) & ~moves[:, None] & untouched
    return rows + pairs
