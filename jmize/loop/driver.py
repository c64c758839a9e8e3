"""The loop that runs every method."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jmize.loop.lane import Course, Job, Lane
from jmize.loop.state import Run
from jmize.stopping.survey.passes import Pass
from jmize.tracing.control import loop
from jmize.tracing.types import Scalar

T = TypeVar("T")


class Driver:
    """Runs one job, with a branch around whatever is not due.

    That suits a CPU, a long history that a select would copy, and an objective with side effects.
    Subclasses pace the same loop in other ways.
    """

    def __init__(self, job: Job) -> None:
        # A new function, so that JAX's cache of its traces ends with this driver.
        self.once = jax.jit(lambda function, *inputs: function(*inputs), static_argnums=0)
        self.course = Course(job, self.once)

    def complete(self) -> Run:
        """The run at its end."""
        return self.run(self.first()).run

    def step(self) -> Run:
        """The run after one iteration, unless it has stopped."""
        return self.run(self.first()._replace(may_iterate=True)).run

    def first(self) -> Lane:
        """The lane before any evaluation."""
        return self.each(Course.first)

    def run(self, lane: Lane) -> Lane:
        """Until nothing is left to do."""
        if not self.course.problem.is_surveyed:
            return self.round(lane)
        return loop(lambda lane: jnp.any(lane.unfinished), self.round, lane)

    def round(self, lane: Lane) -> Lane:
        """Make a pass of the survey if one is due, and otherwise iterate until a stop."""
        if not self.course.problem.is_surveyed:
            return self._iterations(lane)

        def probe(old: tuple[Lane, Pass]) -> tuple[Lane, Pass]:
            lane, now, probes = self.each(Course.request_probe, *old)
            lane = self._iterations(lane)
            return lane, self.each(Course.tell_probe, lane, now, probes)

        def going(old: tuple[Lane, Pass]) -> Scalar:
            return jnp.any(old[1].going) | self.is_busy(old[0])

        due = lane.run.awaits_survey & ~self.is_busy(lane)
        lane, last = loop(going, probe, self.each(Course.begin_pass, lane, due))
        return self.each(Course.end_pass, lane, last, due)

    def each(self, move: Callable[..., T], *lanes: Any) -> T:
        """Apply one of the methods of `Course`."""
        return move(self.course, *lanes)

    def is_busy(self, lane: Lane) -> Scalar:
        """Whether to go on iterating."""
        return jnp.any(lane.busy)

    def advance(self, lane: Lane) -> Lane:
        """All that is done between two tests of the loop."""
        lane = self.course.iterate(lane)
        return lane if self.course.job.x is None else self.course.arrive(lane)

    def _iterations(self, lane: Lane) -> Lane:
        if self.course.has_requests and not self.course.shares_evaluation:
            lane = self.each(Course.answer, lane)
        return loop(lambda lane: self.is_busy(lane) | jnp.any(lane.requested), self.advance, lane)
