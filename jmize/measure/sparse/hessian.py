"""An objective's Hessian as a banded matrix, and solves with it whose error is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.dense_hessian import ACCURACY, SAFETY, flat_below
from jmize.linalg.products import dot, epsilon, norm, norm_inf, positive_or, scatter
from jmize.linalg.sparse.banded import Banded, Factor, by_colours
from jmize.linalg.sparse.pattern import Sparsity
from jmize.measure.products import hessian_product
from jmize.measure.sparse.newton import Quadratic, conjugate_gradients
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import in_place_when, loop
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar, replace, select

Map = Callable[[Array], Array]

MOST_FOR_STEP, MOST_PRODUCTS = 200, 2000
"""The most products for a step, and for a solve that must be accurate."""

SOFTEST = 1e-6
"""The least ratio of the Hessian's curvature to the factor's that is allowed for. Rounding can make
the factor far stiffer than the Hessian in a few directions."""


class Preconditioner(NamedTuple):
    """A factor of the Hessian, in the form that the survey's conjugate gradients use."""

    solve: Callable[[Array], tuple[Array, Scalar]]
    """Maps a gradient to the inverse times it, and to a bound on the true fall in f."""
    scales: Array
    """Steps that have about unit curvature each, or 0 for an entry that stays."""
    lead: Array
    """The direction to measure first: Newton's step, or one of negative curvature."""
    has_faint_direction: Callable[[], Scalar] = lambda: False
    """Tells whether some direction is too soft for the factor, yet not flat. Conjugate gradients
    cannot tell, as they mix a flat direction with all the others."""


def hessian_by_colours(objective: Objective, sparsity: Sparsity, x: Array) -> Array:
    """The Hessian's product with the columns of each colour."""
    return _hessian_products(_bare(objective, sparsity), x)


def banded_hessian(objective: Objective, x: Array) -> Banded:
    """The Hessian at `x` as a banded matrix, by the objective's own pattern."""
    return Banded.of(objective.sparsity.band, hessian_by_colours(objective, objective.sparsity, x))


def banded_normal_matrix(objective: LeastSquares, x: Array) -> Banded:
    """The Gauss-Newton matrix JᵀJ at `x` as a banded matrix, by the objective's own pattern."""
    sparsity = objective.sparsity
    return Banded.of(sparsity.band, _normal_products(_bare(objective, sparsity), x))


def quadratic_at(objective: Objective, point: Point) -> Quadratic:
    """The quadratic model of f at `point`."""
    product, matrix = hessian_product(objective, point), banded_hessian(objective, point.x)
    return Quadratic(point, objective.box, product, matrix, jnp.zeros_like(point.x))


def most_products(objective: Objective, counts: Counts) -> Scalar:
    """The most products for one step's solve, leaving enough for its other products and a trial."""
    return objective.room(counts.plus(Counts(0, 5)), Counts(0, 2), MOST_FOR_STEP)


def preconditioner_at(
    objective: Objective, point: Point, counts: Counts
) -> tuple[Preconditioner, Counts]:
    """Factor the Hessian at `point` to make the survey's preconditioner."""
    model = quadratic_at(objective, point)
    p, factor, spent = model.step(0, most_products(objective, counts))
    counts = counts.plus(Counts(0, 1 + spent))

    def downward(old: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        v, spent = model.downward(factor, most_products(objective, counts))
        return select(jnp.any(v != 0), v, old[0]), spent

    lead, spent = in_place_when(factor.is_shifted, downward, (p, 0 * spent))
    # An entry that the step takes to its bound has to move with the lead.
    scales = jnp.where(p != 0, lax.rsqrt(model.stiffness), factor.units)

    def solve(g: Array) -> tuple[Array, Scalar]:
        z = factor.solve(g)
        return z, dot(z, g) / SOFTEST

    found = Preconditioner(solve, scales, lead, lambda: model.has_faint_direction(factor))
    return found, counts.plus(Counts(0, spent))


def _bare(objective: Any, sparsity: Sparsity) -> Any:
    return replace(objective.for_autodiff, sparsity=sparsity)


@opaque
def _hessian_products(objective: Objective, x: Array) -> Array:
    return by_colours(
        objective.sparsity.band, hessian_product(objective, Point(x)), objective.work, x
    )


@opaque
def _normal_products(objective: LeastSquares, x: Array) -> Array:
    zeros, band = jnp.zeros(objective.rows, x.dtype), objective.sparsity.band
    return by_colours(band, lambda v: objective.normal_product(x, v, zeros), objective.work, x)


class BandedHessian(NamedTuple):
    """The Hessian over the free entries. A solve is refined once, which shows its error."""

    product: Map
    factor: Factor
    scale: Array
    active: Array
    """The free entries whose rows are not zero."""
    is_regular: Scalar
    is_reliable: Scalar
    """Whether it is regular, or else every direction that cannot be resolved is flat."""

    @classmethod
    def of(cls, product: Map, matrix: Banded, free: Array) -> "BandedHessian":
        """Factor the matrix, and test the factor by recovering a known solution that is rich in the
        softest directions."""
        scale = lax.sqrt(positive_or(lax.abs(matrix.diagonal), 1))
        eps, random = epsilon(scale), scatter(scale, 0)
        active = free & ((matrix.diagonal != 0) | (product(random / scale) != 0))

        def attempt(old: tuple[Any, ...]) -> tuple[Any, ...]:
            # Beside a flat direction, a larger shift keeps rounding from running off along it.
            factor = matrix.factored(active / scale, 0 * scale, old[1] * eps**0.5)
            hidden = factor.solve(random * scale)
            hidden /= positive_or(norm_inf(hidden * scale), 1)
            trial = cls(product, factor, scale, active, True, True)
            missed = hidden - trial._refined(product(hidden))[0]
            size = norm(missed * scale)
            is_found = size <= ACCURACY * norm(hidden * scale)
            is_flat = lax.abs(dot(missed, product(missed))) <= flat_below(eps) * size * size
            return factor, old[1] + 1, is_found & (old[1] == 0), is_flat

        first = matrix.blank_factor(), jnp.zeros((), scale.dtype), False, False
        factor, _, is_regular, is_flat = loop(lambda old: ~old[2] & (old[1] < 2), attempt, first)
        return cls(product, factor, scale, active, is_regular, is_regular | is_flat)

    def energy(self, v: Array) -> Scalar:
        """The quadratic form vᵀ H v."""
        return dot(v, self.product(v))

    def solve(self, b: Array) -> Array:
        """The solution of H z = b, or NaN if its error may be too large."""
        z, is_accurate = self._refined(b)
        return jnp.where(
            is_accurate & self.is_reliable & jnp.all(self.active | (b == 0)), z, jnp.nan
        )

    def step(self, g: Array) -> Array:
        """An approximate solution of H z = g. The factor's shift keeps the noise in `g` from
        causing a long step along a flat direction."""
        return self.factor.solve(g)

    def _refined(self, b: Array) -> tuple[Array, Scalar]:
        size = positive_or(norm_inf(b / self.scale), 1)  # So that no square overflows.
        b, eps = jnp.where(self.active, b / size, 0), epsilon(b)

        def refine(old: tuple[Array, Scalar], _: None) -> tuple[Any, Any]:
            z, largest = old
            r = self.product(z) - b
            found = conjugate_gradients(self.product, self.factor, 0 * z, r, MOST_PRODUCTS, 0.75)
            largest = lax.max(largest, found.notes)
            # Rounding leaves a residual along a flat direction, on which the iteration diverges.
            z = select(found.rw <= found.notes, z + found.z, z)
            return (z, largest), (found.z, found.rw <= eps * largest)

        (z, _), (changes, ends) = lax.scan(refine, (0 * b, 0 * size), length=2)
        is_small = SAFETY * norm(changes[1] * self.scale) <= ACCURACY * norm(z * self.scale)
        return size * z, is_small & jnp.all(ends)
