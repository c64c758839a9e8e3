"""`minimize`, and the same run one iteration at a time."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import chex
from jax import lax

from jmize.checks.habits import with_pointers
from jmize.derivatives.implicit import result_of
from jmize.loop import iteration
from jmize.loop.driver import Driver
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run, State, as_state, resumed
from jmize.methods.base import Method
from jmize.routes.choice import run_traced
from jmize.routes.dispatch import solve
from jmize.solve.options import Keywords, Options, as_args
from jmize.solve.recovery import (
    V,
    as_it_ran,
    marked,
    mended_run,
    recovered,
    to_recover,
    to_the_end,
    with_remedies,
)
from jmize.solve.scaling import in_range, is_scalable
from jmize.stopping.status import Status
from jmize.tracing.pytree import Function, PyTree, replace

_OTHER_CONSTRAINTS = (
    "This state belongs to other constraints than the optimizer's eq and ineq. Call "
    "init(state.par) to change over."
)


@with_pointers
def minimize(
    fn: Function | None,
    par: PyTree,
    method: Method | str | None = None,
    *,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Result:
    """Minimise `fn(par, *args)`, starting from `par`.

    It works under `jit` and `vmap`, and `par`, `f` and `aux` of the result can be differentiated
    with respect to `args`, closed-over values and bounds.

    Args:
        fn: The objective. It returns a real scalar, or `(value, aux)` with `has_aux`.
        par: Any pytree. Float and complex leaves are optimised; the others pass through.
        method: An instance such as `LBFGS(memory=20)`, or its name. `None` chooses from the
            size, the cost of `fn`, the bounds and the constraints.
        args: Further arguments for `fn` and its derivatives.
        **options: Any of the keywords below.

    Other Parameters:
        has_aux (bool): Whether `fn` returns `(value, aux)`.
        maximize (bool): Seek the greatest value instead.
        gr (function or str): The gradient, or a rule for it: "jvp" (forward mode), "forward",
            "backward", "central" or "richardson" (differences). By default, reverse mode.
        fg (function): Returns `(f, g)` together; `((f, aux), g)` with `has_aux`.
        hs (function): The Hessian or its diagonal.
        hi (function): The inverse Hessian or its diagonal.
        hvp (function): The Hessian times a vector: `hvp(par, v, *args)`.
        lower (pytree): Lower bounds: a scalar, a tree like `par` or a prefix of it.
        upper (pytree): Upper bounds, likewise.
        fixed (pytree): True for each parameter that keeps its starting value, likewise.
        eq (function): Constraints `eq(par, *args) == 0`: it returns any pytree of arrays.
        ineq (function): Constraints `ineq(par, *args) >= 0`, likewise.
        multipliers (pair): A warm start: those of a result for the same or a nearby problem, whose
            `par` is the start.
        l1 (pytree): Weights, in the form of the bounds. The sum of each times the
            absolute value of its parameter is added to `fn`, and zeros are exact.
        max_iter (int): The most iterations: by default 10,000, but 3,000 for `InteriorPoint` and
            100 for `AugmentedLagrangian`.
        max_fn (int): The most evaluations of the objective.
        max_gr (int): The most evaluations of the gradient.
        max_fg (int): The most evaluations of both kinds together.
        abs_tol (float): Stop when a step changes f by less than this.
        rel_tol (float): Stop when a step changes f by less than this share of it.
        grad_tol (float): Stop when the gradient's length is at most this.
        ginf_tol (float): Stop when no entry of the gradient exceeds this.
        step_tol (float): Stop when a step is shorter than this. With no tolerance, the run
            goes on until the fall in f that is left is lost in the noise of f.
        survey (bool): Test whether a point where the method stops is a solution; true by default.
            Without it only a tolerance gives success, and the program is under half the size.
        sparsity (object or bool): What `jmize.sparsity` found. By default a large problem's pattern
            is looked for, and with `False` it is not.
        store_progress (bool): Keep a row for each iteration in `Result.progress`.
        verbose (bool): Print those rows.
        progress_bar (bool): Show a tqdm bar.
        callback (function): Called on the host with the `State` after each iteration. A true
            return stops the run.

    >>> import jax.numpy as jnp, jmize
    >>> def loss(par, x, y):
    ...     return jnp.sum((par["slope"] * x + par["offset"] - y) ** 2)
    >>> x = jnp.arange(4.0)
    >>> res = jmize.minimize(loss, {"slope": 0.0, "offset": 0.0}, args=(x, 2 * x + 1))
    >>> bool(res.success), round(float(res.par["slope"]), 3)
    (True, 2.0)
    """
    return solved(*Options.of(fn, method, options).first_problem(par, as_args(args)))


def solved(problem: Problem, start: list[Any]) -> Result:
    """The whole run from the leaves of a start."""
    res = run_traced(_minimize, problem, start)
    again = partial(recovered, problem, res)
    return with_remedies(res, lambda res: len(to_recover(res)), again, (problem, start))


class Optimizer:
    """A run that the caller advances. It takes every keyword of `minimize` but `args`.

    `init`, `step`, `run` and `reset` are pure, so they work under `jit`, `vmap` and `lax.scan`.

    >>> import jax, jax.numpy as jnp, jmize
    >>> opt = jmize.Optimizer(lambda w, target: jnp.sum((w - target) ** 2), "LBFGS")
    >>> state = opt.init(jnp.zeros(2), 1.0)
    >>> for target in (1.0, 2.0, 3.0):
    ...     state = jax.jit(opt.step)(state, target)
    >>> round(float(state.par[0]), 3)
    3.0
    """

    def __init__(
        self, fn: Function | None, method: Method | str | None = None, **options: Unpack[Keywords]
    ) -> None:
        if "args" in options:
            raise TypeError("Optimizer takes no args: pass them to init, step and run instead.")
        self._options = dataclasses.replace(Options.of(fn, method, options), data_may_change=True)

    def init(self, par: PyTree, *args: Any) -> State:
        """The state at `par`, after one evaluation."""
        problem, leaves = self._options.first_problem(par, args)
        return _restarted_if_broken(problem, run_traced(_init, problem, leaves))

    def step(self, state: State, *args: Any, fresh: bool | None = None) -> State:
        """One iteration. A finished state is left alone unless the step is fresh.

        Args:
            state: From `init`, `step`, `reset` or a result.
            *args: Arguments for the objective.
            fresh: Whether to evaluate the current point again first, because the data may be a
                new minibatch; by default, whenever `args` are given. That reopens any stop but
                a spent budget, bad bounds or the callback.
        """
        problem, run = self._resume(state, args)
        is_fresh = bool(args) if fresh is None else fresh
        new = _advanced(_fresh_step if is_fresh else _step, problem, state, run)

        def go_on(fixed: Problem) -> State:
            again = run_traced(_restart, fixed, new._run._replace(iter=run.iter))
            return run_traced(_step, fixed, again._run)

        return _if_broken(problem, new, go_on)

    def run(self, state: State, *args: Any, fresh: bool | None = None) -> Result:
        """Go on until a stop. The arguments are those of `step`."""
        problem, run = self._resume(state, args)
        is_fresh = bool(args) if fresh is None else fresh
        res = _advanced(_fresh_run if is_fresh else _run, problem, state, run)
        return _if_broken(problem, res, lambda fixed: run_traced(to_the_end, fixed, res._run))

    def reset(self, state: State, par: PyTree, *args: Any) -> State:
        """Move to `par` and evaluate it there, keeping the curvature memory and the counts."""
        _check_state(state)
        layout = state._frame.layout
        x = layout.flatten(par)
        carried = layout.split(par)[1] if layout.carried else []
        try:
            chex.assert_trees_all_equal_shapes(carried, state._carried)
        except AssertionError as error:
            raise ValueError(f"par must have the shapes that the state has: {error}") from None
        problem, run = self._resume(replace(state, _carried=carried), args)
        return _restarted_if_broken(problem, _advanced(_reset, problem, state, run, x))

    def _resume(self, state: State, args: tuple[Any, ...]) -> tuple[Problem, Run]:
        _check_state(state)
        frame, x = state._frame, state._run.point.x
        if (frame.constraints is not None) != self._options.functions.is_constrained:
            raise ValueError(_OTHER_CONSTRAINTS)
        problem = self._options.problem(frame.layout, state._carried, args, x, state)
        if problem.frame.constraints != frame.constraints:
            raise ValueError(_OTHER_CONSTRAINTS)
        if problem.frame != state._frame:
            raise ValueError(
                f"This state belongs to {state._frame.method} with maximize="
                f"{state._frame.maximize}, but the optimizer is {problem.frame.method} with "
                f"maximize={problem.frame.maximize}. Call init(state.par) to change over."
            )
        if state._run.status.ndim:
            raise ValueError(
                f"This state is a batch of shape {state._run.status.shape}; apply jax.vmap to the "
                "optimizer's functions to advance it."
            )
        return _with_scale(problem, state._run), state._run


def _with_scale(problem: Problem, stored: Run) -> Problem:
    return replace(problem, scale=stored.scale) if is_scalable(problem) else problem


def _check_state(state: Any) -> None:
    if not isinstance(state, State):
        hint = " Use result.state." if isinstance(state, Result) else ""
        raise TypeError(f"state must come from init or step; got {type(state).__name__}.{hint}")


def _advanced(action: Callable[..., V], problem: Problem, old: State, *inputs: Any) -> V:
    """`action(problem, *inputs)`, with the gradient mended if it has had to be before."""
    objective = as_it_ran(problem.objective, old)
    new = run_traced(action, replace(problem, objective=objective), *inputs)
    return new if objective is problem.objective else marked(new)


def _if_broken(problem: Problem, old: V, go_on: Callable[[Problem], V]) -> V:
    again = partial(mended_run, problem, old, go_on)
    return with_remedies(old, lambda old: int(old.status) == Status.GR_INF, again, problem)


def _restarted_if_broken(problem: Problem, state: State) -> State:
    return _if_broken(problem, state, lambda fixed: run_traced(_restart, fixed, state._run))


def _restart(problem: Problem, stopped: Run) -> State:
    opened = _with_scale(problem, stopped).opened(stopped.point.x)
    return _as_state(opened, iteration.restart(opened, stopped))


def _solve(job: Job) -> Result:
    return result_of(job, solve(job))


def _minimize(problem: Problem, leaves: list[Any]) -> Result:
    x = problem.frame.layout.join(leaves)
    return _solve(Job(in_range(problem, x), x))


def _init(problem: Problem, leaves: list[Any]) -> State:
    x = problem.frame.layout.join(leaves)
    opened = in_range(problem, x).opened(x)
    return _as_state(opened, iteration.start(opened, x))


def _step(problem: Problem, stored: Run) -> State:
    return _stepped(Job(problem, None, _opened(problem, stored)))


def _fresh_step(problem: Problem, stored: Run) -> State:
    return _stepped(Job(problem, stored.point.x, _opened(problem, stored)))


def _run(problem: Problem, stored: Run) -> Result:
    return _solve(Job(problem, None, _opened(problem, stored)))


def _fresh_run(problem: Problem, stored: Run) -> Result:
    return _solve(Job(problem, stored.point.x, _opened(*lax.stop_gradient((problem, stored)))))


def _reset(problem: Problem, stored: Run, x: Any) -> State:
    opened = problem.opened(x)
    run = iteration.with_memory(opened, resumed(stored))
    return _as_state(opened, iteration.relocate(opened, run, x))


def _opened(problem: Problem, stored: Run) -> Run:
    return iteration.with_memory(problem.opened(stored.point.x), resumed(stored))


def _stepped(job: Job) -> State:
    return _as_state(job.opened_problem, Driver(job).step())


def _as_state(problem: Problem, run: Run) -> State:
    return as_state(iteration.put_away(problem, run), problem.carried, problem.frame)
