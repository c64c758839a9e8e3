"""The derivatives of residuals: by autodiff, as a matrix or as products, or by differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import MAX_DENSE_ENTRIES
from jmize.linalg.products import row_norms
from jmize.problem.box import Box
from jmize.problem.squares import Squared
from jmize.tracing.control import loop
from jmize.tracing.jaxprs import operations
from jmize.tracing.modes import can_map, runnable
from jmize.tracing.pytree import Array, Scalar
from jmize.tracing.rows import jacobian_by_rows

Function = Callable[[Array], Squared]

Spans = Callable[[Array], Array]
"""A function of points in rows. It gives the residuals at the first, then their changes from there
at the others, in any orthonormal basis."""

LARGEST_FACTORED = 500
"""A Jacobian with no more columns is stored, whatever the residuals cost."""

FEW_PASSES = 24
"""A Jacobian that takes no more passes of autodiff is not worth tracing in another way."""

EVALUATIONS_PER_STEP = 1500
"""A step by conjugate gradients takes up to 500 products, each worth three evaluations."""

MOST_ROUNDS = 8
"""The most rounds of differences. Each that shows nothing lengthens the step by eps^(-1/3)."""

FAR_SIDE = -0.618
"""The second point of a difference, as a multiple of the first. At -1 their rounding errors would
cancel in the second difference, which is what exposes them."""


def is_storable(rows: int, size: int, work: int) -> bool:
    """Whether a stored Jacobian gives a step for less than products with it would, if the residuals
    take so much `work`. It costs a pass for each line of its shorter side, and then a factor."""
    short, long = sorted((rows, size))
    is_cheaper = short * work + short * short * long / 4 <= EVALUATIONS_PER_STEP * work
    return (size <= LARGEST_FACTORED or is_cheaper) and 2 * rows * size <= MAX_DENSE_ENTRIES


def by_autodiff(function: Function, x: Array, rows: int) -> tuple[Squared, Array]:
    """The function at `x` and the transposed Jacobian, in the cheaper mode that it allows."""

    def pushed(v: Array) -> tuple[Array, Squared]:
        _, change, squared = jax.jvp(_residuals_of(function), (x,), (v,), has_aux=True)
        return change, squared

    def forward() -> tuple[Squared, Array]:
        axes = jnp.eye(x.size, dtype=x.dtype)
        if can_map(pushed, axes):
            return jax.vmap(pushed, out_axes=(0, None))(axes)[::-1]
        return function(x), lax.map(lambda v: pushed(v)[0], axes)

    def reverse() -> tuple[Squared, Array]:
        _, pull, squared = jax.vjp(_residuals_of(function), x, has_aux=True)
        places = jnp.arange(rows)

        def row(place: Array) -> Array:
            return pull((places == place).astype(x.dtype))[0]

        together = x.size if can_map(row, places) else None
        return squared, lax.map(row, places, batch_size=together).T

    def by_rows() -> tuple[Squared, Array]:
        _, pull, squared = jax.vjp(_residuals_of(function), x, has_aux=True)
        return squared, jacobian_by_rows(lambda u: pull(u)[0], squared.residuals).T

    if min(x.size, rows) > FEW_PASSES and (traced := runnable(by_rows)) is not None:
        passes = operations(traced) / operations(runnable(function, x))
        if passes < min(x.size, rows):
            return by_rows()
    cheaper, other = (forward, reverse) if x.size <= rows else (reverse, forward)
    return cheaper() if runnable(cheaper) is not None else other()


def normal_product(function: Function, x: Array, v: Array, u: Array) -> Array:
    """J^T (J v + u)."""
    r, pull, _ = jax.vjp(_residuals_of(function), x, has_aux=True)

    def forward() -> Array:
        return jax.jvp(lambda x: function(x).residuals, (x,), (v,))[1]

    if runnable(forward) is not None:
        return pull(forward() + u)[0]
    return pull(jax.vjp(pull, r)[1]((v,))[0] + u)[0]


def _residuals_of(function: Function) -> Callable[[Array], tuple[Array, Squared]]:
    return lambda x: ((squared := function(x)).residuals, squared)


class Differenced(NamedTuple):
    """A Jacobian by differences, and the search for its steps."""

    transposed: Array
    residuals: Array
    """The residuals, in the basis of the columns."""
    error: Array
    """The error of each column, relative to its length."""
    rounds: Scalar
    steps: Array
    """The steps to try next."""
    crookedness: Array
    """The second difference over the first, if the step has just been shortened."""
    noise: Scalar
    done: Scalar


def by_differences(spans: Spans, x: Array, box: Box, eps: float, rounds: Scalar) -> Differenced:
    """A parabola through three points along each axis, at 2n + 1 evaluations a round.

    A column's error is the noise over its first difference, plus the square of its crookedness.
    Each round rescales the steps to balance the two, until their sum leaves half the digits.
    """
    size, ahead, behind = lax.abs(x), box.upper - x, x - box.lower
    reach, sense = lax.max(ahead, behind), jnp.where(ahead >= behind, 1, -1).astype(x.dtype)
    axes, stride = jnp.eye(x.size, dtype=bool), eps ** (-1 / 3)

    def attempt(last: Differenced) -> Differenced:
        h = last.steps
        second = jnp.where(-FAR_SIDE * h <= lax.min(ahead, behind), FAR_SIDE, -FAR_SIDE)
        ends = [box.clip(x + sense * share * h) for share in (1, second)]
        found = spans(jnp.concatenate([x[None], *(jnp.where(axes, end, x) for end in ends)]))
        r, (a, b) = found[0], ((end - x)[:, None] for end in ends)
        slope_a, slope_b = found[1 : x.size + 1] / a, found[x.size + 1 :] / b
        columns = jnp.where(reach[:, None] > 0, slope_a + (slope_b - slope_a) * (a / (a - b)), 0)

        lengths = row_norms(columns)
        rise, bend = h * lengths, h * row_norms(slope_a - slope_b)
        crookedness = bend / rise
        # Curvature would have faded with the step, so what has grown instead is noise.
        noise = lax.max(last.noise, jnp.max(jnp.where(crookedness > last.crookedness, bend, 0)))
        terms = jnp.sum(jnp.where(lax.is_finite(lengths), size * lengths, 0))
        level = lax.max(noise, eps * (row_norms(r[None])[0] + terms))
        lost, curved = level / rise, jnp.maximum(bend - 4 * level, 0) / rise
        error = jnp.where(rise > 0, lost + curved**2, 0)

        factor = lax.min(jnp.cbrt(lost / curved**2), lost * stride**2)
        factor = jnp.clip(factor, 1 / stride, stride)
        factor = jnp.where(rise == 0, stride, jnp.where(lax.is_finite(factor), factor, 1 / stride))
        # A parameter that shows no effect is not sent to values that the function may never expect.
        longest = jnp.where(lost < 1, reach, lax.min(reach, jnp.maximum(size, 1) / 2))
        steps = lax.min(lax.max(h * factor, 8 * eps * size), longest)
        fine = ((rise > 0) & (error <= eps**0.5)) | ((steps <= 3 * h) & (h <= 3 * steps))
        steps = jnp.where(fine, h, steps)
        crookedness = jnp.where(steps < h, crookedness, jnp.inf)
        done = jnp.all(fine) | ~jnp.all(lax.is_finite(r))
        return Differenced(columns, r, error, last.rounds + 1, steps, crookedness, noise, done)

    first = lax.min(jnp.where(size > 0, size, 1) / stride, reach)
    r = jnp.zeros(jax.eval_shape(spans, jnp.tile(x, (2 * x.size + 1, 1))).shape[1], x.dtype)
    blank = Differenced(
        jnp.tile(r, (x.size, 1)), r, first, jnp.int32(0), first, size + jnp.inf, r[0], False
    )
    return loop(lambda now: ~now.done & (now.rounds < rounds), attempt, blank)
