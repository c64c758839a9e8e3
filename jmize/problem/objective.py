"""The objective as methods see it: a function of one flat vector that counts its evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jmize.problem.box import Box
from jmize.problem.budget import UNLIMITED, Budget, Counts
from jmize.problem.differences import Differences
from jmize.problem.noise import NOISE_EVALUATIONS, noise_near
from jmize.problem.steps import MeasuredDifferences
from jmize.tracing.closures import LAZY_RULES
from jmize.tracing.jaxprs import equations, operations
from jmize.tracing.linalg import norm, norm_inf
from jmize.tracing.modes import CANNOT, Mode, can_map, first_mode, runnable
from jmize.tracing.opaque import opaque, opaque_fact
from jmize.tracing.pytree import flexible, pytree, replace, static, strongly_typed
from jmize.tracing.sharing import shared
from jmize.tracing.staging import Program, stage
from jmize.tracing.types import Array, PyTree, Scalar


class Point(NamedTuple):
    """A place and what is known there. `None` marks what has not been evaluated."""

    x: Array
    f: Any = None
    g: Any = None
    aux: PyTree = None


@opaque_fact
def _may_bend_derivatives(program: Program) -> bool:
    names = {equation.primitive.name for equation in equations(program.structure.jaxpr)}
    return program.structure.is_blind or not names.isdisjoint({"stop_gradient", *LAZY_RULES})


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
    box: Box | None = None
    budget: Budget = Budget()
    size: int = static(default=0)
    eps: float = static(default=0.0)
    nominal_counts: bool = static(default=False)
    constraints: Any = None
    """The `Constraints`, if there are any."""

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
        # With the same types at every call, all are calls of one program.
        alike = replace(self, budget=strongly_typed(self.budget))
        point, counts = shared(Objective._evaluate, alike, x, strongly_typed(counts))
        return point._replace(x=x), counts

    def _evaluate(self, x: Array, counts: Counts) -> tuple[Point, Counts]:
        if self._measures_steps:
            return self.complete(*self.evaluate(x, counts, g=False))
        return self.value_and_gradient(x), counts.plus(self.price(f=True, g=True))

    def complete(self, point: Point, counts: Counts, *, g: bool = True) -> tuple[Point, Counts]:
        """Evaluate whatever is missing at `point`."""
        if point.f is None:
            return self.evaluate(point.x, counts, g=g)
        if point.g is None and g and self._measures_steps:
            assert isinstance(self.gr, MeasuredDifferences)
            spare = self._spare(counts.plus(self.price(g=True)))
            slopes, spent = self.gr.counted(self._f, point.x, point.f, self.box, self.eps, spare)
            return point._replace(g=slopes), counts.plus(Counts(spent, 1))
        if point.g is None and g:
            return point._replace(g=self.gradient(point)), counts.plus(self.price(g=True))
        return point, counts

    def noise(self, point: Point, counts: Counts) -> tuple[Scalar, Counts]:
        """The error in a value near `point`, from further values alone."""
        spare = self._spare(counts.plus(Counts(NOISE_EVALUATIONS)))
        box = self.box or Box.everywhere(point.x)
        level, spent = noise_near(self._f, point.x, point.f, box, self.eps, spare)
        return level, counts.plus(self.price(f=True).times(spent))

    @property
    def _measures_steps(self) -> bool:
        return isinstance(self.gr, MeasuredDifferences) and not self.nominal_counts

    def _spare(self, counts: Counts) -> Scalar:
        return jnp.maximum(self.room(counts, Counts(1), UNLIMITED // 2), 0)

    def _f(self, x: Array) -> Array:
        return self.value(x).f

    def projected_gradient(self, point: Point) -> Array:
        """The gradient without the entries that a bound holds, or what a constraint bears."""
        g = point.g if self.constraints is None else point.residual  # type: ignore[attr-defined]
        return g if self.box is None else self.box.project(point.x, g)

    @property
    def has_given_gradient(self) -> bool:
        """Whether the gradient is the user's own, and so might be wrong."""
        return self.fg is not None or isinstance(self.gr, Program)

    @property
    def has_exact_gradient(self) -> bool:
        """Whether the gradient is autodiff's, with no rule in `fn` that could make it differ."""
        if self.fn is None or self.has_given_gradient or isinstance(self.gr, Differences):
            return False
        return not _may_bend_derivatives(self.fn)

    @property
    def _functions(self) -> Self:
        """With only what autodiff reads, so that solves with other settings share its programs."""
        unread = dict.fromkeys(("hs", "hi", "hvp", "box", "constraints"))
        return replace(self, **unread, budget=Budget(), nominal_counts=False)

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
            (f, aux), g = self._functions._autodiff(x)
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
            return self.gr.gradient(self._f, point.x, f, self.box, self.eps)
        return self.value_and_gradient(point.x).g

    def with_derivatives(self, order: int, vector: Any) -> "Objective":
        """Stage the derivatives up to `order`, if custom rules go into them."""
        if not any(program.has_rules for program in self._programs.values()):
            return self
        derived = Derived()
        if order >= 1 and self.fg is None and (self.gr is None or isinstance(self.gr, str)):
            try:
                derived = Derived(self.staged(Objective._autodiff, vector))
            except TypeError as error:  # Differences or forward mode may yet do without it.
                derived = Derived(str(error))
        first = replace(self, derived=derived)
        if order < 2 or self.hvp is not None or isinstance(self.gr, Differences):
            return first
        mode, product = first_mode(
            lambda mode: first.staged(lambda o, x, v: o.product_by(x, v, mode), vector, vector),
            lambda program: program.structure.jaxpr,
        )
        return replace(self, derived=Derived(derived.autodiff, product, mode))

    def staged(self, function: Callable[..., Any], *vectors: Any) -> Program:
        """`function(self, *vectors)`, as a program of `_inputs` and then the vectors."""

        def traced(constants: Any, data: PyTree, *vectors: Array) -> Any:
            return function(self._with_inputs(constants, data), *vectors)

        return stage(traced, *self._inputs, *vectors)

    @opaque
    def _through(self, staged: Program, *vectors: Array) -> Any:
        return staged(*self._inputs, *vectors)

    @property
    def _programs(self) -> dict[str, Program]:
        named = {"fn": self.fn, "gr": self.gr, "fg": self.fg}
        return {name: value for name, value in named.items() if isinstance(value, Program)}

    @property
    def _inputs(self) -> tuple[Any, PyTree]:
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
            return self._through(staged, x)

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

    def hessian_product(self, point: Point) -> Callable[[Array], Array]:
        """The map v -> H v, uncounted: from `hvp`, else autodiff, else differences."""
        if (hvp := self.hvp) is not None:
            return lambda v: hvp(point.x, v, self.data)
        if (mode := self.second_mode(point.x)) is Mode.DIFFERENCES:
            return lambda v: self._differenced_product(point, v)
        if self.derived is not None and (staged := self.derived.product) is not None:
            return lambda v: self._functions._through(staged, point.x, v)
        return lambda v: self._functions.product_by(point.x, v, mode)

    def hessian_products(self, point: Point, rows: Array) -> Array:
        """H times each row, uncounted: in one pass if autodiff and `vmap` allow it."""
        if self.hvp is None and self._has_exact_products(point.x):
            return self._functions._exact_products(point.x, rows)
        return jax.lax.map(self.hessian_product(point), rows)

    @opaque
    def _exact_products(self, x: Array, rows: Array) -> Array:
        product = self.hessian_product(Point(x))
        return jax.vmap(product)(rows) if can_map(product, rows) else jax.lax.map(product, rows)

    def product_price(self, x: Array) -> Counts:
        """What one product with the Hessian costs."""
        if self.hvp is not None or self._has_exact_products(x):
            return Counts(0, 1)
        if isinstance(self.gr, MeasuredDifferences) and not self.nominal_counts:
            return Counts(self.gr.product_evaluations(self.size), 1)
        return self.price(f=isinstance(self.gr, Differences) and not self.nominal_counts, g=True)

    def hessian(self, point: Point) -> Array:
        """The Hessian, uncounted. The user's `hs` may give a diagonal or one block instead."""
        if self.hs is not None:
            return self.hs(point.x, self.data)
        matrix = self.hessian_products(point, jnp.eye(self.size, dtype=point.x.dtype))
        return (matrix + matrix.T) / 2

    def hessian_price(self, x: Array) -> Counts:
        """What the Hessian costs: nothing from `hs`, and one pass through `gr` by autodiff."""
        if self.hs is not None or self.nominal_counts:
            return Counts()
        passes = 1 if self.hvp is None and self._has_exact_products(x) else self.size
        return self.product_price(x).times(passes)

    def to_second_order(self, x: Array, counts: Counts) -> tuple[Point, Array, Counts]:
        """The point, its Hessian as `hessian` gives it, and the counts. Plain autodiff finds them
        all in one pass."""
        if not self._takes_one_pass(x):
            point, counts = self.evaluate(x, counts)
            return point, self.hessian(point), counts.plus(self.hessian_price(x))
        matrix, point = self._functions._in_one_pass(x)
        return point, (matrix + matrix.T) / 2, counts.plus(self.price(f=True, g=True))

    @opaque
    def _in_one_pass(self, x: Array) -> tuple[Array, Point]:
        return jax.jacfwd(lambda x: ((p := self.value_and_gradient(x)).g, p), has_aux=True)(x)

    def second_order_price(self, x: Array) -> Counts:
        """What `to_second_order` spends."""
        price = self.price(f=True, g=True)
        return price if self._takes_one_pass(x) else price.plus(self.hessian_price(x))

    def _takes_one_pass(self, x: Array) -> bool:
        given = (self.gr, self.fg, self.hs, self.hvp, self.derived)
        return all(one is None for one in given) and self._functions._allows_one_pass(x)

    @opaque_fact
    def _allows_one_pass(self, x: Array) -> bool:
        return runnable(self._in_one_pass, x) is not None

    def inverse_hessian(self, x: Array) -> Array | None:
        """The user's `hi` at `x`, if there is one."""
        return None if self.hi is None else self.hi(x, self.data)

    def second_mode(self, x: Array) -> Mode:
        """How products with the Hessian are made if `hvp` is not given."""
        if isinstance(self.gr, Differences):
            return Mode.DIFFERENCES
        if self.derived is not None:
            return self.derived.mode
        return self._functions._first_mode(x)

    @opaque_fact
    def _first_mode(self, x: Array) -> Mode:
        return first_mode(
            lambda mode: jax.make_jaxpr(lambda x, v: self.product_by(x, v, mode))(x, x)
        )[0]

    @opaque_fact
    def has_gradient(self, x: Array) -> bool:
        """Whether `gradient` can be evaluated, by whatever rule was chosen for it."""
        return runnable(lambda x: self.gradient(Point(x)), x) is not None

    @opaque
    def product_by(self, x: Array, v: Array, mode: Mode) -> Array:
        """H v by one of the modes of autodiff."""

        def gradient(x: Array) -> Array:
            return self.gradient(Point(x))

        if mode is Mode.FORWARD_OVER_REVERSE:
            return jax.jvp(gradient, (x,), (v,))[1]
        if mode is Mode.REVERSE_OVER_REVERSE:
            return jax.vjp(gradient, x)[1](v)[0]  # The Hessian is its own transpose.
        if self.has_given_gradient:  # The products must be those of the user's own gradient.
            return jax.jvp(gradient, (x,), (v,))[1]
        return jax.jacfwd(lambda x: jax.jvp(lambda x: self.value(x).f, (x,), (v,))[1])(x)

    def _has_exact_products(self, x: Array) -> bool:
        return self.second_mode(x) is not Mode.DIFFERENCES

    def _product_step(self, x: Array, v: Array) -> Scalar:
        if isinstance(self.gr, Differences):  # That gradient is itself noisy: a longer step.
            return 2 * self.eps**0.25 * (1 + norm(x)) / norm(v)
        root = self.eps**0.5
        if self.nominal_counts:  # R's step.
            return 2 * root * (1 + norm(x)) / norm(v)
        # Relative to each entry, or a large one would throw a small one far off. An entry that is
        # passing through zero still moves by many units in the last place of 1.
        sizes = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), 16 * root))
        return 2 * root / norm_inf(v / sizes)

    def _differenced_product(self, point: Point, v: Array) -> Array:
        if isinstance(self.gr, MeasuredDifferences):
            point, _ = self.complete(point, Counts())
            return self.gr.product(self._f, point.x, point.f, point.g, v, self.box, self.eps)
        step = self._product_step(point.x, v)
        if self.box is None:
            moved = point.x + step * v
        else:
            ahead, behind = self.box.longest_step(point.x, v), self.box.longest_step(point.x, -v)
            forward = ahead >= jnp.minimum(step, behind)
            step = jnp.where(forward, jnp.minimum(step, ahead), -jnp.minimum(step, behind))
            moved = self.box.clip(point.x + jnp.where(v == 0, 0, step * v))
        g = self.gradient(point) if point.g is None else point.g
        return jnp.where(step == 0, 0, (self.gradient(Point(moved)) - g) / step)
