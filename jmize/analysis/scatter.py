"""The size of a fit's residuals, which outliers must not decide."""

import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, row_norms
from jmize.problem.squares import Loss
from jmize.tracing.pytree import Array, Scalar

TUNING = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}
"""The scales, in standard deviations, at which each loss is 95% as efficient as least squares on
normal data (Holland and Welsch 1977)."""

NORMAL_MEDIAN = statistics.NormalDist().inv_cdf(0.75)
"""The median absolute value of a standard normal variable."""


class Scatter(NamedTuple):
    """The residuals' scatter, which multiplies the errors that a unit variance would give."""

    deviation: Scalar
    variance: Scalar
    """Twice the rise in f at one standard error."""
    valid: Scalar = True


def smallest(sizes: Array, count: Scalar, rank: Scalar) -> Scalar:
    """The size of this rank, interpolated, among the `count` residuals that are not masked."""
    place, ordered = jnp.clip(sizes.size - count + rank, 0, sizes.size - 1), jnp.sort(sizes)
    shares = jnp.maximum(1 - lax.abs(jnp.arange(sizes.size) - place), 0)
    return dot(shares.astype(sizes.dtype), ordered)


def automatic_scale(residuals: Array, name: str, count: Scalar) -> Scalar:
    """The scale for the loss of this `name`, from the median size of the residuals."""
    median = smallest(jnp.abs(residuals).ravel(), count, (count - 1) / 2)
    return TUNING[name] / NORMAL_MEDIAN * median


def scatter_of(residuals: Array, loss: Loss, count: Scalar, dof: Scalar) -> Scatter:
    """The scatter of the residuals.

    Under a robust loss it is Huber's (1981, equation 7.6.5), which allows for the loss's slope
    psi and its mean curvature.
    """
    r = Loss().vector(jnp, residuals)
    left, count = jnp.maximum(dof, 1).astype(r.dtype), jnp.asarray(count, r.dtype)
    if loss.name is None:
        deviation = row_norms(r[None])[0] / jnp.sqrt(left)
        return Scatter(deviation, deviation * deviation)

    r, unit = r / loss.scale, Loss(loss.name)  # So that no square of the residuals overflows.

    def cost(r: Array) -> Scalar:
        parts = lax.complex(*jnp.split(r, 2)) if jnp.iscomplexobj(residuals) else r
        weighted = unit.vector(jnp, parts)
        return dot(weighted, weighted) / 2

    psi, bends = jax.jvp(jax.grad(cost), (r,), (jnp.ones_like(r),))
    masked = r.size - count  # Each is 0, where the loss has a curvature of 1.
    mean = (jnp.sum(bends) - masked) / count
    unevenness = (dot(bends, bends) - masked) / count / mean**2 - 1

    # With a scale far below the residuals, the fit passes through one point for each parameter,
    # and only those show any curvature. The density of the others near 0 then gives its mean, over
    # a window that narrows as Hall and Sheather's (1988) does.
    share = jnp.minimum(2 * left ** (-1 / 3), 0.5)
    window = smallest(lax.abs(r), count, count - left + share * left - 0.5)
    is_narrow = window > 1
    mean = jnp.where(is_narrow, share / jnp.maximum(window, 1), mean)
    bias = 1 + (count - left) / count * jnp.where(is_narrow, 1 / share - 1, unevenness)
    deviation = loss.scale * bias * row_norms(psi[None])[0] / jnp.sqrt(left) / mean
    # Cauchy's loss then has many minima, between which no curvature tells the distance.
    valid = (mean > 0) & ~(is_narrow & (loss.name == "cauchy"))
    deviation = jnp.where(valid, deviation, 0).astype(r.dtype)
    return Scatter(deviation, deviation * deviation * mean, valid)


NARROW_SCALE = (
    "The scale of this loss is far below the size of the residuals, where it has no standard "
    'errors. Raise it, or give curve_fit scale="auto".'
)
