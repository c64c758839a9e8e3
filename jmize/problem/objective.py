"""The objective as methods see it: a function of one flat vector that counts its evaluations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.budget import UNLIMITED, Budget, Counts
from jmize.problem.differences import Differences
from jmize.tracing.closures import LAZY_RULES
from jmize.tracing.jaxprs import equations, operations
from jmize.tracing.modes import CANNOT, Mode, runnable
from jmize.tracing.opaque import opaque, opaque_fact, seldom
from jmize.tracing.pytree import flexible, pytree, replace, static
from jmize.tracing.staging import Program, stage
from jmize.tracing.types import Array, PyTree, Scalar


class Point(NamedTuple):
    """A place and what is known there. `None` marks what has not been evaluated."""

    x: Array
    f: Any = None
    g: Any = None
    aux: PyTree = None


@seldom
def _is_plain(program: Program) -> Scalar:
    """A value rather than a fact, so that one trace of a solver serves either kind."""
    names = {equation.primitive.name for equation in equations(program.structure.jaxpr)}
    is_plain = names.isdisjoint({"stop_gradient", *LAZY_RULES}) and not program.structure.is_blind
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
    """What `Objective._autodiff` returns, or the reason why it cannot."""
    product: Program | None = None
    mode: Mode = static(default=Mode.DIFFERENCES)


@pytree
class Objective:
    """The function to minimise, its derivatives, its box and the budget for evaluating it.

    Each program takes `(x, data)`, and `hvp` takes `(x, v, data)`. `fn` returns `(f, aux)` and
    `fg` returns `((f, aux), g)`. `gr` is a program, a difference rule, "jvp" or `None`.

    With `nominal_counts` a gradient counts as one `ng` and no `nf` however it is made, as in R.
    """

    fn: Program | None
    gr: Program | Differences | str | None = flexible(default=None)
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
    nominal_counts: bool = static(default=False)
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
        if self.nominal_counts:
            return Counts(int(f or (self.gr is None and self.fg is not None)), 1)
        if isinstance(self.gr, Differences):
            return Counts(int(f) + self.gr.evaluations(self.size), 1)
        return Counts(int(f or not isinstance(self.gr, Program)), 1)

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
        if self._measures_steps:
            return self.complete(*self.evaluate(x, counts, g=False))
        return self.value_and_gradient(x), counts.plus(self.price(f=True, g=True))

    def complete(self, point: Point, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        """Evaluate whatever is missing at `point`."""
        if point.f is None:
            return self.evaluate(point.x, counts, g=g)
        if point.g is None and g and self._measures_steps:
            assert isinstance(self.gr, Differences)
            spare = self.spare(counts.plus(self.price(g=True)))
            slopes, spent = self.gr.at(self, point.x, point.f, spare)
            return point._replace(g=slopes), counts.plus(Counts(spent, 1))
        if point.g is None and g:
            return point._replace(g=self.gradient(point)), counts.plus(self.price(g=True))
        return point, counts

    @property
    def _measures_steps(self) -> bool:
        return isinstance(self.gr, Differences) and self.gr.is_measured and not self.nominal_counts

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
    def has_given_gradient(self) -> bool:
        """Whether the gradient is the user's own, and so might be wrong."""
        return self.fg is not None or isinstance(self.gr, Program)

    @property
    def has_gradient_from_values(self) -> bool:
        """Whether it is made of differences of f, and so is no sharper than f."""
        return isinstance(self.gr, Differences)

    @property
    def has_exact_gradient(self) -> Scalar:
        """Whether the gradient is autodiff's, with no rule in `fn` that could make it differ."""
        if self.fn is None or self.has_given_gradient or isinstance(self.gr, Differences):
            return np.False_
        return _is_plain(self.fn)

    @property
    def has_effects(self) -> bool:
        """Whether a call of `fn` does more than return its result."""
        return self.fn is not None and _has_effects(self.fn)

    @property
    def for_autodiff(self) -> Self:
        """With only what autodiff reads, so that solves with other settings share its programs."""
        unread = dict.fromkeys(("hs", "hi", "hvp", "constraints", "sparsity"))
        plain = {"box": UNBOUNDED, "budget": Budget(), "nominal_counts": False}
        return replace(self, **unread, **plain, affords_matrix=False)

    def value(self, x: Array) -> Point:
        """The value and `aux`, uncounted."""
        if self.fn is None:
            return self.value_and_gradient(x)._replace(g=None)
        f, aux, *_ = self.fn(x, self.data)
        return Point(x, f, None, aux)

    def value_and_gradient(self, x: Array) -> Point:
        """Everything at `x`, uncounted."""
        if self.fg is not None:
            (f, aux), g = self.fg(x, self.data)
        elif self.gr is None or isinstance(self.gr, str):
            (f, aux), g = self.for_autodiff._autodiff(x)
        else:
            point = self.value(x)
            return point._replace(g=self.gradient(point))
        return Point(x, f, g, aux)

    def gradient(self, point: Point) -> Array:
        """The gradient, uncounted. Only difference rules look at `point.f`."""
        if isinstance(self.gr, Program):
            return self.gr(point.x, self.data)
        if isinstance(self.gr, Differences):
            f = self.value(point.x).f if point.f is None else point.f
            return self.gr.at(self, point.x, f, UNLIMITED // 2)[0]
        return self.value_and_gradient(point.x).g

    def with_derivatives(self, order: int, vector: Any) -> "Objective":
        """Stage the first derivatives, if `order` asks for any and custom rules go into them."""
        if not any(program.has_rules for program in self._programs.values()):
            return self
        derived = Derived()
        if order >= 1 and self.fg is None and (self.gr is None or isinstance(self.gr, str)):
            try:
                derived = Derived(self.staged(Objective._autodiff, vector))
            except TypeError as error:  # Differences or forward mode may yet do without it.
                derived = Derived(str(error))
        return replace(self, derived=derived)

    def staged(self, function: Callable[..., Any], *vectors: Any) -> Program:
        """`function(self, *vectors)`, as a program of `inputs` and then the vectors."""

        def traced(constants: Any, data: PyTree, *vectors: Array) -> Any:
            return function(self._with_inputs(constants, data), *vectors)

        return stage(traced, *self.inputs, *vectors)

    @property
    def _programs(self) -> dict[str, Program]:
        named = {"fn": self.fn, "gr": self.gr, "fg": self.fg}
        return {name: value for name, value in named.items() if isinstance(value, Program)}

    @property
    def inputs(self) -> tuple[Any, PyTree]:
        """The first arguments of a program from `staged`."""
        return {name: program.constants for name, program in self._programs.items()}, self.data

    def _with_inputs(self, constants: Any, data: PyTree) -> "Objective":
        programs = self._programs.items()
        changed = {name: replace(program, constants=constants[name]) for name, program in programs}
        return replace(self, data=data, **changed)

    @opaque
    def _autodiff(self, x: Array) -> tuple[tuple[Array, PyTree], Array]:
        staged = None if self.derived is None else self.derived.autodiff
        if isinstance(staged, str):
            raise TypeError(staged)
        if staged is not None:
            return staged(*self.inputs, x)

        def outputs(x: Array) -> tuple[Array, tuple[Array, PyTree]]:
            point = self.value(x)
            return point.f, (point.f, point.aux)

        try:
            g, known = (jax.jacfwd if self.gr == "jvp" else jax.grad)(outputs, has_aux=True)(x)
        except CANNOT as error:
            raise TypeError(
                'JAX cannot differentiate fn. Pass gr, or name a rule: gr="jvp" if fn holds a '
                'while loop, gr="central" for differences. JAX said: ' + str(error)
            ) from error
        return known, g

    def inverse_hessian(self, x: Array) -> Array | None:
        """The user's `hi` at `x`, if there is one."""
        return None if self.hi is None else self.hi(x, self.data)

    @opaque_fact
    def has_gradient(self, x: Array) -> bool:
        """Whether `gradient` can be evaluated, by whatever rule was chosen for it."""
        return runnable(lambda x: self.gradient(Point(x)), x) is not None
