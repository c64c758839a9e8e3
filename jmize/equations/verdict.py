"""Whether a point is a root, as nearly as its dtype can tell.

A small residual proves little: a stencil's terms dwarf its source, and a tail underflows. So a
root is judged by its Newton correction too, which no scaling of the equations changes (Deuflhard
2004), and by whether the slopes hold over the distance that the correction spans.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.equations.equations import Equations
from jmize.equations.jacobians import Jacobian
from jmize.linalg.products import all_finite, epsilon, norm_inf, positive_or, scatter
from jmize.measure.noise import NOISE_MARGIN
from jmize.problem.budget import Counts
from jmize.tracing.pytree import Array, Scalar, select

RESOLUTION = 2**-9
"""The share of x by which rounding may leave a solution in doubt."""

DEPTH = 1024
"""A residual or a correction has vanished if it is smaller than those around it by this factor."""

GROWTH = 100
"""Terms that have outgrown the start's by this factor may excuse any residual as rounding."""

NEAR_PAIRS, FAR_SHARE = 3, 1 / 16
"""Pairs of opposite probes lie some ulps away; one lies this share of x away; and the last pair
lies a quarter of the correction away."""

PROBES = 2 * (NEAR_PAIRS + 2)


class Start(NamedTuple):
    """The equations where the search began."""

    x: Array
    terms: Array
    """|J| |x| + |r|."""
    is_idle: Array
    """The equations that were 0 and had no slope, as padding does."""


def rounding(jacobian: Jacobian, sizes: Array, eps: float) -> Array:
    """The change in each residual if parameters of these sizes are rounded, or underflow."""
    return eps * jacobian.terms(sizes + float(jnp.finfo(sizes.dtype).tiny) / eps**2)


def is_root(equations: Equations, x: Array, p: Array, start: Start, counts: Counts) -> tuple[Scalar, Counts]:
    """Judge `x` by probes around it, which tell the noise in the residuals from their shape."""
    eps, box = equations.objective.eps, equations.objective.box
    r, jacobian, counts = equations.linearised(x, counts)

    def probe(counts: Counts, k: Scalar) -> tuple[Counts, tuple[Array, ...]]:
        pair, sense = k // 2, (1 - 2 * (k % 2)).astype(x.dtype)
        move = select(pair < NEAR_PAIRS, eps * positive_or(lax.abs(x), eps), distance)
        there = box.clip(x + sense * select(pair > NEAR_PAIRS, step / 4, move * scatter(x, pair)))
        value, slopes, counts = equations.linearised(there, counts)
        move = there - x
        here = jacobian.times(move)
        return counts, (value, here, slopes.times(move) - here, jacobian.terms(lax.abs(move)))

    step = jnp.where(lax.is_finite(p), p, 0)
    distance = FAR_SHARE * positive_or(lax.max(lax.abs(x), lax.abs(x - start.x)), 1)
    distance += 4 * lax.abs(step)
    counts, (values, slopes, bends, spans) = lax.scan(probe, counts, jnp.arange(PROBES))
    near, far, last = (slice(*ends) for ends in ((-4,), (-4, -2), (-2, None)))
    changes, size = values - r, lax.abs(r)
    unexplained, bends = changes - slopes - bends / 2, lax.abs(bends)
    has_no_effect, is_straight = (changes == 0) & (spans > 0), 4 * bends <= spans

    # Noise is a change that the slopes cannot explain. It lies on both sides, as a jump does not.
    errors, bend = jnp.maximum(lax.abs(unexplained) - bends, 0)[near], jnp.max(bends[near], axis=0)
    two_sided = jnp.max(lax.min(errors[::2], errors[1::2]), axis=0)
    is_one_sided = (spans[near][::2] == 0) | (spans[near][1::2] == 0)
    most = jnp.where(jnp.all(is_one_sided, axis=0), 0, NOISE_MARGIN**2 * two_sided)
    noise = jnp.where(4 * bend <= lax.max(spans[near], errors), jnp.minimum(errors, most), 0)
    # Constants that cancel leave steps in a residual, on which even a long move has no effect.
    is_stepped = jnp.any(has_no_effect[last] & is_straight[last], axis=0)
    least = 2 * rounding(jacobian, lax.abs(x), eps)
    is_stepped &= jnp.any(has_no_effect[near], axis=0) & (size > NOISE_MARGIN * least)
    noise = jnp.vstack([noise * lax.sign(unexplained[near]), jnp.where(is_stepped, r / 4, 0)])
    noise = jnp.where(lax.is_finite(noise), noise, 0)
    level = jnp.max(lax.abs(noise), axis=0)
    excess = jnp.maximum(size - NOISE_MARGIN * level, 0)
    is_small = excess <= least

    # A curved residual must cross 0, or touch it as Kantorovich's condition allows.
    has_grown = jacobian.terms(lax.abs(x)) > GROWTH * start.terms
    is_linear = jnp.all(jnp.where(has_grown, 256, 4) * bends[near] <= spans[near], axis=0)
    is_deep = ~jnp.any((DEPTH * excess > lax.abs(changes[far])) & (spans[far] > 0), axis=0)
    is_bounded = (excess / spans[near]) * bends[near] <= 5 / 8 * spans[near]
    touches = jnp.all(is_bounded | (spans[near] == 0), axis=0) & (is_linear | is_deep)
    is_monotone = jnp.all(lax.sign(changes[near]) * lax.sign(slopes[near]) >= 0, axis=0)
    crosses = jnp.any(lax.sign(values[near]) * lax.sign(r) < 0, axis=0) & is_monotone
    crosses &= is_deep | (x.size == 1)

    # A tail is 0 only since it has underflowed or saturated: it stays so, while its slope fades.
    is_flat = jnp.any((lax.abs(values[far]) <= size) & (16 * bends[far] >= spans[far]), axis=0)
    responds = (changes[near] != 0) & (lax.abs(changes[near]) <= 2 * (spans[near] + bends[near]))
    responds &= lax.abs(changes[near]) >= jnp.maximum(spans[near] / 4, eps**3 * start.terms)
    is_flat &= ~jnp.any(responds & ~is_straight[near], axis=0)
    is_met = is_small & (touches | crosses) & (~is_flat | start.is_idle)

    # The correction must be no more than rounding explains, and the solve that gave it sound.
    rows, columns = jacobian.weights(x, size + level / eps)

    def length(v: Array) -> Scalar:
        return jnp.sqrt(jnp.sum((columns * v) ** 2, axis=-1))

    sides = jnp.vstack([r, jacobian.times(x), noise])
    solved = jacobian.least_squares(sides, rows, jnp.where(box.movable(x), columns, jnp.inf))
    p, lost, lengths = solved[0], length(solved[1] - x), length(solved[2:])
    is_settled = length(p) <= 2 * eps * length(x) + NOISE_MARGIN * jnp.max(lengths)
    doubt = lax.max(length(p), jnp.mean(lengths))
    scale = jnp.clip(8 * length(x - start.x), length(x) / 32, length(x))
    is_resolved = (doubt <= RESOLUTION * scale) | jnp.any(is_stepped)
    is_sound: Scalar = True
    if not equations.has_matrix:
        again = jacobian.solve(r - jacobian.exact.times(p), rows, columns)
        is_sound = length(again) <= lax.max(2 * eps * length(x), length(p) / 2)
    is_adrift = jnp.any(has_grown) & (2 * lost > length(x)) & (x.size > 1)
    is_exact = jnp.all(r == 0) & ~is_adrift
    is_near = is_exact | (is_settled & is_resolved & is_sound & ~is_adrift)
    return all_finite(r) & jnp.all(is_met) & ~jnp.all(is_flat) & is_near, counts
