"""The one loop that runs every method. Each function takes an opened `Problem`."""

from typing import Any

import jax
import jax.numpy as jnp

from jmize.loop.problem import Problem
from jmize.loop.progress import Table
from jmize.loop.state import Run, as_state
from jmize.methods.base import Move, attempt_step
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.stopping.status import is_budget, is_final
from jmize.stopping.survey.judge import survey
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.verdict import Outcome
from jmize.tracing.control import in_place_when, loop, when
from jmize.tracing.devices import typed_together
from jmize.tracing.infinities import capped, uncapped
from jmize.tracing.linalg import all_finite, norm, norm_inf
from jmize.tracing.pytree import select, strongly_typed, typed_like
from jmize.tracing.types import Array, Scalar


def start(problem: Problem, x: Array) -> Run:
    """Evaluate the first point and set the method up."""
    objective, method = problem.objective, problem.method
    zero = jnp.zeros((), jnp.int32)
    point, counts = _evaluate(problem, method.first_point(objective, x), Counts(zero, zero))
    counts = counts.plus(method.init_price(objective, x))
    run = Run(
        point, None, method.init(objective, point), zero, counts, zero, zero, zero, None, None
    )
    run = _reopen(problem, run)
    row = _row(problem, run, Move(point, None, counts, alpha=0.0), 0.0)
    if problem.watch.rows:
        run = run._replace(table=Table.empty(problem.watch.rows, tuple(row), x))
    return strongly_typed(problem.watch.record(run, row, True))


def put_away(problem: Problem, run: Run) -> Run:
    """The run as it is returned to the user."""
    return run._replace(memory=capped(run.memory)) if problem.method.keeps_infinities else run


def with_memory(problem: Problem, run: Run) -> Run:
    """The reverse. A run from `minimize_batch` has kept no memory, and gets an empty one."""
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


def adopt(problem: Problem, run: Run, point: Point) -> Run:
    """Go on from a point that is already evaluated."""
    memory = problem.method.rebase(problem.objective, run.memory, point)
    return typed_like(_reopen(problem, run._replace(point=point, memory=memory)), run)


def refresh(problem: Problem, run: Run) -> Run:
    """`relocate` to the same place, for new data. A spent budget or a callback's stop stands, and
    so does a survey's success if nothing turns out to have changed."""
    rules = problem.rules(run.point.x)

    def again(old: Run) -> Run:
        new = relocate(problem, old, old.point.x)
        if not problem.is_surveyed:
            return new
        stands = new.running & rules.still_solved(old.standing, old.verdict, new.standing)
        return new.judged(select(stands, old.verdict, new.verdict))

    spent = first_that_holds(rules.spent(run.standing)) != 0
    return in_place_when(~(is_final(run.status) | (is_budget(run.status) & spent)), again, run)


def step(problem: Problem, run: Run) -> Run:
    """One iteration, unless the run has stopped."""
    origin = run.point.x
    run = in_place_when(run.running, lambda run: iterate(problem, run, origin), run)
    return settle(problem, run, origin)


def complete(problem: Problem, run: Run) -> Run:
    """Iterate until a stop. Surveys are rare, so they stay out of the inner loop."""
    origin = run.point.x

    def stretch(run: Run) -> Run:
        return loop(lambda run: run.running, lambda run: iterate(problem, run, origin), run)

    if not defers_surveys(problem):
        return stretch(run)
    return loop(lambda run: run.running, lambda run: settle(problem, stretch(run), origin), run)


def defers_surveys(problem: Problem) -> bool:
    """Whether `finish` can leave a run waiting for `settle`. A watcher must see the final point."""
    return problem.is_surveyed and not problem.watch.is_on


def settle(problem: Problem, run: Run, origin: Array) -> Run:
    """Make the survey that `finish` has left, if any. The run set out from `origin`."""
    return _surveyed(problem, run, origin) if defers_surveys(problem) else run


def iterate(problem: Problem, run: Run, origin: Array) -> Run:
    """Begin, trials, finish."""
    return finish(problem, run, attempt_step(problem.method, problem.for_trials, run.now), origin)


def finish(problem: Problem, run: Run, attempt: Any, origin: Array) -> Run:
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
    outcome = Outcome(reached, move.moved, move.failed, move.change, move.status)
    at_best = after.best is None or point.f <= after.best.f
    after = typed_like(
        after.judged(rules.after_move(before, after.standing, outcome, at_best)), run
    )

    watch = problem.watch
    if not watch.is_on:
        return after
    if problem.is_surveyed:
        # Under vmap, a run that has stopped comes here too, and its outcome is thrown away.
        after = _surveyed(problem, after._replace(status=after.status * run.running), origin)
    if watch.rows or watch.verbose:
        row = _row(problem, after, move, norm(after.point.x - before.x))
        after = watch.record(after, row, run.running)
    after = typed_like(after, run)
    state = as_state(after, problem.carried, problem.frame)
    return watch.after_iteration(after, state, run.running, problem.max_iter)


def _surveyed(problem: Problem, run: Run, origin: Array) -> Run:
    """If a survey is due, make it, move to its point and tell the method what it has learnt."""
    objective, method, due = problem.objective, problem.method, run.awaits_survey

    def close(run: Run) -> Run:
        found = survey(objective, run.answer, run.counts, problem.frame.layout.spacing, origin, due)
        point = found.point
        run = run._replace(point=point, best=run.best and point, counts=found.counts)
        rules = problem.rules(point.x)
        run = run.judged(rules.after_survey(run.standing, found))
        stuck = run.running & jnp.logical_not(rules.is_routine(run.standing))
        memory = method.recover(run.memory, stuck, found.inverse)
        return run._replace(memory=method.rebase(objective, memory, point))

    return in_place_when(due, close, run)


def _evaluate(problem: Problem, x: Array, counts: Counts) -> tuple[Any, Counts]:
    """Evaluate a point that came from the user, inside the box if there is such a place."""
    objective, method = problem.objective, problem.method
    x = typed_together(x, objective.data)
    if objective.box is None:
        return method.evaluate(objective, x, counts)
    inside = objective.box.clip(x)

    def evaluate(_: Any) -> tuple[Point, Counts]:
        return method.evaluate(objective, inside, counts)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(evaluate, None)[0])
    unknown = blank._replace(x=x, f=blank.f + jnp.nan)
    return when(objective.box.admissible, evaluate, (unknown, counts))


def _reopen(problem: Problem, run: Run) -> Run:
    """Treat the current point as the first: nothing seen before it is comparable."""
    point, method = run.point, problem.method
    run = run._replace(best=None if method.monotone else point, since=run.iter)
    return run.judged(problem.rules(point.x).at_start(run.standing))


def _row(problem: Problem, run: Run, move: Move, distance: Scalar) -> dict[str, Scalar]:
    """One line of the record."""
    point = run.point
    row = {"iter": run.iter, "f": -point.f if problem.frame.maximize else point.f}
    if point.g is not None and (problem.watch.rows or problem.watch.verbose):
        g = problem.objective.projected_gradient(point)
        row |= {"g2n": norm(g), "ginfn": norm_inf(g)}
    if (constraints := problem.objective.constraints) is not None:
        row["violation"] = norm_inf(constraints.violations(point.c))
    mu = jnp.nan if move.mu is None else move.mu
    return row | {
        "nf": run.counts.nf,
        "ng": run.counts.ng,
        "step": distance,
        "alpha": move.alpha,
        "mu": mu,
    }
