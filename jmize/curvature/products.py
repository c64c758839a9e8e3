"""The second derivatives that methods ask for: the user's own, else autodiff's, else by one
difference of gradients. None is counted here; each has its price."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jmize.curvature.mending import Mending, unmended
from jmize.curvature.steps import MeasuredDifferences
from jmize.linalg.products import all_finite, norm, norm_inf
from jmize.problem.budget import Counts
from jmize.problem.constraints import Constraints
from jmize.problem.differences import Differences
from jmize.problem.objective import Derived, Objective, Point
from jmize.tracing.modes import Mode, first_mode, map_rows, runnable
from jmize.tracing.opaque import opaque, opaque_fact, seldom
from jmize.tracing.pytree import replace
from jmize.tracing.types import Array, Scalar


def with_products(objective: Objective, vector: Any) -> Objective:
    """Stage the product with the Hessian, if custom rules go into it."""
    derived = objective.derived
    if derived is None or objective.hvp is not None or isinstance(objective.gr, Differences):
        return objective
    mode, product = first_mode(
        lambda mode: objective.staged(lambda o, x, v: product_by(o, x, v, mode), vector, vector),
        lambda program: program.structure.jaxpr,
    )
    return replace(objective, derived=Derived(derived.autodiff, product, mode))


def second_mode(objective: Objective, x: Array) -> Mode:
    """How products with the Hessian are made if `hvp` is not given."""
    if isinstance(objective.gr, Differences):
        return Mode.DIFFERENCES
    if objective.derived is not None:
        return objective.derived.mode
    return _first_mode(objective.for_autodiff, x)


def is_exact(objective: Objective, x: Array) -> bool:
    """Whether autodiff gives second derivatives."""
    return second_mode(objective, x) is not Mode.DIFFERENCES


@opaque_fact
def _first_mode(objective: Objective, x: Array) -> Mode:
    def trace(mode: Mode) -> Any:
        return jax.make_jaxpr(lambda o, x, v: product_by(o, x, v, mode))(objective, x, x)

    return first_mode(trace)[0]


@seldom
def product_by(objective: Objective, x: Array, v: Array, mode: Mode) -> Array:
    """H v by one of the modes of autodiff."""

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    if mode is Mode.REVERSE_OVER_REVERSE:
        return jax.vjp(gradient, x)[1](v)[0]  # The Hessian is its own transpose.
    if mode is Mode.FORWARD_OVER_REVERSE or objective.has_given_gradient:
        return jax.jvp(gradient, (x,), (v,))[1]
    return jax.jacfwd(lambda x: jax.jvp(lambda x: objective.value(x).f, (x,), (v,))[1])(x)


@seldom
def _staged_product(objective: Objective, x: Array, v: Array) -> Array:
    assert objective.derived is not None and objective.derived.product is not None
    return objective.derived.product(*objective.inputs, x, v)


def hessian_product(objective: Objective, point: Point) -> Callable[[Array], Array]:
    """The map v -> H v."""
    if (hvp := objective.hvp) is not None:
        return lambda v: hvp(point.x, v, objective.data)
    if isinstance(objective.gr, Mending):
        # Beside a cusp, differences would reach across it and find a curvature that is not there.
        exact = hessian_product(unmended(objective), Point(point.x))
        return lambda v: _if_finite(exact(v), _differenced_product(objective, point, v))
    if (mode := second_mode(objective, point.x)) is Mode.DIFFERENCES:
        return lambda v: _differenced_product(objective, point, v)
    if objective.derived is not None:
        return lambda v: _staged_product(objective.for_autodiff, point.x, v)
    return lambda v: product_by(objective.for_autodiff, point.x, v, mode)


def _if_finite(product: Array, otherwise: Array) -> Array:
    return jnp.where(all_finite(product), product, otherwise)


def product_price(objective: Objective, x: Array) -> Counts:
    """What one product costs."""
    gr, is_counted = objective.gr, not objective.nominal_counts
    if objective.hvp is not None or is_exact(objective, x):
        return Counts(0, 1)
    if isinstance(gr, MeasuredDifferences) and is_counted:
        exact = product_price(unmended(objective), x) if isinstance(gr, Mending) else Counts()
        return exact.plus(Counts(gr.product_evaluations(objective.size), 1))
    return objective.price(f=isinstance(gr, Differences) and is_counted, g=True)


def hessian_products(objective: Objective, point: Point, rows: Array) -> Array:
    """H times each row: in one pass if autodiff and `vmap` allow it."""
    if objective.hvp is None and is_exact(objective, point.x):
        return _exact_products(objective.for_autodiff, point.x, rows)
    return jax.lax.map(hessian_product(objective, point), rows)


@seldom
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
    if objective.hs is not None or objective.nominal_counts:
        return Counts()
    passes = 1 if objective.hvp is None and is_exact(objective, x) else objective.size
    return product_price(objective, x).times(passes)


def constraints_hessian(constraints: Constraints, x: Array, weights: Array) -> Array:
    """That of weights.c."""
    weighted = constraints.with_weights(weights)
    if isinstance(weighted.gr, Mending):  # Too little curvature cannot pass for a solution.
        matrix = hessian_matrix(unmended(weighted), Point(x))
        return jnp.where(jnp.isfinite(matrix), matrix, 0)
    known = weighted.evaluate(x, Counts())[0] if constraints.by_differences else Point(x)
    return hessian_matrix(weighted, known)


def conditions(objective: Objective, w: Array) -> Array:
    """The gradient of the Lagrangian in w = (x, multipliers)."""
    (x, y), constraints = jnp.split(w, [objective.size]), Constraints.of(objective)
    g = objective.gradient(Point(x)) - constraints.gradient(x, y)
    return jnp.concatenate([g, -constraints.values(x)])


def conditions_product(objective: Objective, w: Array, v: Array) -> Array:
    """With the KKT matrix, which is the Hessian if there are no constraints."""
    if objective.constraints is None:
        return hessian_product(objective, Point(w))(v)
    return jax.jvp(lambda w: conditions(objective, w), (w,), (v,))[1]


def has_exact_products(objective: Objective, x: Any) -> bool:
    """Whether autodiff gives `conditions_product`. With constraints, it takes no custom rule."""
    if (constraints := objective.constraints) is None:
        return is_exact(objective, x)
    parts = objective, constraints.weighted
    if any(part.derived or isinstance(part.gr, Differences) for part in parts):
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
    given = (objective.gr, objective.fg, objective.hs, objective.hvp, objective.derived)
    return all(one is None for one in given) and _allows_one_pass(objective.for_autodiff, x)


@opaque_fact
def _allows_one_pass(objective: Objective, x: Array) -> bool:
    return runnable(lambda x: _in_one_pass(objective, x), x) is not None


def _differenced_product(objective: Objective, point: Point, v: Array) -> Array:
    x, gr, box = point.x, objective.gr, objective.box
    if isinstance(gr, MeasuredDifferences):
        return gr.product_at(objective, objective.complete(point, Counts())[0], v)
    step = _product_step(objective, x, v)
    ahead, behind = box.longest_step(x, v), box.longest_step(x, -v)
    forward = ahead >= jnp.minimum(step, behind)
    step = jnp.where(forward, jnp.minimum(step, ahead), -jnp.minimum(step, behind))
    moved = box.clip(x + jnp.where(v == 0, 0, step * v))
    g = objective.gradient(point) if point.g is None else point.g
    return jnp.where(step == 0, 0, (objective.gradient(Point(moved)) - g) / step)


def _product_step(objective: Objective, x: Array, v: Array) -> Scalar:
    if isinstance(objective.gr, Differences):  # That gradient is itself noisy: a longer step.
        return 2 * objective.eps**0.25 * (1 + norm(x)) / norm(v)
    root = objective.eps**0.5
    if objective.nominal_counts:  # R's step.
        return 2 * root * (1 + norm(x)) / norm(v)
    # Relative to each entry, or a large one would throw a small one far off. An entry that is
    # passing through zero still moves by many units in the last place of 1.
    sizes = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), 16 * root))
    return 2 * root / norm_inf(v / sizes)
