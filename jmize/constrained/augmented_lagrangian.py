"""The method of multipliers, safeguarded as in Birgin and Martínez (2014)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.base import ULPS, ConstrainedMethod, positive_or, ratio
from jmize.constrained.merit import Merit
from jmize.loop import iteration
from jmize.loop.problem import Problem
from jmize.loop.state import Frame, Run
from jmize.methods.base import Iterate, Method, Move, as_method
from jmize.methods.default import default_method
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.layout import Layout
from jmize.problem.noise import scatter
from jmize.problem.objective import Objective
from jmize.stopping.status import Status, is_budget, is_success
from jmize.stopping.tolerances import Tolerances, first_that_holds
from jmize.tracing.linalg import dot, norm, row_norms
from jmize.tracing.pytree import pytree, replace, select
from jmize.tracing.types import Array, Scalar

FIRST_LEVEL = 10
"""The penalty begins so many times as stiff as the objective seems to be."""

GOOD, POOR = 0.25, 0.9
"""The penalty grows tenfold unless the violation falls by the first factor, and a hundredfold
unless it falls by the second."""

OUTGROWN = 4
"""The penalties are scaled afresh when a constraint has grown by this factor."""

SAMPLES = 4
"""Random moves, from which the size of each constraint is estimated."""

MOST_FAILURES = 3
"""Inner solves in a row that end with neither a solution nor less violation."""


class Memory(NamedTuple):
    """The penalties are `level` times `stiffness` times the squares of the `weights`."""

    y: Array
    level: Scalar
    stiffness: Scalar
    weights: Array
    first_terms: Array
    """The first size that each constraint showed. Its terms may since have shrunk to nothing."""
    error: Scalar
    """The length of the last weighted shortfalls."""
    failures: Scalar


@pytree
class AugmentedLagrangian(ConstrainedMethod, named=True):
    """For `eq` and `ineq` with no matrix, and their default above 1,000 parameters and constraints.

    Each iteration minimises f plus a penalty on the constraints, within the bounds and to the end,
    and then updates the multipliers. Birgin and Martínez (2014), "Practical augmented Lagrangian
    methods for constrained optimization".

    Attributes:
        method: The method for those solves, or its name. `None` chooses as `minimize` does.

    >>> import jax.numpy as jnp, jmize
    >>> method = jmize.AugmentedLagrangian("LBFGS")
    >>> res = jmize.minimize(lambda x: x @ x, jnp.zeros(2), method, eq=lambda x: x.sum() - 1)
    >>> res.par.round(3).tolist()
    [0.5, 0.5]
    """

    method: Any = None

    def __post_init__(self) -> None:
        inner = None if self.method is None else as_method(self.method)
        if isinstance(inner, ConstrainedMethod | LevenbergMarquardt):
            raise TypeError(
                f"AugmentedLagrangian needs a method for a general objective, such as LBFGSB; got "
                f"{type(inner).__name__}."
            )
        object.__setattr__(self, "method", inner)

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        prepared = super().prepare(layout, objective)
        bounded = objective.box is not None
        inner = self.method or default_method(layout.size, bounded, least_squares=False)
        if bounded and not inner.supports_bounds:
            raise ValueError(
                f"{type(inner).__name__} does not take bounds (lower, upper or fixed). Give "
                "AugmentedLagrangian a method that does, such as LBFGSB."
            )
        inner = inner.prepare(layout, Merit.of(objective, None, None))  # type: ignore[arg-type]
        return replace(prepared, method=inner)

    def scalars(self) -> Any:
        return self.method.scalars()

    def first_point(self, objective: Objective, x: Array) -> Array:
        return self.method.first_point(objective, x)

    def evaluate(
        self, objective: Objective, x: Array, counts: Counts, y: Array | None = None
    ) -> tuple[ConstrainedPoint, Counts]:
        point, counts = objective.evaluate(x, counts, g=self.uses_gradient)
        constraints = Constraints.of(objective)
        return constraints.point(point, constraints.values(x), y), counts

    def init(self, objective: Objective, point: ConstrainedPoint) -> Memory:  # type: ignore[override]
        level, terms = jnp.full_like(point.f, FIRST_LEVEL), _terms(objective, point)
        scales = _stiffness(point), _weights(objective, point)
        return Memory(point.multipliers, level, *scales, terms, level * jnp.inf, jnp.int32(0))

    def finish(self, objective: Objective, now: Iterate, attempt: None) -> Move:
        before: ConstrainedPoint = now.point  # type: ignore[assignment]
        memory, eps = now.memory, objective.eps
        penalties = memory.level * (memory.stiffness * memory.weights) * memory.weights
        merit = Merit.of(objective, memory.y, penalties)
        run = self._minimised(replace(merit, budget=objective.budget.less(now.counts)), before.x)
        # Too weak a penalty can leave no minimum at all.
        ran_off = run.status == Status.FN_INF.value
        x = select(ran_off, before.x, run.answer.x)
        c = Constraints.of(objective).values(x)
        y = select(ran_off, memory.y, merit.multipliers(c))
        point, counts = self.evaluate(objective, x, now.counts.plus(run.counts), y)

        short, terms = lax.abs(merit.shortfalls(c)), _terms(objective, point)
        error, weights = norm(memory.weights * short), _weights(objective, point)
        # A penalty that is far stiffer than was meant looks like a wall to the inner verdict.
        outgrown = jnp.any(OUTGROWN * weights < memory.weights)
        solved, stagnant = is_success(run.status) & ~outgrown, ~(error < POOR * memory.error)
        near = jnp.all(short <= eps**0.5 * terms + ULPS * eps * memory.first_terms)
        feasible = jnp.all(short <= eps ** (2 / 3) * terms) | (near & stagnant)
        size = lax.max(lax.abs(point.f), memory.stiffness)
        dominant = eps**0.5 * dot(penalties * short, short) > size
        failures = (memory.failures + 1) * (~solved & (stagnant | near) & ~ran_off & ~outgrown)
        status = first_that_holds(
            [
                (solved & feasible, Status.PRECISION),
                (solved & stagnant & dominant & ~near, Status.INFEASIBLE),
                (ran_off & (memory.level * eps > 1), Status.FN_INF),
                (is_budget(run.status) & (run.status != Status.MAX_ITER.value), run.status),
                (failures >= MOST_FAILURES, Status.STALLED),
            ]
        )

        growth = jnp.where(stagnant | ran_off, 100, jnp.where(error > GOOD * memory.error, 10, 1))
        memory = memory._replace(
            y=y,
            level=memory.level * jnp.where(near & ~ran_off & (stagnant | ~solved), 1, growth),
            error=select(ran_off, memory.error, error),
            failures=failures,
            first_terms=positive_or(memory.first_terms, terms),
        )
        scaled = memory._replace(
            stiffness=_stiffness(point),
            weights=weights,
            level=now.memory.level,
            error=error + jnp.inf,
        )
        memory = select(outgrown, scaled, memory)
        return Move(point, memory, counts, moved=solved & near, status=status)

    def rebase(self, objective: Objective, memory: Memory, point: Any) -> Memory:
        return memory._replace(failures=0 * memory.failures)

    def least_price(self, objective: Objective, x: Array) -> Counts:
        merit = Merit.of(objective, None, None)  # type: ignore[arg-type]
        return merit.price(f=True, g=self.uses_gradient)

    def closing_price(self, objective: Objective) -> Counts:
        return objective.price(f=True, g=self.uses_gradient)

    @property
    def uses_gradient(self) -> bool:  # type: ignore[override]
        return self.method is None or self.method.uses_gradient

    def default_max_iter(self, size: int) -> int:
        return 100

    def _minimised(self, merit: Merit, x: Array) -> Run:
        frame = Frame(self._layout, False, type(self.method).__name__)
        problem = Problem(merit, self.method, Tolerances(), None, None, frame)
        return iteration.complete(problem, iteration.start(problem, x))


def _lengths(x: Array) -> Array:
    typical = positive_or(ratio(jnp.sum(lax.abs(x)), jnp.sum(x != 0).astype(x.dtype)), 1)
    return positive_or(lax.abs(x), typical)


def _stiffness(point: ConstrainedPoint) -> Scalar:
    """How much f changes when a typical parameter does by its own size."""
    size = positive_or(lax.abs(point.f), 1)
    if point.g is None:
        return size
    return positive_or(row_norms((point.g * _lengths(point.x))[None])[0] / point.x.size**0.5, size)


def _weights(objective: Objective, point: ConstrainedPoint) -> Array:
    """One over the change in each constraint when all the parameters move so. The moves are long,
    since a constraint may have no slope where it starts."""
    moves = _changes(objective, point, 0 * point.x, _lengths(point.x), 0.25)
    return 1 / positive_or(moves, positive_or(lax.abs(point.c), 1))


def _terms(objective: Objective, point: ConstrainedPoint) -> Array:
    """The size of what each constraint adds up."""
    x, share = point.x, objective.eps ** (1 / 3)
    return lax.abs(point.c) + _changes(objective, point, x, lax.abs(x), share)


def _changes(
    objective: Objective, point: ConstrainedPoint, along: Array, spread: Array, share: float
) -> Array:
    """The most that c changes along one vector, or when the entries move by `spread` at random, as
    a `share` of those moves suggests."""
    constraints = Constraints.of(objective)

    def sample(most: Array, seed: Scalar) -> tuple[Array, None]:
        x = point.x + share * select(seed == 0, -along, spread * scatter(spread, seed) / 2)
        x = x if objective.box is None else objective.box.clip(x)
        return lax.max(most, positive_or(lax.abs(constraints.values(x) - point.c) / share, 0)), None

    return lax.scan(sample, jnp.zeros_like(point.c), jnp.arange(SAMPLES + 1))[0]
