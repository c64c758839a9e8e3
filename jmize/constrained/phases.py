"""When the interior-point method stops for a survey, restores feasibility (§3.3) or begins again.

Nothing here calls a point a solution: these rules affect what a run costs, and whether it arrives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import FINAL, FIRST_SHARE, AffineStep, Barrier
from jmize.constrained.verdict import Judgement
from jmize.linalg.kkt import ULPS
from jmize.stopping.status import Cause, Status
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select

PATIENCE, LONG_PATIENCE = 4, 20
"""The number of iterations without progress that ends a phase: near a solution, and elsewhere."""

RESTORED = 0.3
"""The paper's κ_resto: the first restoration ends at this share of its violation. Each later one
squares the share."""


@pytree
class Phase:
    """The progress of one phase: the iterations since the barrier was last set up."""

    restoring: Scalar
    fresh: Scalar
    """Whether the barrier has yet to be set up."""
    on_active_set: Scalar
    """Whether the point has been put on the active bounds. A fresh phase then starts warm."""
    record: Array
    """The least E_0 and the least θ so far."""
    idle: Scalar
    short_steps: Scalar
    """The number of steps in a row that were cut so short that θ hardly fell."""
    target: Scalar
    """The share of its violation at which restoration ends."""
    stalled_at: Scalar
    """The least f at which a phase has ended short of a solution."""
    is_last: Scalar
    """Whether the run is to end once it is feasible."""

    @classmethod
    def first(cls, like: Scalar) -> "Phase":
        """The phase before any iteration."""
        inf, zero = jnp.full_like(like, jnp.inf), jnp.int32(0)
        return cls(False, True, False, jnp.stack([inf, inf]), zero, zero, inf, inf, False)

    def begun(self, restoring: Scalar, warm: Scalar) -> "Phase":
        """Start a new phase, keeping only `target`, `stalled_at` and `is_last`."""
        kept = {"target": self.target, "stalled_at": self.stalled_at, "is_last": self.is_last}
        return replace(Phase.first(self.target), restoring=restoring, on_active_set=warm, **kept)

    def noting(self, barrier: Barrier, affine: AffineStep) -> "Phase":
        """Record this iteration's errors. It counts as idle unless it has halved E_0 or θ."""
        errors = jnp.stack([affine.error, barrier.form.theta(barrier.form.h)])
        matters = jnp.stack([affine.error > affine.noise, errors[1] > 0])
        progress = matters & (errors < self.record / 2)
        idle = (self.idle + 1) * ~jnp.any(progress)
        return replace(self, record=jnp.where(progress, errors, self.record), idle=idle)

    def is_over(
        self, barrier: Barrier, affine: AffineStep, damping: Scalar, full_step: Scalar
    ) -> Scalar:
        """Whether the iteration has converged, as in (6), or has stopped gaining."""
        form, eps, n = barrier.form, barrier.form.eps, barrier.form.parameters
        # The damping hides a gain of about its own size.
        converged = lax.max(affine.error, damping * barrier.duals.mu) <= affine.noise
        hovers = jnp.any((affine.reached & (form.bounds.distances(form.v) > 0))[:, :n])
        converged &= form.is_feasible_to(ULPS * eps) & (self.on_active_set | ~hovers)
        converged = select(form.restoring, _is_restored(barrier, affine), converged)
        is_idle = self.idle >= jnp.where(affine.is_final, PATIENCE, LONG_PATIENCE)
        # On the bounds there is no room to change the active set.
        is_wrong_set = affine.release > eps ** (FINAL / 2) * form.magnitude + affine.noise
        is_wrong_set &= self.on_active_set
        is_wrong_set &= self.fresh | ~full_step  # At a degenerate vertex it may be rounding.
        return (converged & barrier.kkt.is_convex) | is_idle | is_wrong_set


def _is_restored(barrier: Barrier, affine: AffineStep) -> Scalar:
    form = barrier.form
    return affine.error <= form.eps**0.5 * form.f + affine.noise


class Ending(NamedTuple):
    """What is known at the end of an iteration."""

    ended: Scalar
    """Whether the phase can go no further."""
    feasible: Scalar
    f: Scalar
    """The objective of the phase, after the step."""
    judgement: Judgement


def next_phase(
    phase: Phase, barrier: Barrier, affine: AffineStep, end: Ending
) -> tuple[Scalar, Phase]:
    """The status, and the phase of the next iteration."""
    form, found, optimising = barrier.form, end.judgement, ~barrier.form.restoring
    first_f = barrier.duals.first_mu * form.bounds.count / FIRST_SHARE
    restored = form.restoring & ((end.f <= phase.target**2 * first_f) | (end.ended & end.feasible))
    f, fell = form.f - found.fall, found.fall > 0
    gained = optimising & (f < phase.stalled_at - affine.noise * form.eps ** (-1 / 3))
    is_last = optimising & ~gained & (phase.target < form.eps)
    repeats = (end.feasible & ~gained & ~fell) | (is_last & form.is_nearly_feasible)
    is_stuck = select(
        restored, phase.is_last, end.ended & select(optimising, repeats, phase.is_last)
    )
    is_least = form.restoring & end.ended & ~end.feasible & ~fell & _is_restored(barrier, affine)
    status = first_that_holds(
        [
            (found.solved & optimising, Status.PRECISION),
            (found.solved | is_least, Status.INFEASIBLE),
            (is_stuck | (found.cause == Cause.WRONG_GRADIENT.value), Status.STALLED),
        ]
    )

    # Off a wrong active set there is room again, which may be all that was missing.
    restores = optimising & ~end.feasible & (is_last | ~phase.on_active_set)
    warm = optimising & (found.solved | (fell & (found.fall <= form.eps**FINAL * form.magnitude)))
    tighter = jnp.minimum(phase.target**2, RESTORED)
    after = replace(
        phase,
        target=select(optimising & ~(gained & end.feasible), tighter, phase.target),
        stalled_at=select(gained, f, phase.stalled_at),
        is_last=is_last,
    )
    return status, select(end.ended | restored, after.begun(restores, warm), phase)
