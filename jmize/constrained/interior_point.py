"""Algorithm A of Wächter and Biegler (2006): a primal-dual interior-point method with a filter.

The numbers of sections and equations in this folder are that paper's.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense
from jmize.constrained.base import ConstrainedMethod, Runaway, tolerances
from jmize.constrained.filter_search import Filter, FilterSearch, Search, Trial
from jmize.constrained.matrices import Derivatives
from jmize.constrained.memory import Memory
from jmize.constrained.phases import PATIENCE, Ending, Phase, next_phase
from jmize.constrained.scaling import pushed_inside
from jmize.constrained.verdict import Judgement, Stop
from jmize.directions.newton import as_matrix
from jmize.inputs.layout import Layout
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import all_finite, dot, positive_or
from jmize.measure.products import second_order_price, to_second_order
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Cause, Status
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.verdict import is_unbounded
from jmize.tracing.control import in_place_when, when
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select


class _Attempt(NamedTuple):
    derivatives: Derivatives | None
    """The derivatives of a sparse problem. They are kept out of the state, so that it does not
    depend on the pattern."""
    memory: Memory
    setup: FilterSearch
    search: Search
    stops: Scalar
    """Whether the phase is over, so that no trial is made."""
    pushes: Scalar
    """Whether the trial only moves the point inside its bounds, so that a phase can begin."""
    leaps: Scalar
    """Whether the trial tests for an unbounded f; afterwards, whether it has found one."""
    trial: Trial
    counts: Counts
    done: Scalar


@pytree
class InteriorPoint(ConstrainedMethod, named=True):
    """The default method for `eq` and `ineq`, unless the problem is both large and dense.

    Newton's method with exact second derivatives follows a logarithmic barrier down to 0, and a
    filter judges the steps: Wächter and Biegler (2006), "On the implementation of an interior-point
    filter line-search algorithm for large-scale nonlinear programming". Where no step helps, the
    same iteration minimises the violation instead. The last steps land on the active bounds. It
    takes at most 3,000 iterations unless `max_iter` is given.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.minimize(jnp.sum, jnp.zeros(2), "InteriorPoint", ineq=lambda x: 2 - x @ x)
    >>> res.par.round(4).tolist(), round(float(res.multipliers.ineq), 4)
    ([-1.0, -1.0], 0.5)
    """

    _surveys: bool = dataclasses.field(
        default=True, init=False, repr=False, metadata={"static": True}
    )

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        prepared = super().prepare(layout, objective)
        size = layout.size + objective.constraints.size
        if objective.sparsity is None:
            check_dense("InteriorPoint's matrix", size, size, "Use AugmentedLagrangian.")
        return prepared

    def without_survey(self) -> Method:
        return replace(self, _surveys=False)

    def first_point(self, objective: Objective, x: Array) -> Array:
        """Move the start inside the bounds (§3.6), as many functions are NaN on one. A warm start
        stays where it is."""
        if not (box := objective.box).has_bounds or objective.constraints.guess is not None:
            return x
        x = box.clip(x)
        lengths = positive_or(lax.abs(x), 1)
        return pushed_inside(x, box, lengths, 0)

    def evaluate(
        self, objective: Objective, x: Array, counts: Counts
    ) -> tuple[ConstrainedPoint, Counts]:
        constraints, derivatives = Constraints.of(objective), None
        if objective.sparsity is None:
            point, hessian, counts = to_second_order(objective, x, counts)
            derivatives = Derivatives.of(objective, x, as_matrix(hessian, x.size))
        else:
            point, counts = objective.evaluate(x, counts)
        whole = constraints.point(point, constraints.values(x))
        return whole._replace(derivatives=derivatives), counts

    def init(self, objective: Objective, point: ConstrainedPoint) -> Memory:  # type: ignore[override]
        return Memory.first(objective, point)

    def begin(self, objective: Objective, now: Iterate) -> _Attempt:
        """Steps A-2 to A-4: test for convergence, lower μ, and find the direction."""
        derivatives = objective.sparsity and Derivatives.of(objective, now.point.x)
        point = _with(derivatives, now.point)
        counts = now.counts.plus(Counts(0, int(bool(derivatives))))
        memory = in_place_when(
            now.memory.phase.fresh, lambda old: old.set_up(objective, point), now.memory
        )
        barrier = memory.barrier(objective, point)
        affine = barrier.affine_step()
        phase = memory.phase.noting(barrier, affine)
        stops = phase.is_over(barrier, affine, memory.damping, memory.full_step)
        leaps = _runaway(objective, point, memory).has_begun
        leaps &= affine.error > barrier.form.magnitude
        barrier = barrier.lowered(affine, memory.full_step)
        form, same_mu = barrier.form, barrier.duals.mu == memory.duals.mu

        # If searches have had to backtrack far, f may be a quadratic whose terms cancel.
        negligible = form.eps**0.5 * form.magnitude
        negligible += jnp.where(memory.damping > 1, ULPS * form.eps * affine.quadratic_terms, 0)
        lands = affine.reached & (affine.is_final | phase.on_active_set) & memory.may_land
        setup = FilterSearch(
            *(barrier, affine, barrier.step()),
            select(same_mu, memory.filter, Filter.empty(memory.filter.ceiling)),
            *(negligible, lands),
        )
        search = Search.start(setup)
        pushes = phase.fresh & ~phase.on_active_set
        pushes &= jnp.any(memory.with_room(objective, point.x) != point.x)
        done = (~pushes & ~leaps & (stops | search.failed)) | ~_has_slopes(objective, point)
        done |= objective.room(counts, objective.price(f=True)) < 1
        here = Trial(form.v, barrier.duals.relaxation, form.f, form.h)
        memory = replace(memory, phase=phase)
        flags = stops, pushes, leaps & ~done
        return _Attempt(derivatives, memory, setup, search, *flags, here, counts, done)

    def ask(self, objective: Objective, now: Iterate, attempt: _Attempt) -> tuple[Array, _Attempt]:
        point, memory, (v, _) = now.point, attempt.memory, attempt.search.place(attempt.setup)
        x = select(attempt.leaps, _runaway(objective, point, memory).leap, v[: point.x.size])
        return select(attempt.pushes, memory.with_room(objective, point.x), x), attempt

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        point, counts = objective.evaluate(x, counts, g=False)
        return (x, point.f, Constraints.of(objective).values(x)), counts

    def tell(self, objective: Objective, now: Iterate, attempt: _Attempt, there: Any) -> _Attempt:
        """Step A-5: the backtracking line search."""
        setup, n, (x, value, c) = attempt.setup, now.point.x.size, there
        v, relaxation = attempt.search.place(setup)
        # A slack is raised to its constraint's value if that is larger, which can only help.
        form = setup.barrier.form
        slacks = select(form.restoring, v[n:], lax.max(v[n:], c[c.size - v.size + n :]))
        f, h = form.values(value, c, slacks)
        sound = lax.is_finite(value) & all_finite(c)
        trial = Trial(jnp.concatenate([x, slacks]), relaxation, jnp.where(sound, f, jnp.nan), h)

        is_taken = sound & attempt.pushes
        single = attempt.search._replace(accepted=is_taken, failed=~is_taken)
        search = select(
            attempt.pushes | attempt.leaps, single, attempt.search.advance(setup, trial)
        )
        runaway = _runaway(objective, now.point, attempt.memory)
        slopes = dot(_with(attempt.derivatives, now.point).derivatives.jacobian, x / runaway.factor)
        leaps = attempt.leaps & runaway.is_confirmed(Point(x, value), c, slopes, form.terms)
        spent = objective.room(attempt.counts, objective.price(f=True)) < 1
        done = search.accepted | search.failed | spent
        return attempt._replace(search=search, leaps=leaps, trial=trial, done=done)

    def finish(self, objective: Objective, now: Iterate, attempt: _Attempt) -> Move:
        """Steps A-6 to A-9: accept the trial, or else judge the point and choose the next phase."""
        stored: Any = now.point
        before = _with(attempt.derivatives, stored)
        _, memory, setup, search, stops, pushes, unbounded, trial, _, _ = attempt
        barrier, form = setup.barrier, setup.barrier.form
        ended = ~pushes & (stops | search.failed) & ~unbounded & _has_slopes(objective, before)
        feasible, found = self._judged(objective, before, attempt, ended)

        fell = found.fall > 0
        x = select(fell, _towards(found.x, before.x, setup), trial.v[: before.x.size])
        moves = search.accepted | fell
        point, counts = when(
            moves, lambda old: self.evaluate(objective, x, old[1]), (stored, found.counts)
        )
        # A bound may have infinite derivatives. Then the run stays off it, and does not fail.
        landed = fell | (search.accepted & jnp.any(setup.lands) & (search.trials == 1))
        sound = _has_slopes(objective, point)
        broken = ~sound & ~landed
        cause = (broken & _has_gradient(objective, point)) * Cause.CONSTRAINT_GRADIENT.value
        if point.derivatives is not None:
            sound &= ~landed | all_finite(point.derivatives.hessian.ravel())
        stepped, point = search.accepted & sound, select(moves & sound, point, stored)

        stayed = replace(memory, x=point.x, may_land=memory.may_land & sound)
        after = select(stepped, memory.advanced(before, setup, search, trial), stayed)
        ended |= after.phase.short_steps > PATIENCE
        ending = Ending(ended, feasible, select(stepped, trial.f, form.f), found)
        status, phase = next_phase(replace(after.phase, fresh=False), barrier, setup.affine, ending)
        point = select(fell & (status != 0), stored, point)
        y = select(feasible & ended, found.y, after.multipliers(setup)) * ~form.restoring
        after = replace(
            after,
            phase=phase,
            duals=select(fell | found.solved, replace(after.duals, y=y), after.duals),
        )
        memory = select(pushes, replace(memory, x=point.x), after)

        # A survey that the budget cut short proves nothing.
        affords = objective.room(found.counts, objective.price(f=True, g=True)) > 0
        unbounded |= feasible & is_unbounded(Point(found.x, before.f - found.fall), True)
        tests = [
            (broken, Status.GR_INF),
            (unbounded, Status.FN_INF),
            (pushes & search.failed, Status.STALLED),
        ]
        status = first_that_holds(tests, status * (~pushes & (found.solved | affords)))
        cause = select(status == Status.STALLED.value, found.cause, cause)
        residual = point.g - _pull(objective, point, y)
        point = point._replace(multipliers=y, residual=residual)
        near = feasible & setup.affine.is_final & stepped & phase.on_active_set
        alpha = search.share * stepped
        return Move(point, memory, counts, alpha=alpha, moved=near, status=status, cause=cause)

    def _judged(
        self, objective: Objective, point: ConstrainedPoint, attempt: _Attempt, ended: Scalar
    ) -> tuple[Scalar, Judgement]:
        """Whether the point is feasible and, if its phase has `ended`, what a survey shows."""
        barrier, affine, form = (
            attempt.setup.barrier,
            attempt.setup.affine,
            attempt.setup.barrier.form,
        )
        allowed = tolerances(objective, point, form.violations, ULPS * form.eps * form.terms, ended)
        feasible = jnp.all(form.violations <= allowed)
        stop = Stop(objective, point, barrier, affine, allowed)
        cause = Cause.CONSTRAINED if self._surveys else Cause.UNSURVEYED
        y = attempt.memory.multipliers(attempt.setup)
        found = Judgement(False, 0 * point.f, point.x, y, jnp.int32(cause), attempt.counts)
        if self._surveys:
            due, spacing = ended & (feasible != form.restoring), self._layout.spacing
            found = in_place_when(due, lambda old: stop.surveyed(spacing, old.counts, due), found)
        return feasible, found

    def rebase(  # type: ignore[override]
        self, objective: Objective, memory: Memory, point: ConstrainedPoint
    ) -> Memory:
        """Forget the recorded values after new data, and everything if the point has changed."""
        first = Phase.first(point.f)
        phase = replace(
            memory.phase, record=first.record, stalled_at=first.stalled_at, is_last=False
        )
        kept = replace(memory, phase=phase, filter=Filter.empty(memory.filter.ceiling))
        return select(jnp.all(memory.x == point.x), kept, self.init(objective, point))

    def closing_price(self, objective: Objective) -> Counts:
        if objective.sparsity is not None:
            return objective.price(f=True, g=True).plus(Counts(0, 1))
        return second_order_price(objective, self._layout.zeros(objective.size))

    @property
    def uses_hessian(self) -> bool:
        return True

    @property
    def makes_trials(self) -> bool:
        return True

    def default_max_iter(self, size: int) -> int:
        return 3000


def _towards(lower: Array, x: Array, setup: FilterSearch) -> Array:
    """The survey's point `lower`; while f is being minimised, no farther than a step may go."""
    share = setup.reach(lower - x)
    return select(setup.barrier.form.restoring | (share >= 1), lower, x + share * (lower - x))


def _runaway(objective: Objective, point: Any, memory: Memory) -> Runaway:
    return Runaway(objective, point, lax.abs(point.x) / memory.scales.lengths)


def _has_gradient(objective: Objective, point: ConstrainedPoint) -> Scalar:
    return all_finite(objective.box.without_fixed(point.g))


def _has_slopes(objective: Objective, point: ConstrainedPoint) -> Scalar:
    pull = _pull(objective, point, jnp.ones_like(point.c))
    return _has_gradient(objective, point) & _has_gradient(objective, point._replace(g=pull))


def _pull(objective: Objective, point: ConstrainedPoint, y: Array) -> Array:
    """The product Jᵀ y of the constraints' Jacobian and the multipliers."""
    if point.derivatives is None:
        return Constraints.of(objective).gradient(point.x, y)
    return dot(y, point.derivatives.jacobian)


def _with(derivatives: Derivatives | None, point: Any) -> ConstrainedPoint:
    return point if derivatives is None else point._replace(derivatives=derivatives)
