"""A quasi-Newton step that stays in a box, from a dense inverse Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, line_at
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar


class _Path(NamedTuple):
    """A segment from `taken` towards `p`, the model's minimiser with the `held` entries fixed."""

    h: Array
    p: Array
    taken: Array
    held: Array
    times: Array
    """The share of the way at which each entry meets a bound."""


def boxed_step(h: Array, box: Box, x: Array, g: Array) -> tuple[Array, Scalar]:
    """The step along a piecewise linear path in the box, and whether that path had a bend.

    The path heads for the model's minimiser, holds each entry that meets a bound, and goes on
    towards the minimiser over the rest.

    Holding an entry is one step of Gaussian elimination on `h`, so any number of bounds can become
    active at O(n^2) each. The model falls all the way. `g` is zero where it presses on a bound.
    """
    steps = Box(box.lower - x, box.upper - x)
    pressed = (g == 0) & ((steps.lower == 0) | (steps.upper == 0))

    def heading(h: Array, p: Array, taken: Array, held: Array) -> _Path:
        times = jnp.where(pressed, -1, steps.breakpoints(taken, p - taken))
        return _Path(h, p, taken, held, jnp.where(held, jnp.inf, times))

    def hold(path: _Path) -> _Path:
        index = lax.argmin(path.times, 0, jnp.int32)
        entry = lax.iota(jnp.int32, x.size) == index
        taken = steps.move(path.taken, path.p - path.taken, jnp.maximum(jnp.min(path.times), 0))
        column = line_at(path.h, index)
        pivot = line_at(column, index)
        weights = jnp.where(pivot > 0, column / pivot, 0)
        held = path.held | entry
        p = jnp.where(held, taken, path.p + weights * line_at(taken - path.p, index))
        return heading(path.h - column[:, None] * weights, p, taken, held)

    start = heading(h, -dot(h, g), jnp.zeros_like(x), x != x)
    path = loop(lambda path: jnp.any(path.times < 1), hold, start)
    return path.p, jnp.any(path.held & (path.p != 0))
