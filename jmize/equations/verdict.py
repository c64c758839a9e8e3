"""Whether a point is a root, as nearly as its dtype can tell.

A small residual proves little: a stencil's terms dwarf its source, and a tail underflows. So a
root is judged by its Newton correction too, which no scaling of the equations changes (Deuflhard
2004), and by whether the slopes hold over the distance that the correction spans.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.equations import Equations
from jmize.linalg.products import positive_or, scatter
from jmize.measure.noise import NOISE_MARGIN
from jmize.problem.budget import Counts
from jmize.tracing.pytree import Array, Scalar

RESOLUTION = 2**-9
"""The share of x by which rounding may leave a solution in doubt."""

DEPTH = 1024
"""A residual or a correction has vanished if it is smaller than those around it by this factor."""

GROWTH = 100
"""Terms that have outgrown the start's by this factor may excuse any residual as rounding."""

NEAREST, NEAR, FAR, PARTWAY = slice(0, 2), slice(0, 10), slice(10, 12), slice(12, 14)
"""The probes, in opposite pairs. They lie 1 to 81 ulps away along one line, a sixteenth of x
away, and a quarter of the correction away."""

PROBES = PARTWAY.stop


class Start(NamedTuple):
    """The equations where the search began."""

    x: Array
    terms: Array
    """|J| |x| + |r|. It is 0 for an equation with no slope and no residual, such as padding."""


class _Probes(NamedTuple):
    """A row for each probe x + d, and a column for each equation."""

    changes: Array
    """r(x + d) - r(x)."""
    slopes: Array
    """J(x) d."""
    bends: Array
    """J(x + d) d - J(x) d."""
    spans: Array
    """|J(x)| |d|."""

    def at(self, which: slice) -> "_Probes":
        return _Probes(*(rows[which] for rows in self))

    def is_straight(self, factor: Scalar = 4) -> Array:
        return factor * lax.abs(self.bends) <= self.spans


def largest(*vectors: Array) -> list[Scalar]:
    """The largest magnitude in each vector of numbers or flags, by one reduction. NaN is inf."""
    size, dtype = max(v.size for v in vectors), jnp.result_type("float32", *vectors)
    rows = [jnp.where(v == v, lax.abs(v), jnp.inf) for v in (v.astype(dtype) for v in vectors)]
    if size == 1:
        return [v[0] for v in rows]
    rows = [jnp.pad(v, (0, size - v.size)) if v.size < size else v for v in rows]
    return list(jnp.max(jnp.stack(rows), axis=1))


def rounding(terms: Array, slopes: Array, eps: float) -> Array:
    """The change in each residual if the parameters are rounded, or underflow."""
    return eps * terms + float(jnp.finfo(terms.dtype).tiny) / eps * slopes


def is_root(
    equations: Equations, x: Array, p: Array, start: Start, counts: Counts
) -> tuple[Scalar, Counts]:
    """Judge `x`, whose correction is about `p`, by probes that tell noise from shape."""
    eps, box = equations.objective.eps, equations.objective.box
    r, jacobian, counts = equations.linearised(x, counts)
    p = jnp.where(lax.is_finite(p), p, 0)
    far = positive_or(lax.max(lax.abs(x), lax.abs(x - start.x)), 1) / 16 + 4 * lax.abs(p)

    def probe(counts: Counts, k: Scalar) -> tuple[Counts, Array]:
        ulps = (
            eps
            * positive_or(lax.abs(x), positive_or(lax.abs(start.x), eps))
            * 3.0 ** (k // 2).astype(x.dtype)
        )
        move = jnp.where(k < NEAR.stop, ulps, far) * scatter(x, 0)
        move = jnp.where(k < FAR.stop, move, p / 4)
        there = box.clip(x + jnp.where(k % 2 == 0, move, -move))
        value, slopes, counts = equations.linearised(there, counts)
        here, span = jacobian.times(there - x), jacobian.terms(lax.abs(there - x))
        return counts, jnp.stack([value - r, here, slopes.times(there - x) - here, span])

    counts, table = lax.scan(probe, counts, jnp.arange(PROBES))
    probes, terms = _Probes(*jnp.swapaxes(table, 0, 1)), jacobian.terms(lax.abs(x))
    slopes = jacobian.terms(jnp.ones_like(x))
    least = 2 * rounding(terms, slopes, eps)
    noise, is_stepped = _noise(probes, r, least)
    level = jnp.max(lax.abs(noise), axis=0)
    level = lax.max(level, _shared_noise(probes, level, slopes))
    excess = jnp.maximum(lax.abs(r) - NOISE_MARGIN * level, 0)
    has_grown = (terms > GROWTH * start.terms) & (start.terms > 0)
    is_flat = _is_flat(probes, r, NOISE_MARGIN * level, start.terms, eps)
    is_met = (excess <= least) & _reaches_zero(probes, r, excess, has_grown)
    is_met &= ~is_flat | (start.terms == 0)

    # The correction must be no more than rounding explains, and leave x some digits.
    rows, columns = jacobian.weights(x, lax.abs(r) + level / eps)
    sides = jnp.vstack([r, jacobian.times(x), noise])
    solved = jacobian.least_squares(sides, rows, jnp.where(box.movable(x), columns, jnp.inf))
    again = 0 * x
    if not equations.has_matrix:  # A band's factor and conjugate gradients may miss a soft mode.
        again = jacobian.solve(r - jacobian.exact.times(solved[0]), rows, columns)
    table = columns * jnp.vstack([x, x - start.x, solved[1] - x, again, solved[0], solved[2:]])
    size, moved, lost, missed, length, *doubts = lax.sqrt(jnp.sum(table * table, axis=1))
    doubt = sum(doubts) / len(doubts)
    is_settled = length <= 2 * eps * size + 2 * NOISE_MARGIN * doubt
    is_settled &= missed <= lax.max(2 * eps * size, length / 2)
    is_resolved = lax.max(length, doubt) <= RESOLUTION * jnp.clip(8 * moved, size / 32, size)
    flags = ~is_met, ~is_flat, is_stepped, has_grown, r != 0
    misses, responds, is_stepped, has_grown, is_inexact = (one > 0 for one in largest(*flags))
    # A singular Jacobian sends inconsistent equations far along a move that they do not see.
    is_adrift = has_grown & (2 * lost > size) & (x.size > 1)
    is_near = ~is_inexact | (is_settled & (is_resolved | is_stepped))
    return ~misses & responds & is_near & ~is_adrift, counts


def _either(pair: Array) -> Array:
    return pair[0] | pair[1]


def _noise(probes: _Probes, r: Array, least: Array) -> tuple[Array, Array]:
    """Rows of samples of the noise, which is change that the slopes at both ends cannot explain;
    and the residuals that are steps, as constants that cancel leave them."""
    near, partway = probes.at(NEAR), probes.at(PARTWAY)
    unexplained = near.changes - near.slopes - near.bends / 2
    errors = jnp.maximum(lax.abs(unexplained) - lax.abs(near.bends), 0)
    has_no_effect = (near.changes == 0) & (near.spans > 0)
    is_ahead = jnp.arange(len(errors))[:, None] % 2 == 0
    table = errors * is_ahead, errors * ~is_ahead, lax.abs(near.bends), near.spans, has_no_effect
    ahead, behind, bend, span, has_no_effect = jnp.max(jnp.stack(table), axis=1)
    errors = jnp.where(4 * bend <= jnp.maximum(span, errors), errors, 0)
    # Noise lies on both sides of x, as a jump does not.
    noise = lax.sign(unexplained) * jnp.minimum(errors, NOISE_MARGIN**2 * lax.min(ahead, behind))
    is_stepped = _either((partway.changes == 0) & (partway.spans > 0) & partway.is_straight())
    is_stepped &= (has_no_effect > 0) & (lax.abs(r) > NOISE_MARGIN * least)
    noise = jnp.where(lax.is_finite(noise), noise, 0)
    return jnp.where(is_stepped, r / 4, noise), is_stepped


def _shared_noise(probes: _Probes, level: Array, slopes: Array) -> Array:
    """The typical noise of the other equations, for each that is linear to within it.

    A transform such as an FFT spreads its rounding over all rows, and among many rows a few show
    little of it by chance.
    """
    far, is_noisy = probes.at(FAR), (level > 0) & (slopes > 0)
    logs = jnp.sum(jnp.stack([jnp.where(is_noisy, lax.log(level / slopes), 0), is_noisy]), axis=1)
    typical = slopes * lax.exp(logs[0] / logs[1])
    shown = lax.max(*(lax.abs(far.changes - far.slopes) - lax.abs(far.bends)))
    is_alike = (logs[1] >= NOISE_MARGIN**2) & (shown <= NOISE_MARGIN**2 * typical)
    return jnp.where(is_alike & ~_either(~far.is_straight()), 4 * typical, 0)


def _reaches_zero(probes: _Probes, r: Array, excess: Array, has_grown: Array) -> Array:
    """Whether each residual crosses 0 nearby, or touches it as Kantorovich's condition allows."""
    near, far = probes.at(NEAREST), probes.at(FAR)
    is_deep = ~_either((DEPTH * excess > lax.abs(far.changes)) & (far.spans > 0))
    is_linear = ~_either(~near.is_straight(jnp.where(has_grown, 256, 4)))
    turns_back = _either(excess / near.spans * lax.abs(near.bends) > 5 / 8 * near.spans)
    has_pole = _either(lax.sign(near.changes) * lax.sign(near.slopes) < 0)
    crosses = _either(lax.sign(r + near.changes) * lax.sign(r) < 0) & ~has_pole
    return (~turns_back & (is_linear | is_deep)) | (crosses & (is_deep | (r.size == 1)))


def _is_flat(probes: _Probes, r: Array, noise: Array, terms: Array, eps: float) -> Array:
    """Whether each residual is a tail, which stays as small on one side while its slope fades.

    A root beside a tail changes sign. A kink, a double root or a root on a bound responds to a
    move of some ulps as its slopes explain.
    """
    near, far = probes.at(NEAREST), probes.at(FAR)
    # The level at which a function saturates is rounded too.
    height = jnp.fmin(lax.max(*lax.abs(far.changes)), terms)
    least = noise + NOISE_MARGIN * eps * height
    stays = _either(lax.abs(r + far.changes) <= lax.abs(r) + least)
    fades = _either(~far.is_straight(16)) | ~_either(far.spans > 0)
    change = lax.abs(near.changes)
    responds = change > jnp.maximum(near.spans / 4, eps**3 * terms)
    responds &= change <= 2 * (near.spans + lax.abs(near.bends))
    responds &= (~near.is_straight() & (change > least)) | _either(near.spans == 0)
    values = r + probes.at(NEAR).changes
    crosses = jnp.min(jnp.max(jnp.stack([values, -values]), axis=1), axis=0) > noise
    return stays & fades & ~_either(responds) & ~crosses
