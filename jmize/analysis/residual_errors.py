"""The covariance of a sum of squares' estimates, from the Jacobian at the solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmize.analysis.estimate import Estimate
from jmize.analysis.scatter import scatter_of
from jmize.analysis.site import Site
from jmize.analysis.surface import Surface
from jmize.linalg.least_squares import RANK_ULPS, gram_schmidt, shortened
from jmize.linalg.products import all_finite, dot, row_norms
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.squares import Loss
from jmize.tracing.eager import capped
from jmize.tracing.modes import with_unknown_derivative
from jmize.tracing.opaque import beside_data
from jmize.tracing.pytree import Array, replace

MARGIN = 2
"""The margin over the solver's test of rank, which leaves a finite error right to a few percent."""


def from_residuals(site: Site) -> tuple[Estimate, Array]:
    """The estimate, which has a derivative; and the residuals whose scatter it goes by."""
    objective: Any = site.squares
    site, r, loss, count = replace(site, objective=objective), site.from_host, site.loss, site.count
    if r is None:
        _, aux, r = objective.squared(site.opened()[1])
        r = r if aux is None else aux
    else:  # At a solution, a NaN is a point that NumPy code masks.
        masked = jnp.isnan(r) & site.solved
        r, count = jnp.where(masked, 0, r), count - jnp.sum(masked) * (1 + jnp.iscomplexobj(r))
    bare = replace(site, squares=None, from_host=None)
    if objective.derivatives.by_differences or objective.derived is not None:
        found = _unscaled(lax.stop_gradient(bare))
        found = replace(found, root=with_unknown_derivative(found.root, site.leaves))
    else:
        found = _unscaled(bare)
    # The square of the length may overflow. It and a robust loss have no chi-square, which -1 says.
    square = row_norms(Loss().vector(jnp, r)[None])[0] ** 2
    deviance = jnp.where((square < jnp.inf) & (loss.name is None), square, -1)
    found = replace(found, count=jnp.int32(count), deviance=deviance, is_scaled=site.is_scaled)
    if not site.is_scaled:
        return found, r
    deviation, variance, valid = scatter_of(r, loss, count, found.dof)
    deviation = deviation.astype(found.root.dtype)
    # An exact fit has errors of 0, and still leaves some parameters undetermined.
    null = jnp.where(deviation > 0, deviation, 1) * found.null
    valid, variance = found.valid & (valid | (found.dof <= 0)), capped(variance)
    return replace(found, root=deviation * found.root, null=null, variance=variance, valid=valid), r


@beside_data
def _unscaled(site: Site) -> Estimate:
    """The estimate for residuals of unit variance. Entries on a bound are taken as known."""
    objective, x, inside = site.opened()
    assert isinstance(objective, LeastSquares)
    _, transposed, r, error, _ = objective.linearised(x, Counts())
    transposed = jnp.where(inside[:, None], transposed, 0)
    lengths = own = lax.stop_gradient(row_norms(transposed))
    surface = Surface.at(site, lambda: own)
    if surface.basis is not None:
        transposed, lengths = dot(surface.basis, transposed), dot(lax.abs(surface.basis), lengths)
        error = jnp.max(jnp.asarray(error))
    lengths = jnp.where(lengths > 0, lengths, 1)
    scaled = transposed / lengths[:, None]
    columns = lax.stop_gradient(jnp.concatenate([scaled, r[None]]))
    floor = MARGIN * (RANK_ULPS * objective.eps + error)
    _, weights, scales = gram_schmidt(shortened(columns), floor)
    weights, independent = weights[:-1], scales[:, None] > 0

    root = surface.whole(_as_root(scales[:, None] * weights, scaled) / lengths)
    if surface.basis is not None:  # How the constraints turn is not followed.
        root = with_unknown_derivative(root, site.leaves, surface.is_constrained)
    # A dependent row is a change that leaves the residuals alone.
    null = jnp.where(independent, 0, weights / row_norms(floor * weights)[:, None])
    box, valid = capped(objective.box.like(x)), all_finite(columns) & ~site.lacks_constraints
    null, determined = surface.whole(null / lengths), jnp.sum(independent)
    return Estimate(root, null, box, determined, 0, 0.0, valid=valid, source="residuals")


@jax.custom_jvp
def _as_root(root: Array, transposed: Array) -> Array:
    """A root of the inverse of J^T J. QR has no derivative where a column is zero or dependent."""
    return root


@_as_root.defjvp
def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _as_root(*primals)
    half = dot(dot(root, tangents[1]), dot(root, primals[1]).T)
    return root, -dot((half + half.T) / 2, root)
