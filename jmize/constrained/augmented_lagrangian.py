"""The method of multipliers, safeguarded as in Birgin and Martínez (2014)."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.base import ConstrainedMethod, Runaway, tolerances
from jmize.constrained.merit import Merit
from jmize.inputs.layout import Layout
from jmize.linalg.kkt import ULPS
from jmize.linalg.products import all_finite, dot, norm, positive_or, row_norms, scatter
from jmize.loop.driver import Driver
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.loop.state import Frame, Run
from jmize.methods.base import Iterate, Method, Move, as_method
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Constraints
from jmize.problem.objective import Objective
from jmize.stopping.status import Cause, Status, is_budget, is_success
from jmize.stopping.tolerances import Tolerances, first_that_holds
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select

FIRST_LEVEL = 10
"""The first penalty, as a multiple of the objective's apparent stiffness."""

GOOD, POOR = 0.25, 0.9
"""The penalty grows tenfold unless the violation falls by the first factor, and a hundredfold
unless it falls by the second."""

MISMATCH, MOST_RESCALES = 16, 12
"""The penalties are set afresh when the point suggests others that differ by this factor. Near a
solution at 0 it would do so for ever."""

SAMPLES = 4
"""The number of random moves from which the size of each constraint is estimated."""

MOST_FAILURES = 5
"""The run stalls after this many inner solves in a row with no solution and no less violation."""


class Scales(NamedTuple):
    """How much f and each constraint change when the parameters move by their own size."""

    stiffness: Scalar
    """The change in f when a typical parameter moves by its own size."""
    weights: Array
    """One over the change in each constraint when every parameter moves by its own size."""

    @classmethod
    def at(cls, objective: Objective, point: ConstrainedPoint, old: "Scales") -> "Scales":
        """Measure the scales, with one value of f. Whatever shows no change keeps its `old` one."""
        x, share = point.x, objective.eps**0.25
        lengths = jnp.where(jnp.any(x != 0), lax.abs(x), 1)
        moving = jnp.sum(lengths > 0).astype(x.dtype)
        # At its own minimum f has no slope, and only its curvature resists the constraints.
        there = objective.box.clip(x + share * lengths * scatter(x, 0) / 2)
        rise = objective.value(there).f - point.f
        if point.g is None:
            change = lax.abs(rise) / share
        else:
            g = jnp.where(there == x, 0, point.g)
            change = row_norms((g * lengths)[None])[0] / lax.sqrt(moving)
            change += positive_or(lax.abs(rise - dot(g, there - x)) / share**2 / moving, 0)
        # These moves are long, since a constraint may have no slope where it starts.
        moves = positive_or(_changes(objective, point, 0 * x, lengths, 0.25), lax.abs(point.c))
        # A constraint that holds its parameters at 0 shrinks with them, so its multiplier sizes it.
        stiffness = positive_or(change, old.stiffness)
        held = positive_or(change / lax.abs(point.multipliers), 0)
        moves = lax.max(moves, lax.min(old.share_left(stiffness) / old.weights, held))
        return cls(stiffness, positive_or(1 / moves, old.weights))

    def share_left(self, stiffness: Scalar) -> Scalar:
        """The share of a quadratic constraint's size that remains once x has shrunk so far that a
        linear f has this `stiffness`.

        As with the penalties, a change within the `MISMATCH` is taken for none.
        """
        return jnp.minimum(MISMATCH * stiffness / self.stiffness, 1) ** 2

    @property
    def penalties(self) -> Array:
        """The penalties that make each constraint as stiff as f."""
        return self.stiffness * self.weights * self.weights


class Memory(NamedTuple):
    """The memory of `AugmentedLagrangian`. Its penalties are `level` times those of the `scales`;
    an infinite `level` leaves f out, to restore feasibility."""

    y: Array
    level: Scalar
    scales: Scales
    rescales: Scalar
    first_terms: Array
    """The first size of each constraint's terms, reduced as f has shrunk. It is kept because the
    terms themselves may vanish."""
    error: Scalar
    """The norm of the weighted shortfalls after the last solve."""
    failures: Scalar

    @classmethod
    def fresh(cls, scales: Scales, rescales: Scalar, first_terms: Array) -> "Memory":
        """A new memory, with multipliers of zero and the first penalty level."""
        y, level = jnp.zeros_like(first_terms), jnp.full_like(scales.stiffness, FIRST_LEVEL)
        return cls(y, level, scales, rescales, first_terms, level * jnp.inf, 0 * rescales)

    def merit(self, objective: Objective) -> Merit:
        """The augmented Lagrangian that the next inner solve minimises."""
        weights, restoring = self.scales.weights, self.level == jnp.inf
        penalties = select(restoring, weights * weights, self.level * self.scales.penalties)
        weight = (~restoring).astype(penalties.dtype)
        return Merit.of(objective, select(restoring, 0 * self.y, self.y), penalties, weight=weight)


@pytree
class AugmentedLagrangian(ConstrainedMethod, named=True):
    """A matrix-free method for `eq` and `ineq`: the default where a matrix would be too large.

    Each iteration minimises f plus a penalty on the constraints, within the bounds and to the end,
    and then updates the multipliers. Birgin and Martínez (2014), "Practical augmented Lagrangian
    methods for constrained optimization". By default it takes at most 100 iterations.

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
        inner: Any = self.method
        if objective.box.has_bounds and not inner.supports_bounds:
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
        blind = Scales(positive_or(lax.abs(point.f), 1), jnp.ones_like(point.c))
        scales = Scales.at(objective, point, blind)
        memory = Memory.fresh(scales, jnp.int32(0), _terms(objective, point))
        y = objective.constraints.first_multipliers
        return memory if y is None else memory._replace(y=y.astype(point.x.dtype))

    def init_price(self, objective: Objective, x: Array) -> Counts:
        return objective.price(f=True)

    def finish(self, objective: Objective, now: Iterate, attempt: None) -> Move:
        memory, merit, before = now.memory, now.memory.merit(objective), now.point.x
        run = self._minimised(replace(merit, budget=objective.budget.less(now.counts)), before)
        # Too weak a penalty can leave no minimum at all.
        ran_off = (run.status == Status.FN_INF.value) & (run.cause == Cause.UNBOUNDED.value)
        x = select(ran_off, before, run.answer.x)
        y = merit.multipliers(Constraints.of(objective).values(x))
        y = select(ran_off | (merit.weight == 0), merit.y, y)
        point, counts = self.evaluate(objective, x, now.counts.plus(run.counts), y)
        terms = _terms(objective, point)
        status, near, memory = _judged(objective, memory, merit, point, terms, run.status, ran_off)

        runaway = Runaway(objective, point, lax.abs(x) / positive_or(lax.abs(before), 1))
        counts = counts.plus(objective.price(f=True))
        unbounded, counts = when(runaway.has_begun, partial(_leap, runaway, terms), (False, counts))
        misled = run.cause == Cause.WRONG_GRADIENT.value
        status = first_that_holds([(unbounded, Status.FN_INF), (misled, Status.STALLED)], status)
        causes = [
            (status == Status.GR_INF.value, _whose_gradient(point)),
            (misled, Cause.WRONG_GRADIENT),
            (status == Status.STALLED.value, Cause.CONSTRAINED),
        ]
        cause = first_that_holds(causes)
        return Move(point, memory, counts, moved=near, status=status, cause=cause)

    def rebase(self, objective: Objective, memory: Memory, point: Any) -> Memory:
        return memory._replace(failures=0 * memory.failures)

    def least_price(self, objective: Objective, x: Array) -> Counts:
        merit = Merit.of(objective, None, None)  # type: ignore[arg-type]
        return merit.price(f=True, g=self.uses_gradient)

    def closing_price(self, objective: Objective) -> Counts:
        value = objective.price(f=True)
        return objective.price(f=True, g=self.uses_gradient).plus(value).plus(value)

    @property
    def uses_gradient(self) -> bool:  # type: ignore[override]
        return self.method is None or self.method.uses_gradient

    def default_max_iter(self, size: int) -> int:
        return 100

    def _minimised(self, merit: Merit, x: Array) -> Run:
        frame = Frame(self._layout, False, type(self.method).__name__)
        problem = Problem(merit, self.method, Tolerances(), None, None, frame)
        return Driver(Job(problem, x)).complete()


def _leap(runaway: Runaway, terms: Array, old: tuple[Scalar, Counts]) -> tuple[Scalar, Counts]:
    """Test whether f is unbounded. No Jacobian is kept here, so secants replace the slopes."""
    objective, far = runaway.objective, runaway.leap
    there, counts = objective.evaluate(far, old[1], g=False)
    c = Constraints.of(objective).values(far)
    return runaway.is_confirmed(there, c, c / runaway.factor, terms), counts


def _judged(
    objective: Objective,
    memory: Memory,
    merit: Merit,
    point: ConstrainedPoint,
    terms: Array,
    inner: Scalar,
    ran_off: Scalar,
) -> tuple[Scalar, Scalar, Memory]:
    """The status after a solve that ended as `inner`, whether it is nearly a solution, and the
    memory for the next."""
    eps, scales, restoring = objective.eps, memory.scales, merit.weight == 0
    short = lax.abs(merit.shortfalls(point.c))
    error = norm(scales.weights * short)
    stagnant = ~(error < POOR * memory.error)
    suited = Scales.at(objective, point, scales)
    first_terms = positive_or(scales.share_left(suited.stiffness) * memory.first_terms, terms)
    # Parameters that are on their way to 0 excuse only a violation that they account for.
    vanished = jnp.where(lax.abs(point.c) <= 2 / 3 * terms, ULPS * eps * first_terms, 0)
    near = jnp.all(short <= eps**0.5 * terms + vanished)
    # To the inner verdict, a penalty that is far stiffer than f looks like a wall to stop at.
    highest = FIRST_LEVEL / eps**0.5
    exhausted = near & stagnant & (memory.level >= highest / 2)
    least = eps ** (2 / 3) * terms + exhausted * vanished
    feasible = jnp.all(short <= tolerances(objective, point, short, least, near))

    # Where f has won over the penalties it may be flat, which is no reason to soften them.
    suited = suited._replace(stiffness=lax.max(suited.stiffness, scales.stiffness * ~near))
    factors = lax.abs(jnp.log(suited.penalties / scales.penalties))
    misfit = ~jnp.all(factors <= math.log(MISMATCH)) & (memory.rescales < MOST_RESCALES)
    misfit &= jnp.any(point.x != 0)  # Zeros say nothing of the units.
    solved = is_success(inner) & ~misfit
    trusted = solved & (memory.level <= highest)
    size = lax.max(lax.abs(point.f), scales.stiffness)
    # An inequality with room falls short by its multiplier alone, which restoring would not mend.
    violations = Constraints.of(objective).violations(point.c)
    dominant = eps**0.5 * dot(merit.penalties * violations, violations) > size
    failed = exhausted | (~is_success(inner) & (stagnant | near))
    failures = (memory.failures + 1) * (failed & ~ran_off & ~misfit)
    status = first_that_holds(
        [
            (trusted & feasible, Status.PRECISION),
            (restoring & is_success(inner) & stagnant & ~near, Status.INFEASIBLE),
            (ran_off & (memory.level * eps**2 > 1), Status.FN_INF),
            (is_budget(inner) & (inner != Status.MAX_ITER.value), inner),
            ((failures >= MOST_FAILURES) & (inner == Status.GR_INF.value), Status.GR_INF),
            (failures >= MOST_FAILURES, Status.STALLED),
        ]
    )

    growth = jnp.where(stagnant | ran_off, 100, jnp.where(error > GOOD * memory.error, 10, 1))
    level = growth * memory.level
    level = select(
        near & ~ran_off, jnp.minimum(select(solved, level, memory.level / 10), highest), level
    )
    after = memory._replace(
        y=point.multipliers,
        level=select(solved & stagnant & dominant & ~near, jnp.inf, level),
        first_terms=positive_or(memory.first_terms, terms),
        error=select(ran_off, memory.error, error),
        failures=failures,
    )
    again = Memory.fresh(suited, memory.rescales + 1, first_terms)
    return (
        status,
        trusted & near,
        select((misfit & ~ran_off) | (restoring & ~stagnant), again, after),
    )


def _whose_gradient(point: ConstrainedPoint) -> Scalar:
    """The cause of a `GR_INF`. If the point itself is sound, the merit function cannot tell."""
    if point.g is None:
        return jnp.int32(Cause.UNKNOWN)
    tests = [
        (~all_finite(point.g), Cause.UNKNOWN),
        (~all_finite(point.residual), Cause.CONSTRAINT_GRADIENT),
    ]
    return first_that_holds(tests, Cause.EITHER_GRADIENT.value)


def _terms(objective: Objective, point: ConstrainedPoint) -> Array:
    """The size of the terms that each constraint sums, which sets its rounding error."""
    x, share = point.x, objective.eps ** (1 / 3)
    return lax.abs(point.c) + _changes(objective, point, x, lax.abs(x), share)


def _changes(
    objective: Objective, point: ConstrainedPoint, along: Array, spread: Array, share: float
) -> Array:
    """The largest change in each constraint when x moves by `-along`, or at random by `spread`,
    extrapolated from a `share` of those moves."""
    constraints = Constraints.of(objective)

    def sample(most: Array, seed: Scalar) -> tuple[Array, None]:
        x = point.x + share * select(seed == 0, -along, spread * scatter(spread, seed) / 2)
        change = constraints.values(objective.box.clip(x)) - point.c
        return lax.max(most, positive_or(lax.abs(change) / share, 0)), None

    return lax.scan(sample, jnp.zeros_like(point.c), jnp.arange(SAMPLES + 1))[0]
