"""The loop that runs every method."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jmize.loop.lane import Course, Job, Lane
from jmize.loop.state import Run
from jmize.tracing.control import Guard, in_place_when, loop, when
from jmize.tracing.pytree import Scalar

T = TypeVar("T")

LONGEST_COPIED = 32
"""The most parameters for which work that is not due is skipped by a conditional. That compiles
sooner than a loop of one trip, but may copy the memory."""


class Driver:
    """Runs one job, with a branch around whatever is not due.

    That suits a CPU, a long history that a select would copy, and an objective with side effects.
    Subclasses pace the same loop in other ways.
    """

    def __init__(self, job: Job, guard: Guard | None = None) -> None:
        # A new function, so that JAX's cache of its traces ends with this driver.
        self.once = jax.jit(lambda function, *inputs: function(*inputs), static_argnums=0)
        is_short = job.problem.objective.size <= LONGEST_COPIED
        self.course = Course(job, self.once, guard or (when if is_short else in_place_when))

    def complete(self) -> Run:
        """Run the job to its end, and return the run."""
        return self.run(self.first()).run

    def step(self) -> Run:
        """Make one iteration, unless the run has stopped, and return the run."""
        return self.run(self.first()._replace(may_iterate=True)).run

    def first(self) -> Lane:
        """The lane before its first trial."""
        return self.each(Course.first)

    def run(self, lane: Lane) -> Lane:
        """Iterate and survey until nothing is left to do."""
        if not self.course.problem.is_surveyed:
            return self._iterations(lane)
        return loop(lambda lane: jnp.any(lane.unfinished), self.round, lane)

    def round(self, lane: Lane) -> Lane:
        """Iterate until a stop, and then make the survey if one is due."""
        lane = self._iterations(lane)
        return self.each(Course.survey, lane) if self.course.problem.is_surveyed else lane

    def each(self, move: Callable[..., T], *lanes: Any) -> T:
        """Apply one of the methods of `Course`."""
        return move(self.course, *lanes)

    def is_busy(self, lane: Lane) -> Scalar:
        """Whether to go on iterating."""
        return jnp.any(lane.busy)

    def advance(self, lane: Lane) -> Lane:
        """Do all the work that falls between two tests of the loop's condition."""
        lane = self.course.iterate(lane)
        return self.course.arrive(lane) if self.course.shares_evaluation else lane

    def _iterations(self, lane: Lane) -> Lane:
        def going(lane: Lane) -> Scalar:
            return self.is_busy(lane) | jnp.any(lane.requested)

        after = loop(going, self.advance, lane._replace(incumbent=None))
        return after._replace(incumbent=lane.incumbent)
