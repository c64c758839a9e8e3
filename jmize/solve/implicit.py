"""Derivatives of a solution by the implicit function theorem.

At a minimiser the gradient vanishes in the free entries and the others sit on their bounds, for
every value of the data. Differentiating that gives one linear system in the Hessian, whichever
method found the point and however many iterations it took.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmize.directions import linear_cg
from jmize.directions.newton import equilibration
from jmize.loop.state import Result, Run
from jmize.problem.objective import Objective, Point
from jmize.routes.dispatch import Job
from jmize.stopping.status import is_success
from jmize.tracing.devices import is_split
from jmize.tracing.linalg import dot, norm
from jmize.tracing.staging import numpy_promotion
from jmize.tracing.types import Array, Scalar

LARGEST_DENSE = 200
"""Up to this size the Hessian is formed; beyond it, conjugate gradients use products alone."""

CG_STEPS_PER_UNKNOWN = 10
MOST_CG_STEPS = 20_000

Map = Callable[[Array], Array]


def result_of(job: Job, run: Run) -> Result:
    """The finished run, with derivatives that follow the solution, not the iterations."""
    problem, _ = job.open()
    answer = _solution(problem.objective, run.answer, is_success(run.status))
    run = run._replace(point=answer) if run.best is None else run._replace(best=answer)
    return Result(run, problem.carried, problem.frame)


@jax.custom_jvp
def _solution(objective: Objective, point: Point, solved: Scalar) -> Point:
    return point


@_solution.defjvp
@numpy_promotion()
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, found, solved = primals
    d_objective = tangents[0]
    # Calling the rule's own function makes higher derivatives follow the solution too.
    point = _solution(objective, found, solved)
    x = point.x

    def gradient(objective: Objective, x: Array) -> Array:
        return objective.gradient(Point(x))

    free, dx_held = jnp.ones_like(x, bool), jnp.zeros_like(x)
    if (box := objective.box) is not None:
        g = gradient(objective, x)
        free = ~box.blocked(x, -g)
        dx_held = jnp.where(free, 0, jnp.where(g > 0, d_objective.box.lower, d_objective.box.upper))

    def product(v: Array) -> Array:
        hv = jax.jvp(lambda x: gradient(objective, x), (x,), (jnp.where(free, v, 0),))[1]
        return jnp.where(free, hv, 0)

    pull = jax.jvp(gradient, (objective, x), (d_objective, dx_held))[1]
    solver = _solve_dense if x.size <= LARGEST_DENSE and not is_split(x) else _solve_by_products
    response = lax.custom_linear_solve(
        product,
        jnp.where(free, pull, 0),
        lambda product, b: _checked(product, solver(product, b), b, objective.eps),
        symmetric=True,
    )
    dx = jnp.where(free, -response, dx_held)

    # f is stationary in the free entries, so its derivative needs no solve.
    df = jax.jvp(lambda o, x: o.value(x).f, (objective, x), (d_objective, dx_held))[1]
    d_aux = jax.jvp(lambda o, x: o.value(x).aux, (objective, x), (d_objective, dx))[1]
    dg = None if point.g is None else jax.jvp(gradient, (objective, x), (d_objective, dx))[1]

    def only_if_solved(tangent: Any) -> Any:
        if tangent.dtype == jax.dtypes.float0:
            return tangent
        return tangent * jnp.where(solved, 1, jnp.nan).astype(tangent.dtype)

    return point, jax.tree.map(only_if_solved, Point(dx, df, dg, d_aux))


def _solve_dense(product: Map, b: Array) -> Array:
    """Through the pseudo-inverse, so that directions in which f is flat are left alone."""
    hessian = jax.vmap(product)(jnp.eye(b.size, dtype=b.dtype))
    scale = equilibration(hessian)
    scaled = hessian / scale[:, None] / scale
    cutoff = float(jnp.finfo(b.dtype).eps) * b.size
    return dot(jnp.linalg.pinv(scaled, rtol=cutoff, hermitian=True), b / scale) / scale


def _solve_by_products(product: Map, b: Array) -> Array:
    target = float(jnp.finfo(b.dtype).eps) ** 0.75 * norm(b)

    def judge(_: linear_cg.Iterate, after: linear_cg.Iterate, __: Array) -> linear_cg.Verdict:
        return linear_cg.Verdict(take=True, stop=norm(after.r) <= target)

    most = min(CG_STEPS_PER_UNKNOWN * b.size, MOST_CG_STEPS)
    return linear_cg.solve(product, lambda r: r, jnp.zeros_like(b), -b, judge, most).z


def _checked(product: Map, z: Array, b: Array, eps: float) -> Array:
    """NaN if `z` does not solve the system: the solution then has no derivative to report."""
    return jnp.where(norm(product(z) - b) <= eps**0.25 * norm(b), z, jnp.nan)
