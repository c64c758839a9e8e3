"""Models B of the Hessian for which (B + mu I) d = -g is cheap (Kanzow and Steck 2023)."""

import jax
import jax.numpy as jnp

from jmize.directions import dense
from jmize.directions.compact import Compact, diagonal, invert_in_order
from jmize.directions.pairs import Pair
from jmize.linalg import factors
from jmize.linalg.products import dot
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select, static

SINGULAR_PIVOT = 1e-12
"""LSR1 skips a pair whose pivot is this small relative to the pair's own inner products."""


@pytree
class LimitedModel:
    """A limited-memory model B = gamma I + A Q^-1 A^T: "LBFGS", "LSR1" or "LPSB". An update or a
    solve costs O(mn)."""

    pairs: Compact
    kind: str = static()

    def update(self, pair: Pair, wanted: Scalar, safe: Scalar, gamma: Scalar) -> "LimitedModel":
        """Store a `wanted` pair; for LBFGS it must be `safe` too."""
        return replace(
            self, pairs=self.pairs.push(pair, wanted & safe if self.kind == "LBFGS" else wanted)
        )

    def forget(self, now: Scalar) -> "LimitedModel":
        """Reset B to gamma I if `now`."""
        return replace(self, pairs=self.pairs.forget(now))

    def solve(self, g: Array, gamma: Scalar, mu: Scalar) -> Array:
        """The damped step, by the Sherman-Morrison-Woodbury formula."""
        nu = gamma + mu
        return (self._correction(g, gamma, 1 / nu) / nu - g) / nu

    def matrix(self, gamma: Scalar) -> Array:
        """The model B as a dense matrix."""
        eye = dense.identity(self.pairs.history.s[0])
        return gamma * eye + jax.vmap(lambda v: self._correction(v, gamma, 0))(eye)

    def _correction(self, v: Array, gamma: Scalar, weight: Scalar) -> Array:
        """The low-rank term A (Q + `weight` A^T A)^-1 A^T v."""
        pairs = self.pairs
        _, ss, sy, yy, stamp = pairs
        eye = jnp.eye(len(ss), dtype=ss.dtype)
        lower, curvatures = jnp.where(pairs.newer, sy, 0), eye * sy
        symmetric = curvatures + lower + lower.T
        sv, yv = pairs.products(v)
        if self.kind == "LSR1":
            system = symmetric - gamma * ss + weight * (yy - gamma * (sy + sy.T) + gamma**2 * ss)
            threshold = max(SINGULAR_PIVOT, 16 * float(jnp.finfo(v.dtype).eps))
            least = threshold * (gamma * diagonal(ss) + jnp.abs(diagonal(sy)))
            z = dot(invert_in_order(system, stamp, least), yv - gamma * sv)
            return pairs.combination(-gamma * z, z)
        if self.kind == "LBFGS":
            q = jnp.block([[-ss / gamma, -lower / gamma], [-lower.T / gamma, curvatures]])
        else:
            upper = jnp.where(pairs.newer, 0, ss)
            q = jnp.block([[0 * ss, upper], [upper.T, symmetric + gamma * eye * ss]])
        system = q + weight * jnp.block([[ss, sy], [sy.T, yy]])
        # Rows and columns are brought to one scale, and an unused one is the identity's.
        used = jnp.tile(pairs.used, 2)
        lengths = jnp.sqrt(jnp.concatenate([diagonal(ss) / gamma, diagonal(ss) * gamma]))
        scale = jnp.where(used, lengths, 1)
        system = system / scale[:, None] / scale + jnp.diag(~used)
        z = factors.solve(system, jnp.concatenate([sv, yv]) / scale) / scale
        return pairs.combination(*jnp.split(z, 2))


@pytree
class DenseModel:
    """A model B stored as a dense matrix: "BFGS", "SR1" or "PSB"."""

    b: Array
    informed: Scalar
    kind: str = static()

    def update(self, pair: Pair, wanted: Scalar, safe: Scalar, gamma: Scalar) -> "DenseModel":
        """Learn from a `wanted` pair; for BFGS it must be `safe` too."""
        b = self.matrix(gamma)
        formula = {"BFGS": dense.dfp, "SR1": dense.sr1, "PSB": dense.psb}[self.kind]
        learns = wanted & safe if self.kind == "BFGS" else wanted
        b = select(learns, formula(b, pair.swapped()), b)
        return replace(self, b=b, informed=self.informed | wanted)

    def forget(self, now: Scalar) -> "DenseModel":
        """Reset B to gamma I if `now`."""
        return replace(self, informed=self.informed & ~now)

    def solve(self, g: Array, gamma: Scalar, mu: Scalar) -> Array:
        """The damped step, by LU."""
        return factors.solve(self.matrix(gamma) + mu * dense.identity(g), -g)

    def matrix(self, gamma: Scalar) -> Array:
        """The matrix B, which is gamma I until a pair has been seen."""
        return select(self.informed, self.b, gamma * dense.identity(self.b[0]))
