"""The step that minimises linearised residuals within a radius and a box (Moré 1978)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.linalg.least_squares import RANK_ULPS, damped_solver, is_wide, reduced
from jmize.linalg.products import dot, norm
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import loop
from jmize.tracing.opaque import beside_data
from jmize.tracing.pytree import Array, Scalar, select

SLACK = 1.1
"""A step may exceed the radius by this factor."""

MOST_PASSES = 30
"""The most solves for one step. Each raises the damping, or holds more entries on their bounds."""


class Proposal(NamedTuple):
    """A point to try."""

    x: Array
    predicted: Scalar
    """The fall in f, by the model."""
    counts: Counts


class _Pass(NamedTuple):
    damping: Scalar
    x: Array
    """The lowest point of the damped model so far, within the box."""
    held: Any
    number: Scalar
    bent: Scalar
    done: Scalar


class Factored(NamedTuple):
    """The Jacobian at a point: the `lengths` of its columns, and the rest of it as in `reduced`."""

    lengths: Array
    r: Array

    @classmethod
    def blank(cls, objective: LeastSquares, x: Array) -> "Factored":
        """A model of the right types, before any evaluation."""
        rows = objective.rows if is_wide(objective.rows, x.size) else x.size
        return cls(jnp.zeros_like(x), jnp.zeros((rows, x.size + 1), x.dtype))

    @classmethod
    def price(cls, objective: LeastSquares) -> Counts:
        """The least that `at` spends."""
        return objective.jacobian_price

    @classmethod
    def at(
        cls, objective: LeastSquares, x: Array, counts: Counts
    ) -> tuple[Point, "Factored", Counts]:
        """Evaluate the residuals and their Jacobian."""
        return _factored_at(objective, x, counts)

    def propose(
        self, objective: Objective, point: Point, scales: Array, radius: Scalar, counts: Counts
    ) -> Proposal:
        """The damping is the least that keeps |`scales` * step| within `radius`. Then, in the
        manner of an active-set method, each entry that meets its bound is held there."""
        x, box, r, c = point.x, objective.box, self.r[:, :-1], self.r[:, -1]
        lengths = jnp.where(self.lengths > 0, self.lengths, 1)
        stiffness = scales / lengths
        solver = None if box.has_bounds else damped_solver(r, c, stiffness)

        def within(last: _Pass) -> Any:
            offset = c + dot(r, jnp.where(last.held, lengths * (last.x - x), 0))
            return damped_solver(jnp.where(last.held, 0, r), offset, stiffness)

        def solve(last: _Pass) -> _Pass:
            z, softness = (solver or within(last))(last.damping)
            length = norm(stiffness * z)
            too_long = (length > SLACK * radius) & ~last.bent
            # Newton's method on 1 / length, which is nearly linear in the damping.
            damping = last.damping + (length / radius - 1) * length * (length / softness)
            reached = last._replace(x=x + z / lengths, done=True)
            if box.has_bounds:
                reached = _as_far_as_allowed(box, last, reached.x)
            after = select(too_long, last._replace(damping=damping), reached)
            return after._replace(number=last.number + 1)

        held = box.blocked(x, -point.g) if box.has_bounds else None
        first = _Pass(jnp.zeros_like(radius), x, held, jnp.int32(0), False, False)
        found = loop(lambda last: ~last.done & (last.number < MOST_PASSES), solve, first)
        change = dot(r, lengths * (found.x - x))
        return Proposal(found.x, -dot(change, c + change / 2), counts)


@beside_data
def _factored_at(
    objective: LeastSquares, x: Array, counts: Counts
) -> tuple[Point, Factored, Counts]:
    point, transposed, r, error, counts = objective.linearised(x, counts)
    return point, Factored(*reduced(transposed, r, RANK_ULPS * objective.eps + error)), counts


def _as_far_as_allowed(box: Box, last: _Pass, target: Array) -> _Pass:
    p = jnp.where(last.held, 0, target - last.x)
    times = box.breakpoints(last.x, p)
    share = jnp.minimum(jnp.min(times), 1)
    blocked = share < 1
    held = last.held | (times <= share)
    return last._replace(x=box.move(last.x, p, share), held=held, bent=True, done=~blocked)
