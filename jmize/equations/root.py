"""`jmize.root`."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jmize.checks.habits import check_signature, with_pointers
from jmize.checks.validation import is_traced
from jmize.derivatives.implicit import solution
from jmize.equations.newton import MOST_STEPS, by_newton
from jmize.inputs.host import HostFunction, returning
from jmize.inputs.results import constraint_values
from jmize.inputs.sampling import sample
from jmize.linalg.products import all_finite, positive_or
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run
from jmize.methods.base import Method
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.problem.squares import squares
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import solved
from jmize.solve.options import Keywords, Options, as_args
from jmize.solve.scaling import weighted
from jmize.stopping.status import Cause, Status, is_success
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.trend import Trend
from jmize.tracing.control import outer_loop
from jmize.tracing.eager import capped
from jmize.tracing.pytree import (
    Array,
    Function,
    PyTree,
    Scalar,
    pytree,
    replace,
    select,
    strongly_typed,
)

NEWTON, PLAIN, WEIGHTED, DONE = range(4)
"""The attempts. The last two minimise the squares: as they are, and each over its own terms."""

_REFUSED = ("maximize", "fg", "hs", "hi", "hvp", "eq", "ineq", "multipliers", "l1")


@pytree
class Root(Result):
    """What `root` returns: a `Result` whose `f` is half the sum of the squared `residuals`."""

    residuals: PyTree = None


@with_pointers
def root(
    equations: Function,
    par: PyTree,
    method: Method | str | None = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Root:
    """Solve `equations(par, *args) == 0`, from `par`. It works under `jit`, `vmap` and `grad`.

    Newton's method goes first. Where it fails, the sum of the squares is minimised. Success means
    that every equation is met to the rounding of its own terms. Otherwise the status is
    `INFEASIBLE`, at the least residuals found.

    Args:
        equations: Returns any pytree of residuals, more or fewer than there are parameters.
        par: The start: any pytree.
        method: For the sum of squares, in place of `LevenbergMarquardt`. It then goes first.
        args: Further arguments for `equations`.
        **options: The keywords of `minimize`, such as `lower` and `upper`.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.root(lambda x: jnp.cos(x) - x, 0.0)
    >>> bool(res.success), round(float(res.par), 4)
    (True, 0.7391)
    """
    problem, start = _problem_of(equations, par, method, as_args(args), options)
    still, leaves = problem, start
    if is_traced(problem, start):  # The derivative is attached at the end.
        still, leaves = lax.stop_gradient((problem, start))
    now, table = run_traced(_first, still, leaves), None
    if method is None and not problem.watch.is_on:
        now = run_traced(_polished, still, now, now.x, now.counts, now.iter, now.status)
    else:
        now, table = _minimised(still, now._replace(attempt=now.attempt + 1))
    now = outer_loop(lambda now: now.attempt < DONE, lambda now: _minimised(still, now)[0], now)
    balanced = weighted(problem, now.weights) if is_traced(problem) else None
    return run_traced(_as_root, problem, start, balanced, now, table)


def _problem_of(
    equations: Any, par: PyTree, method: Any, args: tuple[Any, ...], options: Keywords
) -> tuple[Problem, list[Any]]:
    given: Any = dict(options)
    for name in _REFUSED:
        if given.get(name) is not None and given[name] is not False:
            raise TypeError(f"root takes no {name}. For that, use minimize(squares(equations)).")
    if not callable(equations) or callable(given.get("gr")):
        raise TypeError("equations must be a function, and gr at most the name of a rule.")
    on_host = isinstance(equations, HostFunction)
    check_signature("equations", equations.fn if on_host else equations, ("par",), len(args))
    if on_host:
        like = constraint_values("equations", sample(equations, par, args), float, jnp)
        equations, given["gr"] = returning(equations, like), given.get("gr", "central")

    def with_residuals(*inputs: Any) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        result = equations(*inputs)
        r, aux = result if options.get("has_aux") else (result, None)
        return r, (r, aux)

    chosen = Options.of(squares(with_residuals), method, given | {"has_aux": True})
    return chosen.first_problem(jax.tree.map(_as_float, par), args)


def _as_float(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is int else leaf


class _Search(NamedTuple):
    attempt: Scalar
    """The next to make."""
    x: Array
    """The root, or else the least residuals so far."""
    weights: Array
    """One over the terms of each equation there."""
    counts: Counts
    iter: Scalar
    status: Scalar


def _first(problem: Problem, leaves: list[Any]) -> _Search:
    x, zero = problem.frame.layout.join(leaves), jnp.int32(0)
    objective: Any = problem.opened(x).objective
    x = objective.box.clip(x)
    return _Search(
        zero + NEWTON, x, jnp.ones(objective.rows, x.dtype), Counts(zero, zero), zero, zero
    )


def _minimised(problem: Problem, now: _Search) -> tuple[_Search, Any]:
    """One attempt by least squares, and its record."""
    weights, (max_iter, budget), leaves = run_traced(_next_run, problem, now)
    objective = replace(weighted(problem, weights), budget=budget)
    run = solved(replace(problem, objective=objective, max_iter=max_iter), leaves)._run
    now = run_traced(_polished, problem, now, run.answer.x, run.counts, run.iter, run.status)
    return now, run.table


def _next_run(problem: Problem, now: _Search) -> tuple[Array, Any, list[Any]]:
    """Its weights, limits and start. Under `vmap`, a lane that is done stops at its start."""
    most = problem.max_iter
    most = problem.method.default_max_iter(now.x.size) if most is None else most
    max_iter = jnp.where(now.attempt < DONE, most - now.iter, 0)
    limits = max_iter, problem.objective.budget.less(now.counts)
    layout = problem.frame.layout
    leaves = layout.split(layout.unflatten(now.x, problem.carried))[0]
    return jnp.where(now.attempt == WEIGHTED, now.weights, 1), limits, leaves


def _polished(
    problem: Problem, now: _Search, x: Array, spent: Counts, iterations: Scalar, status: Scalar
) -> _Search:
    """Newton's steps from `x`, where a run has ended with this `status`; and then the verdict."""
    objective: Any = problem.opened(x).objective
    done, counts = now.iter + iterations, now.counts.plus(spent)
    most = MOST_STEPS if problem.max_iter is None else problem.max_iter - done
    at, counts, steps = by_newton(objective, x, counts, most)
    is_met = at.are_met(objective, all_finite(at.r))
    has_ended = is_success(status) | (status == Status.STALLED.value)
    tests = [(is_met, Status.PRECISION), (has_ended, Status.INFEASIBLE)]
    status = first_that_holds(tests, status)
    status = select(objective.box.admissible, status, Status.BAD_BOUNDS.value)

    # Only the plain squares say which residuals are the least.
    x = select(is_met, at.x, select(now.attempt == WEIGHTED, now.x, x))
    goes_on = (status == Status.RUNNING.value) | (status == Status.INFEASIBLE.value)
    weights = 1 / positive_or(at.terms + lax.abs(at.r), 1 / now.weights)
    attempt = jnp.where(goes_on, now.attempt + 1, DONE)
    return strongly_typed(_Search(attempt, x, weights, counts, done + steps, status))


def _as_root(
    problem: Problem, start: list[Any], balanced: Objective | None, now: _Search, table: Any
) -> Root:
    """The derivative is that of the `balanced` squares, to which no equation's units matter."""
    objective, x = problem.opened(problem.frame.layout.join(start)).objective, now.x
    if balanced is not None:
        balanced, point = replace(balanced, box=objective.box), lax.stop_gradient(balanced).value(x)
        x = solution(balanced, point, is_success(now.status)).x
    f, _, (r, aux) = objective.value(x)[1:]
    point = Point(x, f, lax.stop_gradient(objective).gradient(Point(now.x)), aux)
    cause = (now.status == Status.INFEASIBLE.value) * Cause.NO_ROOT.value
    trend = Trend.start(*lax.stop_gradient(point[:3]))
    counts = now.counts.plus(Counts(1, 1))
    run = Run(point, None, None, now.iter, counts, now.status, cause, now.iter, trend, table)
    bounds = capped(lax.stop_gradient(problem.bounds))
    return Root(strongly_typed(run), problem.carried, problem.frame, bounds, r)
