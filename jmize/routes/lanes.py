"""Many problems side by side, with one evaluation of the objective a trip.

`vmap` of the nested loops would make every problem wait for the longest line search. Here each
lane finishes its iteration and begins the next as soon as its own search is done. A lane that
needs a survey waits, and those that wait are surveyed together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.loop import iteration
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.tracing.control import loop
from jmize.tracing.pytree import select, strongly_typed, typed_like
from jmize.tracing.types import Array, PyTree, Scalar

REFILL_SHARE = 4
"""Finished lanes are refilled once they are one in this many."""

Opener = Callable[[list[Any]], tuple[Problem, Callable[[], Run]]]
"""From one problem's mapped leaves, its opened `Problem` and a function that starts its run."""


class _Lane(NamedTuple):
    run: Run
    attempt: Any
    origin: Array


class _Queue(NamedTuple):
    lanes: _Lane
    members: Array
    """The problem in each lane; past the end for a lane with nothing left to do."""
    waiting: Scalar
    """The first problem that no lane has taken."""
    results: PyTree


def solve_wide(opener: Opener, mapped: list[Any], width: int, keep: Callable[[Run], Run]) -> Run:
    """Solve every problem, `width` at a time, and return what `keep` keeps of each run."""
    size = mapped[0].shape[0]

    def launch(leaves: list[Any]) -> _Lane:
        problem, first = opener(leaves)
        run = first()
        return _begin(problem, run, run.point.x)

    def advance(lanes: _Lane, leaves: list[Any], going: Callable[[Array], Scalar]) -> _Lane:
        trip = jax.vmap(lambda lane, own: _trip(opener(own)[0], lane))
        lanes = loop(
            lambda lanes: going(lanes.run.running), lambda lanes: trip(lanes, leaves), lanes
        )
        return jax.vmap(lambda lane, own: _settled(opener(own)[0], lane))(lanes, leaves)

    if width == size or (not jax.export.is_symbolic_dim(size) and width > size):
        lanes = loop(
            lambda lanes: jnp.any(lanes.run.running),
            lambda lanes: advance(lanes, mapped, jnp.any),
            jax.vmap(launch)(mapped),
        )
        return keep(lanes.run)

    def leaves_of(members: Array) -> list[Any]:
        return [jnp.take(leaf, members, axis=0, mode="clip") for leaf in mapped]

    def shift(queue: _Queue) -> _Queue:
        def going(running: Array) -> Scalar:
            busy = jnp.sum(running) > width - max(1, width // REFILL_SHARE)
            return jnp.where(queue.waiting < size, busy, jnp.any(running))

        lanes = advance(queue.lanes, leaves_of(queue.members), going)
        free = ~lanes.run.running
        rows = jnp.where(free, queue.members, size)
        results = jax.tree.map(
            lambda out, new: out.at[rows].set(new, mode="drop"), queue.results, keep(lanes.run)
        )
        members = jnp.where(free, queue.waiting + jnp.cumsum(free) - 1, queue.members)
        fresh = jax.vmap(launch)(leaves_of(members))
        lanes = jax.vmap(select)(free & (members < size), fresh, lanes)
        return _Queue(lanes, members, queue.waiting + jnp.sum(free), results)

    members = jnp.arange(width)
    lanes = jax.vmap(launch)(leaves_of(members))
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), keep(lanes.run)
    )
    queue = _Queue(lanes, members, width, blank)
    return loop(lambda queue: jnp.any(queue.members < size), shift, queue).results


def _begin(problem: Problem, run: Run, origin: Array) -> _Lane:
    return strongly_typed(_Lane(run, problem.method.begin(problem.for_trials, run.now), origin))


def _trip(problem: Problem, lane: _Lane) -> _Lane:
    """One trial and, if that ends the search, the rest of the iteration and the next beginning."""
    run, attempt, origin = lane
    closing = run.running
    if problem.method.makes_trials:
        tried = typed_like(problem.method.trial(problem.for_trials, run.now, attempt), attempt)
        attempt = select(attempt.done, attempt, tried)
        closing &= attempt.done
    following = typed_like(
        _begin(problem, iteration.finish(problem, run, attempt, origin), origin), lane
    )
    return select(closing, following, _Lane(run, attempt, origin))


def _settled(problem: Problem, lane: _Lane) -> _Lane:
    """The lane after the survey that it waits for, if any."""
    if not iteration.defers_surveys(problem):
        return lane
    run = iteration.settle(problem, lane.run, lane.origin)
    return select(lane.run.awaits_survey, typed_like(_begin(problem, run, lane.origin), lane), lane)
