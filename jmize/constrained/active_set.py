"""The constraints and bounds that are active at a point, and the moves that keep them so.

Gauss-Jordan elimination solves the active constraints for some parameters, the basic ones. The
others are superbasic, unless a bound holds them (Murtagh and Saunders 1978).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import Barrier
from jmize.linalg.kkt import Solution
from jmize.linalg.products import dot, positive_or, ratio, row_norms
from jmize.measure.sparse.hessian import Preconditioner
from jmize.measure.sparse.kkt import SparseKKT
from jmize.problem.constraints import ConstrainedPoint
from jmize.tracing.control import blank_result, loop
from jmize.tracing.pytree import Array, Scalar, select

SOFTEST = 1e-2
"""The least ratio of the true curvature to that which the sparse KKT solve assumes. It is solved to
convergence, so it overrates no direction by much."""


class Complementarity(NamedTuple):
    """The test of whether a bound or an inequality is active: its multiplier is not negative, and
    reaching it would gain no more than the noise in f."""

    distances: Array
    """The distances of the parameters and the slacks from their bounds, less rounding."""
    noise: Scalar
    count: Scalar
    """The number of bounds."""

    def kept(self, sides: Array, force: Array) -> Array:
        """The `sides` that pass the test, given their multipliers `force`; the others become 0."""
        distances = jnp.where(sides > 0, self.distances[0], self.distances[1])
        gains = jnp.where((sides * force > 0) & (distances > 0), sides * force * distances, 0)
        is_far = (gains > self.noise / self.count) & (jnp.sum(gains) > 2 * self.noise)
        return jnp.where((sides * force < 0) | is_far, 0, sides)


class ActiveSet(NamedTuple):
    """The active constraints and bounds, with the multipliers `y` that balance the gradient in the
    basic parameters."""

    rows: Array
    """A mask for the active constraints."""
    sides: Array
    """Each parameter's side: 1 if its lower bound is active, -1 if its upper is, and else 0."""
    y: Array
    is_basic: Array
    follows: Array | None
    """Row j has the move in basic parameter j for a unit move in each superbasic one."""

    @classmethod
    def of(
        cls,
        point: ConstrainedPoint,
        test: Complementarity,
        guess: tuple[Array, Array],
        units: Array,
        accuracy: float,
    ) -> "ActiveSet":
        """Find the active set, from a `guess` at the sides of the parameters and slacks, and at y.

        A parameter with larger `units` is sooner made basic, and one with none never is.
        """
        jacobian, (m, n) = point.derivatives.jacobian, point.derivatives.jacobian.shape

        def release(old: tuple[Any, ...]) -> tuple[Any, ...]:
            sides, rows = old[0], _rows(old[0][n:], m)
            y, free = jnp.where(rows, old[1], 0), units * (sides[:n] == 0)
            y, *basis = eliminated(point.g, jacobian, rows, y, free, accuracy)
            force = jnp.append(point.g - dot(y, jacobian), y[m + n - sides.size :])
            kept = test.kept(sides, force)
            return kept, y, basis, jnp.any(kept != sides)

        first = *guess, [jnp.zeros(n, bool), jnp.zeros((n, n), units.dtype)], True
        sides, y, basis, _ = loop(lambda old: old[3], release, first)
        return cls(_rows(sides[n:], m), sides[:n], y, *basis)


def _rows(slack_sides: Array, count: int) -> Array:
    """A mask for every equality, and for the inequalities whose slacks are at their bounds."""
    return jnp.pad(slack_sides != 0, (count - slack_sides.size, 0), constant_values=True)


def by_factor(
    barrier: Barrier, test: Complementarity, sides: Array, y: Array
) -> tuple[ActiveSet, Preconditioner]:
    """The active set of a sparse problem, and a preconditioner for its survey.

    Such a problem has no basic parameters. The KKT equations give the survey the directions that
    keep the active set.
    """
    form, n = barrier.form, barrier.form.parameters
    units, zeros = barrier.kkt.units, jnp.zeros_like(y)

    @jax.jit
    def solved(sides: Array, y: Array) -> tuple[SparseKKT, Solution]:
        diagonal, free = form.eps * ratio(ratio(1, units), units), units * (sides == 0)
        kkt = SparseKKT.of(form.sparsity, barrier.hessian, diagonal, form.jacobian, free)
        return kkt, kkt.step(form.g - dot(y, form.jacobian), zeros)

    def release(old: tuple[Any, ...]) -> tuple[Any, ...]:
        kkt, step = solved(*old[:2])
        sides, y = old[0], old[1] + step.y
        force = form.g + dot(barrier.hessian, kkt.units * step.p) - dot(y, form.jacobian)
        kept = test.kept(sides, force)
        return kept, y, (kkt, step), jnp.any(kept != sides)

    first = sides, y, blank_result(solved, sides, y), True
    sides, y, (kkt, step), _ = loop(lambda old: old[3], release, first)
    rows = _rows(sides[n:], y.size)
    active = ActiveSet(rows, sides[:n], jnp.where(rows, y, 0), jnp.zeros(n, bool), None)

    def solve(g: Array) -> tuple[Array, Scalar]:
        step = kkt.step(jnp.pad(g, (0, sides.size - n)), zeros)
        return -(kkt.units * step.p)[:n], step.decrement / SOFTEST

    lead = kkt.units * select(kkt.is_convex, step.p, kkt.downward)
    return active, Preconditioner(solve, kkt.units[:n], lead[:n])


def eliminated(
    g: Array, jacobian: Array, rows: Array, y: Array, units: Array, accuracy: float
) -> tuple[Array, Array, Array]:
    """Compute `y`, `is_basic` and `follows` of an `ActiveSet`, by elimination with complete
    pivoting. A row that is dependent to two thirds of the digits keeps its `y`."""
    m, n = jacobian.shape
    scales, columns = ratio(rows, row_norms(jacobian * units)), positive_or(units, 1)
    residual = jnp.where(units > 0, g - dot(y, jacobian), 0) * columns
    # The last row's multiples of the others gather under the identity.
    top = jnp.concatenate([scales[:, None] * jacobian * columns, jnp.eye(m, dtype=y.dtype)], 1)
    tableau = jnp.concatenate([top, jnp.pad(residual, (0, m))[None]])

    def candidates(tableau: Array, pivots: Array) -> Array:
        return jnp.where((pivots < 0)[:, None] & (units > 0), lax.abs(tableau[:m, :n]), 0)

    def pivot(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, pivots = state
        i, j = jnp.divmod(lax.argmax(candidates(*state).ravel(), 0, jnp.int32), n)
        row = tableau[i] / tableau[i, j]
        return (tableau - tableau[:, j, None] * row).at[i].set(row), pivots.at[i].set(j)

    first = tableau, jnp.full(m, -1, jnp.int32)
    tableau, pivots = loop(lambda s: jnp.max(candidates(*s)) > accuracy ** (2 / 3), pivot, first)
    solves_for = jnp.arange(n)[:, None] == pivots
    follows = -columns[:, None] * dot(solves_for.astype(y.dtype), tableau[:m, :n]) / columns
    return y - scales * tableau[m, n:], jnp.any(solves_for, axis=1), follows
