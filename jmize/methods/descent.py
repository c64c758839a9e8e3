"""One iteration of every method that picks a direction and searches along it."""

import dataclasses
import numbers
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.directions.pairs import Pair, Safeguard
from jmize.linalg.products import dot, norm_inf
from jmize.linesearch import ray
from jmize.linesearch.base import LineSearch, as_line_search
from jmize.linesearch.first_trial import FirstTrial, LastSearch, Natural, Ray
from jmize.linesearch.more_thuente import MoreThuente
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, static


class Memory(NamedTuple):
    """What a descent method carries from one iteration to the next."""

    model: PyTree
    last: LastSearch
    recovering: Scalar
    """Whether the last direction left the model's own, to follow a bound."""


class Heading(NamedTuple):
    """A direction, and what finding it cost."""

    p: Array
    scaled: Scalar
    """Whether 1 is the natural step along `p`."""
    price: Counts = Counts()
    notes: PyTree = None
    """Any further result for the model, which is passed to `searched`."""


@pytree
class Descent(Method):
    """A direction and a line search. A subclass supplies the direction and the model behind it.

    Attributes:
        line_search: Any search. `None` is the method's own choice.
        first_trial: A `FirstTrial`, or a number to try first in every search. `None` tries the
            unit step where the direction has a scale, and matches the last step's gain otherwise.
        safeguard: Which pairs of step and change in gradient the model learns from.
        downhill: Replace a direction that does not point downhill by steepest descent.
        slack: How near a bound, relative to its size plus 1, counts as on it.
        slide: Drop the entries of a direction that point out of the box, rather than fail.
    """

    c2: ClassVar[float] = 0.9
    """The curvature constant for a Wolfe search that does not set its own."""

    _: dataclasses.KW_ONLY
    line_search: LineSearch = None  # type: ignore[assignment]
    first_trial: Any = None
    safeguard: Safeguard = Safeguard()
    downhill: bool = static(default=True, kw_only=True)
    slack: float = static(default=0.0, kw_only=True)
    slide: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        search = self.default_search() if self.line_search is None else self.line_search
        object.__setattr__(self, "line_search", as_line_search(search).for_method(self.c2))
        rule = self.first_trial
        if isinstance(rule, numbers.Real) or hasattr(rule, "dtype"):
            object.__setattr__(self, "first_trial", FirstTrial(rule, rule))
        elif rule is not None and not hasattr(rule, "guess"):
            raise TypeError(f"first_trial must be a number or a FirstTrial; got {rule!r}.")

    # What a subclass writes.

    def default_search(self) -> LineSearch:
        """The search to use when none is given."""
        return MoreThuente()

    def new_model(self, objective: Objective, point: Point) -> PyTree:
        """The model at the first point."""
        return None

    def heading(self, objective: Objective, now: Iterate, model: PyTree, g: Array) -> Heading:
        """The direction at `now.point`, where the gradient within the box is `g`."""
        raise NotImplementedError

    def searched(self, model: PyTree, p: Array, notes: PyTree) -> PyTree:
        """Tell the model which direction was really used."""
        return model

    def absorb(self, objective: Objective, model: PyTree, pair: Pair, g: Array) -> PyTree:
        """Learn from the step that led to the gradient `g`."""
        return model

    def rebase_model(self, model: PyTree, g: Array) -> PyTree:
        """Adjust the model to a gradient `g` that was not reached by a step."""
        return model

    def clear(self, model: PyTree, now: Scalar) -> PyTree:
        """Drop what the model has learnt if `now`."""
        return model

    # The iteration.

    def init(self, objective: Objective, point: Point) -> Memory:
        return Memory(self.new_model(objective, point), LastSearch.none(point.x.dtype), False)

    def begin(self, objective: Objective, now: Iterate) -> ray.Walk:
        point, memory = now.point, now.memory
        g = self.free_gradient(objective, point)
        heading = self.heading(objective, now, memory.model, g)
        p = self.confine(objective, point, heading.p)
        line = Ray(point._replace(g=g), p, dot(point.g, p), heading.scaled)
        rule = self.line_search.first_trial or self.first_trial or Natural()

        def overflows(slope: Scalar) -> Scalar:
            # A search cannot judge trials against an infinite slope. A fixed step judges none.
            return ~jnp.isfinite(slope) & self.makes_trials

        def steepest(_: Any) -> tuple[Array, Scalar, Scalar]:
            slope, largest = -dot(g, g), norm_inf(g)
            p = jnp.where(overflows(slope) | ((slope == 0) & (largest > 0)), -g / largest, -g)
            return p, dot(g, p), False

        if self.downhill:
            trusted = (line.slope < 0) & ~overflows(line.slope)
            line = Ray(line.point, *when(~trusted, steepest, line[1:]))
        alpha, counts = rule.guess(objective, line, memory.last, now.counts.plus(heading.price))
        walk = ray.start(self.line_search, objective, line._replace(point=point), alpha, counts)
        return walk._replace(notes=heading.notes)

    def ask(self, objective: Objective, now: Iterate, attempt: ray.Walk) -> tuple[Array, ray.Walk]:
        return ray.position(objective, now.point.x, attempt), attempt

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        return objective.evaluate(x, counts, g=self.line_search.uses_slope)

    def tell(self, objective: Objective, now: Iterate, attempt: ray.Walk, there: Point) -> ray.Walk:
        return ray.tell(self.line_search, objective, now.point, attempt, there)

    def finish(self, objective: Objective, now: Iterate, attempt: ray.Walk) -> Move:
        point, alpha, accepted, counts = ray.land(self.line_search, objective, now.point, attempt)
        f = jnp.zeros_like(alpha) if now.point.f is None else now.point.f
        remembered = self.line_search.step_to_remember(attempt.search, alpha)
        last = LastSearch(remembered, f, attempt.slope, exists=True, undone=False)
        model = self.searched(now.memory.model, attempt.p, attempt.notes)
        return Move(
            point,
            Memory(model, last, recovering=False),
            counts,
            step=alpha * attempt.p,
            alpha=alpha,
            moved=accepted,
            failed=jnp.logical_not(accepted),
        )

    def learn(self, objective: Objective, memory: Memory, before: Point, after: Point) -> Memory:
        pair = Pair.of(after.x - before.x, self.gradient_change(objective, before, after))
        g = self.free_gradient(objective, after)
        return memory._replace(model=self.absorb(objective, memory.model, pair, g))

    def rebase(self, objective: Objective, memory: Memory, point: Point) -> Memory:
        model = self.rebase_model(memory.model, self.free_gradient(objective, point))
        return memory._replace(model=model)

    def forget(self, memory: Memory, now: Scalar) -> Memory:
        last = memory.last._replace(exists=memory.last.exists & ~now)
        return memory._replace(model=self.clear(memory.model, now), last=last)

    def undone(self, memory: Memory, now: Scalar) -> Memory:
        return memory._replace(last=memory.last._replace(undone=now))

    def under_momentum(self) -> Method:
        return self

    def free_gradient(self, objective: Objective, point: Point) -> Array:
        """The gradient as the model sees it: zero in the entries that a bound holds."""
        return objective.box.project(point.x, point.g, self.slack)

    def gradient_change(self, objective: Objective, before: Point, after: Point) -> Array:
        """The change in gradient, y, that the model learns from."""
        return self.free_gradient(objective, after) - self.free_gradient(objective, before)

    def confine(self, objective: Objective, point: Point, p: Array) -> Array:
        """The direction without the entries that are held, or that point out of the box."""
        if not objective.box.has_bounds:
            return p
        held, outward = (objective.box.blocked(point.x, v, self.slack) for v in (-point.g, p))
        return jnp.where(held | (outward & self.slide), 0, p)

    def least_price(self, objective: Objective, x: Array) -> Counts:
        search = self.line_search
        return objective.price(f=True, g=search.uses_slope) if search.evaluates else Counts()

    def closing_price(self, objective: Objective) -> Counts:
        search = self.line_search
        if not search.evaluates:
            return objective.price(f=True, g=True)
        return objective.price(g=not search.uses_slope)

    @property
    def makes_trials(self) -> bool:
        return self.line_search.evaluates

    @property
    def evaluates_alike(self) -> bool:
        return self.makes_trials and self.line_search.uses_slope

    @property
    def monotone(self) -> bool:
        return self.line_search.monotone
