"""An end of a profile interval by Newton's method (Venzon and Moolgavkar 1988).

It solves for the point at which f has risen by a given amount, and has a gradient parallel to the
quantity's. Moves are measured in standard errors, so that the matrix is nearly the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.analysis.propagate import Quantities
from jmize.linalg import factors
from jmize.linalg.products import dot, norm, ratio, row_norms
from jmize.measure.products import hessian_products, is_exact
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import loop
from jmize.tracing.modes import map_rows
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar, select

MOST_STEPS = 20

ACCURACY = 2e-3
"""The last step is shorter than this many standard errors, so the error is about its square."""


class Region(NamedTuple):
    """The likelihood region, where f is within `reach`² `variance` / 2 of its `least`."""

    objective: Objective
    quantities: Quantities | None
    """The quantities to profile, or `None` for the parameters."""
    x: Array
    least: Scalar
    root: Array
    variance: Scalar
    reach: Scalar

    def values(self, x: Array) -> Array:
        """The values of the quantities at `x`."""
        return x if self.quantities is None else self.quantities.values(x)

    def value(self, x: Array, weights: Array) -> Scalar:
        """The weighted sum of the quantities. One that has no weight may be NaN."""
        return jnp.sum(jnp.where(weights == 0, 0, weights * self.values(x)))

    def error(self, weights: Array) -> Scalar:
        """The standard error of a weighted sum of the quantities, or 0 if it has none."""
        slopes = weights if self.quantities is None else dot(self.quantities.at(self.x)[1], weights)
        return row_norms(dot(self.root, slopes)[None])[0]

    def rise(self, f: Scalar) -> Scalar:
        """The rise in f, as half the square of a distance in standard errors."""
        return (f - self.least) / self.variance

    def end(self, weights: Array) -> tuple[Scalar, Scalar]:
        """The greatest weighted sum, and whether it is found with no other bound active."""
        objective, root, box = self.objective, self.root, self.objective.box
        identity, on_bound = jnp.eye(len(root), dtype=root.dtype), box.touches(self.x)

        def step(now: _Iterate) -> _Iterate:
            x = box.clip(self.x + dot(now.z, root))
            point, (slopes, bends) = objective.value_and_gradient(x), self._quantity(x, weights)
            g, a = (dot(root, jnp.where(on_bound, 0, v)) for v in (point.g / self.variance, slopes))
            size, distance = norm(a), lax.sqrt(2 * self.rise(point.f))
            pull, a = dot(g, a) / size / size, a / size
            curvature = dot(
                root, jnp.where(on_bound, 0, self._products(point) / self.variance - pull * bends).T
            )
            # Only the curvature within the level set matters, so more is added across it.
            matrix = (
                curvature
                + jnp.diag(jnp.all(root == 0, axis=1))
                + a[:, None] * a * norm(curvature.ravel())
            )
            matrix = (matrix + matrix.T) / 2
            factor = factors.cholesky(jnp.where(lax.is_finite(matrix), matrix, -identity))
            along, down = factors.solve_cholesky(factor, jnp.stack([a, g], 1)).T
            # The distance is nearly linear, where f is not.
            p = along * (distance * (self.reach - distance) + dot(g, down)) / dot(g, along) - down
            is_sound = (pull > 0) & lax.is_finite(norm(p)) & jnp.all(x == self.x + dot(now.z, root))
            p *= jnp.minimum(1, jnp.maximum(norm(now.z), self.reach) / norm(p))
            converged = is_sound & (norm(p) <= ACCURACY * jnp.maximum(norm(now.z), 1))
            force = point.g / self.variance - pull * slopes
            holds = jnp.all(~on_bound | box.blocked(x, -force))
            value = self.value(x, weights) + size * dot(a, p)
            ahead = _Iterate(now.z + p, now.z, now.number + 1, value, converged, converged & holds)
            return select(
                is_sound, ahead, now._replace(z=(now.z + now.last) / 2, number=now.number + 1)
            )

        a = dot(root, jnp.where(on_bound, 0, self._quantity(self.x, weights)[0]))
        first = _Iterate(self.reach * ratio(a, norm(a)), 0 * a, 0, self.least, norm(a) == 0, False)
        found = loop(lambda now: ~now.done & (now.number < MOST_STEPS), step, first)
        return found.value, found.is_found

    @property
    def has_newton(self) -> bool:
        """Whether Newton's method applies: it needs exact derivatives and no constraints."""
        parts = [self.objective, *([] if self.quantities is None else [self.quantities.residuals])]
        is_plain = (
            all(part.derived is None for part in parts) and self.objective.constraints is None
        )
        return is_plain and all(is_exact(part, self.x) for part in parts)

    def _products(self, point: Point) -> Array:
        return hessian_products(self.objective, point, self.root)

    def _quantity(self, x: Array, weights: Array) -> tuple[Array, Scalar]:
        if self.quantities is None:
            return weights, 0
        return _derivatives(self.quantities, x, weights, self.root)


class _Iterate(NamedTuple):
    z: Array
    last: Array
    """The last place from which there was a step."""
    number: Scalar
    value: Scalar
    done: Scalar
    is_found: Scalar


@opaque
def _derivatives(
    quantities: Quantities, x: Array, weights: Array, rows: Array
) -> tuple[Array, Array]:
    """The gradient of the quantities' weighted sum, and its Hessian times each row."""
    gradient = jax.grad(
        lambda x: jnp.sum(jnp.where(weights == 0, 0, weights * quantities.values(x)))
    )
    return gradient(x), map_rows(lambda v: jax.jvp(gradient, (x,), (v,))[1], rows)
