"""What the interior-point method carries from one iteration to the next."""

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import Barrier, Duals
from jmize.constrained.base import accuracy_of
from jmize.constrained.filter_search import Filter, FilterSearch, Search, Trial, barrier_function
from jmize.constrained.matrices import curvature_of
from jmize.constrained.phases import Phase
from jmize.constrained.scaling import Units, pushed_inside
from jmize.constrained.standard_form import StandardForm, residuals
from jmize.linalg.products import dot, fraction_to_boundary
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select

FIRST_SLACK = 0.1
"""The least slack to begin with, as a share of the constraint's size."""

MOST_DAMPING = 1e8

DUAL_SPREAD = 1e10
"""The paper's κ_Σ in (16): each z times its gap stays within this factor of μ."""


@pytree
class Memory:
    """The state of the interior-point method, apart from the evaluated point."""

    x: Array
    """The point that this memory belongs to."""
    slacks: Array
    duals: Duals
    scales: Units
    filter: Filter
    phase: Phase
    damping: Scalar
    """The weight of the damping, which grows while steps are cut back, as in a trust region."""
    full_step: Scalar
    """Whether the last step was taken almost whole."""
    may_land: Scalar
    """Whether to end on the active bounds: not if the derivatives are infinite there."""

    @classmethod
    def first(cls, objective: Objective, point: ConstrainedPoint) -> "Memory":
        """The memory before the first phase is set up."""
        x, zero, y = point.x, jnp.zeros_like(point.f), objective.constraints.first_multipliers
        slacks = jnp.zeros_like(point.c[objective.constraints.equalities :])
        z = jnp.zeros((2, x.size + slacks.size), x.dtype)
        duals = Duals(jnp.zeros_like(point.c) if y is None else y.astype(x.dtype), z, z, zero, zero)
        scales = Units.blank(point)
        phase = Phase.first(zero).begun(restoring=False, warm=y is not None)
        return cls(x, slacks, duals, scales, Filter.empty(zero), phase, zero + 1, True, True)

    def set_up(self, objective: Objective, point: ConstrainedPoint) -> "Memory":
        """Begin a phase (step A-1): choose its scales, slacks, multipliers and filter."""
        box, constraints = objective.box, Constraints.of(objective)
        scales = Units.at(point, box)
        scales = replace(scales, lengths=lax.max(self.scales.shortened(point), scales.lengths))
        scales = scales.above_noise(constraints, point, box).enlarged_until_measurable(
            constraints, point, box
        )
        first = point.c.size - self.slacks.size
        sizes, c, warm = 1 / scales.weights[first:], point.c[first:], self.phase.on_active_set
        least = select(
            self.duals.mu == 0, lax.max(lax.abs(c), FIRST_SLACK * sizes), lax.max(c, self.slacks)
        )
        slacks = jnp.where(least > objective.eps**0.5 * sizes, least, FIRST_SLACK**2 * sizes)
        slacks = select(warm, jnp.where(self.duals.y[first:] > 0, 0, jnp.maximum(c, 0)), slacks)
        form = StandardForm.of(objective, point, slacks, scales, self.phase.restoring)
        duals = select(
            warm,
            Duals.warm(form, self.duals.y, self.may_land),
            Duals.centred(form, accuracy_of(objective)),
        )
        theta_max = jnp.maximum(point.c.size**0.5, 2 * form.theta(form.h))
        changes = {"slacks": slacks, "scales": scales, "filter": Filter.empty(theta_max)}
        return replace(self, **changes, duals=duals.tied(slacks.size), damping=1.0)

    def with_room(self, objective: Objective, x: Array) -> Array:
        """The point `x`, moved far enough inside its bounds for a phase to begin."""
        return pushed_inside(x, objective.box, self.scales.lengths_at(x), objective.eps**0.5)

    def barrier(self, objective: Objective, point: ConstrainedPoint) -> Barrier:
        """The barrier problem at `point`."""
        restoring, weights = self.phase.restoring, self.scales.weights
        y = select(restoring, -weights * (weights * residuals(point.c, self.slacks)), self.duals.y)
        curvature = curvature_of(objective, point.x, y)
        # A constraint that has no slope in a parameter may still depend on it by curvature.
        lagrangian = point.derivatives._replace(hessian=point.derivatives.hessian - curvature)
        scales = self.scales.grown(point._replace(derivatives=lagrangian), objective.box)
        form = StandardForm.of(objective, point, self.slacks, scales, restoring)
        return Barrier.of(
            form, replace(self.duals, y=y), curvature, self.damping, accuracy_of(objective)
        )

    def advanced(
        self, before: ConstrainedPoint, setup: FilterSearch, search: Search, trial: Trial
    ) -> "Memory":
        """Steps A-6 and A-7: take the accepted trial, and add to the filter if need be."""
        barrier, step, form, n = setup.barrier, setup.step, setup.barrier.form, before.x.size
        duals, is_whole = barrier.duals, (search.trials == 1) & (search.alpha == 1)
        landed = is_whole & setup.affine.is_final
        share = select(landed, 1, fraction_to_boundary(duals.z, step.z - duals.z, barrier.tau))
        central = duals.mu / form.bounds.gaps(trial.v, trial.relaxation) * form.bounds.exists
        least = central * jnp.where(landed, 0.01, 1 / DUAL_SPREAD).astype(central.dtype)
        z = jnp.clip(duals.z + share * (step.z - duals.z), least, central * DUAL_SPREAD)
        y = duals.y + search.share * (step.y - duals.y)
        duals = replace(duals, y=y, z=z, relaxation=trial.relaxation).tied(self.slacks.size)

        moves = lax.min(form.lengths, barrier.kkt.units * search.share * step.scaled_length)
        terms = dot(abs(before.derivatives.jacobian), moves[:n])
        inherited = barrier.kkt.inherited(form.terms - self.scales.step_terms)
        terms += lax.min(inherited, 1 / form.weights)
        phi, theta = barrier_function(barrier, form.f, barrier.gaps), form.theta(form.h)
        foreseen = form.theta(form.h + search.share * dot(form.jacobian, step.p))
        is_short = (foreseen > 0.97 * theta) & (form.theta(trial.h) > 0.9 * theta)
        is_short &= ~form.is_nearly_feasible
        is_gain = search.lowered_f & (search.backtracks == 0) & ~setup.affine.is_final
        is_gain &= form.f - trial.f > setup.negligible
        phase = replace(
            self.phase,
            on_active_set=self.phase.on_active_set | landed,
            idle=self.phase.idle - is_gain,
            short_steps=(self.phase.short_steps + 1) * is_short,
        )
        factor = jnp.where(search.backtracks == 0, 0.1, jnp.where(search.trials > 3, 10, 1))
        return replace(
            self,
            x=trial.v[:n],
            slacks=trial.v[n:],
            duals=duals,
            scales=replace(self.scales, step_terms=jnp.where(lax.is_finite(terms), terms, 0)),
            filter=select(search.lowered_f, setup.filter, setup.filter.including(phi, theta)),
            phase=phase,
            damping=jnp.clip(factor.astype(terms.dtype) * self.damping, 1, MOST_DAMPING),
            full_step=search.share > 0.9,
        )

    def multipliers(self, setup: FilterSearch) -> Array:
        """The multipliers to report. Once the active set is known, those outside it are 0."""
        affine = setup.affine
        final = replace(self.duals, y=affine.y, z=jnp.where(affine.active, affine.z, 0))
        return select(affine.is_final, final.tied(self.slacks.size).y, self.duals.y)
