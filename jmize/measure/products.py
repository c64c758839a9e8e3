"""The second derivatives that methods ask for: the user's own, else autodiff's, else by one
difference of gradients. None is counted here; each has its price."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jmize.measure.autodiff import Autodiff
from jmize.problem.budget import Counts
from jmize.problem.constraints import Constraints
from jmize.problem.objective import Objective, Point
from jmize.tracing.modes import Mode, map_rows, runnable
from jmize.tracing.opaque import opaque, opaque_fact, run_uncompiled
from jmize.tracing.pytree import Array


def is_exact(objective: Objective, x: Array) -> bool:
    """Whether autodiff gives second derivatives."""
    return objective.derivatives.second_mode(objective, x) is not Mode.DIFFERENCES


def hessian_product(objective: Objective, point: Point) -> Callable[[Array], Array]:
    """The map v -> H v."""
    if (hvp := objective.hvp) is not None:
        return lambda v: hvp(point.x, v, objective.data)
    return lambda v: objective.derivatives.product(objective, point, v)


def product_price(objective: Objective, x: Array) -> Counts:
    """What one product costs."""
    return Counts(0, 1) if objective.hvp else objective.derivatives.product_price(objective, x)


def hessian_products(objective: Objective, point: Point, rows: Array) -> Array:
    """H times each row: in one pass if autodiff and `vmap` allow it."""
    if objective.hvp is None and is_exact(objective, point.x):
        return _exact_products(objective.for_autodiff, point.x, rows)
    return jax.lax.map(hessian_product(objective, point), rows)


@run_uncompiled
def _exact_products(objective: Objective, x: Array, rows: Array) -> Array:
    return map_rows(hessian_product(objective, Point(x)), rows)


def hessian_matrix(objective: Objective, point: Point) -> Array:
    """The Hessian. The user's `hs` may give a diagonal or one block instead."""
    if objective.hs is not None:
        return objective.hs(point.x, objective.data)
    matrix = hessian_products(objective, point, jnp.eye(objective.size, dtype=point.x.dtype))
    return (matrix + matrix.T) / 2


def hessian_price(objective: Objective, x: Array) -> Counts:
    """What the matrix costs: nothing from `hs`, and one pass through `gr` by autodiff."""
    if objective.hs is not None or objective.follows_r:
        return Counts()
    passes = 1 if objective.hvp is None and is_exact(objective, x) else objective.size
    return product_price(objective, x).times(passes)


def constraints_hessian(constraints: Constraints, x: Array, weights: Array) -> Array:
    """The Hessian of weights.c."""
    weighted = constraints.with_weights(weights)
    if weighted.derivatives.is_mended:  # Too little curvature cannot pass for a solution.
        matrix = hessian_matrix(weighted.for_autodiff, Point(x))
        return jnp.where(jnp.isfinite(matrix), matrix, 0)
    known = weighted.evaluate(x, Counts())[0] if constraints.by_differences else Point(x)
    return hessian_matrix(weighted, known)


def conditions(objective: Objective, w: Array) -> Array:
    """The gradient of the Lagrangian in w = (x, multipliers)."""
    (x, y), constraints = jnp.split(w, [objective.size]), Constraints.of(objective)
    g = objective.gradient(Point(x)) - constraints.gradient(x, y)
    return jnp.concatenate([g, -constraints.values(x)])


def conditions_product(objective: Objective, w: Array, v: Array) -> Array:
    """The product of `v` with the KKT matrix, which is the Hessian if there are no constraints."""
    if objective.constraints is None:
        return hessian_product(objective, Point(w))(v)
    return jax.jvp(lambda w: conditions(objective, w), (w,), (v,))[1]


def has_exact_products(objective: Objective, x: Any) -> bool:
    """Whether autodiff gives `conditions_product`. With constraints, it takes no custom rule."""
    if (constraints := objective.constraints) is None:
        return is_exact(objective, x)
    parts = objective, constraints.weighted
    if any(part.derived or part.derivatives.by_differences for part in parts):
        return False
    w = jax.ShapeDtypeStruct((x.size + constraints.size,), x.dtype)
    return runnable(conditions_product, objective, w, w) is not None


def to_second_order(objective: Objective, x: Array, counts: Counts) -> tuple[Point, Array, Counts]:
    """The point, its Hessian and the counts. Plain autodiff finds them all in one pass."""
    if not _takes_one_pass(objective, x):
        point, counts = objective.evaluate(x, counts)
        return point, hessian_matrix(objective, point), counts.plus(hessian_price(objective, x))
    matrix, point = _in_one_pass(objective.for_autodiff, x)
    return point, (matrix + matrix.T) / 2, counts.plus(objective.price(f=True, g=True))


def second_order_price(objective: Objective, x: Array) -> Counts:
    """What `to_second_order` spends."""
    price = objective.price(f=True, g=True)
    return price if _takes_one_pass(objective, x) else price.plus(hessian_price(objective, x))


@opaque
def _in_one_pass(objective: Objective, x: Array) -> tuple[Array, Point]:
    return jax.jacfwd(lambda x: ((p := objective.value_and_gradient(x)).g, p), has_aux=True)(x)


def _takes_one_pass(objective: Objective, x: Array) -> bool:
    is_reverse = objective.derivatives == Autodiff() and objective.derived is None
    is_alone = objective.hs is None and objective.hvp is None
    return is_reverse and is_alone and _allows_one_pass(objective.for_autodiff, x)


@opaque_fact
def _allows_one_pass(objective: Objective, x: Array) -> bool:
    return runnable(lambda x: _in_one_pass(objective, x), x) is not None
