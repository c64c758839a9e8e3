"""When the interior-point method stops, turns to restoring feasibility, or begins again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import LEAP, Assessment, Barrier
from jmize.constrained.base import ULPS
from jmize.stopping.status import Status
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.linalg import dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

PATIENCE, DESPAIR = 4, 20
"""Iterations without halving the error: near a solution, and at the least mu anywhere else."""

MOST_JAMMED = 5
"""Steps in a row that the walls cut so short that the infeasibility hardly falls."""

RESTORED = 0.3
"""Restoration ends at this share of the least infeasibility with which it ever began."""


class Phase(NamedTuple):
    """How the run has fared since its barrier was last set up."""

    restoring: Scalar
    fresh: Scalar
    """Whether the barrier has yet to be set up."""
    leapt: Scalar
    record: Array
    """The least error and the least infeasibility so far."""
    idle: Scalar
    jammed: Scalar
    target: Scalar
    """The length of the weighted residuals at which restoration ends."""
    stalled_at: Scalar
    """The value at which the run last stalled at a feasible point, and began again."""
    troubled: Scalar
    """Whether a search has ever had to go far back, so that f may be noisier than it looks."""

    @classmethod
    def first(cls, like: Scalar) -> "Phase":
        """Before any iteration."""
        inf, zero = jnp.full_like(like, jnp.inf), jnp.int32(0)
        return cls(False, True, False, jnp.stack([inf, inf]), zero, zero, inf, inf, False)

    def begun(self, restoring: Scalar) -> "Phase":
        """The start of another."""
        kept = {"target": self.target, "stalled_at": self.stalled_at, "troubled": self.troubled}
        return Phase.first(self.target)._replace(restoring=restoring, **kept)


class Standing(NamedTuple):
    """What the point is to the problem of its phase."""

    phase: Phase
    solved: Scalar
    near: Scalar
    """Whether it will do, should noise that was not foreseen allow nothing better."""
    stuck: Scalar

    @classmethod
    def of(cls, phase: Phase, barrier: Barrier, found: Assessment, damping: Scalar) -> "Standing":
        """A solution is feasible to rounding, and has no fall in f left that is above the noise."""
        model, eps, noise, n = (
            barrier.model,
            barrier.model.eps,
            found.noise,
            barrier.model.parameters,
        )
        errors = jnp.stack([found.error, model.infeasibility(model.h)])
        errors = jnp.where(jnp.stack([found.error > noise, errors[1] > 0]), errors, phase.record)
        progress = errors < phase.record / 2
        record = jnp.where(progress, errors, phase.record)
        phase = phase._replace(record=record, idle=(phase.idle + 1) * ~jnp.any(progress))

        # The damping hides a gain of about its own size.
        left = lax.max(found.error, damping * barrier.duals.mu)
        hovers = jnp.any((found.touches & (model.walls.distances(model.v) > 0))[:, :n])
        exact = (left <= noise) & model.is_feasible_to(ULPS * eps) & (phase.leapt | ~hovers)
        exact = select(model.restoring, found.error <= eps**0.5 * model.f + noise, exact)
        flat = ULPS * eps**2 * dot((barrier.stiffness * model.lengths)[:n], model.lengths[:n])
        near = (left <= noise * eps ** (-1 / 3) + flat) & barrier.system.is_convex
        near &= model.restoring | model.is_nearly_feasible
        solved = (exact & barrier.system.is_convex) | (near & (phase.idle >= PATIENCE))

        # On the walls there is no room to move far, as new data or a mistaken leap may require.
        stranded = phase.leapt & ~(found.error <= eps ** (LEAP / 2) * model.magnitude + noise)
        stranded |= phase.leapt & ~model.is_feasible_to(eps ** (LEAP / 2))
        spent = (phase.idle >= DESPAIR) & (barrier.duals.mu <= 10 * barrier.least_mu(found))
        return cls(phase, solved, near, ~solved & ~near & (stranded | spent))

    def outcome(
        self, barrier: Barrier, found: Assessment, failed: Scalar, jammed: Scalar, length: Scalar
    ) -> tuple[Scalar, Phase]:
        """The status, and the next phase. `length` is that of the weighted residuals now."""
        model, phase, feasible = barrier.model, self.phase, barrier.model.is_nearly_feasible
        phase = phase._replace(fresh=False, jammed=(phase.jammed + 1) * jammed)
        failed |= self.stuck | (phase.jammed >= MOST_JAMMED)
        solved = self.solved | (failed & self.near)
        ended, optimising = solved | failed, ~model.restoring
        gained = model.f < phase.stalled_at - found.noise * model.eps ** (-1 / 3)
        status = first_that_holds(
            [
                (optimising & solved, Status.PRECISION),
                (optimising & failed & feasible & ~gained, Status.STALLED),
                (model.restoring & ended & ~feasible, Status.INFEASIBLE),
            ]
        )

        again = phase._replace(stalled_at=model.f).begun(False)
        restore = phase._replace(target=RESTORED * jnp.fmin(phase.target, length)).begun(True)
        after = select(optimising, select(feasible, again, restore), phase.begun(False))
        changes = select(optimising, failed & ~solved, ended | (length <= phase.target))
        return status, select(changes, after, phase)
