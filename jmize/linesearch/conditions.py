"""The tests by which searches accept a step."""

import jax.numpy as jnp

from jmize.linesearch.base import Trial
from jmize.tracing.types import Array, Scalar

APPROXIMATE_RISE = 1e-6
"""The relative rise in f that Hager and Zhang (2005) put down to rounding."""


def sufficient_decrease(origin: Trial, trial: Trial, c1: Scalar) -> Scalar:
    """Armijo's condition. NaN fails it."""
    return trial.f <= origin.f + c1 * trial.alpha * origin.slope


def nearly_as_low(origin: Trial, trial: Trial) -> Scalar:
    """Whether the value has risen by no more than rounding could explain."""
    return trial.f <= origin.f + APPROXIMATE_RISE * jnp.abs(origin.f)


def approximate_decrease(origin: Trial, trial: Trial, c1: Scalar) -> Scalar:
    """Armijo's condition for the parabola through the two slopes."""
    return nearly_as_low(origin, trial) & (trial.slope <= (2 * c1 - 1) * origin.slope)


def weak_curvature(origin: Trial, trial: Trial, c: Scalar) -> Scalar:
    """Whether the slope has risen enough."""
    return trial.slope > c * origin.slope


def strong_curvature(origin: Trial, trial: Trial, c: Scalar) -> Scalar:
    """Whether the slope is flat enough."""
    return jnp.abs(trial.slope) <= -c * origin.slope


def has_moved(x: Array, candidate: Array, offset: Scalar) -> Scalar:
    """Nash's test: do the points differ once `offset` is added to both?"""
    return jnp.any(offset + candidate != offset + x)
