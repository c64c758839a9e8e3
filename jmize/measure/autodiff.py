"""Derivatives that are exact: autodiff's, or the user's gradient with autodiff's beyond it."""

from typing import Any, ClassVar

import jax

from jmize.linalg.products import dot
from jmize.measure.differences import differenced_product
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares, Linearised
from jmize.problem.objective import Derivatives, Derived, Objective, Point
from jmize.tracing.modes import CANNOT, Mode, first_mode
from jmize.tracing.opaque import opaque, opaque_fact, run_uncompiled
from jmize.tracing.pytree import Array, PyTree, pytree, replace, static


@pytree
class _Exact(Derivatives):
    """Second derivatives come from autodiff if JAX has the rules, or else from two gradients."""

    def second_mode(self, objective: Objective, x: Array) -> Mode:
        if objective.derived is not None:
            return objective.derived.mode
        return _first_mode(objective.for_autodiff, x)

    def product(self, objective: Objective, point: Point, v: Array) -> Array:
        if (mode := self.second_mode(objective, point.x)) is Mode.DIFFERENCES:
            return differenced_product(objective, point, v)
        if objective.derived is not None:
            return _staged_product(objective.for_autodiff, point.x, v)
        return product_by(objective.for_autodiff, point.x, v, mode)

    def product_price(self, objective: Objective, x: Array) -> Counts:
        is_differenced = self.second_mode(objective, x) is Mode.DIFFERENCES
        return objective.price(g=True) if is_differenced else Counts(0, 1)

    def linearised(self, objective: LeastSquares, x: Array, counts: Counts) -> Linearised:
        (f, aux, r), transposed = objective.for_autodiff.exact_jacobian(x)
        counts = counts.plus(objective.jacobian_price)
        return Linearised(Point(x, f, dot(transposed, r), aux), transposed, r, 0.0, counts)


@pytree
class Autodiff(_Exact):
    """The gradient of `fn` in reverse mode, unless that fails or `forward` mode is asked for."""

    is_autodiff: ClassVar[bool] = True
    forward: bool = static(default=False)

    def extra_values(self, objective: Objective, f: bool) -> int:
        return int(not f)

    def value_and_gradient(self, objective: Objective, x: Array) -> Point:
        (f, aux), g = by_autodiff(objective.for_autodiff, x)
        return Point(x, f, g, aux)

    def gradient(self, objective: Objective, point: Point) -> Array:
        return objective.value_and_gradient(point.x).g


@pytree
class Given(_Exact):
    """The user's `gr` or `fg`."""

    is_given: ClassVar[bool] = True

    def extra_values(self, objective: Objective, f: bool) -> int:
        return int(not f and objective.gr is None)

    def value_and_gradient(self, objective: Objective, x: Array) -> Point:
        if objective.fg is None:
            return super().value_and_gradient(objective, x)
        (f, aux), g = objective.fg(x, objective.data)
        return Point(x, f, g, aux)

    def gradient(self, objective: Objective, point: Point) -> Array:
        if objective.gr is None:
            return objective.value_and_gradient(point.x).g
        return objective.gr(point.x, objective.data)


def with_staged_derivatives(objective: Objective, order: int, vector: Any) -> Objective:
    """Stage the derivatives up to this order now, if the user's custom rules go into them."""
    if not any(program.has_rules for program in objective.programs.values()):
        return objective
    how, derived = objective.derivatives, Derived()
    if order >= 1 and how.is_autodiff:
        try:
            derived = Derived(objective.staged(by_autodiff, vector))
        except TypeError as error:  # Differences or forward mode may yet do without it.
            derived = Derived(str(error))
    objective = replace(objective, derived=derived)
    if not order or how.by_differences:
        return objective
    if isinstance(objective, LeastSquares):
        objective = objective.with_staged_jacobian(vector)
    if order < 2 or objective.hvp is not None:
        return objective
    mode, product = first_mode(
        lambda mode: objective.staged(lambda o, x, v: product_by(o, x, v, mode), vector, vector),
        lambda program: program.structure.jaxpr,
    )
    return replace(objective, derived=Derived(derived.autodiff, product, mode))


@opaque
def by_autodiff(objective: Any, x: Array) -> tuple[tuple[Array, PyTree], Array]:
    """The value with `aux`, and the gradient."""
    staged = objective.derived and objective.derived.autodiff
    if isinstance(staged, str):
        raise TypeError(staged)
    if staged is not None:
        return staged(*objective.inputs, x)

    def outputs(x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        point = objective.value(x)
        return point.f, (point.f, point.aux)

    for differentiate in (jax.grad, jax.jacfwd)[objective.derivatives.forward :]:
        try:
            g, known = differentiate(outputs, has_aux=True)(x)
        except CANNOT as error:
            refusal = error
        else:
            return known, g
    raise TypeError(
        f'JAX cannot differentiate fn. Pass gr, or name a rule: gr="central". JAX said: {refusal}'
    ) from refusal


@run_uncompiled
def product_by(objective: Objective, x: Array, v: Array, mode: Mode) -> Array:
    """H v by one of the modes of autodiff."""

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    if mode is Mode.REVERSE:
        return jax.vjp(gradient, x)[1](v)[0]  # The Hessian is its own transpose.
    return jax.jvp(gradient, (x,), (v,))[1]


@opaque_fact
def _first_mode(objective: Objective, x: Array) -> Mode:
    def trace(mode: Mode) -> Any:
        return jax.make_jaxpr(lambda o, x, v: product_by(o, x, v, mode))(objective, x, x)

    return first_mode(trace)[0]


@run_uncompiled
def _staged_product(objective: Any, x: Array, v: Array) -> Array:
    return objective.derived.product(*objective.inputs, x, v)
