"""Linear systems whose solutions are judged by iterative refinement (Higham 2002, chapter 12)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import all_finite, norm_inf
from jmize.tracing.pytree import Array, Scalar

Map = Callable[[Array], Array]


class System(NamedTuple):
    """A matrix A, as its exact product and an approximate solver: dense, banded or iterative."""

    product: Map
    solve: Map
    rows: Scalar = 1.0
    """Weights that make the entries of A x comparable, whatever their units."""
    columns: Scalar = 1.0
    """Weights that make the entries of x comparable."""


def refined(system: System, b: Array) -> tuple[Array, Scalar]:
    """The solution of A x = b after one refinement, and an estimate of its relative error.

    The error is the size of the refinement, plus the part of b that no solve has removed. So a
    singular matrix does no harm unless b reaches outside its range.
    """

    def share(part: Array, whole: Array, weights: Scalar) -> Scalar:
        size = norm_inf(weights * part)
        return jnp.where(size == 0, 0, size / norm_inf(weights * whole))

    def improved(old: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        change = system.solve(old[1])
        return (old[0] + change, old[1] - system.product(change)), change

    (x, rest), changes = lax.scan(improved, (0 * b, b), length=2)
    error = share(changes[1], x, system.columns) + share(rest, b, system.rows)
    return x, jnp.where(all_finite(x + rest), error, jnp.inf)
