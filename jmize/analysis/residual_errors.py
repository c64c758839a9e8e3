"""The covariance of a sum of squares' estimates, from the Jacobian at the solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.scatter import scatter_of
from jmize.analysis.site import Site
from jmize.analysis.spread import Spread
from jmize.analysis.surface import Surface
from jmize.linalg.least_squares import RANK_ULPS, gram_schmidt, shortened
from jmize.linalg.products import all_finite, dot, row_norms
from jmize.problem.budget import Counts
from jmize.problem.host import HostFunction, call_for_array
from jmize.problem.least_squares import LeastSquares
from jmize.problem.sampling import sample
from jmize.problem.squares import Loss, squares
from jmize.tracing.infinities import capped
from jmize.tracing.opaque import beside_data
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.tangents import with_unknown_derivative
from jmize.tracing.types import Array, PyTree, Scalar

MARGIN = 2
"""Over the solver's test of rank. Rounding then leaves a finite error right to a few percent."""


@pytree
class Plain:
    """Residuals without their loss. It is their Jacobian that goes with Huber's scatter."""

    objective: LeastSquares
    residuals: Array | None
    """Those from the host. Any others are the objective's `aux`."""
    scale: Scalar
    loss: str | None = static()
    count: int = static()

    @classmethod
    def of(cls, fn: Any, site: Site, args: tuple[Any, ...]) -> "Plain":
        """For `fn` from `squares`."""
        layout = site.layout
        own: Any = fn.fn if isinstance(fn, HostFunction) else fn
        if isinstance(fn, HostFunction):
            par = layout.unflatten(layout.join(site.leaves), site.carried)
            vector = HostFunction(lambda *inputs: Loss().vector(np, own.residuals(*inputs)), None)
            like = jax.ShapeDtypeStruct(sample(vector, par, args).shape, layout.dtype)
            objective: Any = site.staged(squares(HostFunction(own.residuals, None)), args)
            r = call_for_array(vector.fn, like, par, args)
            return cls(objective, r, own.loss.scale, own.loss.name, r.size)

        def twice(*inputs: Any) -> tuple[PyTree, Array]:
            r = own.residuals(*inputs)
            r = r[0] if site.has_aux else r
            return r, jnp.concatenate([1.0 * jnp.ravel(leaf) for leaf in jax.tree.leaves(r)])

        objective = site.staged(squares(twice), args, has_aux=True)
        objective.check_jacobian("Use covariance, which takes fn as a log-likelihood.")
        return cls(objective, None, own.loss.scale, own.loss.name, objective.rows)

    def at(self, site: Site) -> tuple[Site, Array, Scalar, Loss]:
        """The arguments of `spread_of_residuals`."""
        objective = replace(self.objective, constraints=site.objective.constraints)
        r = objective.value(site.opened()[1]).aux if self.residuals is None else self.residuals
        return replace(site, objective=objective), r, self.count, Loss(self.loss, self.scale)


def spread_of_residuals(
    site: Site, r: Array, count: Scalar, loss: Loss, is_scaled: bool = True
) -> Spread:
    """For `count` residuals `r`, whose variance is 1 unless it `is_scaled` to their scatter."""
    objective = site.objective
    if objective.derivatives.by_differences or objective.derived is not None:
        spread = _unscaled(lax.stop_gradient(site))
        spread = spread._replace(root=with_unknown_derivative(spread.root, site.leaves))
    else:
        spread = _unscaled(site)
    # The square of the length may overflow. It and a robust loss have no chi-square, which -1 says.
    square = row_norms(Loss().vector(jnp, r)[None])[0] ** 2
    deviance = jnp.where((square < jnp.inf) & (loss.name is None), square, -1)
    spread = spread._replace(count=jnp.int32(count), deviance=deviance, is_scaled=is_scaled)
    if not is_scaled:
        return spread
    deviation, variance, valid = scatter_of(r, loss, count, spread.dof)
    deviation = deviation.astype(spread.root.dtype)
    # An exact fit has errors of 0, and still leaves some parameters undetermined.
    null = jnp.where(deviation > 0, deviation, 1) * spread.null
    valid, variance = spread.valid & (valid | (spread.dof <= 0)), capped(variance)
    return spread._replace(root=deviation * spread.root, null=null, variance=variance, valid=valid)


@beside_data
def _unscaled(site: Site) -> Spread:
    """Entries on a bound are taken as known."""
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
    box, valid = capped(objective.box.like(x)), all_finite(columns) & ~site.constrained
    return Spread(
        root, surface.whole(null / lengths), box, jnp.sum(independent), 0, 0.0, valid=valid
    )


@jax.custom_jvp
def _as_root(root: Array, transposed: Array) -> Array:
    """A root of the inverse of J^T J. QR has no derivative where a column is zero or dependent."""
    return root


@_as_root.defjvp
def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _as_root(*primals)
    half = dot(dot(root, tangents[1]), dot(root, primals[1]).T)
    return root, -dot((half + half.T) / 2, root)
