"""The end of an interior-point run: a last check, a runaway, and the multipliers to report."""

import jax.numpy as jnp
from jax import lax

from jmize.constrained.barrier import Duals
from jmize.constrained.base import ULPS
from jmize.constrained.filter_search import Line
from jmize.constrained.model import Model, Scales
from jmize.curvature.noise import scatter
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint
from jmize.problem.objective import Objective
from jmize.stopping.status import Status
from jmize.tracing.linalg import dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Scalar


def audited(
    objective: Objective, point: ConstrainedPoint, line: Line, so_far: tuple[Scalar, Counts]
) -> tuple[Scalar, Counts]:
    """The verdict rests on the gradient, so a user's own must foretell one more value of f."""
    model, found, hessian = line.barrier.model, line.found, point.derivatives.hessian
    lengths = jnp.fmin(
        model.lengths[: point.x.size], lax.sqrt(model.magnitude / lax.abs(jnp.diag(hessian)))
    )
    x = point.x + model.eps ** (1 / 3) * lengths * scatter(point.x, 0) / 2
    there, counts = objective.evaluate(
        x if objective.box is None else objective.box.clip(x), so_far[1], g=False
    )
    s = there.x - point.x
    g, size = jnp.where(s == 0, 0, point.g), lax.abs(s)
    miss = lax.abs(there.f - point.f - dot(g + dot(hessian, s) / 2, s))
    allowed = dot(lax.abs(g) / 100 + dot(lax.abs(hessian), size), size)
    allowed += ULPS * (found.noise + model.eps * found.bend)
    return select(miss > allowed, jnp.int32(Status.STALLED), so_far[0]), counts


def has_run_off(model: Model, scales: Scales) -> Scalar:
    """Whether f has fallen with parameters that dwarf the start beyond all precision."""
    far = jnp.any(lax.abs(model.v[: model.parameters]) * model.eps**2 > scales.lengths)
    return far & (model.f < 0) & model.is_nearly_feasible


def with_multipliers(
    point: ConstrainedPoint, line: Line, duals: Duals, known: Scalar
) -> ConstrainedPoint:
    """Once it is `known` which inequalities hold, the others have none at all."""
    found, n = line.found, point.x.size
    final = duals._replace(y=found.y, z=jnp.where(found.holds, found.z, 0))
    y = select(known, final.tied(found.z.shape[1] - n).y, duals.y)
    y = jnp.where(line.barrier.model.restoring, 0, y)
    residual = point.g - dot(y, point.derivatives.jacobian)
    return point._replace(multipliers=y, residual=residual)
