"""A small Hessian, measured along its own axes so that a soft direction is not lost in rounding.

The first pass, along the parameters, gives directions in which the Hessian is roughly the
identity. The others measure it along those, each with different rounding. A soft direction is
then measured by itself, and the spread between the passes is the error that a solve will have.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg import factors
from jmize.linalg.products import dot, epsilon, norm
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar, select

Measure = Callable[[Array, Scalar], Array]
"""A function that gives H v for each row v, with rounding that a `stretch` near 1 changes. More
columns may follow."""

ACCURACY = 1e-2
"""A solve whose relative error may exceed this, with the parameters equilibrated, gives NaN."""

STRETCHES = (1.0, 1.0, 0.7312, 1.1734, 0.8931)
"""The `stretch` of each pass. No ratio between the last four is a power of 2."""

SAFETY = 3
"""The spread of a few passes can understate the error by this much."""

GAP = 1e4
"""A direction is called flat only if every other is this far above the level of flatness."""


def flat_below(eps: float) -> float:
    """The curvature, relative to the greatest, that rounding alone leaves in a flat direction.

    A direction that is eps away from a flat one has a curvature of eps². That rounding may leave
    as much as eps is allowed for in float64 only: in float32, real problems are that soft.
    """
    return max((8 * eps) ** 2, 16 * 2.0**-52)


def equilibration(matrix: Array) -> Array:
    """The roots of the diagonal's magnitudes; for a zero, that of the largest entry, or 1."""
    diagonal, largest = jnp.abs(jnp.diag(matrix)), jnp.max(jnp.abs(matrix), initial=0)
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1)))


def restricted(matrix: Array, free: Array) -> Array:
    """The matrix with the identity's rows and columns in place of those that are not `free`."""
    return jnp.where(free[:, None] & free, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


class _Axes(NamedTuple):
    scale: Array
    active: Array
    """The entries that are free, and on which the gradient depends."""
    vectors: Array
    """The eigenvectors of the equilibrated Hessian, as rows."""
    roots: Array
    """The square roots of the sizes of its eigenvalues."""

    @property
    def rows(self) -> Array:
        return self.vectors / self.roots[:, None] / self.scale


class DenseHessian(NamedTuple):
    """The Hessian over the free entries, factorised."""

    axes: _Axes
    vectors: Array
    """The eigenvectors as columns, in the coordinates of `axes.rows`."""
    values: Array
    is_flat: Array
    flats: Array
    """Orthonormal columns that span the flat directions, equilibrated; the rest are zero."""
    measured: Array
    """The mean output of `Measure` for `axes.rows`."""
    is_tilted: Scalar
    """Whether any further column depends on a free entry that is not active."""
    error: Scalar
    """The relative error of the Hessian, as the passes show it, in the worst direction."""
    curvatures: Array
    """The equilibrated curvature along each of `vectors`, relative to the greatest."""

    @classmethod
    def of(cls, measure: Measure, x: Array, free: Array) -> "DenseHessian":
        """Measure the Hessian in several passes, and factorise their mean."""
        n, eps = x.size, epsilon(x)

        def one_pass(axes: _Axes, step: tuple[Array, Array]) -> tuple[_Axes, Array]:
            is_first, stretch = step
            measured = measure(jnp.where(axes.active, axes.rows, 0), stretch)
            return select(is_first, _axes_of(measured[:, :n], free), axes), measured

        ones = jnp.ones_like(x)
        first = typed_together(_Axes(ones, free, jnp.eye(n, dtype=x.dtype), ones), x)
        steps = (jnp.arange(len(STRETCHES)) == 0, jnp.array(STRETCHES, x.dtype))
        axes, passes = lax.scan(one_pass, first, steps)

        # The other entries get the identity's rows and columns.
        rows, idle = axes.rows, jnp.where(axes.active, 0, axes.rows)
        products = jnp.where(axes.active, passes[1:, :, :n], idle)
        samples = _product(products, rows.T)
        mean = jnp.mean(samples + samples.mT, axis=0) / 2
        values, vectors = factors.eigh(mean)
        noise = jnp.max(jnp.abs(_product(vectors.T, _product(samples - mean, vectors))), axis=0)
        noise += eps * n**0.5 * jnp.max(jnp.abs(values)) * jnp.eye(n, dtype=x.dtype)

        directions = dot(axes.vectors.T / axes.roots, vectors)
        curvatures = values / jnp.sum(directions**2, axis=0) / jnp.max(axes.roots) ** 2
        unresolved = jnp.diag(noise) > ACCURACY * jnp.abs(values)
        is_flat = unresolved & (jnp.abs(curvatures) <= flat_below(eps))
        weights = jnp.where(is_flat, 0, lax.rsqrt(jnp.abs(values)))
        error = norm((weights[:, None] * noise * weights).ravel())
        apart = ~jnp.any(is_flat) | jnp.all(is_flat | (jnp.abs(curvatures) > GAP * flat_below(eps)))
        flats = factors.basis_of(directions, is_flat)
        error, measured = jnp.where(apart, error, jnp.inf), jnp.mean(passes[1:], axis=0)
        is_tilted = jnp.any((passes[0] != 0) & (free & ~axes.active)[:, None])
        return cls(axes, vectors, values, is_flat, flats, measured, is_tilted, error, curvatures)

    @property
    def is_reliable(self) -> Scalar:
        """Whether the Hessian is that of a minimum, and a solve refined once is accurate."""
        eps = epsilon(self.values)
        # Beside a curved valley of minima the curvature along it is small, and of either sign.
        convex = jnp.min(self.curvatures) > -(eps**0.5)
        # Rounding the right side costs eps times the condition, which refinement must win back.
        unrefined = eps / jnp.min(jnp.where(self.is_flat, 1, jnp.abs(self.curvatures)))
        return convex & (SAFETY * self.error * jnp.maximum(unrefined, 1) <= ACCURACY)

    @property
    def scale(self) -> Array:
        """The square roots of the diagonal, by which the Hessian is equilibrated."""
        return self.axes.scale

    @property
    def active(self) -> Array:
        """The free entries whose rows are not zero."""
        return self.axes.active

    @property
    def matrix(self) -> Array:
        """The Hessian itself, with zeros for the entries that are not active."""
        root = dot(self.vectors.T, self.axes.vectors * self.axes.roots[:, None]) * self.scale
        root = jnp.where(self.active, root, 0)
        return dot(root.T * self.values, root)

    def energy(self, v: Array) -> Scalar:
        """The quadratic form vᵀ H v."""
        along = self.axes.roots * dot(self.axes.vectors, jnp.where(self.active, self.scale * v, 0))
        return dot(self.values, dot(along, self.vectors) ** 2)

    def solve(self, b: Array) -> Array:
        """The shortest z, equilibrated, for which H z is `b` without its flat part."""
        scaled = self._without_flats(jnp.where(self.active, b / self.scale, 0))
        z = self.solve_measured(dot(self.axes.vectors, scaled) / self.axes.roots)
        return jnp.where(jnp.isnan(b), b, z)

    def solve_measured(self, along: Array) -> Array:
        """Solve as `solve` does, given the products of the right side with `axes.rows`."""
        inverses = jnp.where(self.is_flat, 0, 1 / self.values)
        z = dot(self.vectors, inverses * dot(along, self.vectors))
        z = self._without_flats(dot(z / self.axes.roots, self.axes.vectors))
        return jnp.where(self.active, z / self.scale, 0)

    def in_range(self, b: Array) -> Scalar:
        """Whether H z = b has a solution."""
        scaled = jnp.where(self.active, b / self.scale, 0)
        scaled /= jnp.max(jnp.abs(scaled)) + jnp.finfo(b.dtype).tiny
        unreached = norm(dot(scaled, self.flats)) > epsilon(b) ** (1 / 3) * norm(scaled)
        return ~unreached & jnp.all(self.active | (b == 0))

    def _without_flats(self, v: Array) -> Array:
        return v - dot(self.flats, dot(v, self.flats))


def _axes_of(hessian: Array, free: Array) -> _Axes:
    hessian = jnp.where(free[:, None] & free, hessian, 0)
    active = jnp.any(hessian != 0, axis=1)
    block = restricted(hessian, active)
    scale = equilibration(block)
    values, vectors = factors.eigh(block / scale[:, None] / scale)
    floor = epsilon(hessian) * jnp.max(jnp.abs(values))
    return _Axes(scale, active, vectors.T, jnp.sqrt(jnp.maximum(jnp.abs(values), floor)))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
