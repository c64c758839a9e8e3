"""The survey of a point at which the interior-point method has stopped.

In the restoration phase it is a survey of the violation, in every parameter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.constrained.active_set import ActiveSet, Complementarity, by_factor
from jmize.constrained.barrier import AffineStep, Barrier
from jmize.constrained.base import accuracy_of
from jmize.constrained.reduced import Reduced
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import dot, positive_or, ratio, row_norms
from jmize.measure.sparse.hessian import Preconditioner
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint
from jmize.problem.objective import Derived, Objective
from jmize.stopping.status import Cause
from jmize.stopping.survey.passes import Survey
from jmize.stopping.tolerances import first_that_holds
from jmize.stopping.verdict import huge
from jmize.tracing.pytree import Array, Scalar, replace, select


class Judgement(NamedTuple):
    """What the survey has shown of the present phase's problem."""

    solved: Scalar
    fall: Scalar
    """How much lower f is at `x`, or 0 if that is within the noise."""
    x: Array
    y: Array
    cause: Scalar
    """The cause to report if the run fails here."""
    counts: Counts


class Stop(NamedTuple):
    """The point under test, and what the iteration knows of it."""

    objective: Objective
    point: ConstrainedPoint
    barrier: Barrier
    affine: AffineStep
    tolerances: Array
    """The violation that is allowed in each constraint."""

    def surveyed(self, spacing: Scalar, counts: Counts, wanted: Scalar) -> Judgement:
        """Survey the point, whose entries have this relative `spacing` between floats."""
        x, restoring = self.point.x, self.barrier.form.restoring
        active, known = self._active_set()
        within = select(restoring, self._violation(active), self._lagrangian(active))

        def survey(counts: Counts, objective: Reduced) -> tuple[Counts, Any]:
            whole = Survey.of(objective, objective.at_centre, spacing, x)
            whole = whole if known is None else whole.preconditioned(known)
            found, counts = whole.completed(counts, wanted)
            return counts, found._replace(inverse=None)

        if self.objective.derivatives.is_given and known is None:
            # A given gradient may be wrong only across the constraints, so survey there too.
            pair = jax.tree.map(
                lambda *both: jnp.stack(both), *_varying(within, self._across(active, within))
            )
            counts, both = lax.scan(
                lambda old, new: survey(old, replace(within, **new)), counts, pair
            )
            found = jax.tree.map(lambda leaf: leaf[0], both)
            misled = jnp.any(both.gradient_disagrees) & ~restoring
        else:
            counts, found = survey(counts, within)
            misled = found.gradient_disagrees & self.objective.derivatives.is_given & ~restoring
        # Constraints that oppose each other can have multipliers whose rounding hides all of f.
        terms = dot(abs(self.point.derivatives.jacobian), self.barrier.form.sizes[: x.size])
        is_hidden = ULPS * self.objective.eps * dot(lax.abs(active.y), terms) > self._size
        is_hidden &= ~restoring
        causes = [(misled, Cause.WRONG_GRADIENT), (found.unresolved | is_hidden, Cause.UNRESOLVED)]
        cause = first_that_holds(causes, Cause.CONSTRAINED.value)
        solved, lower = found.solved & ~misled & ~is_hidden, within.place(found.point.x)
        return Judgement(solved, found.fall * ~misled, lower, active.y, cause, counts)

    @property
    def _box(self) -> Box:
        return self.objective.box.like(self.point.x)

    @property
    def _size(self) -> Scalar:
        return positive_or(self.barrier.form.magnitude, 1)

    def _units(self, y: Array) -> tuple[Array, Array]:
        """The move in each parameter that is worth the size of f with the multipliers `y`, or its
        length if that is less; and the share of f that the move is worth."""
        barrier, form, n = self.barrier, self.barrier.form, self.point.x.size
        pull = lax.abs(form.g) + dot(lax.abs(y), abs(form.jacobian))
        # The iteration's own multipliers may still be far too large.
        share = ratio(*(dot(lax.abs(one), form.terms) for one in (y, barrier.duals.y)))
        most = lax.abs(form.hessian.diagonal()) + share * barrier.stiffness
        effect = lax.max(lax.sqrt(lax.min(barrier.stiffness, most) / self._size), pull / self._size)
        units = lax.min(form.lengths, positive_or(1 / effect, jnp.inf))
        return units[:n], (effect * units)[:n]

    def _active_set(self) -> tuple[ActiveSet, Preconditioner | None]:
        form, affine, point, box = self.barrier.form, self.affine, self.point, self._box
        n, first = point.x.size, self.objective.constraints.equalities
        distances = form.bounds.distances(form.v).at[0, n:].set(point.c[first:])
        rounding = jnp.concatenate([ULPS * form.eps * form.sizes[:n], self.tolerances[first:]])
        test = Complementarity(distances - rounding, affine.noise, form.bounds.count)
        sides = affine.active[0].astype(jnp.int32) - affine.active[1]
        sides = test.kept(sides, form.bounds.net(affine.z * affine.active))
        y = jnp.concatenate([affine.y[:first], affine.z[0, n:]])
        if form.sparsity is not None:
            return by_factor(self.barrier, test, sides, y * ~form.restoring)
        units = lax.min(self._units(affine.y)[0], lax.min(point.x - box.lower, box.upper - point.x))
        return ActiveSet.of(point, test, (sides, y), units, accuracy_of(self.objective)), None

    def _lagrangian(self, active: ActiveSet) -> Reduced:
        point, form, box = self.point, self.barrier.form, self._box
        x, jacobian, held = point.x, point.derivatives.jacobian, active.sides != 0
        units, worth = self._units(active.y)
        changes = positive_or(row_norms(jacobian * units), 1 / form.weights)
        # Along a curve on which f is level, straight probes gain the cube of this share.
        share = form.eps ** (1 / 3)
        # If f hardly depends on a constraint's parameters, so stiff a penalty would hide its slope.
        effect = ratio(dot(abs(jacobian), units * worth), dot(abs(jacobian), units))
        changes /= jnp.minimum(positive_or(effect / share, 1), 1)
        penalties = jnp.clip(self._size / share / changes / changes, 1 / huge(x), huge(x))
        borne = lax.abs(jnp.where(held, point.g, dot(active.y, jacobian)))
        offset = dot(borne, form.sizes[: x.size]) + form.eps * self.affine.quadratic_terms
        offset = select(form.magnitude > 0, offset, self._size)
        stays = held | active.is_basic
        return self._reduced(
            active.y,
            penalties,
            box=box.narrowed(x, ~stays),
            follows=active.follows,
            shift=jnp.where(active.rows, point.c, jnp.minimum(point.c, 0)),
            weight=jnp.ones_like(offset),
            offset=jnp.where(point.f < 0, -offset, offset),
        )

    def _across(self, active: ActiveSet, within: Reduced) -> Reduced:
        """The objective `within`, freed to move in every direction and with the active bounds'
        multipliers added to it."""
        residual = self.point.g - dot(active.y, self.point.derivatives.jacobian)
        tilt, softer = jnp.where(active.sides != 0, residual, 0), self.objective.eps ** (1 / 3)
        changes = {
            "follows": jax.tree.map(jnp.zeros_like, active.follows),
            "penalties": softer * within.penalties,
        }
        return replace(within, box=self._box, tilt=tilt, **changes)

    def _violation(self, active: ActiveSet) -> Reduced:
        """The violation, as the objective to survey in the restoration phase. Its least value
        matters to only half the digits, so the offset hides the others."""
        form, zeros = self.barrier.form, jnp.zeros_like(self.point.c)
        return self._reduced(
            zeros,
            form.weights * form.weights,
            box=self._box,
            follows=jax.tree.map(jnp.zeros_like, active.follows),
            shift=zeros,
            weight=jnp.zeros_like(form.f),
            offset=form.f / form.eps**0.5,
        )

    def _reduced(self, y: Array, penalties: Array, *, box: Box, **fields: Any) -> Reduced:
        fields |= {"centre": self.point, "tilt": jnp.zeros_like(self.point.x)}
        # The Hessian of a dense problem is known, so its survey spends no products.
        derived = Derived() if self.objective.sparsity is None else None
        return replace(Reduced.of(self.objective, y, penalties, **fields), box=box, derived=derived)


def _varying(*objectives: Reduced) -> list[dict[str, Any]]:
    names = "box", "follows", "tilt", "penalties"
    return [{name: getattr(one, name) for name in names} for one in objectives]
