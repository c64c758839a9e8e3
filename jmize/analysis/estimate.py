"""The covariance of the estimates, as a square root.

Its square would lose half of float32's digits on raw data, and could overflow or underflow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.linalg import factors
from jmize.linalg.products import dot, row_norms
from jmize.problem.box import Box
from jmize.tracing.pytree import Array, Scalar, pytree, replace, static


class Diagnosis(NamedTuple):
    """The measurements that say why an estimate is not valid, or is in doubt."""

    least: Scalar = 1.0
    """The least eigenvalue over the greatest, with the Hessian scaled to a unit diagonal."""
    error: Scalar = 0.0
    """The relative error of the Hessian in its worst direction."""
    finite: Scalar = True
    idle: Scalar = False
    """The free entries that have no curvature at all."""
    model_root: Any = None
    """The root of the covariance, before any sandwich is applied."""
    f: Scalar = 0.0
    is_other: Scalar = False
    """Whether f is not the value that the result reports."""
    is_minimum: Scalar = True
    total: Scalar = 0.0
    terms_agree: Scalar = True
    """Whether `total`, the sum of the terms, equals f."""

    @property
    def is_believed(self) -> Scalar:
        """Whether the point can be the minimum of this function with these data."""
        return self.is_minimum | (self.is_other == 0)


@pytree
class Estimate:
    """The covariance is `root.T @ root`, but for the directions that are not determined."""

    root: Array
    null: Array
    """The undetermined directions as rows, each as long as its error would be at the greatest
    curvature that rounding could hide. A quantity is undetermined if that outweighs its error."""
    box: Box
    """The bounds, with the infinite ones `capped`."""
    determined: Scalar
    """The number of directions that the data determine."""
    count: Scalar
    """The number of observations, or 0 if that is not known."""
    deviance: Scalar
    """Twice the negative log-likelihood. For residuals it is the sum of their squares."""
    variance: Scalar = 1.0
    """Twice the rise in f at one standard error."""
    is_scaled: Scalar = False
    """Whether the variance was estimated from the residuals."""
    valid: Scalar = True
    source: str = static(default="Hessian")
    """The source of the errors: "Hessian", "residuals", "terms" or "clusters"."""
    errors: Any = None
    undetermined: Any = None
    """The parameters that are not determined. Neither this nor `errors` holds a NaN or an infinity,
    which would trip JAX's checkers."""
    diagnosis: Any = Diagnosis()
    """A `Diagnosis`, or `None` in a `Fit`."""

    @property
    def dof(self) -> Scalar:
        """The degrees of freedom."""
        return self.count - self.determined

    def errors_of(self, slopes: Array | None = None) -> tuple[Array, Array]:
        """The standard error of each quantity whose gradient is a column of `slopes`, or of each
        parameter; and whether it is not determined."""
        root, null = (m if slopes is None else dot(m, slopes) for m in (self.root, self.null))
        errors, is_spent = row_norms(root.T), self.is_scaled & (self.dof <= 0)
        return errors, (row_norms(lax.stop_gradient(null).T) > errors) | is_spent

    def completed(self, valid: Scalar) -> "Estimate":
        """Add the errors of the parameters, which are believed only if they are also `valid`."""
        errors, undetermined = self.errors_of()
        return replace(self, errors=errors, undetermined=undetermined, valid=self.valid & valid)

    def shown(self, xp: Any, x: Array) -> Array:
        """The errors at `x`: infinite if not determined, and NaN on a bound or if not valid."""
        errors = xp.where(self.undetermined, np.inf, self.errors) * self.one_or_nan(xp)
        return xp.where((self.box.lower < x) & (x < self.box.upper), errors, np.nan)

    def one_or_nan(self, xp: Any = jnp) -> Array:
        """A factor of 1, or NaN if not valid. Unlike `where`, it makes a derivative NaN too."""
        return xp.where(self.valid, 1, np.nan).astype(self.root.dtype)[..., None]


def sandwiched(estimate: Estimate, scores: Array, clusters: Array | None) -> Estimate:
    """The sandwich estimate C GᵀG C, for the covariance C and the `scores` Gᵀ (White 1980).

    With `clusters`, the rows of G that share a number are added up first (Liang and Zeger 1986).
    """
    scores = jnp.where(jnp.any(estimate.root != 0, axis=0)[:, None], scores, 0)
    rows = dot(estimate.root, scores).T
    rows = rows if clusters is None else jnp.zeros_like(rows).at[clusters].add(rows)
    is_finite = jnp.isfinite(rows)
    triangle = factors.triangle_of(jnp.where(is_finite, rows, 0))
    return replace(
        estimate,
        root=dot(triangle, estimate.root),
        null=jnp.max(row_norms(triangle)) * estimate.null,
        valid=estimate.valid & jnp.all(is_finite),
        source="terms" if clusters is None else "clusters",
    )
