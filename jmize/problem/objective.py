"""The objective as methods see it: a function of one flat vector that counts its evaluations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.budget import UNLIMITED, Budget, Counts
from jmize.tracing.closures import LAZY_RULES
from jmize.tracing.jaxprs import equations, operations
from jmize.tracing.modes import Mode, runnable
from jmize.tracing.opaque import opaque_fact, run_uncompiled
from jmize.tracing.pytree import Array, PyTree, Scalar, flexible, pytree, replace, static
from jmize.tracing.staging import Program, stage

T = TypeVar("T")


class Point(NamedTuple):
    """A place and what is known there. `None` marks what has not been evaluated."""

    x: Array
    f: Any = None
    g: Any = None
    aux: PyTree = None


@run_uncompiled
def _is_plain(program: Program) -> Scalar:
    """A value rather than a fact, so that one trace of a solver serves either kind."""
    names = {equation.primitive.name for equation in equations(program.structure.jaxpr)}
    is_plain = (
        names.isdisjoint({"stop_gradient", "while", *LAZY_RULES})
        and not program.structure.has_no_cache_key
    )
    return np.bool_(is_plain)


@opaque_fact
def _has_effects(program: Program) -> bool:
    return bool(program.structure.jaxpr.effects)


@pytree
class Derived:
    """Derivatives through a user's custom rules, traced while the rules are as the user left them.

    Each program takes the constants of the objective's own programs, then its usual arguments.
    """

    autodiff: Program | str | None = flexible(default=None)
    """The value, `aux` and the gradient; or the reason why autodiff cannot give them."""
    product: Program | None = None
    mode: Mode = static(default=Mode.DIFFERENCES)


@pytree
class Derivatives:
    """How an objective's derivatives are found: by autodiff, from the user or by differences.

    Each function takes the objective that holds it.
    """

    is_autodiff: ClassVar[bool] = False
    is_given: ClassVar[bool] = False
    """Whether the gradient is the user's own, and so might be wrong."""
    by_differences: ClassVar[bool] = False
    """Whether a gradient may take differences of f. Then it has no derivative of its own."""
    is_mended: ClassVar[bool] = False
    """Whether differences only stand in where autodiff gives no number."""

    def extra_values(self, objective: "Objective", f: bool) -> int:
        """The values that a gradient counts as, beside that at the point if `f` is wanted too."""
        raise NotImplementedError

    def gradient(self, objective: "Objective", point: Point) -> Array:
        """The gradient, uncounted. Only differences look at `point.f`."""
        raise NotImplementedError

    def value_and_gradient(self, objective: "Objective", x: Array) -> Point:
        """Everything at `x`, uncounted."""
        point = objective.value(x)
        return point._replace(g=objective.gradient(point))

    def evaluate(self, objective: "Objective", x: Array, counts: Counts) -> tuple[Point, Counts]:
        """The point with f and g, and the counts that include them."""
        return objective.value_and_gradient(x), counts.plus(objective.price(f=True, g=True))

    def complete(self, objective: "Objective", at: Point, counts: Counts) -> tuple[Point, Counts]:
        """Add the gradient to a point whose value is known."""
        return at._replace(g=objective.gradient(at)), counts.plus(objective.price(g=True))

    def second_mode(self, objective: "Objective", x: Array) -> Mode:
        """How products with the Hessian are made."""
        return Mode.DIFFERENCES

    def product(self, objective: "Objective", point: Point, v: Array) -> Array:
        """The Hessian times `v`, uncounted."""
        raise NotImplementedError

    def product_price(self, objective: "Objective", x: Array) -> Counts:
        """What one product costs."""
        raise NotImplementedError

    def linearised(self, objective: Any, x: Array, counts: Counts) -> Any:
        """The residuals of a `LeastSquares` with their Jacobian."""
        raise NotImplementedError

    def for_autodiff(self, objective: T) -> T:
        """The objective without any differences that mend its autodiff."""
        return objective


@pytree
class Objective:
    """The function to minimise, its derivatives, its box and the budget for evaluating it.

    Each program takes `(x, data)`, and `hvp` takes `(x, v, data)`. `fn` returns `(f, aux)` and
    `fg` returns `((f, aux), g)`.
    """

    fn: Program | None
    derivatives: Derivatives
    gr: Program | None = None
    fg: Program | None = None
    hs: Program | None = None
    hi: Program | None = None
    hvp: Program | None = None
    derived: Derived | None = None
    data: PyTree = None
    box: Box = UNBOUNDED
    budget: Budget = Budget()
    size: int = static(default=0)
    eps: float = static(default=0.0)
    follows_r: bool = static(default=False)
    """Whether to take R's steps and keep its counts: any gradient is one `ng` and no `nf`."""
    constraints: Any = None
    """The `Constraints`, if there are any."""
    sparsity: Any = static(default=None)
    """The `Sparsity` by which its Hessian is factored, if it is."""
    affords_matrix: bool = static(default=False)
    """Whether every direction is worth measuring although it is not small."""
    is_within_constraints: ClassVar[bool] = False
    """Whether it stands for a problem with constraints, within those that are active."""

    def price(self, *, f: bool = False, g: bool = False) -> Counts:
        """What it costs to evaluate `f`, `g` or both. `g` alone assumes that `f` is known.

        Differences that measure their steps may cost more, as far as the budget allows.
        """
        if not g:
            return Counts(int(f), int(f and self.fn is None))
        if self.follows_r and not self.derivatives.is_given:
            return Counts(int(f), 1)
        return Counts(int(f) + self.derivatives.extra_values(self, f), 1)

    @property
    def work(self) -> int:
        """About the arithmetic in the values that one gradient calls for. The host's is unknown."""
        program = self.fg or self.fn
        assert program is not None
        return operations(program.structure.jaxpr) * self.price(f=True, g=True).nf

    def room(self, counts: Counts, price: Counts, most: Scalar = UNLIMITED) -> Scalar:
        """How many more times the budget can pay `price`, up to `most`."""
        return self.budget.room(counts, price, most)

    def evaluate(self, x: Array, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        """The value at `x`, and the gradient unless `g` is false."""
        if not g:
            return self.value(x), counts.plus(self.price(f=True))
        return self.derivatives.evaluate(self, x, counts)

    def complete(self, point: Point, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        """Evaluate whatever is missing at `point`."""
        if point.f is None:
            return self.evaluate(point.x, counts, g=g)
        if point.g is None and g:
            return self.derivatives.complete(self, point, counts)
        return point, counts

    def spare(self, counts: Counts) -> Scalar:
        """How many more values the budget allows."""
        return jnp.maximum(self.room(counts, Counts(1), UNLIMITED // 2), 0)

    def f(self, x: Array) -> Array:
        """The value alone, uncounted."""
        return self.value(x).f

    def projected_gradient(self, point: Point) -> Array:
        """The gradient without the entries that a bound holds, or what a constraint bears."""
        g = point.g if self.constraints is None else point.residual  # type: ignore[attr-defined]
        return self.box.project(point.x, g)

    def near(self, point: Point) -> tuple["Objective", Point]:
        """A smooth objective that is this one around `point`, and the point as that sees it."""
        return self, point

    def outside(self, point: Point) -> Point:
        """A point of an objective from `near`, as the one that it came from sees it."""
        return point

    @property
    def has_gradient_from_values(self) -> bool:
        """Whether it is made of differences of f, and so is no sharper than f."""
        return self.derivatives.by_differences

    @property
    def has_exact_gradient(self) -> Scalar:
        """Whether the gradient is autodiff's, with no rule in `fn` that could make it differ."""
        return _is_plain(self.fn) if self.fn and self.derivatives.is_autodiff else np.False_

    @property
    def has_effects(self) -> bool:
        """Whether a call of `fn` does more than return its result."""
        return self.fn is not None and _has_effects(self.fn)

    @property
    def for_autodiff(self) -> Self:
        """The part that autodiff reads, so that solves with other settings share its programs."""
        unread = dict.fromkeys(("hs", "hi", "hvp", "constraints", "sparsity"))
        plain = {"box": UNBOUNDED, "budget": Budget(), "follows_r": False, "affords_matrix": False}
        return replace(self.derivatives.for_autodiff(self), **unread, **plain)

    def value(self, x: Array) -> Point:
        """The value and `aux`, uncounted."""
        f, aux, *_ = self.fn(x, self.data) if self.fn else self.fg(x, self.data)[0]  # type: ignore[misc]
        return Point(x, f, None, aux)

    def value_and_gradient(self, x: Array) -> Point:
        """Everything at `x`, uncounted."""
        return self.derivatives.value_and_gradient(self, x)

    def gradient(self, point: Point) -> Array:
        """The gradient, uncounted. Only differences look at `point.f`."""
        return self.derivatives.gradient(self, point)

    def staged(self, function: Callable[..., Any], *vectors: Any) -> Program:
        """`function(self, *vectors)`, as a program of `inputs` and then the vectors."""

        def traced(constants: Any, data: PyTree, *vectors: Array) -> Any:
            return function(self.with_inputs(constants, data), *vectors)

        return stage(traced, *self.inputs, *vectors)

    @property
    def programs(self) -> dict[str, Program]:
        """The programs of whichever of `fn`, `gr` and `fg` exist."""
        named = {"fn": self.fn, "gr": self.gr, "fg": self.fg}
        return {name: value for name, value in named.items() if value}

    @property
    def inputs(self) -> tuple[Any, PyTree]:
        """The first arguments of a program from `staged`."""
        return {name: program.constants for name, program in self.programs.items()}, self.data

    def with_inputs(self, constants: Any, data: PyTree) -> "Objective":
        """The same objective with other `inputs`."""
        programs = self.programs.items()
        changed = {name: replace(program, constants=constants[name]) for name, program in programs}
        return replace(self, data=data, **changed)

    def inverse_hessian(self, x: Array) -> Array | None:
        """The user's `hi` at `x`, if there is one."""
        return None if self.hi is None else self.hi(x, self.data)

    @opaque_fact
    def has_gradient(self, x: Array) -> bool:
        """Whether `gradient` can be evaluated, by whatever rule was chosen for it."""
        return runnable(lambda x: self.gradient(Point(x)), x) is not None
