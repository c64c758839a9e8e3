"""The constraints and bounds that are active at a point, and the moves that keep them so.

Gauss-Jordan elimination solves the active constraints for some parameters, the basic ones. The
others are superbasic, unless a bound holds them (Murtagh and Saunders 1978).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import Barrier
from jmize.curvature.kkt import Solution
from jmize.curvature.probes import Preconditioner
from jmize.curvature.sparse.kkt import SparseKKT
from jmize.problem.constraints import ConstrainedPoint
from jmize.tracing.control import blank_result, loop
from jmize.tracing.linalg import dot, positive_or, ratio, row_norms
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

SOFTEST = 1e-2
"""The sparse KKT equations are solved to convergence, so they overrate no direction by much."""


class ActiveSet(NamedTuple):
    """With the multipliers that balance the gradient in the basic parameters."""

    rows: Array
    """The active constraints."""
    sides: Array
    """For each parameter, 1 if its lower bound is active, -1 for its upper, and otherwise 0."""
    y: Array
    is_basic: Array
    follows: Array | None
    """Row j has the move in basic parameter j for a unit move in each superbasic one."""

    @classmethod
    def of(
        cls,
        point: ConstrainedPoint,
        is_equality: Array,
        guess: tuple[Array, Array, Array],
        units: Array,
        accuracy: float,
    ) -> "ActiveSet":
        """From a `guess` at the first three fields, less any multiplier of the wrong sign.

        A parameter with larger `units` is sooner made basic, and one with none never is.
        """

        jacobian = point.derivatives.jacobian

        def release(old: tuple[ActiveSet, Scalar]) -> tuple[ActiveSet, Scalar]:
            rows, sides, y = old[0][:3]
            y = jnp.where(rows, y, 0)
            found = cls(
                rows, sides, *eliminated(point.g, jacobian, rows, y, units * (sides == 0), accuracy)
            )
            residual = point.g - dot(found.y, jacobian)
            free_rows, free_sides = ~is_equality & (found.y < 0), sides * residual < 0
            kept = found._replace(rows=rows & ~free_rows, sides=jnp.where(free_sides, 0, sides))
            return kept, jnp.any(free_rows) | jnp.any(free_sides)

        n = units.size
        first = cls(*guess, jnp.zeros(n, bool), jnp.zeros((n, n), units.dtype))
        return loop(lambda old: old[1], release, (first, True))[0]


def by_factor(barrier: Barrier, sides: Array, y: Array) -> tuple[ActiveSet, Preconditioner]:
    """A sparse problem has no basic parameters. The KKT equations give its survey the directions
    that keep the active set. Here `sides` covers the slacks too."""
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
        is_wrong = sides * force < 0
        return jnp.where(is_wrong, 0, sides), y, (kkt, step), jnp.any(is_wrong)

    first = sides, y, blank_result(solved, sides, y), True
    sides, y, (kkt, step), _ = loop(lambda old: old[3], release, first)
    rows = jnp.pad(sides[n:] != 0, (y.size - sides.size + n, 0), constant_values=True)
    active = ActiveSet(rows, sides[:n], jnp.where(rows, y, 0), jnp.zeros(n, bool), None)

    def solve(g: Array) -> tuple[Array, Scalar]:
        step = kkt.step(jnp.pad(g, (0, sides.size - n)), zeros)
        return -(kkt.units * step.p)[:n], step.decrement / SOFTEST

    lead = kkt.units * select(kkt.is_convex, step.p, kkt.downward)
    return active, Preconditioner(solve, kkt.units[:n], lead[:n])


def eliminated(
    g: Array, jacobian: Array, rows: Array, y: Array, units: Array, accuracy: float
) -> tuple[Array, Array, Array]:
    """The last three fields of an `ActiveSet`, by complete pivoting. A row that is dependent to two
    thirds of the digits keeps its `y`."""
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
