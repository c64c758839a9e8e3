"""The loop taken a trip at a time: for an accelerator, and for many problems side by side.

A trip is one evaluation, with no branch around it. So under `vmap` no problem waits for another's
line search, and an accelerator can take several trips without waiting for the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jmize.loop.driver import Driver
from jmize.loop.lane import Course, Job, Lane
from jmize.loop.state import Run
from jmize.tracing.control import loop, repeat, when, without_branches
from jmize.tracing.pytree import Array, PyTree, Scalar, select

T = TypeVar("T")

REFILL_SHARE = 4
"""Finished lanes are refilled once they are one in this many."""


class Flat(Driver):
    """Runs one job, with `trips` trips between two tests of the loop."""

    def __init__(self, job: Job, trips: int) -> None:
        super().__init__(job, when)
        self.trips = trips

    def first(self) -> Lane:
        with without_branches():
            return self.each(_first)

    def advance(self, lane: Lane) -> Lane:
        with without_branches():
            lane = repeat(self.trips, functools.partial(self.each, Course.trip), lane)
        return self.arrive(lane) if self.course.shares_evaluation else lane

    def arrive(self, lane: Lane) -> Lane:
        """Take in the evaluation of the starting point, if that is due."""
        with without_branches():
            return self.each(Course.arrive, lane)


class Lanes(Flat):
    """Runs the jobs that `job_of` makes of each row of `rows`, under `vmap`."""

    def __init__(self, job_of: Callable[[list[Any]], Job], rows: list[Any], trips: int) -> None:
        super().__init__(job_of([leaf[0] for leaf in rows]), trips)
        self.job_of, self.rows = job_of, rows
        self.fewest: Scalar = 0
        """The iterations pause when no more lanes than this are busy."""

    def each(self, move: Callable[..., T], *lanes: Any) -> T:
        def one(row: list[Any], *lane: Any) -> T:
            return move(Course(self.job_of(row), self.once, when), *lane)

        # A `cond` under `vmap` would give each lane its own copy of the data that they share.
        with without_branches():
            return jax.vmap(one)(self.rows, *lanes)

    def is_busy(self, lane: Lane) -> Scalar:
        return jnp.sum(lane.busy) > self.fewest

    def arrive(self, lane: Lane) -> Lane:
        if self.trips > 1:
            return super().arrive(lane)
        return when(jnp.any(lane.opening), super().arrive, lane)


class _Queue(NamedTuple):
    lanes: Lane
    members: Array
    """The problem in each lane; past the end for a lane with nothing left to do."""
    waiting: Scalar
    """The first problem that no lane has taken."""
    results: PyTree


def solve_wide(
    job_of: Callable[[list[Any]], Job],
    rows: list[Any],
    width: int,
    trips: int,
    keep: Callable[[Run], Run],
) -> Run:
    """Solve every problem, `width` at a time, and return what `keep` keeps of each run."""
    size, driver = rows[0].shape[0], Lanes(job_of, rows, trips)
    if width == size or (not jax.export.is_symbolic_dim(size) and width > size):
        return keep(driver.complete())

    def seat(members: Array) -> None:
        driver.rows = [jnp.take(leaf, members, axis=0, mode="clip") for leaf in rows]

    def shift(queue: _Queue) -> _Queue:
        free = ~queue.lanes.unfinished
        members = jnp.where(free, queue.waiting + jnp.cumsum(free) - 1, queue.members)
        waiting = queue.waiting + jnp.sum(free)
        seat(members)
        lanes = jax.vmap(select)(free & (members < size), driver.first(), queue.lanes)
        driver.fewest = jnp.where(waiting < size, width - max(1, width // REFILL_SHARE), 0)
        lanes = driver.round(lanes)
        places = jnp.where(lanes.unfinished, size, members)
        results = jax.tree.map(
            lambda out, new: out.at[places].set(new, mode="drop"), queue.results, keep(lanes.run)
        )
        return _Queue(lanes, members, waiting, results)

    def going(queue: _Queue) -> Scalar:
        return (queue.waiting < size) | jnp.any(queue.lanes.unfinished)

    members = jnp.arange(width)
    seat(members)
    lanes = driver.first()
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), keep(lanes.run)
    )
    return loop(going, shift, _Queue(lanes, members, width, blank)).results


def _first(course: Course) -> Lane:
    lane = course.first()
    if not course.method.makes_trials:
        return lane
    return lane._replace(attempt=course.blank_attempt(lane)._replace(done=jnp.asarray(True)))
