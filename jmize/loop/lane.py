"""One run as the loop carries it, and each thing that the loop can do to it.

The loop holds the only evaluation of the objective, since XLA compiles one again wherever it is
called. A method's trials go through it, and so do *requests*: the start and the survey's probes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.loop import iteration
from jmize.loop.iteration import Step
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.methods.base import Iterate, make_trials
from jmize.problem.budget import Counts
from jmize.stopping.survey.passes import Pass, Survey
from jmize.tracing.control import Guard, blank_result, loop, when
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import select, strongly_typed, typed_like
from jmize.tracing.types import Array, Scalar

OPENING = -2
"""The status of a run whose first point is still to be taken in. No user sees it."""


class Job(NamedTuple):
    """A problem, with a start `x`, or a `run` to go on with. Both: evaluate `x` afresh first."""

    problem: Problem
    x: Array | None
    run: Run | None = None

    @property
    def opened_problem(self) -> Problem:
        """The problem, ready to run."""
        return self.problem.opened(self.x if self.run is None else self.run.point.x)  # type: ignore[arg-type]


class Lane(NamedTuple):
    """What the loop carries. A field that the job has no use for is `None`."""

    run: Run
    there: Any
    """The point of the last evaluation, or of the next if that is `requested`."""
    requested: Scalar
    step: Step | None
    """The last move, which watchers see once a survey has closed it."""
    attempt: Any = None
    """Only if iterations are taken a trip at a time."""
    may_iterate: Scalar = None
    """Only if a single iteration is asked for."""

    @property
    def iterating(self) -> Scalar:
        """Whether the method has the next move."""
        running = self.run.running
        return running if self.may_iterate is None else running & self.may_iterate

    @property
    def opening(self) -> Scalar:
        """Whether the first point is still to be taken in."""
        return self.run.status == OPENING

    @property
    def busy(self) -> Scalar:
        """Whether it can go on without a survey."""
        return self.iterating | self.opening

    @property
    def unfinished(self) -> Scalar:
        """Whether anything is left to do."""
        return self.iterating | (self.run.status < 0)


class Course:
    """The moves of one job's lane. `once(function, *inputs)` is a call that is traced only once."""

    def __init__(self, job: Job, once: Any, guard: Guard) -> None:
        self.job, self.once, self.guard = job, once, guard
        self.problem = problem = job.opened_problem
        self.method, self.objective = problem.method, problem.for_trials
        self.carries_survey = problem.is_surveyed and not problem.surveys_apart
        self.has_requests = job.x is not None or self.carries_survey
        self.shares_evaluation = self.has_requests and self.method.evaluates_alike

    def first(self) -> Lane:
        """The lane before any evaluation."""
        problem, run, box = self.problem, self.job.run, self.objective.box
        there, requested, zero = None, False, jnp.zeros((), jnp.int32)
        if self.has_requests:
            there = blank_result(self.once, _evaluate, problem, self._origin, Counts(zero, zero))[0]
            there = there._replace(x=self._origin)
        if run is None:
            run = blank_result(self.once, iteration.started, problem, there, Counts(zero, zero))
            run = run._replace(point=there)
        if self.job.x is not None:
            opens = self.job.run is None or iteration.may_refresh(problem, run)
            run = run._replace(status=select(opens, jnp.int32(OPENING), run.status))
            requested = opens if box is None else opens & box.admissible
        nothing = jnp.zeros_like(run.point.f)
        return Lane(
            run,
            there,
            jnp.asarray(requested),
            Step(run.point.x, nothing, nothing) if problem.watch.is_on else None,
        )

    def blank_attempt(self, lane: Lane) -> Any:
        """An attempt of the right types, and of no meaning."""
        return blank_result(self.once, _begin, self.problem, lane.run.now)

    def answer(self, lane: Lane) -> Lane:
        """Evaluate the requested point by itself, for a method whose trials are of another kind."""

        def evaluate(old: tuple[Any, Counts]) -> tuple[Any, Counts]:
            return self.once(_evaluate, self.problem, old[0].x, old[1])

        there, counts = self.guard(lane.requested, evaluate, (lane.there, lane.run.counts))
        return _answered(lane, there, counts)

    def arrive(self, lane: Lane, guard: Guard) -> Lane:
        """Take in the first point, if that is due."""
        problem, there, given, box = self.problem, lane.there, self.job.run, self.objective.box
        if box is not None:
            blank = blank_result(self.once, _evaluate, problem, there.x, lane.run.counts)[0]
            there = select(box.admissible, there, iteration.unknown(blank, self._given_point))

        def take_in(run: Run) -> Run:
            if given is None:
                return self.once(iteration.started, problem, there, run.counts)
            return iteration.refreshed(problem, run._replace(status=given.status), there)

        return lane._replace(run=guard(lane.opening, take_in, lane.run))

    def iterate(self, lane: Lane) -> Lane:
        """A whole iteration, with a loop for its trials; or else the requested evaluation."""
        iterating, now = lane.iterating, lane.run.now
        if not self.shares_evaluation:

            def whole(lane: Lane) -> Lane:
                attempt = self.method.begin(self.objective, lane.run.now)
                attempt = make_trials(self.method, self.objective, lane.run.now, attempt)
                return self._finish(lane, attempt, iterating)

            return self.guard(self.job.x is None or iterating, whole, lane)

        def trial(old: tuple[Any, Any]) -> tuple[Any, Any]:
            attempt, there = self._trial(now, *old, iterating)
            return attempt._replace(done=attempt.done | ~iterating), there

        request = self.blank_attempt(lane)._replace(counts=now.counts, done=~lane.requested)
        attempt = when(iterating, lambda _: self.once(_begin, self.problem, now), request)
        attempt, there = loop(lambda old: ~old[0].done, trial, (attempt, lane.there))
        lane = _answered(lane, there, attempt.counts)
        return self.guard(iterating, lambda lane: self._finish(lane, attempt, iterating), lane)

    def trip(self, lane: Lane) -> Lane:
        """One evaluation, with the beginning and the end of an iteration if they fall here.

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

    def blank_pass(self, lane: Lane) -> Pass:
        """A pass of the survey that has the right types, and is not open."""
        return jax.tree.map(jnp.zeros_like, self._survey(lane.run).unopened())

    def request_probe(self, lane: Lane, now: Pass, begins: Scalar) -> tuple[Lane, Pass]:
        """Ask the pass for its next point, after it `begins` if that is due."""
        survey = self._survey(lane.run)
        now, counts, x, probes = survey.ask(*survey.begin(now, lane.run.counts, begins))
        there = lane.there._replace(x=select(probes, x, lane.there.x))
        run, requested = lane.run._replace(counts=counts), lane.requested | probes
        return lane._replace(run=run, there=there, requested=requested), now

    def tell_probe(self, lane: Lane, now: Pass, probed: Scalar) -> tuple[Pass, Scalar]:
        """The pass after the answer to that request, and whether it is over."""
        survey, counts = self._survey(lane.run), lane.run.counts
        now = survey.tell(now, counts, lane.there, probed)
        return now, survey.is_over(now, counts)

    def end_pass(self, lane: Lane, last: Pass, ends: Scalar) -> tuple[Lane, Pass]:
        """If the pass `ends`, give the run its verdict, unless the survey needs another."""

        def close(old: tuple[Run, Scalar, Scalar]) -> tuple[Run, Scalar, Scalar]:
            found, closed = self._survey(old[0]).conclude(last)
            stands = closed.next_level == 0

            def judged(run: Run) -> Run:
                run = iteration.surveyed(self.problem, run, found)
                return self._report(run, lane.step, ends & stands)

            return self.guard(stands, judged, old[0]), closed.is_open, closed.next_level

        run, is_open, level = self.guard(ends, close, (lane.run, last.is_open, last.next_level))
        return lane._replace(run=run), last._replace(is_open=is_open, next_level=level)

    def survey_apart(self, lane: Lane) -> Lane:
        """Make the whole of a survey that is due, with evaluations of its own."""
        due = lane.run.awaits_survey

        def judged(run: Run) -> Run:
            found, counts = (survey := self._survey(run)).completed(run.counts, due)
            found = found._replace(point=survey.centre.objective.outside(found.point))
            run = iteration.surveyed(self.problem, run._replace(counts=counts), found)
            return self._report(run, lane.step, due)

        run = self.guard(due, judged, lane.run)
        # Nothing reads `there` again. Replacing it lends its two long vectors to the survey.
        return lane._replace(run=run, there=lane.there and run.point)

    @property
    def _given_point(self) -> Array:
        x, run = self.job.x, self.job.run
        if run is None:
            x = self.method.first_point(self.objective, x)  # type: ignore[arg-type]
        return typed_together(run.point.x if x is None else x, self.objective.data)  # type: ignore[union-attr]

    @property
    def _origin(self) -> Array:
        box = self.objective.box
        return self._given_point if box is None else box.clip(self._given_point)

    def _survey(self, run: Run) -> Survey:
        spacing = self.problem.frame.layout.spacing
        return Survey.of(
            *self.problem.objective.near(run.answer), spacing, self._origin, self.guard
        )

    def _trial(self, now: Iterate, attempt: Any, there: Any, tries: Scalar) -> tuple[Any, Any]:
        """Ask, evaluate and tell. Unless the method `tries`, the place is that of `there`."""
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
