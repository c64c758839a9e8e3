"""The KKT equations of a sparse problem.

H + κ JᵀJ is a band with a border. For a large κ it is positive definite just when H is in the null
space of J, and its factor solves the equations nearly (Golub and Greif 2003). That preconditions
the generalised conjugate residual method, which makes up for a κ that the dtype keeps too small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jmize.linalg import linear_cg
from jmize.linalg.kkt import ULPS, Solution
from jmize.linalg.products import dot, epsilon, finite, norm, norm_inf, positive_or, ratio, scatter
from jmize.linalg.sparse.banded import LEAST_ULPS, Banded, Factor, by_colours
from jmize.linalg.sparse.matrix import PlusGram, Sparse
from jmize.linalg.sparse.pattern import Sparsity
from jmize.measure.sparse.hessian import hessian_by_colours
from jmize.problem.constraints import Constraints
from jmize.problem.objective import Objective
from jmize.tracing.control import in_place_when, loop
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select

Map = Callable[[Array], Array]

MOST_STEPS, KEPT = 40, 20
"""The most steps of conjugate residuals, and the number of directions that they keep."""

LEAST_PENALTY = 2.0**22
"""The least κ. A chain of k constraints needs more than k², and float32 allows only this."""

FINEST = 1e-7
"""The least relative residual to seek, as Newton's method gains nothing from a smaller one."""

DEPENDENT = 1e-3
"""Rows count as dependent along a direction that the preconditioner overrates by more than this."""


def penalty_for(like: Array) -> float:
    """The penalty κ. The factor loses κ eps of H, and the equations are missed by 1 / κ."""
    return max(epsilon(like) ** -0.65, LEAST_PENALTY)


def is_coarse(like: Array) -> bool:
    """Whether the factor loses so much of H that it may hide a negative curvature."""
    return penalty_for(like) * epsilon(like) > epsilon(like) ** 0.25


def sparse_hessian(objective: Objective, sparsity: Sparsity, x: Array) -> Sparse:
    """The objective's Hessian as a sparse matrix, from one product for each colour."""
    band, pattern = sparsity.band, sparsity.hessian
    assert band is not None and pattern is not None
    rows, columns, colours = pattern.rows, pattern.columns, band.colouring.colours
    is_border = np.isin(rows, band.border)
    places = np.where(is_border, colours[rows] * x.size + columns, colours[columns] * x.size + rows)
    return Sparse(hessian_by_colours(objective, sparsity, x).ravel()[places], pattern)


def sparse_jacobian(constraints: Constraints, sparsity: Sparsity, x: Array) -> Sparse:
    """The constraints' sparse Jacobian, from a product for each colour and each long row."""
    band, pattern, long_rows = sparsity.band, sparsity.jacobian, sparsity.long_rows
    assert band is not None and pattern is not None
    rows, columns, (colours, total, *_) = pattern.rows, pattern.columns, band.colouring
    later = total * constraints.size + np.searchsorted(long_rows, rows) * x.size + columns
    places = np.where(np.isin(rows, long_rows), later, colours[columns] * constraints.size + rows)
    weighted = replace(constraints.weighted.for_autodiff, sparsity=sparsity)
    products = _jacobian_products(replace(constraints, weighted=weighted, guess=None), x)
    return Sparse(products[places.astype(np.int32)], pattern)


@opaque
def _jacobian_products(constraints: Constraints, x: Array) -> Array:
    sparsity, work = constraints.weighted.sparsity, constraints.weighted.work
    columns = by_colours(
        sparsity.band, lambda v: jax.jvp(constraints.values, (x,), (v,))[1], work, x
    )
    if not sparsity.long_rows:
        return columns.ravel()
    weights = (
        np.array(sparsity.long_rows, np.int32)[:, None] == jnp.arange(constraints.size)
    ).astype(x.dtype)
    return jnp.append(columns, lax.map(lambda y: constraints.gradient(x, y), weights))


@pytree
class Condensed:
    """The inverse of H + diag(`diagonal`) + RᵀR. The slacks are eliminated first, and the long
    rows of R last."""

    factor: Factor
    rows: Sparse
    slack_stiffness: Array
    long_rows: Array
    long_solved: Array
    capacitance: Array

    @classmethod
    def of(cls, sparsity: Sparsity, hessian: Sparse, diagonal: Array, rows: Sparse) -> "Condensed":
        """Factor the matrix. The factor's `shift` is added to the parameters' diagonal alone."""
        band, (m, size) = sparsity.band, rows.shape
        assert band is not None
        n, is_x = band.size, jnp.arange(size) < band.size
        slopes = rows.times((~is_x).astype(diagonal.dtype))[m - size + n :]
        stiffness = diagonal[n:] + slopes * slopes
        weights = jnp.pad(diagonal[n:] / stiffness, (m - size + n, 0), constant_values=1)
        within = rows.where(is_x) * lax.sqrt(weights)[:, None]
        short = PlusGram(hessian, within * ~np.isin(np.arange(m), sparsity.long_rows)[:, None])

        def product(v: Array) -> Array:
            return short.times(jnp.pad(v, (0, size - n)))[:n]

        matrix = Banded.of(band, by_colours(band, product, 4 * rows.values.size, diagonal))
        total = jnp.maximum(lax.abs(matrix.diagonal) + diagonal[:n], 1)
        factor = matrix.factored(lax.rsqrt(total), diagonal[:n], shares=1 / total)

        long_rows = within.dense_rows(sparsity.long_rows)[:, :n]
        solved, capacitance = long_rows, jnp.eye(len(long_rows), dtype=diagonal.dtype)
        if sparsity.long_rows:
            solved = lax.map(factor.solve, long_rows)
            capacitance += dot(long_rows, solved.T)
            capacitance += jnp.diag(ULPS * epsilon(diagonal) * capacitance.diagonal())
            capacitance = lax.linalg.cholesky(capacitance)
        return cls(factor, rows, stiffness, long_rows, solved, capacitance)

    def solve(self, b: Array) -> Array:
        """Solve for the right side `b`, which covers the parameters and then the slacks."""
        n, rows = self.factor.band.size, self.rows

        def coupled(v: Array) -> Array:
            return rows.transposed_times(rows.times(v))

        own, slacks = b[:n], b[n:] / self.slack_stiffness
        x = self.factor.solve(own - coupled(jnp.pad(slacks, (n, 0)))[:n] if slacks.size else own)
        if self.long_rows.size:
            x -= dot(cho_solve((self.capacitance, True), dot(self.long_rows, x)), self.long_solved)
        if not slacks.size:
            return x
        return jnp.append(
            x, slacks - coupled(jnp.pad(x, (0, slacks.size)))[n:] / self.slack_stiffness
        )


class SparseKKT(NamedTuple):
    """The sparse KKT equations, with the interface and the scaled variables of `KKT`."""

    units: Array
    hessian: PlusGram
    diagonal: Array
    jacobian: Sparse
    """The Jacobian, with its rows scaled to the length √κ."""
    weights: Array
    """The factors by which the Jacobian's rows were multiplied."""
    condensed: Condensed
    shift: Scalar
    least: Scalar
    downward: Array
    is_convex: Scalar

    @classmethod
    def of(
        cls,
        sparsity: Sparsity,
        hessian: PlusGram,
        diagonal: Array,
        jacobian: Sparse,
        units: Array,
        is_known_convex: bool = False,
    ) -> "SparseKKT":
        """Factor the equations for `hessian` plus `diagonal`. Either `hessian.rows` or the
        `jacobian` must be zero."""
        own, eps = jnp.where(units > 0, diagonal * units * units, 1), epsilon(units)
        scaled = PlusGram(
            finite(hessian.own * units * units[:, None]), finite(hessian.rows * units)
        )
        jacobian = finite(jacobian * units)
        weights = ratio(penalty_for(units) ** 0.5, jacobian.row_norms())
        jacobian *= weights[:, None]
        whole = PlusGram(scaled.own, scaled.rows + jacobian)
        condensed = Condensed.of(sparsity, scaled.own, jnp.maximum(own, eps), whole.rows)

        def curving_down(_: Any) -> tuple[Scalar, Array]:
            def product(v: Array) -> Array:
                return whole.times(v) + own * v

            def judge(before: linear_cg.Iterate, after: linear_cg.Iterate, _: Array) -> Any:
                first = select(before.steps == 0, before.rw, before.notes)
                return linear_cg.Verdict(True, after.rw <= eps * first, first)

            r = jnp.where(units > 0, scatter(units, 0), 0)
            found = linear_cg.solve(product, condensed.solve, 0 * r, r, judge, MOST_STEPS, 0 * r[0])
            v = found.v * ratio(found.products > found.steps, norm(found.v))
            return jnp.minimum(dot(v, product(v)), 0), v

        level = jnp.zeros_like(units[0]), jnp.zeros_like(units)
        factor, hides = condensed.factor, is_coarse(units)
        is_doubtful = not is_known_convex and (hides or factor.is_shifted)
        least, downward = in_place_when(is_doubtful, curving_down, level)
        added = jnp.pad(
            factor.shift + LEAST_ULPS * eps / factor.units**2, (0, own.size - factor.band.size)
        )
        own += jnp.where(least < 0, added, ULPS * eps)
        shift, is_convex = lax.max(factor.shift, -2 * least), least > -(eps**0.5)
        return cls(
            units, scaled, own, jacobian, weights, condensed, shift, least, downward, is_convex
        )

    def step(self, g: Array, h: Array) -> Solution:
        """Solve for the Newton step, given the gradient `g` and the constraint residuals `h`. The
        decrement is that of the whole step, and of any part of `g` that the solve has left."""
        size, jacobian, diagonal = g.size, self.jacobian, self.diagonal

        def product(w: Array) -> Array:
            p, u = jnp.split(w, [size])
            upper = self.hessian.times(p) + diagonal * p + jacobian.transposed_times(u)
            return jnp.append(upper, jacobian.times(p))

        def precondition(r: Array) -> Array:
            p = self.condensed.solve(r[:size] + jacobian.transposed_times(r[size:]))
            return jnp.append(p, jacobian.times(p) - r[size:])

        b = -jnp.append(jnp.where(self.units > 0, self.units * g, 0), self.weights * h)
        w, left = _conjugate_residuals(product, precondition, b)
        p, u = jnp.split(w, [size])
        decrement = lax.abs(dot(p, self.hessian.times(p) + diagonal * p)) + norm(left[:size]) ** 2
        return Solution(p, decrement, -self.weights * u)

    def inherited(self, errors: Array) -> Array:
        """The error that each row takes over from the `errors` of all rows, since a solve ends by
        the norm of its whole residual."""
        return ratio(_tolerance(errors) * norm(self.weights * errors), self.weights)


def _tolerance(like: Array) -> float:
    """The share of its right side that a solve may leave."""
    return max(epsilon(like) ** 0.6, FINEST)


def _conjugate_residuals(product: Map, precondition: Map, b: Array) -> tuple[Array, Array]:
    """The solution and its residual (Eisenstat, Elman and Schultz 1983). The preconditioner may
    be noisy."""
    size = positive_or(norm_inf(b), 1)
    b = b / size
    kept = KEPT if is_coarse(b) else 1

    def step(old: tuple[Any, ...]) -> tuple[Any, ...]:
        z, r, directions, images, number, _ = old
        d = precondition(r)
        image = product(d)
        shares = dot(images, image)
        d, image = d - dot(shares, directions), image - dot(shares, images)
        length = norm(image)
        helps = (length > DEPENDENT * norm(r)) & (length < jnp.inf)
        d, image = (jnp.where(helps, v / length, 0) for v in (d, image))
        along, slot = dot(image, r), number % kept
        z, r = z + along * d, r - along * image
        going = helps & (norm(r) > _tolerance(b) * norm(b)) & (number < MOST_STEPS)
        return z, r, directions.at[slot].set(d), images.at[slot].set(image), number + 1, going

    blank = jnp.zeros((kept, b.size), b.dtype)
    z, r, *_ = loop(lambda old: old[-1], step, (0 * b, b, blank, blank, 0, True))
    return size * z, size * r
