"""The simplex method of Nelder and Mead (1965)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.directions.dense import check_fits
from jmize.inputs.layout import Layout
from jmize.linalg.products import dot, norm_inf, scatter
from jmize.measure.noise import rounding_noise
from jmize.methods.base import Iterate, Method, Move
from jmize.methods.collapse import second_opinion
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Status
from jmize.stopping.tolerances import Change, first_that_holds
from jmize.tracing.control import in_place_when
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, replace, select, static

EDGE = 0.1
"""A new simplex reaches this share of each parameter's own size along its axis."""

RUNAWAY = 2.0**104
"""A simplex that has gone so far, for the size of its start, has found no bottom. In float32 this
is near the end of the range."""

FILL, REFLECT, EXPAND, CONTRACT = range(4)


class Simplex(NamedTuple):
    """The vertices, one a row. A replaced vertex keeps its row."""

    vertices: Array
    values: Array
    pending: Array
    """The vertices that have no value yet."""
    best: Scalar
    """The row of the lowest vertex; it changes only for a strictly lower one."""
    settled: Point
    """The point at which the simplex last collapsed; f is infinite before the first time."""


class Attempt(NamedTuple):
    """An iteration in progress: either fill in the pending values, or replace the worst vertex."""

    simplex: Simplex
    lowest: Point
    phase: Scalar
    worst: Scalar
    replaced: Scalar
    counts: Counts
    done: Scalar

    @property
    def row(self) -> tuple[Scalar, Array]:
        """The vertex that the next trial is for, as an index and as a mask."""
        slot = jnp.where(self.phase == FILL, jnp.argmax(self.simplex.pending), self.worst)
        return slot, jnp.arange(len(self.simplex.values)) == slot


@pytree
class NelderMead(Method, named=True):
    """Moves the worst vertex of a simplex through the others. It needs no derivatives.

    Nelder and Mead (1965), "A simplex method for function minimization". A simplex that has
    collapsed or gone flat is surveyed by differences and built anew a little way off. The run ends
    with `PRECISION` when the survey finds a solution or, at a kink in one or two parameters, when
    the new simplex comes to the same value. A trial point beyond a bound is put on it. The
    tolerances measure the spread over the simplex.

    Attributes:
        simplex: The n + 1 starting vertices, in place of `par`: a list of trees like it, or one
            tree whose leaves have a leading axis.
        alpha: The reflection factor.
        beta: The factor for contracting and shrinking.
        gamma: The expansion factor. `None`, for this or `beta`, adapts it to the size of the
            problem (Gao and Han 2012).
        always_contract: Try a contraction even after a good reflection (Nash 1990).
        restart: Rebuild a collapsed simplex, and stop by that test.

    >>> import jmize
    >>> method = jmize.NelderMead(simplex=[0.0, 1.0])
    >>> round(float(jmize.minimize(lambda x: abs(x - 0.5), 0.0, method).par), 3)
    0.5
    """

    uses_gradient: ClassVar[bool] = False
    supports_bounds: ClassVar[bool] = True
    keeps_infinities: ClassVar[bool] = True

    simplex: PyTree = None
    _: dataclasses.KW_ONLY
    alpha: Scalar = 1.0
    beta: Scalar = None
    gamma: Scalar = None
    always_contract: bool = static(default=False, kw_only=True)
    restart: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_range("alpha", self.alpha, ends="()")
        check_range("beta", self.beta, 0, 1, "()")
        check_range("gamma", self.gamma, 1, ends="()")

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        check_fits("NelderMead", layout.size)
        n = max(layout.size, 2)
        return replace(
            self,
            simplex=None if self.simplex is None else _stacked(layout, self.simplex),
            beta=0.75 - 1 / (2 * n) if self.beta is None else self.beta,
            gamma=1 + 2 / n if self.gamma is None else self.gamma,
        )

    def without_survey(self) -> Method:
        return replace(self, restart=False)

    def scalars(self) -> PyTree:
        return replace(self, simplex=None)

    def first_point(self, objective: Objective, x: Array) -> Array:
        return x if self.simplex is None else self.simplex[0]

    def init(self, objective: Objective, point: Point) -> Simplex:
        never = Point(point.x, jnp.full_like(point.f, jnp.inf))
        simplex = _around(point, _axes(objective, point.x, _sizes(point.x)), never)
        if self.simplex is None:
            return simplex
        return simplex._replace(vertices=objective.box.clip(self.simplex).at[0].set(point.x))

    def rebase(self, objective: Objective, memory: Simplex, point: Point) -> Simplex:
        """Keep the shape, but move it to `point` and take no value on trust."""
        best = jnp.arange(len(memory.values)) == memory.best
        vertices = objective.box.clip(point.x + (memory.vertices - memory.vertices[memory.best]))
        never = Point(point.x, jnp.full_like(point.f, jnp.inf))
        return Simplex(vertices, jnp.where(best, point.f, jnp.inf), ~best, memory.best, never)

    def begin(self, objective: Objective, now: Iterate) -> Attempt:
        simplex = now.memory
        phase = jnp.where(jnp.any(simplex.pending), FILL, REFLECT)
        broke = objective.room(now.counts, objective.price(f=True)) < 1
        return Attempt(
            simplex, now.point, phase, jnp.argmax(simplex.values), False, now.counts, broke
        )

    def ask(self, objective: Objective, now: Iterate, attempt: Attempt) -> tuple[Array, Attempt]:
        phase, (slot, here) = attempt.phase, attempt.row
        vertex = jax.lax.dynamic_index_in_dim(attempt.simplex.vertices, slot, keepdims=False)
        centre = jnp.sum(jnp.where(here[:, None], 0, now.memory.vertices), axis=0) / objective.size
        weight = jnp.where(
            phase == REFLECT, -self.alpha, jnp.where(phase == EXPAND, self.gamma, 1 - self.beta)
        )
        x = jnp.where(phase == FILL, vertex, (1 - weight) * centre + weight * vertex)
        return objective.box.clip(x), attempt

    def tell(self, objective: Objective, now: Iterate, attempt: Attempt, there: Point) -> Attempt:
        simplex, phase, start, counts = attempt.simplex, attempt.phase, now.memory, attempt.counts
        slot, here = attempt.row
        f = jnp.where(jnp.isnan(there.f), jnp.inf, there.f)
        better = (phase == FILL) | (f < jnp.max(jnp.where(here, simplex.values, -jnp.inf)))
        record = f < _best(simplex).f
        simplex = simplex._replace(
            vertices=jnp.where((here & better)[:, None], there.x, simplex.vertices),
            values=jnp.where(here & better, f, simplex.values),
            pending=simplex.pending & ~here,
            best=jnp.where(record, slot, simplex.best),
        )
        good = (f < jnp.max(jnp.where(here, -jnp.inf, start.values))) & (not self.always_contract)
        more = jnp.where(
            phase == FILL, jnp.any(simplex.pending), (phase == REFLECT) & (record | ~good)
        )
        following = jnp.where(more & (phase == REFLECT), jnp.where(record, EXPAND, CONTRACT), phase)
        done = ~more | (objective.room(counts, objective.price(f=True)) < 1)
        lowest = select(f < attempt.lowest.f, there, attempt.lowest)
        return Attempt(
            simplex, lowest, following, attempt.worst, attempt.replaced | better, counts, done
        )

    def finish(self, objective: Objective, now: Iterate, attempt: Attempt) -> Move:
        simplex, point, best = attempt.simplex, attempt.lowest, _best(attempt.simplex)
        shrunk = simplex._replace(
            vertices=best.x + self.beta * (simplex.vertices - best.x),
            pending=jnp.arange(len(simplex.values)) != simplex.best,
        )
        simplex = select(attempt.replaced, simplex, shrunk)
        complete = ~jnp.any(simplex.pending)
        extent = jnp.max(jnp.abs(simplex.vertices - best.x), axis=0)
        change = Change(point.f, jnp.max(simplex.values), norm_inf(extent))
        move = Move(
            point, simplex, attempt.counts, change=change, moved=complete & (attempt.phase != FILL)
        )
        return _judged(objective, move, extent, complete) if self.restart else move

    @property
    def makes_trials(self) -> bool:
        return True

    @property
    def evaluates_alike(self) -> bool:
        return True

    def default_max_iter(self, size: int) -> int:
        return max(10_000, 2_000 * size)


def _judged(objective: Objective, move: Move, extent: Array, complete: Scalar) -> Move:
    """Rebuild a collapsed simplex, or stop if the last rebuilding led nowhere."""
    point, settled, eps = move.point, move.memory.settled, objective.eps
    best, sizes = _best(move.memory), jnp.maximum(jnp.abs(point.x), _sizes(settled.x))
    spread = jnp.max(move.memory.values) - best.f
    # A simplex that has not shrunk may yet find a slope in the last few digits of f.
    flat = spread <= jnp.where(jnp.all(extent <= EDGE**2 * sizes), rounding_noise(point.f, eps), 0)
    collapsed = complete & (flat | jnp.all(extent <= eps**0.75 * sizes))

    def rebuilt(state: tuple[Point, Simplex, Counts, Scalar]) -> Any:
        verdict = second_opinion(objective, point, best, settled, move.counts, collapsed)
        there, is_known = verdict.point, jnp.any(verdict.edges != 0, axis=1, keepdims=True)

        def edges(x: Array) -> Array:
            axes = _axes(objective, x, jnp.maximum(sizes, verdict.sizes), -1)
            return jnp.where(is_known, verdict.edges, axes)

        # With the point as a vertex it would come back there if it failed again, minimum or not.
        aside = dot(scatter(there.x, verdict.counts.nf) / 3, edges(there.x))
        corner = objective.box.clip(there.x + aside)
        simplex = _around(Point(corner, jnp.inf), edges(corner), Point(there.x, there.f))
        vertices, pending = objective.box.clip(simplex.vertices), jnp.ones_like(simplex.pending)
        simplex = simplex._replace(vertices=vertices, pending=pending)
        return there, simplex, verdict.counts, verdict.status

    running = jnp.int32(Status.RUNNING)
    point, simplex, counts, status = in_place_when(
        collapsed, rebuilt, (point, move.memory, move.counts, running)
    )
    unbounded = norm_inf(jnp.maximum(extent, jnp.abs(point.x))) > RUNAWAY * (
        1 + norm_inf(settled.x)
    )
    status = first_that_holds([(unbounded, Status.FN_INF)], status)
    return move._replace(point=point, memory=simplex, counts=counts, status=status)


def _best(simplex: Simplex) -> Point:
    """The lowest vertex. After a rebuilding, an earlier point may be lower."""
    rows = simplex.vertices, simplex.values
    return Point(*(jax.lax.dynamic_index_in_dim(one, simplex.best, keepdims=False) for one in rows))


def _sizes(x: Array) -> Array:
    """The size of each parameter. Only one at 0 has none of its own."""
    return jnp.where(x == 0, 1, jnp.abs(x))


def _axes(objective: Objective, x: Array, sizes: Array, sense: int = 1) -> Array:
    """An edge along each axis, one a row: in the given `sense`, unless a bound is in the way."""
    edges, box = sense * EDGE * sizes, objective.box
    if box.has_bounds:
        ahead, behind = (box.clip(x + way * edges) - x for way in (1, -1))
        edges = jnp.where(jnp.abs(ahead) >= jnp.abs(behind) / 2, ahead, behind)
    return jnp.eye(x.size, dtype=x.dtype) * edges


def _around(point: Point, edges: Array, settled: Point) -> Simplex:
    """`point`, and a vertex at the end of each edge."""
    others = jnp.arange(point.x.size + 1) > 0
    vertices = point.x + jnp.concatenate([jnp.zeros_like(edges[:1]), edges])
    return Simplex(
        vertices,
        jnp.where(others, jnp.inf, point.f).astype(edges.dtype),
        others,
        jnp.int32(0),
        settled,
    )


def _stacked(layout: Layout, simplex: Any) -> Array:
    """The user's vertices as the rows of a matrix."""
    count = layout.size + 1
    if not isinstance(simplex, list | tuple) or len(simplex) != count:
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(simplex)}
        if lengths != {(count,)}:
            raise ValueError(f"simplex must have n + 1 = {count} vertices, each like par.")
        simplex = [jax.tree.map(lambda leaf, i=i: leaf[i], simplex) for i in range(count)]
    if layout.size == 1:
        return jnp.stack([layout.join(jax.tree.leaves(vertex)) for vertex in simplex])
    return jnp.stack([layout.flatten(vertex, "Each vertex of simplex") for vertex in simplex])
