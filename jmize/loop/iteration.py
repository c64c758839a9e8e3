"""What happens to a run between evaluations. Each function takes an opened `Problem`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import all_finite, norm, norm_inf
from jmize.loop.problem import Problem
from jmize.loop.progress import Table
from jmize.loop.state import Run, as_state, unscaled
from jmize.methods.base import make_trials
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Point
from jmize.stopping.status import is_budget, is_final
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.verdict import Outcome
from jmize.tracing.control import when
from jmize.tracing.devices import typed_together
from jmize.tracing.eager import capped, uncapped
from jmize.tracing.pytree import Array, Scalar, select, strongly_typed, typed_like


class Step(NamedTuple):
    """The start, step length and momentum coefficient of a move, for the record."""

    start: Array
    alpha: Scalar
    mu: Scalar


def start(problem: Problem, x: Array) -> Run:
    """Evaluate the first point and set the method up."""
    x, zero = problem.method.first_point(problem.objective, x), jnp.zeros((), jnp.int32)
    return started(problem, *_evaluate(problem, x, Counts(zero, zero)))


def started(problem: Problem, point: Any, counts: Counts) -> Run:
    """Set up a run at its first point, which is already evaluated."""
    objective, method, zero = problem.objective, problem.method, jnp.zeros((), jnp.int32)
    counts = counts.plus(method.init_price(objective, point.x)).plus(Counts(problem.scale_price))
    run = Run(
        point, None, method.init(objective, point), zero, counts, zero, zero, zero, None, None
    )
    run = _reopen(problem, run)
    if problem.watch.keeps_rows:
        row = _row(problem, run, Step(point.x, 0.0, jnp.nan)) | {"step": 0.0}
        if problem.watch.rows:
            run = run._replace(table=Table.empty(problem.watch.rows, tuple(row), point.x))
        run = problem.watch.record(run, row, True)
    return strongly_typed(run)


def put_away(problem: Problem, run: Run) -> Run:
    """Prepare a run to be returned: note its scale, and cap any infinities in its memory."""
    run = _showing_scale(problem, run)
    return run._replace(memory=capped(run.memory)) if problem.method.keeps_infinities else run


def with_memory(problem: Problem, run: Run) -> Run:
    """Restore the method's memory in a run that `put_away` returned. A run from `minimize_batch`
    has kept no memory, and gets an empty one."""
    if run.memory is not None:
        return run._replace(memory=uncapped(run.memory)) if problem.method.keeps_infinities else run
    objective, method = problem.objective, problem.method
    if objective.constraints is not None:
        point, counts = _evaluate(problem, run.point.x, run.counts)
        run = run._replace(point=run.point._replace(derivatives=point.derivatives), counts=counts)
    counts = run.counts.plus(method.init_price(objective, run.point.x))
    return strongly_typed(run._replace(memory=method.init(objective, run.point), counts=counts))


def relocate(problem: Problem, run: Run, x: Array) -> Run:
    """Evaluate `x` afresh and go on from there, keeping what the method has learnt."""
    point, counts = _evaluate(problem, x, run.counts)
    return adopt(problem, run._replace(counts=counts), point)


def restart(problem: Problem, stopped: Run) -> Run:
    """Begin again where a run stopped, with its counts and its record but nothing it has learnt."""
    objective, method = problem.objective, problem.method
    point, counts = _evaluate(problem, stopped.point.x, stopped.counts)
    counts = counts.plus(method.init_price(objective, point.x))
    memory = method.init(objective, point)
    run = stopped._replace(point=point, memory=memory, counts=counts, scale=None)
    return strongly_typed(_reopen(problem, run))


def adopt(problem: Problem, run: Run, point: Point) -> Run:
    """Continue the run from a point that is already evaluated."""
    memory = problem.method.rebase(problem.objective, run.memory, point)
    return typed_like(_reopen(problem, run._replace(point=point, memory=memory)), run)


def may_refresh(problem: Problem, run: Run) -> Scalar:
    """Whether new data may reopen the run: not after a spent budget or a callback's stop."""
    spent = first_that_holds(problem.rules(run.point.x).spent(run.standing)) != 0
    return ~(is_final(run.status) | (is_budget(run.status) & spent))


def refreshed(problem: Problem, old: Run, point: Point) -> Run:
    """Continue from the same point, evaluated on new data. A success that a survey found stands if
    nothing has changed."""
    new = adopt(problem, old, point)
    if not problem.is_surveyed:
        return new
    unchanged = problem.rules(point.x).still_solved(old.standing, old.verdict, new.standing)
    return new.judged(select(new.running & unchanged, old.verdict, new.verdict))


def iterate(problem: Problem, run: Run) -> Run:
    """Make one iteration with its own evaluations, leaving any survey that falls due undone."""
    method, objective = problem.method, problem.for_trials
    attempt = make_trials(method, objective, run.now, method.begin(objective, run.now))
    return finish(problem, run, attempt)[0]


def finish(problem: Problem, run: Run, attempt: Any) -> tuple[Run, Step]:
    """Move, learn from the move, and test for a stop."""
    objective, method, before = problem.objective, problem.method, run.point
    rules = problem.rules(before.x)
    move = method.finish(problem.for_trials, run.now, attempt)
    reached, counts = objective.complete(move.point, move.counts, g=method.uses_gradient)
    point = reached
    if method.uses_gradient and (move.point.g is None or not method.monotone):
        # No search has vetted this point, so stay behind if it turns out to be broken.
        point = select(jnp.isfinite(reached.f) & all_finite(reached.g), reached, before)
    # From a start with no gradient there is no step to take, only a survey to make.
    counted = run.trend is None or (run.trend.record_gradient != 0) | (run.iter != run.since)
    after = run._replace(
        point=point,
        best=rules.better(run.best, point),
        memory=method.learn(objective, move.memory, before, point),
        iter=run.iter + counted,
        counts=counts,
    )
    outcome = Outcome(reached, move.moved, move.failed, move.change, move.status, move.cause)
    at_best = after.best is None or point.f <= after.best.f
    after = after.judged(rules.after_move(before, after.standing, outcome, at_best))
    step = Step(before.x, move.alpha, jnp.nan if move.mu is None else move.mu)
    return typed_like(after, run), step


def report(problem: Problem, run: Run, step: Step, active: Scalar) -> Run:
    """Show an iteration to the watchers, unless a survey has yet to close it. Under `vmap`, lanes
    that are not `active` come here too."""
    watch, active, run = problem.watch, active & ~run.awaits_survey, strongly_typed(run)
    if watch.keeps_rows:
        run = watch.record(run, _row(problem, run, step), active)
    state = as_state(_showing_scale(problem, run), problem.carried, problem.frame)
    return watch.after_iteration(run, state, active, problem.max_iter)


def _showing_scale(problem: Problem, run: Run) -> Run:
    """Every run of a sum of squares shows a scale, so that all have one structure."""
    if not isinstance(objective := problem.objective, LeastSquares):
        return run
    scale = jnp.ones_like(run.point.f) if objective.scale is None else objective.scale
    return run._replace(scale=lax.stop_gradient(scale))


def _evaluate(problem: Problem, x: Array, counts: Counts) -> tuple[Any, Counts]:
    """Evaluate a point that came from the user, inside the box if there is such a place."""
    objective, method = problem.objective, problem.method
    x = typed_together(x, objective.data)
    if not objective.box.has_bounds:
        return method.evaluate(objective, x, counts)
    inside = objective.box.clip(x)

    def evaluate(_: Any) -> tuple[Point, Counts]:
        return method.evaluate(objective, inside, counts)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(evaluate, None)[0])
    return when(objective.box.admissible, evaluate, (unknown(blank, x), counts))


def unknown(blank: Any, x: Array) -> Any:
    """A placeholder for a point `x` that cannot be evaluated: `blank`, with NaN for f."""
    return blank._replace(x=x, f=blank.f + jnp.nan)


def _reopen(problem: Problem, run: Run) -> Run:
    """Treat the current point as the first: nothing seen before it is comparable."""
    point, method = run.point, problem.method
    run = run._replace(best=None if method.monotone else point, since=run.iter)
    return run.judged(problem.rules(point.x).at_start(run.standing))


def _row(problem: Problem, run: Run, step: Step) -> dict[str, Scalar]:
    """One line of the record."""
    point = unscaled(run.point, getattr(problem.objective, "scale", None))
    row = {"iter": run.iter, "f": -point.f if problem.frame.maximize else point.f}
    if point.g is not None:
        g = problem.objective.projected_gradient(point)
        row |= {"g2n": norm(g), "ginfn": norm_inf(g)}
    if (constraints := problem.objective.constraints) is not None:
        row["violation"] = norm_inf(constraints.violations(point.c))
    distance = norm(point.x - step.start)
    return row | run.counts._asdict() | {"step": distance, "alpha": step.alpha, "mu": step.mu}
