"""Minimisers of polynomials fitted to two trials. Each is NaN where it does not exist."""

import jax.numpy as jnp
from jax import lax

from jmize.linesearch.base import Trial
from jmize.tracing.pytree import Scalar


def quadratic(a: Trial, b: Trial) -> Scalar:
    """The minimiser of the parabola that has both values and the slope at `a`."""
    width = b.alpha - a.alpha
    linear = a.slope * width
    return a.alpha - 0.5 * width * (linear / (b.f - a.f - linear))


def secant(a: Trial, b: Trial) -> Scalar:
    """The minimiser of the parabola that has both slopes."""
    return a.alpha + (b.alpha - a.alpha) * (a.slope / (a.slope - b.slope))


def cubic(a: Trial, b: Trial) -> Scalar:
    """The minimiser of the cubic with both values and slopes. It is most accurate near `b`."""
    width = b.alpha - a.alpha
    theta = a.slope + b.slope - 3 * (b.f - a.f) / width
    # Slopes are divided by the largest before they are squared, lest they overflow.
    scale = lax.max(lax.abs(theta), lax.max(lax.abs(a.slope), lax.abs(b.slope)))
    radicand = (theta / scale) ** 2 - (a.slope / scale) * (b.slope / scale)
    root = lax.sign(width) * scale * lax.sqrt(radicand)
    return b.alpha - width * ((b.slope + root - theta) / (b.slope - a.slope + 2 * root))


def power_law(a: Trial, b: Trial) -> Scalar:
    """The minimiser, as a share of the way to `b`, of the tangent at `a` plus a power of 2 or more
    that fits both values and slopes. It is a half where there is no such curve, so never NaN.

    Unlike a cubic, it comes all the way down a steep wall in one step.
    """
    width, turn = b.alpha - a.alpha, b.slope - a.slope
    excess = b.f - a.f - a.slope * width
    power = jnp.maximum(turn * width / excess, 2)
    # Where that power is raised to 2, the values alone set the parabola.
    base = -a.slope * width / lax.max(turn * width, 2 * excess)
    share = base ** (1 / (power - 1))
    return jnp.where(share > 0, share, 0.5)


def bounded_cubic(a: Trial, b: Trial, low: Scalar, high: Scalar) -> Scalar:
    """The result of `cubic` clipped to `[low, high]`, or that range's middle if there is none."""
    alpha = cubic(a, b)
    return jnp.where(jnp.isnan(alpha), (low + high) / 2, jnp.clip(alpha, low, high))
