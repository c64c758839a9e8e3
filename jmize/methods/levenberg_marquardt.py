"""Levenberg and Marquardt's method, as a scaled trust region (Moré 1978)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.directions.gauss_newton import Factored
from jmize.directions.gauss_newton_cg import Unfactored
from jmize.inputs.layout import Layout
from jmize.linalg.products import all_finite, dot, norm
from jmize.measure.noise import rounding_noise
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, select

ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
"""The grades of a step, as shares of the predicted fall in f."""

CORRECTION = 0.1
"""The radius of a correction, as a share of the step that it corrects."""

MOST_TRIALS = 40


class Memory(NamedTuple):
    """The linear model at the current point, and the region in which it is trusted."""

    model: Factored | Unfactored
    known: Scalar
    """Whether `model` belongs to the current point and data."""
    scales: Array
    """The greatest length that each column of the Jacobian has had."""
    radius: Scalar
    """The bound on the length of `scales` times the step; 0 until there is one."""


class _Place(NamedTuple):
    point: Point
    model: Factored | Unfactored


class _Attempt(NamedTuple):
    memory: Memory
    lowest: _Place
    """The last step's end, or that of its correction if that is lower."""
    predicted: Scalar
    length: Scalar
    """The predicted fall and the scaled length of the last step."""
    correcting: Scalar
    accepted: Scalar
    failed: Scalar
    trials: Scalar
    counts: Counts
    done: Scalar


@pytree
class LevenbergMarquardt(Method, named=True):
    """The method for an objective from `squares`, and the default for one. It takes bounds.

    Each step minimises the linearised residuals within a region that is measured by the columns of
    the Jacobian, so the parameters' units do not matter. Moré (1978), "The Levenberg-Marquardt
    algorithm: implementation and theory". A step that has run up the side of a curved valley is
    followed by a short one down to its floor, and the two are judged together.

    The Jacobian is factored by orthogonal transformations, or through J Jᵀ if it has fewer rows
    than columns. If that would cost more than conjugate gradients, it is never formed, and they
    find the step, with a factor of JᵀJ if that is sparse.

    >>> import jmize
    >>> fn = jmize.squares(lambda x: [x**2 - 2, 0.0])
    >>> round(float(jmize.minimize(fn, 1.0, "LevenbergMarquardt").par), 4)
    1.4142
    """

    supports_bounds: ClassVar[bool] = True
    # Large residuals make the method converge linearly, and the survey's Newton step cures that.
    survey_period: ClassVar[int | None] = 100

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if not isinstance(objective, LeastSquares):
            raise TypeError(
                "LevenbergMarquardt minimises a sum of squares: pass jmize.squares(residuals) as "
                "fn, without maximize."
            )
        if objective.stores_jacobian:
            objective.check_jacobian("Use LBFGS, which needs none.")
        return self

    def init(self, objective: Objective, point: Point) -> Memory:
        model = _kind(objective).blank(objective, point.x)
        return Memory(model, False, jnp.zeros_like(point.x), jnp.zeros_like(point.f))

    def begin(self, objective: Objective, now: Iterate) -> _Attempt:
        here, zero = _Place(now.point, now.memory.model), jnp.zeros_like(now.point.f)
        spent = objective.room(now.counts, _kind(objective).price(objective)) < 1
        no = jnp.asarray(False)
        return _Attempt(now.memory, here, zero, zero, no, no, no, jnp.int32(0), now.counts, spent)

    def ask(self, objective: Objective, now: Iterate, attempt: _Attempt) -> tuple[Array, _Attempt]:
        """A step, a correction or, while there is no model, the point itself."""
        memory, point, correcting = attempt.memory, now.point, attempt.correcting
        base = select(correcting, attempt.lowest, _Place(point, memory.model))
        radius = select(correcting, CORRECTION * attempt.length, memory.radius)
        x, predicted, counts = base.model.propose(
            objective, base.point, memory.scales, radius, attempt.counts
        )
        x = select(memory.known & all_finite(x), x, point.x)
        step = attempt._replace(predicted=predicted, length=norm(memory.scales * (x - point.x)))
        return x, select(correcting, attempt, step)._replace(counts=counts)

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        point, model, counts = _kind(objective).at(objective, x, counts)
        return _Place(point, model), counts

    def tell(
        self, objective: Objective, now: Iterate, attempt: _Attempt, there: _Place
    ) -> _Attempt:
        memory, point, (x, f, _, _), model = attempt.memory, now.point, *there
        sound = lax.is_finite(f) & all_finite(model.lengths)
        # A parameter that has run off to where it has no effect could not come back.
        ran_off = lax.abs(x - point.x) > lax.abs(point.x)
        sound &= ~jnp.any(ran_off & (model.lengths < objective.eps * memory.model.lengths))
        reached = _Place(there.point._replace(f=jnp.where(sound, f, jnp.inf)), model)

        is_lowest = ~attempt.correcting | (reached.point.f < attempt.lowest.point.f)
        lowest = select(is_lowest, reached, attempt.lowest)
        judged = _judged(objective, point, attempt._replace(lowest=lowest))
        primed = attempt._replace(memory=_primed(objective, memory, point, model), failed=~sound)
        after = select(memory.known, judged, primed)
        failed = after.failed | (~after.accepted & (attempt.trials >= MOST_TRIALS))
        spent = objective.room(attempt.counts, _kind(objective).price(objective)) < 1
        done = after.accepted | failed | spent
        return after._replace(failed=failed, trials=attempt.trials + 1, done=done)

    def finish(self, objective: Objective, now: Iterate, attempt: _Attempt) -> Move:
        memory, (point, model) = attempt.memory, attempt.lowest
        moved = memory._replace(model=model, scales=_widened(memory.scales, model.lengths))
        point, memory = select(attempt.accepted, (point, moved), (now.point, memory))
        return Move(point, memory, attempt.counts, moved=attempt.accepted, failed=attempt.failed)

    def rebase(self, objective: Objective, memory: Memory, point: Point) -> Memory:
        return memory._replace(known=False)

    def forget(self, memory: Memory, now: Scalar) -> Memory:
        return memory._replace(scales=jnp.where(now, 0, memory.scales))

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return _kind(objective).price(objective)

    @property
    def makes_trials(self) -> bool:
        return True


def _kind(objective: Objective) -> Any:
    assert isinstance(objective, LeastSquares)
    return Factored if objective.stores_jacobian else Unfactored


def _widened(scales: Array, lengths: Array) -> Array:
    """A column that has shrunk keeps its scale, or its parameter would be free to run off."""
    most = jnp.where(lengths > 0, lengths / jnp.finfo(lengths.dtype).eps, jnp.inf)
    return jnp.clip(scales, lengths, most)


def _primed(
    objective: Objective, memory: Memory, point: Point, model: Factored | Unfactored
) -> Memory:
    """The first step may change x by its own size or, if that shows nothing, explain all of f."""
    scales = _widened(memory.scales, model.lengths)
    size, residual = norm(scales * point.x), lax.sqrt(2 * point.f)
    visible = size > jnp.finfo(size.dtype).eps ** 0.5 * residual
    radius = select(visible, size, residual)
    if objective.sparsity is not None and isinstance(model, Unfactored):
        # Along a chain, a long step changes each residual very little.
        radius /= objective.eps**0.5
    return Memory(model, True, scales, radius)


def _judged(objective: Objective, point: Point, attempt: _Attempt) -> _Attempt:
    """Set the fall to `attempt.lowest` against the prediction, or ask for a correction first."""
    memory, there, predicted = attempt.memory, attempt.lowest.point, attempt.predicted
    fall, rounding = point.f - there.f, rounding_noise(point.f, objective.eps)
    by_slopes = -dot(point.g + there.g, there.x - point.x) / 2
    fall = select(lax.abs(fall) <= rounding, by_slopes, fall)
    ratio = jnp.where(predicted > 0, fall / predicted, 0)

    # Each residual is in error by the rounding of the model's terms.
    noise = objective.eps * lax.sqrt(2 * point.f) * norm(memory.model.lengths * point.x)
    faint = ~(lax.abs(predicted) > lax.max(noise, objective.eps * point.f))
    steepness = norm(jnp.where(memory.scales > 0, there.g / memory.scales, 0))
    hopeful = fall + CORRECTION * attempt.length * steepness > GOOD * predicted
    corrects = ~attempt.correcting & (ratio < GOOD) & (predicted > 0) & hopeful & ~faint

    shrunk = jnp.where(ratio > 0, 0.5, 0.25) * lax.min(attempt.length, memory.radius)
    grown = lax.max(memory.radius, jnp.where(ratio >= GOOD, 2 * attempt.length, 0))
    accepted = ratio > ACCEPTABLE
    settled = attempt._replace(
        memory=memory._replace(radius=select(ratio > POOR, grown, shrunk)),
        correcting=False,
        accepted=accepted,
        failed=~accepted & faint,
    )
    return select(corrects, attempt._replace(correcting=True), settled)
