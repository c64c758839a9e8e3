"""The state and the loop that the solvers of `optim` and `optimr` share."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jmize.loop.progress import print_row
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.r.results import Outcome
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.control import loop
from jmize.tracing.pytree import PyTree, Scalar, strongly_typed

RUNNING = -1


class Turn(NamedTuple):
    """A solver's state between two passes through its loop."""

    point: Point
    memory: PyTree
    iter: Scalar
    counts: Counts
    code: Scalar
    reason: Scalar
    hessians: Scalar
    notes: PyTree
    """Whatever else this solver tracks."""

    @property
    def now(self) -> Iterate:
        """The current iterate, as the method takes it."""
        return Iterate(self.point, self.memory, self.iter, self.counts)

    @property
    def running(self) -> Scalar:
        """Whether the solver has no convergence code yet."""
        return self.code == RUNNING

    def stop(self, tests: list[tuple[Scalar, int]]) -> "Turn":
        """Take the code of the first test that holds, unless there already is one."""
        return self._replace(code=first_that_holds([(~self.running, self.code), *tests], RUNNING))

    def after(self, move: Move, tests: list[tuple[Scalar, int]], **changes: PyTree) -> "Turn":
        """Take a move, keeping the old gradient if it gives none, and apply the tests."""
        point = move.point._replace(g=self.point.g) if move.point.g is None else move.point
        moved = self._replace(
            point=point, memory=move.memory, iter=self.iter + 1, counts=move.counts
        )
        return moved._replace(**changes).stop(tests)


def first_turn(
    method: Method, objective: Objective, point: Point, counts: Counts, notes: PyTree = None
) -> Turn:
    """A solver's state before the first pass through its loop."""
    zero = jnp.int32(0)
    counts = Counts(zero, zero).plus(counts)
    return strongly_typed(
        Turn(point, method.init(objective, point), zero, counts, zero + RUNNING, zero, zero, notes)
    )


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Prints a line each `every` iterations and at the end, or never if `every` is 0."""

    every: int = 0

    def report(self, turn: Turn, point: Point) -> None:
        """Print the line if it is due."""
        if self.every:
            row = {"iter": turn.iter, "f": point.f, **turn.counts._asdict()}
            print_row(row, (turn.iter % self.every == 0) | ~turn.running)


def run_turns(
    advance: Callable[[Turn], Turn],
    turn: Turn,
    tracer: Tracer,
    answer: Callable[[Turn], Point] = lambda turn: turn.point,
) -> Outcome:
    """Apply `advance` until the solver has a convergence code, and return its outcome."""

    def body(turn: Turn) -> Turn:
        turn = advance(turn)
        tracer.report(turn, answer(turn))
        return turn

    tracer.report(turn, answer(turn))
    turn = loop(lambda turn: turn.running, body, turn)
    point = answer(turn)
    # A method that only compares values would pass for constant in the data. This tie, which never
    # changes x, makes reverse mode refuse it as it refuses the others.
    x = jnp.where(turn.running, point.f, point.x)
    return Outcome(point._replace(x=x, g=None), turn.counts, turn.code, turn.reason, turn.hessians)
