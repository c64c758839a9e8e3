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
from jmize.tracing.types import Array, Scalar


class Spread(NamedTuple):
    """The covariance is `root.T @ root`, but for the directions that are not determined."""

    root: Array
    null: Array
    """Those directions as rows, each as long as its error would be at the greatest curvature that
    rounding could hide. A quantity is not determined if that outweighs its whole error."""
    box: Box
    """It is `capped`."""
    determined: Scalar
    """The number of the other directions."""
    count: Scalar
    """Of the observations, or 0 if that is not known."""
    deviance: Scalar
    """Twice the negative log-likelihood. For residuals it is the sum of their squares."""
    variance: Scalar = 1.0
    """Twice the rise in f at one standard error."""
    is_scaled: Scalar = False
    """Whether that was estimated from the residuals."""
    valid: Scalar = True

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

    def one_or_nan(self, xp: Any = jnp) -> Array:
        """A factor for a vector, which unlike `where` makes its derivative NaN too."""
        return xp.where(self.valid, 1, np.nan).astype(self.root.dtype)[..., None]


def sandwiched(spread: Spread, scores: Array, clusters: Array | None) -> Spread:
    """C GᵀG C, where C is the covariance and Gᵀ the `scores` (White 1980). With `clusters`, the
    rows of G that share a number are added up first (Liang and Zeger 1986)."""
    scores = jnp.where(jnp.any(spread.root != 0, axis=0)[:, None], scores, 0)
    rows = dot(spread.root, scores).T
    rows = rows if clusters is None else jnp.zeros_like(rows).at[clusters].add(rows)
    is_finite = jnp.isfinite(rows)
    triangle = factors.triangle_of(jnp.where(is_finite, rows, 0))
    return spread._replace(
        root=dot(triangle, spread.root),
        null=jnp.max(row_norms(triangle)) * spread.null,
        valid=spread.valid & jnp.all(is_finite),
    )
