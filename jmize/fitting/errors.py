"""The covariance of a fit's estimates, from the Jacobian at the solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.analysis.site import Site
from jmize.directions.orthogonal import RANK_ULPS, gram_schmidt, shortened
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.differences import Differences
from jmize.problem.least_squares import LeastSquares
from jmize.problem.squares import Loss
from jmize.tracing.infinities import capped
from jmize.tracing.linalg import dot, row_norms
from jmize.tracing.types import Array, Scalar

MARGIN = 2
"""Over the solver's test of rank. Rounding then leaves a finite error right to a few percent."""


class Spread(NamedTuple):
    """The covariance is `root.T @ root`, but for the `undetermined` entries. It is kept as a root
    because the square of an error in raw units may overflow or underflow."""

    root: Array
    undetermined: Array
    box: Box
    """It is `capped`."""
    dof: Scalar
    """The residuals that count, less the parameters that they determine."""
    valid: Scalar = True
    """Whether the fit succeeded, with no constraint active."""


def spread_at(site: Site, count: Scalar) -> Spread:
    """For `count` residuals of unit variance. Entries on a bound are taken as known."""
    objective = site.objective
    assert isinstance(objective, LeastSquares)
    if isinstance(objective.gr, Differences) or objective.derived is not None:
        spread = _spread(lax.stop_gradient(site), count)
        return spread._replace(root=_without_derivative(spread.root, site.leaves))
    return _spread(site, count)


def _spread(site: Site, count: Scalar) -> Spread:
    objective, x, free = site.opened()
    assert isinstance(objective, LeastSquares)
    _, transposed, r, error, _ = objective.linearised(x, Counts())
    transposed = jnp.where(free[:, None], transposed, 0)
    lengths = lax.stop_gradient(row_norms(transposed))
    lengths = jnp.where(lengths > 0, lengths, 1)
    scaled = transposed / lengths[:, None]
    columns = lax.stop_gradient(jnp.concatenate([scaled, r[None]]))
    floor = MARGIN * (RANK_ULPS * objective.eps + error)
    _, weights, scales = gram_schmidt(shortened(columns), floor)
    weights, independent = weights[:-1], scales[:, None] > 0
    root = scales[:, None] * weights

    # A dependent row is a change that leaves the residuals alone. An entry has a part in it if that
    # part, even at the greatest curvature that rounding could hide, outweighs its whole error.
    null = jnp.where(independent, 0, weights / row_norms(floor * weights)[:, None])
    undetermined = free & (row_norms(null.T) > row_norms(root.T))
    box = capped(objective.box or Box.everywhere(x))
    return Spread(_as_root(root, scaled) / lengths, undetermined, box, count - jnp.sum(independent))


@jax.custom_jvp
def _as_root(root: Array, transposed: Array) -> Array:
    """A root of the inverse of J^T J. QR has no derivative where a column is zero or dependent."""
    return root


@_as_root.defjvp
def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _as_root(*primals)
    half = dot(dot(root, tangents[1]), dot(root, primals[1]).T)
    return root, -dot((half + half.T) / 2, root)


@jax.custom_jvp
def _without_derivative(value: Array, par: list[Array]) -> Array:
    return value


@_without_derivative.defjvp
def _unknown(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = primals[0]
    change = sum(jnp.sum(jnp.real(leaf)).astype(value.dtype) for leaf in tangents[1])
    return value, jnp.full_like(value, jnp.nan) * change


def scatter_of(residuals: Array, loss: Loss, count: Scalar, dof: Scalar) -> Scalar:
    """The standard deviation of the residuals; infinite if none is left to measure it.

    Under a robust loss it is Huber's (1981, equation 7.6.5), which allows for the loss's slope psi.
    """
    r = Loss().vector(jnp, residuals)
    left = jnp.maximum(dof, 1).astype(r.dtype)
    if loss.name is None:
        return jnp.where(dof > 0, row_norms(r[None])[0] / jnp.sqrt(left), jnp.inf)

    r, unit = r / loss.scale, Loss(loss.name)  # So that no square of the residuals overflows.

    def cost(r: Array) -> Scalar:
        parts = lax.complex(*jnp.split(r, 2)) if jnp.iscomplexobj(residuals) else r
        weighted = unit.vector(jnp, parts)
        return dot(weighted, weighted) / 2

    psi, bends = jax.jvp(jax.grad(cost), (r,), (jnp.ones_like(r),))
    masked = r.size - count  # Each is 0, where the loss has a curvature of 1.
    mean = (jnp.sum(bends) - masked) / count
    variance = (dot(bends, bends) - masked) / count - mean**2
    bias = 1 + (count - dof) / count * variance / mean**2
    scatter = loss.scale * bias * row_norms(psi[None])[0] / jnp.sqrt(left) / mean
    return jnp.where((dof > 0) & (mean > 0), scatter, jnp.inf).astype(r.dtype)
