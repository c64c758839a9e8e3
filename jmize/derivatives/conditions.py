"""The derivative of a point at which some conditions are 0, by the implicit function theorem.

Differentiating c(x, data) = 0 gives one linear system in ∂c/∂x. It is solved for the right side
that was asked for, and that answer is judged. It is NaN if it is not accurate, or if the point is
no solution; but a tangent or a cotangent of 0 always gives 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jmize.linalg.products import all_finite, scatter
from jmize.linalg.systems import Map, System, refined
from jmize.tracing.modes import as_vector, pushforward
from jmize.tracing.pytree import Array, Scalar
from jmize.tracing.staging import own_settings

ACCURACY = 0.01
"""The greatest relative error of a linear solve that still gives a derivative."""

FEW_ENTRIES = 256
"""Data of no more entries than this, or than x, are cheap to copy for each problem of a batch."""


class Linearisation(NamedTuple):
    """∂c/∂x at a solution, as a square matrix."""

    product: Map
    """Its product, which JAX can transpose, and differentiate for derivatives of higher order."""
    system: System
    transposed: System
    exists: Scalar = True
    """Whether the solution has a derivative, as far as the matrix alone can tell."""


class Conditions(Protocol):
    """A pytree whose leaves are the data of some conditions on a vector x."""

    def values(self, x: Array) -> Array:
        """c(x), filled up with zeros to at least the length of x."""

    def linearisation(self, x: Array) -> Linearisation:
        """∂c/∂x."""


@jax.custom_jvp
def solution_of(conditions: Conditions, x: Array, start: Array, solved: Scalar) -> Array:
    """`x`, with the derivative that keeps the conditions at 0 if they are `solved` there.

    Otherwise they are linearised at the `start`, where they are likelier to be finite.
    """
    return x


def is_zero(tangent: Any) -> bool:
    """Whether a tangent is known at trace time to be 0."""
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


@partial(solution_of.defjvp, symbolic_zeros=True)
@own_settings()
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    conditions, _, start, solved = primals
    # Calling the rule's own function makes higher derivatives follow the solution too.
    x = solution_of(*primals)
    (leaves, treedef), every = jax.tree.flatten(conditions), jax.tree.leaves(tangents[0])
    # Only what really changes is differentiated: the rest may have no rule, or an infinite slope.
    dots = {i: dot for i, dot in enumerate(every) if not is_zero(dot)}
    if not dots:
        return x, jnp.zeros_like(x)
    at = jnp.where(solved, x, lax.stop_gradient(start))

    def values(data: dict[int, Array]) -> Array:
        whole = [data.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(treedef, whole).values(at)

    # A failed solve may have slopes that are NaN, which even a cotangent of 0 would pass on.
    few = max(x.size, FEW_ENTRIES)
    gated = {i: jnp.where(solved, d, 0) if d.size <= few else d for i, d in dots.items()}
    change = pushforward(values, {i: leaves[i] for i in dots})(gated)
    linear = conditions.linearisation(at)
    exists, flat = solved & linear.exists, as_vector(list(dots.values()), x.dtype)
    change = jnp.where(exists, change, jnp.sum(flat * scatter(flat, 0)))

    def solver(system: System) -> Callable[[Any, Array], Array]:
        def solve(_: Any, b: Array) -> Array:
            answer, error = refined(system, jnp.where(exists & all_finite(b), b, 0))
            is_right = exists & all_finite(b) & (error <= ACCURACY)
            return jnp.where(jnp.all(b == 0), 0, jnp.where(is_right, answer, jnp.nan))

        return solve

    solvers = solver(linear.system), solver(linear.transposed)
    return x, lax.custom_linear_solve(linear.product, -change, *solvers)[: x.size]
