"""Anderson's mixing for x = g(x) (Walker and Ni 2011), and its verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.verdict import RESOLUTION
from jmize.linalg.products import all_finite, norm_inf, ratio, scatter
from jmize.linalg.systems import Map
from jmize.measure.noise import NOISE_EVALUATIONS, noise_of
from jmize.problem.box import Box
from jmize.tracing.control import in_place_when, loop, only_after
from jmize.tracing.pytree import Array, Scalar, select

MEMORY = 5
"""The number of earlier steps that are mixed."""

PATIENCE = 10
"""After so many iterations without a lower residual, the noise in g is measured."""


class Mixing(NamedTuple):
    """The iteration, at its last accepted point."""

    x: Array
    r: Array
    """g(x) - x."""
    ahead: Array
    """The next point to try."""
    steps: Array
    changes: Array
    """The latest changes in x and in r, as rows."""
    sizes: Array
    """The size of each entry's terms, as far as its own moves and its noise have shown them."""
    largest: Scalar
    """The largest entry of any iterate."""
    gain: Scalar
    """The greatest ratio of a change in x to that in r: 1 / (1 - the rate of contraction)."""
    least: Scalar
    idle: Scalar
    is_mixed: Scalar
    iter: Scalar
    nf: Scalar
    is_settled: Scalar
    """Whether the residual is no more than rounding or the tolerance."""
    is_broken: Scalar


def mix(
    residuals: Map,
    x: Array,
    box: Box,
    eps: float,
    most: Scalar,
    most_calls: Scalar,
    tolerance: float = 0.0,
) -> Mixing:
    """Iterate until the residuals are rounding, or the distance left is `tolerance` of x."""
    memory = min(MEMORY, x.size)

    def iterate(old: Mixing) -> Mixing:
        x, r = old.ahead, residuals(old.ahead)
        largest = lax.max(norm_inf(x), norm_inf(x + r))
        sizes = lax.min(lax.max(old.sizes, lax.abs(r)), largest)
        weights = ratio(1, lax.max(sizes, lax.abs(x)))
        step, change = x - old.x, r - old.r
        size, before, moved, changed = (_rms(weights * v) for v in (r, old.r, step, change))
        is_finite = all_finite(r) & all_finite(x)
        is_kept = ~old.is_mixed | (is_finite & (size <= 2 * before))
        is_known = is_kept & (old.nf > 0)
        gain = lax.max(old.gain, jnp.where(is_known, moved / jnp.maximum(changed, eps), 0))
        steps, changes = (
            jnp.where(is_known, jnp.concatenate([new[None], rows[:-1]]), 0)
            for new, rows in ((step, old.steps), (change, old.changes))
        )
        x, r = select(is_kept, (x, r), (old.x, old.r))
        shares = _shares(weights * changes, weights * r, eps)
        ahead = box.clip(x + r - jnp.sum(shares[:, None] * (steps + changes), axis=0))
        # No relative test can pass on the way to a fixed point at 0, so 0 itself is tried.
        has_vanished = largest < eps * old.largest
        enough = lax.max(tolerance / gain, jnp.asarray(4 * eps, x.dtype))
        is_settled = (size <= enough) & (norm_inf(weights * r) <= 16 * enough)
        progress = size * norm_inf(lax.max(sizes, lax.abs(x)))
        return Mixing(
            x,
            r,
            select(has_vanished, box.clip(0 * x), ahead),
            steps,
            changes,
            select(is_kept, sizes, old.sizes),
            jnp.where(
                has_vanished, 0, jnp.where(is_kept, lax.max(largest, old.largest), old.largest)
            ),
            gain,
            jnp.fmin(progress, old.least),
            jnp.where(progress < old.least, 0, old.idle + 1),
            is_known,
            old.iter + (old.nf > 0),
            old.nf + 1,
            is_kept & is_finite & is_settled,
            is_kept & ~is_finite,
        )

    def going(now: Mixing) -> Scalar:
        return ~now.is_settled & ~now.is_broken & (now.iter < most) & (now.nf < most_calls)

    def trip(old: Mixing) -> Mixing:
        now = iterate(old)

        def with_noise(sizes: Array) -> Array:
            noise = noise_of(residuals, only_after(sizes, now.x), now.r, box, eps)
            return lax.max(sizes, lax.min(noise / eps, norm_inf(now.x)))

        # Under vmap a finished lane still makes the trip, and must not ask for the measurement.
        is_stuck = going(old) & (now.idle >= PATIENCE) & (now.nf + NOISE_EVALUATIONS < most_calls)
        return now._replace(
            sizes=in_place_when(is_stuck, with_noise, now.sizes),
            idle=now.idle * ~is_stuck,
            nf=now.nf + NOISE_EVALUATIONS * is_stuck,
        )

    zeros, rows = jnp.zeros_like(x), jnp.zeros((memory, x.size), x.dtype)
    zero = zeros[0]
    first = Mixing(
        x, zeros, x, rows, rows, zeros, zero, zero + 1, zero + jnp.inf, 0, False, 0, 0, False, False
    )
    return loop(lambda now: going(now) | (now.nf == 0), trip, first)


def _rms(v: Array) -> Scalar:
    return lax.sqrt(jnp.mean(v * v))


def _shares(changes: Array, r: Array, eps: float) -> Array:
    """The multiples of the changes that best remove `r`. A change that is noise gets none."""
    rows = jnp.concatenate([changes, r[None]])
    table = jnp.sum(changes[:, None] * rows, axis=-1)
    own = jnp.eye(len(table), len(rows), dtype=bool)
    table = jnp.where(own, (1 + 16 * eps) * table + r.size * eps**2, table)
    for k in range(len(table)):  # Gauss and Jordan's elimination, which needs no pivots here.
        row = table[k] / table[k, k]
        table = jnp.where(own[:, k, None], row, table - table[:, k, None] * row)
    return jnp.where(lax.is_finite(table[:, -1]), table[:, -1], 0)


def is_resolved(residuals: Map, end: Mixing, start: Array, box: Box, eps: float) -> Scalar:
    """Whether a residual that is rounding leaves x in doubt by no more than `RESOLUTION`.

    The distance left is the residual times the gain. One more evaluation measures the gain along
    the residual, or else along the path, since a slow drift hides in rounding.
    """
    x, sizes = end.x, lax.max(end.sizes, lax.abs(end.x))
    weights = ratio(1, sizes)
    direction = select(
        jnp.any(end.r != 0), end.r, select(jnp.any(x != start), x - start, sizes * scatter(x, 0))
    )
    move = RESOLUTION * ratio(direction, _rms(weights * direction))
    move = box.clip(x + move) - x
    change = _rms(weights * (residuals(x + move) - end.r))
    gain = jnp.fmax(end.gain, _rms(weights * move) / change)
    return gain * jnp.maximum(_rms(weights * end.r), eps) <= RESOLUTION
