"""The generalised Cauchy point: the model's first minimiser along the projected gradient path.

Byrd, Lu, Nocedal and Zhu (1995), section 4. Between two breakpoints the model is a parabola in
the path's parameter t, fixed by three running sums. A short problem takes its breakpoints one at a
time. A long one sorts the few that lie near, and the rest only if the path goes on past them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.directions.bounded_model import Model, SmallModel
from jmize.directions.subspace import SHORT, few, flagged, take
from jmize.linalg.products import dot, epsilon
from jmize.problem.box import Box
from jmize.tracing.control import loop, when
from jmize.tracing.pytree import Array, Scalar

NEAR = 1.5
"""A breakpoint is near if it comes before this multiple of the first parabola's vertex."""


class _Path(NamedTuple):
    """The running sums after some breakpoints have been crossed; d is the remaining direction."""

    dd: Scalar
    p: Array
    """The product W^T d."""
    q: Array
    """W^T times the displacement of the variables that have reached their bounds."""
    t: Scalar
    """The last breakpoint crossed or, once `found`, the answer."""
    found: Scalar


def cauchy_point(model: Model | SmallModel, box: Box, x: Array, g: Array) -> Array:
    """The generalised Cauchy point, given a gradient `g` that is zero at active bounds."""
    d = -g
    times = box.breakpoints(x, d)
    p = model.project(d)
    # Without pairs the model is separable, and its minimiser along the path is at 1 / theta.
    separable = ~jnp.any(model.pairs.used)
    path = _Path(dot(d, d), p, jnp.zeros_like(p), separable / model.theta, separable)
    cross = _cross_singly if x.size <= SHORT else _cross_in_blocks
    return box.move(x, d, cross(model, path, times, d).t)


def _cross_singly(model: Model | SmallModel, path: _Path, times: Array, d: Array) -> _Path:
    def cross_nearest(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path, ahead = state
        index = jnp.argmin(ahead)[None]
        path = _cross(model, path, index, take(ahead, index), d)
        return path, jnp.where(jnp.arange(d.size) == index, jnp.inf, ahead)

    return loop(lambda state: ~state[0].found, cross_nearest, (path, times))[0]


def _cross_in_blocks(model: Model | SmallModel, path: _Path, times: Array, d: Array) -> _Path:
    width = few(d.size)
    horizon = NEAR * _vertices(model, path.dd[None], path.p[None], path.q[None])[0]
    near = times <= horizon
    fits = jnp.sum(near, dtype=jnp.int32) < width

    def cross_near(path: _Path) -> _Path:
        # The padding is a breakpoint at the horizon, where no variable stops.
        index = flagged(near)
        block = jnp.where(index < d.size, take(times, index), horizon)
        block, index = lax.sort((block, index), num_keys=1)
        return _cross(model, path, index, block, d)

    def cross_rest(path: _Path) -> _Path:
        ahead = jnp.pad(jnp.where(near & fits, jnp.inf, times), (0, width), constant_values=jnp.inf)
        ahead, order = lax.sort((ahead, jnp.arange(ahead.size)), num_keys=1, is_stable=False)

        def cross_block(state: tuple[_Path, Scalar]) -> tuple[_Path, Scalar]:
            path, first = state
            index, block = (lax.dynamic_slice_in_dim(a, first, width) for a in (order, ahead))
            return _cross(model, path, index, block, d), first + width

        return loop(lambda state: ~state[0].found, cross_block, (path, 0))[0]

    path = when(~path.found & fits, cross_near, path)
    return when(~path.found, cross_rest, path)


def _cross(model: Model | SmallModel, path: _Path, index: Array, times: Array, d: Array) -> _Path:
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

    vertex = _vertices(model, dd[:-1], p[:-1], q[:-1])
    stops = ~(vertex >= times) | ~reachable
    starts = jnp.concatenate([path.t[None], times[:-1]])
    answer = jnp.min(jnp.where(stops, jnp.where(vertex > starts, vertex, starts), jnp.inf))
    found = jnp.any(stops)
    return _Path(dd[-1], p[-1], q[-1], jnp.where(found, answer, times[-1]), found)


def _vertices(model: Model | SmallModel, dd: Array, p: Array, q: Array) -> Array:
    """Where each segment's parabola is lowest, given one row of sums for each."""
    pm, plain = dot(p, model.middle), model.theta * dd
    curvature = jnp.maximum(plain - jnp.sum(pm * p, axis=1), epsilon(dd) * plain)
    return jnp.where(plain > 0, (dd + jnp.sum(pm * q, axis=1)) / curvature, 0)
