"""The compiled part of `to_optax`: one iteration, and the updates that express it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmize.interop.chain import Tilt
from jmize.linalg.products import all_finite
from jmize.loop import iteration
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.problem.objective import Point
from jmize.tracing.control import in_place_when, when
from jmize.tracing.pytree import Array, Scalar, select, typed_like


def first_run(problem: Problem, leaves: list[Any]) -> Run:
    """The run before any step."""
    x = problem.frame.layout.join(leaves)
    return iteration.start(problem.opened(x), x)


def _run_of(problem: Problem, leaves: Sequence[Array], x: Array) -> Run:
    shapes, like = jax.tree.flatten(jax.eval_shape(iteration.start, problem.opened(x), x))
    if len(shapes) != len(leaves):
        raise ValueError("state comes from the init of another transformation.")
    return jax.tree.unflatten(like, leaves)


def read_tilt(
    problem: Problem,
    leaves: Sequence[Array],
    point: Point,
    updates: Array,
    touched: list[Any],
    last_gradient: Array,
) -> Tilt:
    """The tilt that the updates imply. `touched` has a flag for each optimised leaf."""
    layout = problem.frame.layout
    flags = [jnp.full(slot.size, flag) for slot, flag in zip(layout.slots, touched, strict=True)]
    foreseen = _run_of(problem, leaves, point.x).point.g - last_gradient
    zeros = jnp.zeros_like(updates)
    # The branch also makes XLA compute the updates once. Fused into each use, they could round to
    # zero in one and not in another.
    return when(
        all_finite(updates),
        lambda _: Tilt.of(layout, point.x, point.g, updates, jnp.concatenate(flags), foreseen),
        Tilt(point.x, zeros == 0, zeros, zeros, zeros, False),
    )


def step_alone(
    problem: Problem, leaves: Sequence[Array], point: Point
) -> tuple[list[Any], Run, Point]:
    """The updates, the run and the point reached, if the updates that came in are the gradient."""
    run = _step(problem, _run_of(problem, leaves, point.x), point)
    moves, reached = _land(problem, point.x, run.point, True)
    return moves, run._replace(point=reached), reached


def step_in_chain(
    problem: Problem, leaves: Sequence[Array], point: Point, tilted: Problem, tilt: Tilt
) -> tuple[list[Any], Run, Point]:
    """The updates, the run and the point reached by an iteration on the `tilted` problem."""
    start = point._replace(g=tilt.gradient(point.g))
    run = _step(tilted, _run_of(problem, leaves, point.x), start)
    inside = problem.opened(point.x).objective.box.clip(point.x)
    is_plain = ~jnp.any(tilt.held | (tilt.slope != 0) | (tilt.curvature != 0))
    target = run.point._replace(x=jnp.where(tilt.held, inside, run.point.x))
    moves, reached = _land(problem, point.x, target, is_plain)
    # The curvature model can turn bent updates uphill. Without it, the next step goes along them.
    uphill = tilt.bent & (reached.f > point.f) & jnp.all(inside == point.x)
    moves, reached = select(uphill, (list(map(jnp.zeros_like, moves)), point), (moves, reached))
    # For `read_tilt` to find. An update can also be zero because decay has balanced the gradient.
    expected = jnp.where(tilt.held, 0, reached.g + tilt.decay * reached.x)
    run = run._replace(
        point=reached._replace(g=expected),
        memory=typed_like(problem.opened(point.x).method.forget(run.memory, uphill), run.memory),
    )
    return moves, run, reached


def _land(problem: Problem, x: Array, target: Point, known: Scalar) -> tuple[list[Any], Point]:
    """The updates that lead from `x` to `target`, and the value and gradient where they lead.

    `known` says whether those of `target` are the objective's own.
    """
    layout, objective = problem.frame.layout, problem.opened(x).objective

    def leaves_of(vector: Array) -> list[Any]:
        return layout.split(layout.unflatten(vector, problem.carried))[0]

    moves = leaves_of(target.x - x)
    if objective.box.has_bounds:
        starts, sides = leaves_of(x), map(leaves_of, objective.box)
        moves = list(map(_kept_inside, starts, moves, *sides))
        landed = layout.join([start + move for start, move in zip(starts, moves, strict=True)])
        # Just inside a bound such as 1e-8, rounding can change the objective a great deal.
        known &= ~jnp.any(objective.box.touches(target.x) & (landed != target.x))
        target = target._replace(x=objective.box.clip(landed))
    if known is True:
        return moves, target
    return moves, when(~known, lambda point: objective.value_and_gradient(point.x), target)


def _kept_inside(start: Array, move: Array, lower: Array, upper: Array) -> Array:
    """The move, changed in its last place if rounding would take `start + move` out of the box."""
    if jnp.iscomplexobj(start):
        parts = [
            _kept_inside(*map(part, (start, move, lower, upper))) for part in (jnp.real, jnp.imag)
        ]
        return lax.complex(*parts)
    info, wide = jnp.finfo(start.dtype), jnp.promote_types(start.dtype, jnp.float32)
    # The move is already rounded to the leaf's dtype, and XLA must not see through that.
    exact = lax.optimization_barrier(move)
    landed = lax.reduce_precision(start.astype(wide) + exact.astype(wide), info.nexp, info.nmant)
    still = lax.stop_gradient(exact)
    inward = jnp.where(landed < lower, jnp.inf, jnp.where(landed > upper, -jnp.inf, still))
    return exact + (jnp.nextafter(still, inward.astype(move.dtype)) - still)


def _step(problem: Problem, run: Run, point: Point) -> Run:
    problem = problem.opened(point.x)
    run = in_place_when(
        run.iter == 0,
        lambda run: run._replace(memory=problem.method.init(problem.objective, point)),
        run,
    )
    if problem.objective.box.has_bounds:
        inside = problem.objective.box.clip(point.x)
        is_outside = jnp.any(inside != point.x)
        point = when(is_outside, lambda _: problem.objective.value_and_gradient(inside), point)
    run = iteration.adopt(problem, run, point)
    run = in_place_when(run.running, lambda run: iteration.iterate(problem, run), run)
    # The caller decides when to stop, so a stall gets a fresh start in place of a survey.
    stalled = run.awaits_survey
    memory = problem.method.recover(run.memory, stalled, None)
    return typed_like(run._replace(memory=memory, status=run.status * ~stalled), run)
