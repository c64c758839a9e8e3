"""The loop that runs every method."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jmize.loop.lane import Course, Job, Lane
from jmize.loop.state import Run
from jmize.stopping.survey.passes import Pass
from jmize.tracing.control import in_place_when, loop, when
from jmize.tracing.types import Scalar

T = TypeVar("T")

LONGEST_COPIED = 32
"""Parameters. A conditional compiles sooner than a loop of one trip, but may copy the memory."""


class Driver:
    """Runs one job, with a branch around whatever is not due.

    That suits a CPU, a long history that a select would copy, and an objective with side effects.
    Subclasses pace the same loop in other ways.
    """

    def __init__(self, job: Job) -> None:
        # A new function, so that JAX's cache of its traces ends with this driver.
        self.once = jax.jit(lambda function, *inputs: function(*inputs), static_argnums=0)
        is_short = job.problem.objective.size <= LONGEST_COPIED
        self.course = Course(job, self.once, when if is_short else in_place_when)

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
            return self._iterations(lane)
        first = lane, self.blank_pass(lane)
        return loop(lambda old: jnp.any(old[0].unfinished), lambda old: self.round(*old), first)[0]

    def blank_pass(self, lane: Lane) -> Pass | None:
        """The survey's state before there is one, or `None` if the loop carries none."""
        return self.each(Course.blank_pass, lane) if self.course.carries_survey else None

    def round(self, lane: Lane, now: Any) -> tuple[Lane, Any]:
        """Make one probe of a survey, or else iterate until a stop.

        Lanes are surveyed together: they wait for each other to begin a pass, and to end it.
        """
        if now is None:
            lane, is_surveyed = self._iterations(lane), self.course.problem.is_surveyed
            return self.each(Course.survey_apart, lane) if is_surveyed else lane, None
        begins = lane.run.awaits_survey & ~jnp.any(now.is_open) & ~self.is_busy(lane)
        lane, now = self.each(Course.request_probe, lane, now, begins)
        probed, lane = lane.requested & now.is_open, self._iterations(lane)
        now, is_over = self.each(Course.tell_probe, lane, now, probed)
        return self.each(Course.end_pass, lane, now, now.is_open & jnp.all(is_over | ~now.is_open))

    def each(self, move: Callable[..., T], *lanes: Any) -> T:
        """Apply one of the methods of `Course`."""
        return move(self.course, *lanes)

    def is_busy(self, lane: Lane) -> Scalar:
        """Whether to go on iterating."""
        return jnp.any(lane.busy)

    def advance(self, lane: Lane) -> Lane:
        """All that is done between two tests of the loop."""
        lane = self.course.iterate(lane)
        return lane if self.course.job.x is None else self.course.arrive(lane, self.course.guard)

    def _iterations(self, lane: Lane) -> Lane:
        if self.course.has_requests and not self.course.shares_evaluation:
            lane = self.each(Course.answer, lane)
        return loop(lambda lane: self.is_busy(lane) | jnp.any(lane.requested), self.advance, lane)
