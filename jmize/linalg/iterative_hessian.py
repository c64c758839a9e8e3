"""A large Hessian, known by its products: equilibrated conjugate gradients with an error bound.

The error of a solve is at most its residual over the least eigenvalue. The run on a right side
says nothing of a soft direction that the right side hardly holds, so that eigenvalue comes from
another: a random solution is hidden and solved for, and what is not recovered is what is soft.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.linalg import linear_cg
from jmize.linalg.dense_hessian import ACCURACY, flat_below
from jmize.linalg.products import dot, epsilon, norm, norm_inf
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar

Map = Callable[[Array], Array]

STEPS_PER_UNKNOWN = 10
MOST_STEPS = 20_000
LEAST_RESIDUAL = 1e-12
"""The relative residual at which a solve ends, unless eps is larger. Going on would chase rounding
along a flat direction."""

ROUNDS, PROBES = 10, 8
"""The rounds of equilibration, and the random probes in each. A round takes the square root of the
imbalance that is left."""


def random_signs(like: Array, seed: Scalar) -> Array:
    """A vector of ±1, the same for the same seed."""
    key = jax.random.fold_in(jax.random.key(0), seed)
    return jnp.ones_like(like) * jax.random.rademacher(key, like.shape, like.dtype)


class IterativeHessian(NamedTuple):
    """The Hessian over the free entries, as an operator."""

    product: Map
    scale: Array
    active: Array
    """The free entries whose rows are not zero."""

    @classmethod
    def of(
        cls, product: Map, x: Array, rounds: int = ROUNDS, probes: int = PROBES
    ) -> "IterativeHessian":
        """Scale the rows to unit length, estimating it at random (Bradley and Murray 2011)."""

        def probe(index: Scalar, state: Any) -> Any:
            scale, lengths, active = state
            row = product(random_signs(x, index + 1) / scale) / scale
            lengths, active = jnp.hypot(lengths, row), active | (row != 0)
            closes = index % probes == probes - 1
            change = jnp.where(closes & (lengths > 0), jnp.sqrt(lengths / probes**0.5), 1)
            return scale * change, jnp.where(closes, 0, lengths), active

        first = typed_together((jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x, bool)), x)
        scale, _, active = lax.fori_loop(0, rounds * probes, probe, first)
        return cls(product, scale, active)

    def energy(self, v: Array) -> Scalar:
        """The quadratic form vᵀ H v."""
        return dot(v, self.product(v))

    def softness(self) -> Scalar:
        """An estimate of the least eigenvalue that is not zero, equilibrated; or NaN."""
        eps = epsilon(self.scale)
        hidden = jnp.where(self.active, random_signs(self.scale, 0), 0)
        found, residual = self._solve(self._scaled(hidden))
        missed = hidden - found
        size = dot(missed, missed)
        least = jnp.where(size > 0, dot(missed, self._scaled(missed)) / size, 1)
        # If all that was missed is flat, the other directions were resolved at this residual.
        least = jnp.where(jnp.abs(least) <= flat_below(eps), eps**0.5 / ACCURACY, least)
        solved = residual <= ACCURACY * least * norm(hidden)
        return jnp.where(solved, jnp.minimum(least, 1), jnp.nan)

    def solve(self, b: Array, softness: Scalar) -> Array:
        """The solution of H z = b, or NaN if its error may be too large."""
        z, residual, size = self._solve_any(b)
        accurate = (residual <= ACCURACY * softness * norm(z)) & jnp.all(self.active | (b == 0))
        return jnp.where(accurate, size * z / self.scale, jnp.nan)

    def step(self, g: Array, softness: Scalar) -> Array:
        """An approximate solution of H z = g, damped so that the noise in `g` does not cause a long
        step along a flat direction."""
        damped = self._replace(
            product=lambda v: self.product(v) + softness / 10 * self.scale**2 * v
        )
        z, _, size = damped._solve_any(jnp.where(self.active, g, 0), ACCURACY**2)
        return size * z / self.scale

    def _solve_any(self, b: Array, enough: float = LEAST_RESIDUAL) -> tuple[Array, Scalar, Scalar]:
        """Call `_solve` on `b` over its size, so no square overflows; return that size too."""
        size = norm_inf(b / self.scale) + jnp.finfo(b.dtype).tiny
        return *self._solve(b / self.scale / size, enough), size

    def _scaled(self, v: Array) -> Array:
        return self.product(v / self.scale) / self.scale

    def _solve(self, b: Array, enough: float = LEAST_RESIDUAL) -> tuple[Array, Scalar]:
        """The equilibrated solution, and its true residual together with the rounding of `b`."""
        target = max(epsilon(b), enough) * norm(b)

        def judge(_: linear_cg.Iterate, after: linear_cg.Iterate, __: Array) -> linear_cg.Verdict:
            return linear_cg.Verdict(take=True, stop=norm(after.r) <= target)

        most = min(STEPS_PER_UNKNOWN * b.size, MOST_STEPS)
        z = linear_cg.solve(self._scaled, lambda r: r, jnp.zeros_like(b), -b, judge, most).z
        return z, norm(self._scaled(z) - b) + epsilon(b) * norm(b)
