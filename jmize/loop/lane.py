"""One run as the loop carries it, and each thing that the loop can do to it.

XLA compiles the objective again wherever it is called. So the start is a *request* to the same
evaluation that makes the method's trials.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.loop import excursion, iteration
from jmize.loop.excursion import Incumbent
from jmize.loop.iteration import Step
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.methods.base import Iterate, make_trials
from jmize.problem.budget import Counts
from jmize.stopping.survey.passes import Survey
from jmize.tracing.control import Guard, blank_result, loop, when
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar, select, strongly_typed, typed_like

OPENING = -2
"""The internal status of a run that has not yet been set up at its first point."""


class Job(NamedTuple):
    """A problem with a start `x` or a `run` to continue. Given both, `x` is evaluated first."""

    problem: Problem
    x: Array | None
    run: Run | None = None

    @property
    def opened_problem(self) -> Problem:
        """The problem, ready to run."""
        return self.problem.opened(self.x if self.run is None else self.run.point.x)  # type: ignore[arg-type]


class Lane(NamedTuple):
    """The loop's state for one run. A field that the job has no use for is `None`."""

    run: Run
    there: Any
    """The point of the last evaluation, or of the next if that is `requested`."""
    requested: Scalar
    step: Step | None
    """The last move, which watchers see once any survey of it has been made."""
    attempt: Any = None
    """The iteration in progress, if iterations are taken a trip at a time."""
    may_iterate: Scalar = None
    """Whether the iteration is still to be made, if only a single one is asked for."""
    incumbent: Incumbent | None = None

    @property
    def iterating(self) -> Scalar:
        """Whether the method should make another iteration."""
        running = self.run.running
        return running if self.may_iterate is None else running & self.may_iterate

    @property
    def opening(self) -> Scalar:
        """Whether the run has yet to be set up at its first point."""
        return self.run.status == OPENING

    @property
    def busy(self) -> Scalar:
        """Whether the lane can go on without a survey."""
        return self.iterating | self.opening

    @property
    def unfinished(self) -> Scalar:
        """Whether anything is left to do."""
        is_away = self.incumbent is not None and self.incumbent.is_waiting
        return self.iterating | (self.run.status < 0) | is_away


class Course:
    """The operations on one job's lane. `once(function, *inputs)` is a call traced only once."""

    def __init__(self, job: Job, once: Any, guard: Guard) -> None:
        self.job, self.once, self.guard = job, once, guard
        self.problem = problem = job.opened_problem
        self.method, self.objective = problem.method, problem.for_trials
        self.shares_evaluation = job.x is not None and self.method.evaluates_alike

    def first(self) -> Lane:
        """The lane before its first trial."""
        problem, run, box = self.problem, self.job.run, self.objective.box
        there, requested, zero = None, False, jnp.zeros((), jnp.int32)
        if self.job.x is not None:
            there = blank_result(self.once, _evaluate, problem, self._origin, Counts(zero, zero))[0]
            there = there._replace(x=self._origin)
        if run is None:
            run = blank_result(self.once, iteration.started, problem, there, Counts(zero, zero))
            run = run._replace(point=there)
        if self.job.x is not None:
            opens = self.job.run is None or iteration.may_refresh(problem, run)
            run = run._replace(status=select(opens, jnp.int32(OPENING), run.status))
            requested = opens & box.admissible
        nothing = jnp.zeros_like(run.point.f)
        step = Step(run.point.x, nothing, nothing) if problem.watch.is_on else None
        incumbent = Incumbent.none(run) if problem.is_surveyed else None
        lane = Lane(run, there, jnp.asarray(requested), step, incumbent=incumbent)
        if self.job.x is None or self.shares_evaluation:
            return lane
        return self.arrive(self._answer(lane))._replace(there=None)

    def blank_attempt(self, lane: Lane) -> Any:
        """A placeholder attempt, with the right shapes and dtypes."""
        return blank_result(self.once, _begin, self.problem, lane.run.now)

    def _answer(self, lane: Lane) -> Lane:
        """Evaluate the requested point by itself, for a method whose trials are of another kind."""

        def evaluate(old: tuple[Any, Counts]) -> tuple[Any, Counts]:
            return self.once(_evaluate, self.problem, old[0].x, old[1])

        there, counts = self.guard(lane.requested, evaluate, (lane.there, lane.run.counts))
        return _answered(lane, there, counts)

    def arrive(self, lane: Lane) -> Lane:
        """Set the run up at its evaluated first point, if that is due."""
        problem, there, given, box = self.problem, lane.there, self.job.run, self.objective.box
        if box.has_bounds:
            blank = blank_result(self.once, _evaluate, problem, there.x, lane.run.counts)[0]
            there = select(box.admissible, there, iteration.unknown(blank, self._given_point))

        def take_in(run: Run) -> Run:
            if given is None:
                return self.once(iteration.started, problem, there, run.counts)
            return iteration.refreshed(problem, run._replace(status=given.status), there)

        return lane._replace(run=self.guard(lane.opening, take_in, lane.run))

    def iterate(self, lane: Lane) -> Lane:
        """Make a whole iteration, looping over its trials, or else the requested evaluation."""
        iterating, now = lane.iterating, lane.run.now
        if not self.shares_evaluation:
            attempt = self.method.begin(self.objective, now)
            attempt = make_trials(self.method, self.objective, now, attempt)
            return self._finish(lane, attempt, iterating)

        def trial(old: tuple[Any, Any]) -> tuple[Any, Any]:
            attempt, there = self._trial(now, *old, iterating)
            return attempt._replace(done=attempt.done | ~iterating), there

        request = self.blank_attempt(lane)._replace(counts=now.counts, done=~lane.requested)
        attempt = when(iterating, lambda _: self.once(_begin, self.problem, now), request)
        attempt, there = loop(lambda old: ~old[0].done, trial, (attempt, lane.there))
        lane = _answered(lane, there, attempt.counts)
        return self.guard(iterating, lambda lane: self._finish(lane, attempt, iterating), lane)

    def trip(self, lane: Lane) -> Lane:
        """Make one evaluation, and begin or finish an iteration if that falls here.

        Everything is computed, and what is not wanted is dropped. So it has no branch or loop of
        its own, and the objective must be pure.
        """
        iterating, now, attempt = lane.iterating, lane.run.now, lane.attempt
        begun = self.once(_begin, self.problem, now)
        if not self.method.makes_trials:
            return select(iterating, self._finish(lane, begun, iterating), lane)
        attempt = select(attempt.done, begun, attempt)
        tries = iterating & ~attempt.done
        counts = select(iterating, attempt.counts, now.counts)
        told, there = self._trial(now, attempt._replace(counts=counts), lane.there, tries)
        if self.shares_evaluation:
            lane = _answered(lane, there, select(lane.requested, told.counts, now.counts))
        attempt = select(tries, typed_like(told, attempt), attempt)
        lane = lane._replace(attempt=attempt._replace(done=attempt.done | ~iterating))
        return select(iterating & attempt.done, self._finish(lane, attempt, iterating), lane)

    def survey(self, lane: Lane) -> Lane:
        """Conclude any excursion, and then make the survey if one is due."""
        problem, both = self.problem, (lane.run, lane.incumbent)
        assert lane.incumbent is not None
        both = self.guard(
            lane.incumbent.is_waiting, lambda b: excursion.concluded(problem, *b), both
        )
        due = both[0].awaits_survey

        def judged(both: tuple[Run, Incumbent]) -> tuple[Run, Incumbent]:
            objective, point = problem.objective.near((run := both[0]).answer)
            survey = Survey.of(objective, point, problem.frame.layout.spacing, self._origin)
            found, counts = survey.completed(run.counts, due)
            point, elsewhere = map(objective.outside, (found.point, found.elsewhere))
            found = found._replace(point=point, elsewhere=elsewhere)
            run, incumbent = excursion.surveyed(problem, run._replace(counts=counts), found)
            return self._report(run, lane.step, due), incumbent

        run, incumbent = self.guard(due, judged, both)
        if lane.may_iterate is not None:  # No state holds an incumbent, so the step goes on.
            lane = lane._replace(may_iterate=lane.may_iterate | incumbent.is_waiting)
        # Nothing reads `there` again. Replacing it lends its two long vectors to the survey.
        return lane._replace(run=run, there=lane.there and run.point, incumbent=incumbent)

    @property
    def _given_point(self) -> Array:
        x, run = self.job.x, self.job.run
        if run is None:
            x = self.method.first_point(self.objective, x)  # type: ignore[arg-type]
        return typed_together(run.point.x if x is None else x, self.objective.data)  # type: ignore[union-attr]

    @property
    def _origin(self) -> Array:
        return self.objective.box.clip(self._given_point)

    def _trial(self, now: Iterate, attempt: Any, there: Any, tries: Scalar) -> tuple[Any, Any]:
        """Ask, evaluate and tell. Unless the method `tries`, use the requested or current point."""
        method, objective = self.method, self.objective
        x, attempt = method.ask(objective, now, attempt)
        if self.shares_evaluation:
            x = select(tries, x, there.x)
            there, counts = self.once(_evaluate, self.problem, x, attempt.counts)
        else:
            x = select(tries, x, now.point.x)
            there, counts = method.evaluate_trial(objective, x, attempt.counts)
        return method.tell(objective, now, attempt._replace(counts=counts), there), there

    def _finish(self, lane: Lane, attempt: Any, active: Scalar) -> Lane:
        run, taken = iteration.finish(self.problem, lane.run, attempt)
        step = lane.step and typed_like(taken, lane.step)
        may_iterate = None if lane.may_iterate is None else False
        return lane._replace(
            run=self._report(run, step, active), step=step, may_iterate=may_iterate
        )

    def _report(self, run: Run, step: Step | None, active: Scalar) -> Run:
        return run if step is None else iteration.report(self.problem, run, step, active)


def _evaluate(problem: Problem, x: Array, counts: Counts) -> tuple[Any, Counts]:
    return strongly_typed(problem.method.evaluate(problem.for_trials, x, counts))


def _begin(problem: Problem, now: Iterate) -> Any:
    return strongly_typed(problem.method.begin(problem.for_trials, now))


def _answered(lane: Lane, there: Any, counts: Counts) -> Lane:
    run = lane.run._replace(counts=counts)
    return lane._replace(run=run, there=there, requested=jnp.zeros_like(lane.requested))
