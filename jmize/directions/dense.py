"""Quasi-Newton updates of a dense symmetric matrix, so that it maps `y` to `s`.

They are written for the inverse Hessian. Given `pair.swapped()` they update the Hessian, and
then `bfgs` and `dfp` trade names.
"""

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, norm
from jmize.tracing.platforms import by_platform
from jmize.tracing.pytree import Array, Scalar

SR1_MIN_COSINE = 1e-8
"""The threshold for skipping the SR1 update (Nocedal and Wright 2006, equation 6.26)."""


def check_fits(method: str, size: int, instead: str = "LBFGS") -> None:
    """Refuse a problem whose matrix would be too large."""
    check_dense(f"{method}'s matrix", size, size, f"Use {instead}, which stores none.")


def identity(x: Array) -> Array:
    """The identity for vectors like `x`."""
    return jnp.eye(x.size, dtype=x.dtype)


def gram(rows: Array) -> Array:
    """The product `rows.T @ rows`, row by row on a CPU: a small kernel cannot multiply matrices."""

    def by_rows(rows: Array) -> Array:
        return lax.scan(lambda h, row: (h + row[:, None] * row, None), 0 * rows, rows)[0]

    return by_platform(rows, cpu=by_rows, default=lambda rows: dot(rows.T, rows))


def broyden(h: Array, pair: Pair, hy: Array, phi: Scalar, factor: Scalar = 1.0) -> Array:
    """The member `phi` of Broyden's family applied to `factor` * H, given `hy` = H y."""
    yhy = dot(pair.y, hy)
    s, v = pair.s, pair.s * (yhy / pair.sy) - hy
    return factor * (h - _square(hy, yhy) + phi * _square(v, yhy)) + _square(s, pair.sy)


def bfgs(h: Array, pair: Pair, guard: Scalar = 0.0) -> Array:
    """The BFGS update (I - rho s y^T) H (I - rho y s^T) + rho s s^T; rho = 1 / (s^T y + guard)."""
    return broyden(h, pair._replace(sy=pair.sy + guard), dot(h, pair.y), 1)


def dfp(h: Array, pair: Pair) -> Array:
    """The DFP update H + s s^T / s^T y - H y y^T H / y^T H y."""
    return broyden(h, pair, dot(h, pair.y), 0)


def sr1(h: Array, pair: Pair) -> Array:
    """The SR1 update H + r r^T / r^T y with r = s - H y; or H, if that denominator is unsafe."""
    r = pair.s - dot(h, pair.y)
    ry = dot(r, pair.y)
    safe = jnp.abs(ry) > SR1_MIN_COSINE * norm(r) * jnp.sqrt(pair.yy)
    return jnp.where(safe, h + _square(r, ry), h)


def psb(h: Array, pair: Pair) -> Array:
    """Powell's symmetric update: the least change in the Frobenius norm."""
    r = pair.s - dot(h, pair.y)
    unit = pair.y / pair.yy
    return h + _symmetric(unit, r - dot(r, pair.y) / 2 * unit)


def _symmetric(u: Array, v: Array) -> Array:
    return u[:, None] * v + v[:, None] * u


def _square(u: Array, divisor: Scalar) -> Array:
    """The matrix u u^T / `divisor`, exactly symmetric, as scaling H up would magnify any error."""
    root = lax.rsqrt(lax.abs(divisor)) * u
    return (lax.sign(divisor) * root)[:, None] * root
