"""The generalised Cauchy point: the model's first minimiser along the projected gradient path.

Byrd, Lu, Nocedal and Zhu (1995), section 4. Between two breakpoints the model is a parabola in
the path's parameter t, fixed by three running sums. The first few breakpoints are taken one at a
time, with no sort. Only if the path goes on are the rest sorted, and then crossed in blocks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.core.box import Box
from jmize.core.control import loop, when
from jmize.core.linalg import dot, epsilon
from jmize.core.types import Array, Scalar
from jmize.directions.bounded_model import Model, take

NEVER_SORTED, FEW = 64, 6
"""A problem of up to 64 parameters takes every breakpoint singly, and a larger one the first 6."""
BLOCK = 512


class _Path(NamedTuple):
    """The sums after some breakpoints have been crossed; d is the direction from there on."""

    dd: Scalar
    p: Array
    """W^T d."""
    q: Array
    """W^T times the displacement of the variables that have reached their bounds."""
    t: Scalar
    """The last breakpoint crossed or, once `found`, the answer."""
    found: Scalar
    crossed: Scalar


def cauchy_point(model: Model, box: Box, x: Array, g: Array) -> Array:
    """The point for the gradient `g`, which is zero in the entries that a bound holds."""
    d = -g
    times = box.breakpoints(x, d)
    p = model.project(d)
    # Without pairs the model is separable, and its minimiser along the path is at 1 / theta.
    separable = ~jnp.any(model.pairs.used)
    path = _Path(dot(d, d), p, jnp.zeros_like(p), separable / model.theta, separable, jnp.int32(0))

    def cross_nearest(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path, ahead = state
        # Two plain minima are several times faster than argmin on a long vector.
        index = jnp.min(jnp.where(ahead == jnp.min(ahead), jnp.arange(x.size), x.size - 1))
        path = _cross(model, path, index[None], take(ahead, index[None]), d)
        return path, jnp.where(jnp.arange(x.size) == index, jnp.inf, ahead)

    singly = x.size if x.size <= NEVER_SORTED else FEW
    path, ahead = loop(
        lambda state: ~state[0].found & (state[0].crossed <= singly),
        cross_nearest,
        (path, times),
    )
    if singly < x.size:
        path = when(~path.found, lambda path: _cross_sorted(model, path, ahead, d), path)
    return box.move(x, d, path.t)


def _cross_sorted(model: Model, path: _Path, ahead: Array, d: Array) -> _Path:
    times, order = lax.sort((ahead, jnp.arange(ahead.size)), num_keys=1, is_stable=False)
    times, order = jnp.pad(times, (0, BLOCK), constant_values=jnp.inf), jnp.pad(order, (0, BLOCK))

    def cross_block(path: _Path) -> _Path:
        index, block = (lax.dynamic_slice_in_dim(a, path.crossed, BLOCK) for a in (order, times))
        return _cross(model, path, index, block, d)

    return loop(lambda path: ~path.found, cross_block, path._replace(crossed=jnp.int32(0)))


def _cross(model: Model, path: _Path, index: Array, times: Array, d: Array) -> _Path:
    """Cross the variables `index` at the ascending `times`, unless a minimum comes first."""

    def running(start: Array, changes: Array) -> Array:
        """The sum before each change, and after the last."""
        total = changes if len(changes) == 1 else jnp.cumsum(changes, axis=0)
        return jnp.concatenate([start[None], start + total])

    reachable = times < jnp.inf
    lost = jnp.where(reachable, take(d, index), 0)
    w = model.rows(index) * lost[:, None]
    dd, p = running(path.dd, -(lost**2)), running(path.p, -w)
    q = running(path.q, w * jnp.where(reachable, times, 0)[:, None])

    pm = dot(p[:-1], model.middle)
    plain = model.theta * dd[:-1]
    curvature = jnp.maximum(plain - jnp.sum(pm * p[:-1], axis=1), epsilon(d) * plain)
    vertex = jnp.where(plain > 0, (dd[:-1] + jnp.sum(pm * q[:-1], axis=1)) / curvature, 0)
    stops = ~(vertex >= times) | ~reachable
    starts = jnp.concatenate([path.t[None], times[:-1]])
    answer = jnp.min(jnp.where(stops, jnp.where(vertex > starts, vertex, starts), jnp.inf))
    found = jnp.any(stops)
    t = jnp.where(found, answer, times[-1])
    return _Path(dd[-1], p[-1], q[-1], t, found, path.crossed + len(times))
