"""`jmize.root`, and the keywords and the result that it shares with `fixed_point`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jmize.checks.habits import check_signature, with_pointers
from jmize.checks.validation import is_traced
from jmize.derivatives.conditions import solution_of
from jmize.equations.bracket import by_bracket
from jmize.equations.equations import Equations
from jmize.equations.newton import CUT_SHORT, EXHAUSTED, FOUND, MOST_STEPS, NEWTON, Search, search
from jmize.inputs.host import HostFunction, returning
from jmize.inputs.results import constraint_values
from jmize.inputs.sampling import sample
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run
from jmize.methods.base import Method
from jmize.methods.steepest import SD
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.problem.squares import squares
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import solved
from jmize.solve.options import Keywords, Options, as_args
from jmize.stopping.status import Cause, Status, is_budget, is_final, is_success
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.trend import Trend
from jmize.tracing.eager import capped
from jmize.tracing.pytree import (
    Array,
    Function,
    PyTree,
    Scalar,
    pytree,
    replace,
    static,
    strongly_typed,
)

_REFUSED = ("maximize", "fg", "hs", "hi", "hvp", "eq", "ineq", "multipliers", "l1")

WATCHERS = ("store_progress", "verbose", "progress_bar", "callback")


@pytree
class Root(Result):
    """The result of `root` and `fixed_point`. `f` is half the sum of the squared `residuals`."""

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

    It takes Newton's steps, and damps them where they fail. With one unknown, a change of sign
    between the bounds is followed to its root. Success means that both the residuals and the Newton
    correction are no more than rounding. Otherwise the status is `INFEASIBLE`, at the least
    residuals found.

    Args:
        equations: Returns any pytree of residuals, more or fewer than there are parameters.
        par: The start: any pytree.
        method: A method that minimises the sum of the squares before Newton's steps begin.
        args: Further arguments for `equations`.
        **options: The keywords of `minimize`, such as `lower` and `upper`.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.root(lambda x: jnp.cos(x) - x, 0.0)
    >>> bool(res.success), round(float(res.par), 4)
    (True, 0.7391)
    """
    minimises = method is not None or any(options.get(name) for name in WATCHERS)
    given = options if minimises else options | {"survey": False, "sparsity": False}
    problem, start = problem_of(
        "root", equations, par, method if minimises else SD(), as_args(args), given
    )
    probes = options.get("sparsity") is not False
    system = Equations.of(problem, start, probes=probes)
    before = None
    if minimises:
        before = solved(*constant(problem, start))._run.without_memory()
    else:
        problem = named(problem, "Newton")
    return run_traced(_root, problem, start, system, before, Traced(is_traced(problem, start)))


@pytree
class Traced:
    """Whether a call is under a transformation, which may ask for its derivative."""

    value: bool = static()


def constant(*trees: Any) -> Any:
    """The trees with no derivative, since that is attached to the answer."""
    return lax.stop_gradient(trees) if is_traced(trees) else trees


def named(problem: Problem, method: str) -> Problem:
    """The problem whose result names this method."""
    return replace(problem, frame=dataclasses.replace(problem.frame, method=method))


def problem_of(
    caller: str,
    function: Any,
    par: PyTree,
    method: Any,
    args: tuple[Any, ...],
    options: Any,
    residuals: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]] = lambda _, r: (r, r),
) -> tuple[Problem, list[Any]]:
    """The sum of the squared residuals, whose `aux` holds them as a tree and then the user's own.

    `residuals(par, result)` gives those to be squared and those to be shown.
    """
    given: Any = dict(options)
    role = "equations" if caller == "root" else "fn"
    for name in _REFUSED:
        if given.get(name) is not None and given[name] is not False:
            raise TypeError(
                f"{caller} takes no {name}. For that, use minimize(squares(equations))."
            )
    if not callable(function) or callable(given.get("gr")):
        raise TypeError(f"{role} must be a function, and gr at most the name of a rule.")
    on_host = isinstance(function, HostFunction)
    check_signature(role, function.fn if on_host else function, ("par",), len(args))
    if on_host:
        like = constraint_values(role, sample(function, par, args), float, jnp)
        function, given["gr"] = returning(function, like), given.get("gr", "central")

    def with_residuals(*inputs: Any) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        result = function(*inputs)
        result, aux = result if options.get("has_aux") else (result, None)
        squared, shown = residuals(inputs[0], result)
        return squared, (shown, aux)

    chosen = Options.of(squares(with_residuals), method, given | {"has_aux": True})
    return chosen.first_problem(jax.tree.map(_as_float, par), args)


def _as_float(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is int else leaf


def _root(
    problem: Problem, leaves: list[Any], equations: Equations, before: Run | None, traced: Traced
) -> Root:
    start = problem.frame.layout.join(leaves)
    equations = replace(equations, objective=problem.opened(start).objective)
    box = equations.objective.box
    still, start = lax.stop_gradient((equations, box.clip(start)))
    zero, ended = jnp.int32(0), jnp.int32(0) if before is None else before.status
    now = Search(start, zero + NEWTON, zero, Counts(zero, zero))
    if before is not None:
        now = now._replace(x=before.answer.x, iter=before.iter, counts=before.counts)
    most = (EXHAUSTED + 2) * MOST_STEPS + now.iter if problem.max_iter is None else problem.max_iter
    most = jnp.where(is_final(ended) | box.is_empty, now.iter, most)
    if box.has_bounds and start.size == still.objective.rows == 1:
        now = by_bracket(still, now, most)
    now = search(still, now, most)
    found = now.stage == FOUND

    x = solution_of(equations, now.x, start, found) if traced.value else now.x
    x = jnp.where(box.movable(x), x, box.lower) if box.has_bounds else x
    f, _, aux = equations.objective.value(x)[1:]
    r, jacobian, counts = still.linearised(now.x, now.counts)
    g, is_cut = jacobian.transposed_times(r), now.stage == CUT_SHORT
    tests = [
        (is_final(ended) | (is_budget(ended) & ~found), ended),
        (found, Status.PRECISION),
        (~jnp.all(lax.is_finite(r)), Status.FN_INF),
        (is_cut, spent_limit(problem, now.iter >= most, counts)),
        (~jnp.all(lax.is_finite(g)), Status.GR_INF),
    ]
    status = first_that_holds(tests, Status.INFEASIBLE.value)
    table = None if before is None else before.table
    return result_of(problem, Point(x, f, g, aux), now.iter, counts, status, Cause.NO_ROOT, table)


def spent_limit(problem: Problem, is_max_iter: Scalar, counts: Counts) -> Array:
    """The status of a run that a limit has cut short: the one with the least room left."""
    shares = problem.objective.budget.shares(counts, Counts(1, 1))
    least = problem.objective.room(counts, Counts(1, 1))
    codes = Status.MAX_FN, Status.MAX_GR, Status.MAX_FG
    pairs = zip(shares, codes, strict=True)
    tests = [(~is_max_iter & (share == least), code) for share, code in pairs if share is not None]
    return first_that_holds(tests, Status.MAX_ITER.value)


def result_of(
    problem: Problem,
    point: Point,
    iterations: Scalar,
    counts: Counts,
    status: Array,
    cause: Cause,
    table: Any = None,
) -> Root:
    """The result at a point whose `aux` is that of `problem_of`. `cause` explains `INFEASIBLE`."""
    r, aux = point.aux
    status = jnp.where(problem.opened(point.x).objective.box.is_empty, Status.BAD_BOUNDS, status)
    why = (status == Status.INFEASIBLE.value) * cause.value + is_success(status) * Cause.ROOT.value
    trend = None if point.g is None else Trend.start(*lax.stop_gradient(point[:3]))
    point = point._replace(aux=aux)
    run = Run(point, None, None, iterations, counts, status, why, iterations, trend, table)
    bounds = capped(lax.stop_gradient(problem.bounds))
    return Root(strongly_typed(run), problem.carried, problem.frame, bounds, r)
