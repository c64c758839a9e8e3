"""Primitives that are written in JAX itself, in terms of simpler ones."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.routes.fused.graph import Unfusable
from jmize.routes.windows import Windows
from jmize.tracing.pytree import Array


def _dot_general(equation: Any, a: Array, b: Array) -> Array:
    contracted, batch = equation.params["dimension_numbers"]
    dtype, count = equation.outvars[0].aval.dtype, len(contracted[0])
    free = [
        [axis for axis in range(x.ndim) if axis not in (*batch[side], *contracted[side])]
        for side, x in enumerate((a, b))
    ]

    def aligned(side: int, x: Array) -> Array:
        """`x` with its axes in order: the batch's, `a`'s, `b`'s, and then the contracted ones."""
        x = lax.transpose(x.astype(dtype), (*batch[side], *free[side], *contracted[side]))
        first = len(batch[0]) + (0 if side else len(free[0]))
        return lax.expand_dims(x, range(first, first + len(free[1 - side])))

    products = aligned(0, a) * aligned(1, b)
    return jnp.sum(products, tuple(range(-count, 0)), dtype)


def _first_extreme(extreme: Callable[..., Array], equation: Any, x: Array) -> Array:
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    wins = (x == extreme(x, axis, keepdims=True)) | (x != x)
    return jnp.min(jnp.where(wins, lax.broadcasted_iota(dtype, x.shape, axis), x.shape[axis]), axis)


def _cumulative(combine: Callable[..., Array], equation: Any, x: Array) -> Array:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    totals = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], totals])[:: -1 if reverse else 1], 0, axis)


def _dynamic_update_slice(_: Any, x: Array, update: Array, *starts: Array) -> Array:
    axes = [axis for axis in range(x.ndim) if update.shape[axis] < x.shape[axis]]
    for corner in np.ndindex(*(update.shape[axis] for axis in axes)):
        here, piece = jnp.ones(x.shape, bool), update
        for axis, offset in zip(axes, corner, strict=True):
            start = jnp.clip(starts[axis], 0, x.shape[axis] - update.shape[axis])
            here &= lax.broadcasted_iota(start.dtype, x.shape, axis) == start + offset
            piece = lax.index_in_dim(piece, offset, axis)
        x = jnp.where(here, piece, x)
    return x


def _scatter(combine: Callable[..., Array], equation: Any, x: Array, *operands: Array) -> Array:
    indices, updates = operands
    positions, moved = Windows.of(equation).at(indices, jnp)
    if equation.params["mode"].name != "CLIP":
        positions = jnp.where(moved, -1, positions)
    places = lax.iota(positions.dtype, x.size)

    def write(flat: Array, one: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(places == one[0], combine(flat, one[1]), flat), None

    return lax.scan(write, x.ravel(), (positions.ravel(), updates.ravel()))[0].reshape(x.shape)


def _sort(equation: Any, *operands: Array) -> list[Array]:
    """Sort by moving each entry to its rank, the number of those that come before it."""
    if equation.params["num_keys"] != 1:
        raise Unfusable("it sorts by several keys")
    rows = [jnp.moveaxis(x, equation.params["dimension"], 0) for x in operands]
    keys, index = rows[0], lax.broadcasted_iota(jnp.int32, rows[0].shape, 0)

    def rank(one: tuple[Array, Array]) -> Array:
        key, place = one
        is_nan, are_nan = key != key, keys != keys
        ties = (keys == key) | (is_nan & are_nan)
        return jnp.sum(jnp.where(ties, index < place, is_nan | (keys < key)), 0, jnp.int32)

    def gathered(place: Array) -> list[Array]:
        least = (
            np.array(-np.inf if x.dtype.kind == "f" else _least(x.dtype), x.dtype) for x in rows
        )
        pairs = zip(rows, least, strict=True)
        return [jnp.max(jnp.where(ranks == place, x, low), 0) for x, low in pairs]

    ranks = lax.map(rank, (keys, index))
    return [jnp.moveaxis(x, 0, equation.params["dimension"]) for x in lax.map(gathered, index)]


def _least(dtype: Any) -> int:
    return 0 if dtype == np.bool_ else int(np.iinfo(dtype).min)


def _of_half_turns(function: Callable[..., Array], _: Any, x: Array) -> Array:
    whole = jnp.round(x)
    return (1 - 2 * (whole % 2)) * function(math.pi * (x - whole))


_COMBINERS = {"add": lax.add, "mul": lax.mul, "max": lax.max, "min": lax.min}

COMPOSITE: dict[str, Callable[..., Any]] = {
    "dot_general": _dot_general,
    "argmax": functools.partial(_first_extreme, jnp.max),
    "argmin": functools.partial(_first_extreme, jnp.min),
    "cumsum": functools.partial(_cumulative, lax.add),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "cumlogsumexp": functools.partial(_cumulative, jnp.logaddexp),
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": functools.partial(_scatter, lambda _, new: new),
    **{f"scatter-{name}": functools.partial(_scatter, f) for name, f in _COMBINERS.items()},
    "sort": _sort,
    "sinpi": functools.partial(_of_half_turns, jnp.sin),
    "cospi": functools.partial(_of_half_turns, jnp.cos),
}
"""The JAX implementation of each primitive, as a function of its equation and its operands."""


def traced(function: Callable[..., Any], equation: Any) -> Any:
    """The jaxpr of `function(equation, *operands)`, for operands of the equation's types."""
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(function, equation))(*types)
