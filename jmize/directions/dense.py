"""Quasi-Newton updates of a dense symmetric matrix, so that it maps `y` to `s`.

They are written for the inverse Hessian. Given `pair.swapped()` they update the Hessian, and
then `bfgs` and `dfp` trade names.
"""

import jax.numpy as jnp

from jmize.core.linalg import dot, norm
from jmize.core.types import Array, Scalar
from jmize.core.validation import check_dense
from jmize.directions.pairs import Pair

SR1_MIN_COSINE = 1e-8
"""Nocedal and Wright (2006), equation 6.26."""


def check_fits(method: str, size: int, instead: str = "LBFGS") -> None:
    """Refuse a problem whose matrix would be too large."""
    check_dense(f"{method}'s matrix", size, size, f"Use {instead}, which stores none.")


def identity(x: Array) -> Array:
    """The identity for vectors like `x`."""
    return jnp.eye(x.size, dtype=x.dtype)


def bfgs(h: Array, pair: Pair, guard: Scalar = 0.0, hy: Array | None = None) -> Array:
    """(I - rho s y^T) H (I - rho y s^T) + rho s s^T, with rho = 1 / (s^T y + guard)."""
    hy = dot(h, pair.y) if hy is None else hy
    rho = 1 / (pair.sy + guard)
    half = (1 + rho * dot(pair.y, hy)) / 2 * pair.s - hy
    return h + _symmetric(rho * pair.s, half)


def dfp(h: Array, pair: Pair) -> Array:
    """H + s s^T / s^T y - H y y^T H / y^T H y."""
    hy = dot(h, pair.y)
    return h + _square(pair.s, pair.sy) - _square(hy, dot(pair.y, hy))


def sr1(h: Array, pair: Pair) -> Array:
    """H + r r^T / r^T y with r = s - H y, or H itself if that denominator is unsafe."""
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
    return (u / divisor)[:, None] * u
