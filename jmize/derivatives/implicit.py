"""Derivatives of a solution by the implicit function theorem.

At a minimiser the gradient vanishes in the free entries and the others sit on their bounds, for
every value of the data. Differentiating that gives one linear system in the Hessian, whichever
method found the point and however many iterations it took. Where the theorem does not hold, or
the system cannot be solved accurately, the derivative is NaN.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jmize.derivatives.constrained_response import respond_with_constraints
from jmize.derivatives.response import Family, respond
from jmize.loop.iteration import put_away
from jmize.loop.lane import Job
from jmize.loop.state import Result, Run
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import is_success
from jmize.tracing.eager import capped
from jmize.tracing.modes import as_vector, pushforward
from jmize.tracing.pytree import Array, PyTree, Scalar, replace
from jmize.tracing.staging import own_settings


def result_of(job: Job, run: Run) -> Result:
    """The finished run, with derivatives that follow the solution, not the iterations."""
    problem = job.opened_problem
    answer: Any
    objective, answer = problem.objective.near(run.without_memory().answer)
    answer = objective.outside(solution(objective, answer, is_success(run.status)))
    if isinstance(run.answer, ConstrainedPoint):
        answer = answer._replace(derivatives=run.answer.derivatives)
    run = run._replace(point=answer) if run.best is None else run._replace(best=answer)
    bounds = capped(lax.stop_gradient(job.problem.bounds))
    return Result(put_away(problem, run), problem.carried, problem.frame, bounds)


@jax.custom_jvp
def solution(objective: Objective, point: Any, solved: Scalar) -> Any:
    """`point`, with the derivatives of a minimiser if it is `solved`, and otherwise NaN."""
    return point


@partial(solution.defjvp, symbolic_zeros=True)
@own_settings()
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, found, solved = primals
    # Calling the rule's own function makes higher derivatives follow the solution too.
    point = solution(objective, found, solved)
    x, d_objective = point.x, tangents[0]

    # Only what really changes is differentiated: the rest may have no rule, or an infinite slope.
    dots = jax.tree.leaves(replace(d_objective, box=UNBOUNDED))
    moving = [i for i, dot in enumerate(dots) if not _is_zero(dot)]
    family, d_data = Family(objective, tuple(moving)), [dots[i] for i in moving]
    d_box = jax.tree.map(lambda dot: jnp.zeros_like(x) if _is_zero(dot) else dot, d_objective.box)
    if objective.constraints is not None:
        still = all(map(_is_zero, jax.tree.leaves(d_objective.box)))
        return point, _with_constraints(
            family, point, solved, d_data, UNBOUNDED if still else d_box
        )
    response = respond(family, point, d_data, d_box)

    # f is stationary in the free entries, so its derivative needs no solve.
    df = _tangent(lambda x, data: family.at(data).value(x).f, x, family, response.held, d_data)
    d_aux = _tangent(lambda x, data: family.at(data).value(x).aux, x, family, response.dx, d_data)
    exists = solved & response.stationary
    return point, Point(
        _only_if(exists & response.accurate, response.dx),
        _only_if(exists, df),
        None if point.g is None else _only_if(exists & response.accurate, response.dg),
        _only_if(exists & response.accurate, d_aux),
    )


def _with_constraints(
    family: Family, point: ConstrainedPoint, solved: Scalar, d_data: list[Any], d_box: Box
) -> ConstrainedPoint:
    """The same tangents, in which the Lagrangian takes the place of f."""
    x, response = point.x, respond_with_constraints(family, point, d_data, d_box)

    def lagrangian(x: Array, data: list[Any]) -> Scalar:
        objective = family.at(data)
        c = Constraints.of(objective).values(x)
        return objective.value(x).f - jnp.sum(point.multipliers * c)

    def others(x: Array, data: list[Any]) -> PyTree:
        objective = family.at(data)
        has_g = point.g is not None and response.is_known
        return objective.gradient(Point(x)) if has_g else None, objective.value(x).aux

    df = _tangent(lagrangian, x, family, response.held, d_data)
    dg, d_aux = _tangent(others, x, family, response.dx, d_data)
    dg = response.dx if dg is None and point.g is not None else dg
    exists = solved & response.solvable
    dx, dg, d_aux, dc = _only_if(exists & response.accurate, (response.dx, dg, d_aux, response.dc))
    duals = response.dy, None if point.g is None else response.d_residual
    duals = _only_if(exists & response.accurate & response.unique, duals)
    # In reverse mode, data that seem to play no part in a failed solve would still get 0.
    lost = jnp.sum(as_vector([response.held, *d_data], x.dtype)) * jnp.where(solved, 0, jnp.nan)
    dx, df = dx + lost, df + lost
    return ConstrainedPoint(dx, _only_if(exists, df), dg, d_aux, dc, *duals)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _tangent(function: Any, x: Array, family: Family, dx: Array, d_data: list[Any]) -> PyTree:
    """Of `function(x, data)`, whose results need not all be floats."""
    leaves, treedef = jax.tree.flatten(jax.eval_shape(function, x, family.data))
    floats = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    dots: list[Any] = [np.zeros(leaf.shape, jax.dtypes.float0) for leaf in leaves]
    if floats:
        push = pushforward(
            lambda both: _pick(jax.tree.leaves(function(*both)), floats), (x, family.data)
        )
        for i, dot in zip(floats, push((dx, d_data)), strict=True):
            dots[i] = dot
    return jax.tree.unflatten(treedef, dots)


def _only_if(valid: Scalar, tangents: PyTree) -> PyTree:
    factor = lax.stop_gradient(jnp.where(valid, 1, jnp.nan))
    return jax.tree.map(
        lambda dot: dot if _is_zero(dot) else dot * factor.astype(dot.dtype), tangents
    )


def _pick(items: list[Any], indices: list[int]) -> list[Any]:
    return [items[i] for i in indices]
