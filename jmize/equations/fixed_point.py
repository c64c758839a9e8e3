"""`jmize.fixed_point`."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jmize.checks.habits import with_pointers
from jmize.checks.validation import is_traced
from jmize.derivatives.conditions import ACCURACY, Linearisation, solution_of
from jmize.equations.anderson import is_resolved, mix
from jmize.equations.root import WATCHERS, Root, Traced, named, problem_of, result_of, spent_limit
from jmize.inputs.layout import Layout
from jmize.linalg.systems import Map, System
from jmize.loop.problem import Problem
from jmize.methods.steepest import SD
from jmize.problem.box import UNBOUNDED
from jmize.problem.budget import UNLIMITED, Counts
from jmize.routes.choice import run_traced
from jmize.solve.options import Keywords, as_args
from jmize.stopping.status import Cause, Status
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.modes import pushforward
from jmize.tracing.pytree import Array, Function, PyTree, pytree

MOST_ITERATIONS = 10_000
"""The default of `max_iter`, and the limit on each linear solve of a derivative."""


@with_pointers
def fixed_point(fn: Function, par: PyTree, args: Any = (), **options: Unpack[Keywords]) -> Root:
    """Solve `fn(par, *args) == par`, from `par`. It works under `jit`, `vmap` and `grad`.

    It iterates `fn` with Anderson's mixing, and forms no Jacobian, for its derivative either.
    Success means that `fn` changes `par` by no more than rounding, and contracts fast enough for
    that to fix `par`. The result is like that of `root`, with `residuals = fn(par) - par`.

    Args:
        fn: Returns a pytree like `par`; with `has_aux=True`, that and `aux`.
        par: The start: any pytree.
        args: Further arguments for `fn`.
        **options: The keywords of `root`, such as `max_iter`, but none that watches the run.
            `lower` and `upper` confine the iterates.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.fixed_point(jnp.cos, 0.0)
    >>> bool(res.success), round(float(res.par), 4)
    (True, 0.7391)
    """
    for name in (*WATCHERS, "fixed"):
        if options.get(name) is not None and options.get(name) is not False:
            raise TypeError(f"fixed_point takes no {name}. For that, use root on fn(par) - par.")
    given = options | {"survey": False, "sparsity": False}
    problem, start = problem_of("fixed_point", fn, par, SD(), as_args(args), given, _residuals)
    traced = Traced(is_traced(problem, start))
    return run_traced(_fixed_point, named(problem, "Anderson"), start, traced)


def _residuals(par: PyTree, result: PyTree) -> tuple[Array, PyTree]:
    layout = Layout.of(par)
    r = layout.flatten(result, "The result of fn") - layout.flatten(par)
    return r, layout.unflatten(r, [None] * len(layout.carried))


@pytree
class _Map:
    """The conditions g(x) - x = 0, whose linear systems are fixed points too."""

    objective: Any

    def values(self, x: Array) -> Array:
        return self.objective.squared(x).residuals

    def linearisation(self, x: Array) -> Linearisation:
        still, at = lax.stop_gradient((self, x))

        def system(product: Map) -> System:
            def solve(b: Array) -> Array:
                limits = MOST_ITERATIONS, UNLIMITED, ACCURACY / 16
                end = mix(lambda v: product(v) - b, 0 * b, UNBOUNDED, self.objective.eps, *limits)
                return jnp.where(end.is_settled, end.ahead, jnp.nan)

            return System(product, solve)

        product = pushforward(self.values, x)
        push = pushforward(still.values, at)
        return Linearisation(
            product, system(push), system(lambda y: jax.linear_transpose(push, at)(y)[0])
        )


def _fixed_point(problem: Problem, leaves: list[Any], traced: Traced) -> Root:
    start = problem.frame.layout.join(leaves)
    conditions = _Map(problem.opened(start).objective)
    still = lax.stop_gradient(conditions)
    eps, box = still.objective.eps, still.objective.box
    start = box.clip(lax.stop_gradient(start))
    most = MOST_ITERATIONS if problem.max_iter is None else problem.max_iter
    calls = still.objective.room(Counts(2), Counts(1))
    end = mix(still.values, start, box, eps, jnp.where(box.is_empty, 0, most), calls)
    found, counts = (
        end.is_settled & is_resolved(still.values, end, start, box, eps),
        Counts(end.nf + 2, 0 * end.nf),
    )
    tests = [
        (found, Status.PRECISION),
        (end.is_settled, Status.INFEASIBLE),
        (end.is_broken, Status.FN_INF),
    ]
    status = first_that_holds(tests, spent_limit(problem, end.iter >= most, counts))
    x = solution_of(conditions, end.x, start, found) if traced.value else end.x
    return result_of(problem, conditions.objective.value(x), end.iter, counts, status, Cause.DRIFT)
