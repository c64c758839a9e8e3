"""A primal-dual interior-point method with a filter, after Wächter and Biegler (2006)."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense
from jmize.constrained.barrier import Barrier, Duals, longest_step
from jmize.constrained.base import ULPS, ConstrainedMethod, positive_or
from jmize.constrained.ending import audited, has_run_off, with_multipliers
from jmize.constrained.filter_search import Filter, Line, Search, Trial, merit
from jmize.constrained.model import Derivatives, Model, Scales, pushed_inside, residuals
from jmize.constrained.phases import Phase, Standing
from jmize.curvature.products import constraints_hessian, second_order_price, to_second_order
from jmize.directions.newton import as_matrix
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.differences import Differences
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.stopping.status import Cause, Status
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.control import in_place_when, when
from jmize.tracing.linalg import all_finite, dot, norm
from jmize.tracing.pytree import pytree, select
from jmize.tracing.types import Array, Scalar

FIRST_SLACK = 0.1
"""The least slack to begin with, as a share of the constraint's size."""

MOST_DAMPING = 1e8

DUAL_SPREAD = 1e10
"""No z times its gap strays further from mu than by this factor."""


class Memory(NamedTuple):
    """Everything but the point."""

    x: Array
    """The point that it belongs to."""
    slacks: Array
    duals: Duals
    scales: Scales
    filter: Filter
    phase: Phase
    damping: Scalar
    """It grows while steps have to be cut back, as in a trust region."""
    brisk: Scalar
    """Whether the last step was taken almost whole."""
    lands: Scalar
    """Whether to end on the bounds that hold: not if the derivatives are infinite there."""


class _Attempt(NamedTuple):
    memory: Memory
    line: Line
    standing: Standing
    search: Search
    pushes: Scalar
    """Whether the trial only makes room at the bounds, for a phase to begin."""
    trial: Trial
    counts: Counts
    done: Scalar


@pytree
class InteriorPoint(ConstrainedMethod, named=True):
    """The default for `eq` and `ineq`, with up to 1,000 parameters and constraints together.

    Newton's method with exact second derivatives follows a logarithmic barrier down to 0, and a
    filter judges the steps: Wächter and Biegler (2006), "On the implementation of an interior-point
    filter line-search algorithm for large-scale nonlinear programming". Where no step helps, the
    same iteration minimises the violation instead. The last steps land on the bounds that hold.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.minimize(jnp.sum, jnp.zeros(2), "InteriorPoint", ineq=lambda x: 2 - x @ x)
    >>> res.par.round(4).tolist(), round(float(res.multipliers.ineq), 4)
    ([-1.0, -1.0], 0.5)
    """

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        prepared = super().prepare(layout, objective)
        size = layout.size + objective.constraints.size
        check_dense("InteriorPoint's matrix", size, size, "Use AugmentedLagrangian.")
        return prepared

    def first_point(self, objective: Objective, x: Array) -> Array:
        """Many functions are NaN on a bound, so not even the first evaluation is made there."""
        if (box := objective.box) is None:
            return x
        x = box.clip(x)
        return pushed_inside(
            x, box, positive_or(lax.abs(x), positive_or(box.upper - box.lower, 1)), 0
        )

    def evaluate(
        self, objective: Objective, x: Array, counts: Counts
    ) -> tuple[ConstrainedPoint, Counts]:
        constraints = Constraints.of(objective)
        point, hessian, counts = to_second_order(objective, x, counts)
        derivatives = Derivatives(as_matrix(hessian, x.size), constraints.jacobian(x))
        if objective.box is not None:  # A fixed parameter may have any slope.
            free = objective.box.lower < objective.box.upper
            derivatives = Derivatives(*(jnp.where(free, matrix, 0) for matrix in derivatives))
        whole = constraints.point(point, constraints.values(x))
        return whole._replace(derivatives=derivatives), counts

    def init(self, objective: Objective, point: ConstrainedPoint) -> Memory:  # type: ignore[override]
        x, zero = point.x, jnp.zeros_like(point.f)
        slacks = jnp.zeros_like(point.c[objective.constraints.equalities :])
        z = jnp.zeros((2, x.size + slacks.size), x.dtype)
        duals = Duals(jnp.zeros_like(point.c), z, z, zero, zero)
        scales, phase = Scales.at_start(point, _box(objective, x)), Phase.first(zero)
        return Memory(x, slacks, duals, scales, Filter.empty(zero), phase, zero + 1, True, True)

    def begin(self, objective: Objective, now: Iterate) -> _Attempt:
        point: ConstrainedPoint = now.point  # type: ignore[assignment]
        memory = in_place_when(
            now.memory.phase.fresh, lambda old: _set_up(objective, point, old), now.memory
        )
        barrier = _barrier(objective, point, memory)
        found = barrier.assess()
        standing = Standing.of(memory.phase, barrier, found, memory.damping)
        barrier = barrier.lowered(found, memory.brisk)
        model, same_mu = barrier.model, barrier.duals.mu == memory.duals.mu

        # It may be a quadratic that is written out, whose terms cancel.
        haze = model.eps**0.5 * model.magnitude
        haze += jnp.where(memory.phase.troubled, ULPS * model.eps * found.bend, 0)
        line = Line(
            *(barrier, found, barrier.step()),
            select(same_mu, memory.filter, Filter.empty(memory.filter.ceiling)),
            *(haze, found.touches & found.can_leap & memory.lands),
        )
        search = Search.start(line)
        pushes = memory.phase.fresh & jnp.any(_with_room(objective, point.x, memory) != point.x)
        done = ~pushes & (standing.solved | standing.stuck | search.failed)
        done |= ~_has_slopes(objective, point)
        done |= objective.room(now.counts, objective.price(f=True)) < 1
        here = Trial(model.v, barrier.duals.cushions, model.f, model.h)
        return _Attempt(memory, line, standing, search, pushes, here, now.counts, done)

    def ask(self, objective: Objective, now: Iterate, attempt: _Attempt) -> tuple[Array, _Attempt]:
        x, (v, _) = now.point.x, attempt.search.place(attempt.line)
        return select(
            attempt.pushes, _with_room(objective, x, attempt.memory), v[: x.size]
        ), attempt

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        point, counts = objective.evaluate(x, counts, g=False)
        return (x, point.f, Constraints.of(objective).values(x)), counts

    def tell(self, objective: Objective, now: Iterate, attempt: _Attempt, there: Any) -> _Attempt:
        line, n, (x, value, c) = attempt.line, now.point.x.size, there
        v, cushions = attempt.search.place(line)
        # A slack that its constraint has outgrown follows it, which can only help.
        model = line.barrier.model
        slacks = select(model.restoring, v[n:], lax.max(v[n:], c[c.size - v.size + n :]))
        f, h = model.values(value, c, slacks)
        sound = lax.is_finite(value) & all_finite(c)
        trial = Trial(jnp.concatenate([x, slacks]), cushions, jnp.where(sound, f, jnp.nan), h)

        pushed = attempt.search._replace(accepted=sound, failed=~sound)
        search = select(attempt.pushes, pushed, attempt.search.advance(line, trial))
        spent = objective.room(attempt.counts, objective.price(f=True)) < 1
        done = search.accepted | search.failed | spent
        return attempt._replace(search=search, trial=trial, done=done)

    def finish(self, objective: Objective, now: Iterate, attempt: _Attempt) -> Move:
        before: ConstrainedPoint = now.point  # type: ignore[assignment]
        memory, line, standing, search, pushes, trial, counts, _ = attempt
        barrier, model, x = line.barrier, line.barrier.model, trial.v[: before.x.size]
        point, counts = when(
            search.accepted, lambda old: self.evaluate(objective, x, old[1]), (before, counts)
        )
        landed = search.accepted & jnp.any(line.lands) & (search.trials == 1)
        sound = _has_slopes(objective, point)
        cause = (
            ~sound & ~landed & _has_gradient(objective, point)
        ) * Cause.CONSTRAINT_GRADIENT.value
        sound &= ~landed | all_finite(point.derivatives.hessian.ravel())
        moved = search.accepted & sound
        point = select(moved, point, before)

        stayed = memory._replace(lands=memory.lands & sound)
        after = select(moved, _advanced(attempt, before), stayed)
        left = model.infeasibility(model.h)
        foreseen = model.infeasibility(model.h + search.share * dot(model.jacobian, line.step.p))
        jammed = (foreseen > 0.97 * left) & (model.infeasibility(trial.h) > 0.9 * left)
        length = norm(model.weights * residuals(point.c, after.slacks))
        status, phase = standing.outcome(
            barrier, line.found, search.failed, jammed & ~model.is_nearly_feasible, length
        )
        leapt = moved & line.found.can_leap & (search.trials == 1) & (search.alpha == 1)
        troubled = phase.troubled | ((search.backtracks > 3) & model.is_nearly_feasible)
        phase = phase._replace(leapt=(phase.leapt | leapt) & ~phase.fresh, troubled=troubled)
        after = after._replace(phase=phase)
        memory = select(pushes, memory._replace(x=point.x), after)

        status = first_that_holds(
            [
                (~sound & ~landed, Status.GR_INF),
                (has_run_off(model, memory.scales), Status.FN_INF),
                (pushes & search.failed, Status.STALLED),
            ],
            status * ~pushes,
        )
        solved = status == Status.PRECISION.value
        point = with_multipliers(point, line, after.duals, leapt | solved)
        if objective.has_given_gradient:
            status, counts = when(
                solved, partial(audited, objective, point, line), (status, counts)
            )
        alpha, near = search.share * moved, leapt & standing.near
        return Move(point, memory, counts, alpha=alpha, moved=near, status=status, cause=cause)

    def rebase(  # type: ignore[override]
        self, objective: Objective, memory: Memory, point: ConstrainedPoint
    ) -> Memory:
        """New data void the values that were recorded, and another point voids everything."""
        first = Phase.first(point.f)
        phase = memory.phase._replace(record=first.record, stalled_at=first.stalled_at)
        kept = memory._replace(phase=phase, filter=Filter.empty(memory.filter.ceiling))
        return select(jnp.all(memory.x == point.x), kept, self.init(objective, point))

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return objective.price(f=True)

    def closing_price(self, objective: Objective) -> Counts:
        audit = objective.price(f=objective.has_given_gradient)
        return second_order_price(objective, self._layout.zeros(objective.size)).plus(audit)

    @property
    def uses_hessian(self) -> bool:
        return True

    @property
    def makes_trials(self) -> bool:
        return True

    def default_max_iter(self, size: int) -> int:
        return 3000


def _box(objective: Objective, x: Array) -> Box:
    return objective.box or Box.everywhere(x)


def _accuracy(objective: Objective) -> float:
    """Of the derivatives."""
    inexact = objective.constraints.by_differences or isinstance(objective.gr, Differences)
    return objective.eps ** (0.6 if inexact else 1)


def _has_gradient(objective: Objective, point: ConstrainedPoint) -> Scalar:
    box = _box(objective, point.x)
    return all_finite(jnp.where(box.lower < box.upper, point.g, 0))


def _has_slopes(objective: Objective, point: ConstrainedPoint) -> Scalar:
    return _has_gradient(objective, point) & all_finite(point.derivatives.jacobian.ravel())


def _with_room(objective: Objective, x: Array, memory: Memory) -> Array:
    return pushed_inside(x, _box(objective, x), memory.scales.lengths_at(x), objective.eps**0.5)


def _set_up(objective: Objective, point: ConstrainedPoint, memory: Memory) -> Memory:
    """Begin a phase."""
    scales, first = memory.scales.reweighted(point), point.c.size - memory.slacks.size
    sizes, c, restoring = 1 / scales.weights[first:], point.c[first:], memory.phase.restoring
    least = select(memory.duals.mu == 0, lax.max(lax.abs(c), FIRST_SLACK * sizes), memory.slacks)
    slacks = jnp.where(least > objective.eps**0.5 * sizes, least, FIRST_SLACK**2 * sizes)
    model = Model.of(objective, point, slacks, scales, restoring)
    duals = Duals.centred(model, _accuracy(objective)).tied(slacks.size)
    ceiling = jnp.maximum(point.c.size**0.5, 2 * model.infeasibility(model.h))
    return memory._replace(
        slacks=slacks, duals=duals, scales=scales, filter=Filter.empty(ceiling), damping=1.0
    )


def _barrier(objective: Objective, point: ConstrainedPoint, memory: Memory) -> Barrier:
    restoring, weights, duals = memory.phase.restoring, memory.scales.weights, memory.duals
    scales = memory.scales.grown(point, _box(objective, point.x))
    model = Model.of(objective, point, memory.slacks, scales, restoring)
    y = select(restoring, -weights * (weights * residuals(point.c, memory.slacks)), duals.y)
    bending = constraints_hessian(Constraints.of(objective), point.x, y)
    return Barrier.of(model, duals._replace(y=y), bending, memory.damping, _accuracy(objective))


def _advanced(attempt: _Attempt, before: ConstrainedPoint) -> Memory:
    """The memory after the accepted trial."""
    memory, line, _, search, _, trial, _, _ = attempt
    barrier, step, model, n = line.barrier, line.step, line.barrier.model, before.x.size
    duals, whole = barrier.duals, line.found.can_leap & (search.trials == 1) & (search.alpha == 1)
    share = select(whole, 1, longest_step(duals.z, step.z - duals.z, barrier.share))
    central = jnp.where(model.walls.exists, duals.mu / model.walls.gaps(trial.v, trial.cushions), 0)
    least = central * jnp.where(whole, 0.01, 1 / DUAL_SPREAD).astype(central.dtype)
    z = jnp.clip(duals.z + share * (step.z - duals.z), least, central * DUAL_SPREAD)
    y = duals.y + search.share * (step.y - duals.y)
    duals = duals._replace(y=y, z=z, cushions=trial.cushions).tied(memory.slacks.size)

    moves = lax.min(model.lengths, barrier.system.units * search.share * step.scaled_length)
    blur = dot(lax.abs(before.derivatives.jacobian), moves[:n])
    blur += dot(barrier.system.surface.shared, model.terms - memory.scales.blur)
    left = merit(barrier, model.f, barrier.gaps), model.infeasibility(model.h)
    factor = jnp.where(search.backtracks == 0, 0.1, jnp.where(search.trials > 3, 10, 1))
    return memory._replace(
        x=trial.v[:n],
        slacks=trial.v[n:],
        duals=duals,
        scales=memory.scales._replace(blur=jnp.where(lax.is_finite(blur), blur, 0)),
        filter=select(search.lowered_f, line.filter, line.filter.including(*left)),
        damping=jnp.clip(factor.astype(blur.dtype) * memory.damping, 1, MOST_DAMPING),
        brisk=search.share > 0.9,
    )
