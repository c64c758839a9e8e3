"""How a minimiser moves when the data and the bounds do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_dense
from jmize.derivatives.smoothness import Hessian, Vicinity
from jmize.linalg.dense_hessian import DenseHessian
from jmize.linalg.iterative_hessian import IterativeHessian
from jmize.linalg.products import dot
from jmize.measure.autodiff import Autodiff, product_by
from jmize.measure.cost import is_factored, is_whole
from jmize.measure.gradient_differences import by_differences
from jmize.measure.sparse.hessian import BandedHessian, banded_hessian
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.objective import Objective, Point
from jmize.tracing.modes import (
    Mode,
    as_vector,
    first_mode,
    map_rows,
    pushforward,
    vetted,
    with_unknown_derivative,
)
from jmize.tracing.pytree import Array, Scalar, pytree, replace, static

Map = Callable[[Array], Array]


@pytree
class Family:
    """An objective as a function of those of its leaves that change: its `data`."""

    objective: Objective
    moving: tuple[int, ...] = static()
    """Their places among the leaves outside the box."""
    mode: Mode = static(default=Mode.FORWARD)

    @property
    def data(self) -> list[Any]:
        """The leaves that change."""
        leaves = jax.tree.leaves(replace(self.objective, box=UNBOUNDED))
        return [leaves[i] for i in self.moving]

    def at(self, data: list[Any]) -> Objective:
        """The objective for other values of them."""
        leaves, treedef = jax.tree.flatten(replace(self.objective, box=UNBOUNDED))
        for i, leaf in zip(self.moving, data, strict=True):
            leaves[i] = leaf
        return replace(jax.tree.unflatten(treedef, leaves), box=self.objective.box)

    def gradient(self, x: Array, data: list[Any] | None = None) -> Array:
        """The gradient that `mode` differentiates."""
        objective = self.objective if data is None else self.at(data)
        if self.mode is Mode.FORWARD_TWICE:
            return jax.jacfwd(lambda x: objective.value(x).f)(x)
        return objective.gradient(Point(x))

    def in_best_mode(self, x: Array) -> "Family":
        """The data may allow fewer modes than the parameters do, so both are tried together."""

        def trace(mode: Mode) -> Any:
            gradient = replace(self, mode=mode).gradient
            if mode is Mode.REVERSE:
                return jax.make_jaxpr(lambda *at: jax.vjp(gradient, *at)[1](at[0]))(x, self.data)
            return jax.make_jaxpr(lambda *at: jax.jvp(gradient, at, at))(x, self.data)

        return replace(self, mode=first_mode(trace)[0])

    def product(self, x: Array, free: Array) -> Map:
        """With the Hessian over the free entries, by autodiff."""

        def product(v: Array) -> Array:
            whole = product_by(self.objective, x, jnp.where(free, v, 0), self.mode)
            return jnp.where(free, whole, 0)

        return product


class Response(NamedTuple):
    """The tangents, and what they are worth."""

    held: Array
    """The part of `dx` that moves with a bound."""
    dx: Array
    dg: Array
    stationary: Scalar
    """Whether the derivative of f exists."""
    accurate: Scalar
    """Whether, given that, `dx` and `dg` can be believed."""


class _Solution(NamedTuple):
    """The solution, as a constant."""

    family: Family
    point: Point
    free: Array

    def vicinity(self, hessian: Hessian) -> Vicinity:
        x, f, g, _ = self.point
        return Vicinity(
            self.family.gradient, x, f, g, self.free, self.family.objective.box, hessian
        )


def respond(family: Family, point: Point, d_data: list[Any], d_box: Box) -> Response:
    """Solve H dx = -(the change in the gradient) in the free entries."""
    x = point.x
    family = family.in_best_mode(x)
    still, point = lax.stop_gradient((family, point._replace(aux=None)))
    g = still.gradient(point.x) if point.g is None else point.g
    free = ~still.objective.box.blocked(point.x, -g)
    held = jnp.where(free, 0, jnp.where(g > 0, *d_box)) if d_box.has_bounds else jnp.zeros_like(x)
    site = _Solution(still, point._replace(g=jnp.where(free, g, 0)), free)
    if family.mode is Mode.DIFFERENCES:
        return _by_differences(family, x, site, d_data, held)

    push = pushforward(lambda both: family.gradient(*both), (x, family.data))

    def imbalance(dx: Array) -> Array:
        return jnp.where(free, push((dx, d_data)), 0)

    def solve(solver: Map, b: Array) -> Array:
        product = family.product(x, free)
        return lax.custom_linear_solve(product, b, lambda _, b: solver(b), symmetric=True)

    product = still.product(point.x, free)
    if is_whole(still.objective, x):
        dense = DenseHessian.of(lambda rows, by: map_rows(product, by * rows) / by, point.x, free)
        moved = -solve(dense.solve, vetted(imbalance(held), dense.in_range))
        # In the imbalance that is left, the two changes cancel before they are rounded.
        moved -= solve(dense.solve, imbalance(held + moved))
        moved = vetted(moved, lambda b: dense.in_range(jnp.where(free, b, 0)), transposed=True)
        vicinity = site.vicinity(dense)
        accurate = dense.is_reliable & vicinity.is_quadratic(dense.solve(site.point.g))
    elif is_factored(still.objective, x):
        banded = BandedHessian.of(product, banded_hessian(still.objective, point.x), free)
        moved = -solve(lambda b: banded.solve(jnp.where(free, b, 0)), imbalance(held))
        vicinity = site.vicinity(banded)
        accurate = vicinity.is_quadratic(banded.step(site.point.g))
    else:
        large = IterativeHessian.of(product, point.x)
        softness = large.softness()
        moved = -solve(lambda b: large.solve(jnp.where(free, b, 0), softness), imbalance(held))
        vicinity = site.vicinity(large)
        accurate = vicinity.is_quadratic(large.step(site.point.g, softness))
    dx = held + moved
    return Response(held, dx, push((dx, d_data)), vicinity.is_stationary(), accurate)


def _by_differences(
    family: Family, x: Array, site: _Solution, d_data: list[Any], held: Array
) -> Response:
    """Differences in x of the gradient in the data give the mixed derivatives."""
    objective, n = family.objective, x.size
    at = site.point.x

    def both_gradients(x: Array) -> Array:
        def value(x: Array, data: list[Any]) -> Scalar:
            return site.family.at(data).value(x).f

        if objective.derivatives == Autodiff():
            g, in_data = jax.grad(value, (0, 1))(x, site.family.data)
        else:
            g, in_data = site.family.gradient(x), jax.grad(value, 1)(x, site.family.data)
        return as_vector([g, *map(jnp.conj, in_data)], x.dtype)

    change = as_vector([held, *d_data], x.dtype)
    way_out = "Give the objective rules for its second derivatives."
    check_dense("The derivative of this solve, by differences,", n, change.size, way_out)
    dense = DenseHessian.of(by_differences(both_gradients, at, objective.box), at, site.free)
    moved = -dense.solve_measured(dot(dense.measured, change))
    vicinity = site.vicinity(dense)
    accurate = dense.is_reliable & ~jnp.any(dense.is_flat) & ~dense.is_tilted
    accurate &= vicinity.is_quadratic(dense.solve(site.point.g))
    if not is_whole(
        objective, x
    ):  # So that the derivative of f does not wait for the whole Hessian.
        measure = by_differences(site.family.gradient, at, objective.box)

        def product(v: Array) -> Array:
            return jnp.where(site.free, measure(jnp.where(site.free, v, 0)[None], 1.0)[0], 0)

        vicinity = site.vicinity(IterativeHessian.of(product, at))
    # The gradient stays zero in the free entries. In the others nothing has measured its change.
    dg = (held + moved) * jnp.where(site.free, 0, jnp.nan)
    response = Response(held, held + moved, dg, vicinity.is_stationary(), accurate)
    return _first_order_only(response, (x, family.data))


def _first_order_only(response: Response, inputs: Any) -> Response:
    """The differences were taken as constants, so a derivative of theirs must not come out zero."""
    factor = with_unknown_derivative(jnp.ones((), response.dx.dtype), inputs)
    return response._replace(dx=factor * response.dx, dg=factor * response.dg)
