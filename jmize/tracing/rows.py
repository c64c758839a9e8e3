"""The Jacobian of results that each depend on one row of the data, from a single reverse pass.

`jax.jacrev` pulls a row of the identity back for each result, through the arithmetic for all the
data. But along the data's axis those cotangents stay diagonal until the parameters' gradient sums
over it. So they are carried as one array, and that sum is left out. An operation that mixes the
rows in any other way gets them all, as under `jax.jacrev`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.tracing.jaxprs import bind, evaluated, with_fixed
from jmize.tracing.pytree import Array

_ELEMENTWISE = ("add", "add_any", "sub", "mul", "div", "neg", "select_n", "convert_element_type")


class _Piece(NamedTuple):
    """Some rows of the Jacobian of one variable."""

    value: Array
    """Copies of the variable along a new first axis."""
    rows: Any
    """The row for each copy; or if there is an `axis`, for each copy and each place along it."""
    axis: int | None
    """The variable's axis along which each row is 0 at every place but its own."""

    @property
    def key(self) -> Any:
        return self.rows.shape, self.rows.tobytes(), self.axis

    def dense(self) -> "_Piece":
        """The same rows, with a copy for each."""
        if self.axis is None:
            return self
        size, others = self.rows.shape[1], set(range(self.value.ndim + 1)) - {1, self.axis + 2}
        is_own = jnp.expand_dims(jnp.eye(size, dtype=bool), tuple(others))
        return _Piece(_merged(jnp.where(is_own, self.value[:, None], 0)), self.rows.ravel(), None)


class _Sum(list[_Piece]):
    """A variable that is linear in the cotangent."""


def jacobian_by_rows(pull: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a linear map from vectors `like` this one, with a row for each entry."""
    seed = _Sum([_Piece(jnp.ones_like(like)[None], np.arange(like.size)[None], 0)])
    traced = jax.make_jaxpr(pull)(like)
    (found,), (kind,) = evaluated(traced, [seed], _apply), traced.out_avals
    matrix = jnp.zeros((like.size, *kind.shape), kind.dtype)
    for value, rows, _ in map(_Piece.dense, found if isinstance(found, _Sum) else ()):
        if np.all(np.diff(rows) == 1):
            matrix += jnp.pad(value, ((rows[0], like.size - 1 - rows[-1]), (0, 0)))
        else:
            matrix = matrix.at[rows].add(value)
    return matrix


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    linear = [i for i, one in enumerate(operands) if isinstance(one, _Sum)]
    if not linear:
        return bind(equation, operands)
    if equation.primitive.name == "jit":
        return evaluated(equation.params["jaxpr"], operands, _apply)
    groups: dict[Any, dict[int, _Piece]] = {}
    for i in linear:
        for piece in operands[i]:
            group = groups.setdefault(piece.key, {})
            group[i] = piece._replace(value=piece.value + group[i].value) if i in group else piece
    results = [_Sum() for _ in equation.outvars]
    for group in groups.values():
        inputs = [
            jnp.zeros(atom.aval.shape, atom.aval.dtype) if i in linear else one
            for i, (atom, one) in enumerate(zip(equation.invars, operands, strict=True))
        ]
        for result, piece in zip(results, _through(equation, inputs, group), strict=True):
            result.extend([piece] if piece.rows.size else [])
    return results


def _through(equation: Any, inputs: list[Any], group: dict[int, _Piece]) -> Iterator[_Piece]:
    """The results for pieces that hold the same rows, in place of some of the `inputs`."""
    (place, (value, rows, axis)), name = next(iter(group.items())), equation.primitive.name
    call = with_fixed(lambda *xs: bind(equation, xs), inputs, list(group))
    values = [piece.value for piece in group.values()]
    if axis is None or (kept := _kept_axis(equation, place, axis)) is not None:
        return (_Piece(v, rows, axis if axis is None else kept) for v in jax.vmap(call)(*values))
    if name in ("split", "slice") and value.ndim == 2:
        parts = zip(jax.vmap(call)(value), _split(equation, rows), strict=True)
        return (_Piece(*both, 0) for both in parts)
    if name == "reshape" and value.ndim == 2 and equation.params["dimensions"] is None:
        # Each row of the data has several results, and each of those gets a copy.
        shape = equation.params["new_sizes"]
        axis, count = int(np.argmax(shape)), math.prod(shape) // max(shape)
        others = [n if k != axis else 1 for k, n in enumerate(shape)]
        is_own = jnp.eye(count, dtype=bool).reshape(count, *others)
        spread = jnp.where(is_own, value.reshape(-1, 1, *shape), 0)
        rows = np.moveaxis(rows.reshape(-1, *shape), axis + 1, -1).reshape(-1, shape[axis])
        return iter([_Piece(_merged(spread), rows, axis)])
    if name in ("reduce_sum", "dot_general"):  # Each row is its own term of the sum.
        axes = [axis] if name == "reduce_sum" else _contracted(equation, place, axis)

        def terms(value: Array) -> Array:
            both = [value if i == place else one for i, one in enumerate(inputs)]
            both = [jnp.expand_dims(one, k + 1) for one, k in zip(both, axes, strict=True)]
            return jax.vmap(lambda *xs: bind(equation, xs)[0], tuple(axes))(*both)

        return iter([_Piece(_merged(jax.vmap(terms)(value)), rows.ravel(), None)])
    return _through(equation, inputs, {i: piece.dense() for i, piece in group.items()})


def _kept_axis(equation: Any, place: int, axis: int) -> int | None:
    """Where an operand's axis lies in the results, if its places are not mixed or moved."""
    name, params = equation.primitive.name, equation.params
    old, new = equation.invars[place].aval.shape, equation.outvars[0].aval.shape
    if name in (*_ELEMENTWISE, "slice", "split", "concatenate"):
        return axis if len(old) == len(new) and old[axis] == new[axis] else None
    if name == "pad":
        return axis if params["padding_config"][axis] == (0, 0, 0) else None
    if name == "transpose":
        return params["permutation"].index(axis)
    if name == "broadcast_in_dim":
        moved = params["broadcast_dimensions"][axis]
        return moved if old[axis] == new[moved] else None
    if name in ("reduce_sum", "squeeze"):
        gone = params["axes" if name == "reduce_sum" else "dimensions"]
        return None if axis in gone else axis - sum(k < axis for k in gone)
    if name == "reshape" and params["dimensions"] is None:
        ahead = [(math.prod(new[:k]), n) for k, n in enumerate(new)]
        own = math.prod(old[:axis]), old[axis]
        return ahead.index(own) if own in ahead else None
    if name == "dot_general":
        summed, shared = params["dimension_numbers"]
        if axis in summed[place]:
            return None
        free = [
            (side, k)
            for side, atom in enumerate(equation.invars)
            for k in range(atom.aval.ndim)
            if k not in (*summed[side], *shared[side])
        ]
        return [*((place, k) for k in shared[place]), *free].index((place, axis))
    return None


def _contracted(equation: Any, place: int, axis: int) -> list[int]:
    """The axis of each operand of a product that is summed over with this one."""
    summed, _ = equation.params["dimension_numbers"]
    return [side[list(summed[place]).index(axis)] for side in summed]


def _split(equation: Any, rows: Any) -> list[Any]:
    """The rows that a slice or a split of a vector keeps, for each result."""
    params = equation.params
    if equation.primitive.name == "split":
        return np.split(rows, np.cumsum(params["sizes"])[:-1], axis=1)
    ends = params["start_indices"], params["limit_indices"], params["strides"] or (1,)
    return [rows[:, slice(*(one[0] for one in ends))]]


def _merged(value: Array) -> Array:
    return value.reshape(-1, *value.shape[2:])
