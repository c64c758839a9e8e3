"""JAX's ways to choose, convert and rearrange entries, in NumPy. No rule changes an operand."""

from typing import Any

import numpy as np

from jmize.routes.host.rules import Expression, rule

SAME = Expression("{0}")
CHOICE = Expression("{2} if {0} else {1}")
"""The expression for `select_n` on one flag."""


def _shaped(text: str, equation: Any, *constants: Any) -> Expression:
    """An expression whose result, if it has no axes, is turned from an array into a scalar."""
    return Expression(text if equation.outvars[0].aval.shape else f"{text}[()]", *constants)


@rule("stop_gradient", "copy")
def _same(_: Any) -> Expression:
    return SAME


@rule("optimization_barrier")
def _all_the_same(_: Any) -> Expression:
    return Expression.call(lambda *operands: operands)


def _chosen(which: Any, *cases: Any) -> Any:
    last = len(cases) - 1
    return (
        np.select([which <= k for k in range(last)], cases[:last], cases[last])
        if last
        else cases[0]
    )


@rule("select_n")
def _select(equation: Any) -> Expression | None:
    which = equation.invars[0].aval
    if len(equation.invars) != 3 or which.dtype != bool:
        return Expression.call(_chosen) if which.shape else None
    return Expression("{3}({0}, {2}, {1})", np.where) if which.shape else CHOICE


def _saturated(x: Any, dtype: np.dtype[Any]) -> Any:
    """Cast floats to integers as XLA does: towards zero, within the range, and with 0 for NaN."""
    limits = np.iinfo(dtype)
    above, below = x >= limits.max, x <= limits.min
    whole = np.where(above | below | (x != x), 0, x).astype(dtype)
    return np.where(above, limits.max, np.where(below, limits.min, whole))[()]


@rule("convert_element_type")
def _convert(equation: Any) -> Expression | None:
    old, new = equation.invars[0].aval, equation.outvars[0].aval.dtype
    if old.dtype == new:
        return SAME
    if old.dtype == bool and not old.shape:
        return Expression("{1} if {0} else {2}", new.type(1), new.type(0))
    if old.dtype.kind not in "biuf" or new.kind not in "biufc":
        return None
    if old.dtype.kind == "f" and new.kind in "iu":
        return Expression.call(_saturated, new) if old.dtype.itemsize >= 4 else None
    return Expression("{0}.astype({1})", new)


@rule("bitcast_convert_type", kinds="iuf")
def _bitcast(equation: Any) -> Expression | None:
    old, new = equation.invars[0].aval, equation.outvars[0].aval
    return Expression("{0}.view({1})", new.dtype) if old.shape == new.shape else None


@rule("real", "imag", kinds="fc")
def _part(equation: Any) -> Expression:
    return Expression(f"{{0}}.{equation.primitive.name}")


def _filled(x: Any, shape: tuple[int, ...]) -> Any:
    whole = np.empty(shape, x.dtype)
    whole[...] = x
    return whole


@rule("broadcast_in_dim")
def _broadcast(equation: Any) -> Expression:
    old, new = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], old, strict=True))
    kept = tuple(sizes.get(axis, 1) for axis in range(len(new)))
    if old == new:
        return SAME
    if not old:
        return Expression.call(_filled, new)
    if kept == new:
        return Expression("{0}.reshape({1})", new)
    return Expression("{1}({0}.reshape({2}), {3})", _filled, kept, new)


@rule("reshape", "squeeze")
def _reshape(equation: Any) -> Expression | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return _shaped("{0}.reshape({1})", equation, equation.outvars[0].aval.shape)


@rule("transpose")
def _transpose(equation: Any) -> Expression:
    return Expression("{0}.transpose({1})", equation.params["permutation"])


@rule("rev")
def _reverse(equation: Any) -> Expression:
    return Expression.call(np.flip, equation.params["dimensions"])


@rule("tile")
def _tile(equation: Any) -> Expression:
    return _shaped("{1}({0}, {2})", equation, np.tile, equation.params["reps"])


@rule("iota", kinds="iuf")
def _iota(equation: Any) -> Expression:
    def indices(shape: tuple[int, ...], axis: int, dtype: Any) -> Any:
        return _filled(np.indices(shape, sparse=True)[axis].astype(dtype), shape)

    result = equation.outvars[0].aval
    return Expression.call(indices, result.shape, equation.params["dimension"], result.dtype)


@rule("concatenate", "stack")
def _join(equation: Any) -> Expression:
    name, params = equation.primitive.name, equation.params
    join, axis = getattr(np, name), params["axis" if name == "stack" else "dimension"]
    return Expression.call(lambda *pieces: join(pieces, axis))


@rule("split")
def _split(equation: Any) -> Expression:
    ends = np.cumsum(equation.params["sizes"])[:-1]
    return Expression.call(np.split, ends, equation.params["axis"])


@rule("unstack")
def _unstack(equation: Any) -> Expression:
    return Expression("tuple({1}({0}, {2}, 0))", np.moveaxis, equation.params["axis"])


@rule("slice")
def _slice(equation: Any) -> Expression:
    params = equation.params
    strides = params["strides"] or [1] * len(params["start_indices"])
    window = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return Expression("{0}[{1}]", window)


@rule("pad")
def _pad(equation: Any) -> Expression | None:
    def padded(x: Any, value: Any) -> Any:
        whole = _filled(value, uncut)
        whole[window] = x
        return whole[kept]

    shape, config = equation.outvars[0].aval.shape, np.array(equation.params["padding_config"])
    if not shape:
        return None
    cut, added = np.maximum(-config[:, :2], 0), np.maximum(config[:, :2], 0)  # A margin may be < 0.
    uncut = tuple((shape + cut.sum(axis=1)).tolist())
    ends = uncut - added[:, 1]
    window = tuple(map(slice, added[:, 0].tolist(), ends.tolist(), (config[:, 2] + 1).tolist()))
    kept = tuple(map(slice, cut[:, 0].tolist(), (cut[:, 0] + shape).tolist()))
    return Expression.call(padded)


def _window(shape: tuple[int, ...], starts: Any, sizes: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices of a window. As in XLA, one that would stick out is moved back inside."""
    return tuple(
        slice(first := max(0, min(int(start), length - size)), first + size)
        for length, start, size in zip(shape, starts, sizes, strict=True)
    )


@rule("dynamic_slice")
def _dynamic_slice(equation: Any) -> Expression:
    sizes = equation.params["slice_sizes"]
    return Expression.call(lambda x, *starts: x[_window(x.shape, starts, sizes)])


@rule("dynamic_update_slice")
def _dynamic_update_slice(equation: Any) -> Expression:
    def updated(x: Any, update: Any, *starts: Any) -> Any:
        x = x.copy()
        x[_window(x.shape, starts, update.shape)] = update
        return x

    return Expression.call(updated) if equation.invars[0].aval.shape else Expression("{1}")


@rule("sort", kinds="biuf")
def _sort(equation: Any) -> Expression | None:
    def ordered(*arrays: Any) -> list[Any]:
        order = np.argsort(arrays[0], axis, stable=True)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    axis = equation.params["dimension"]
    return Expression.call(ordered) if equation.params["num_keys"] == 1 else None


@rule("platform_index")
def _platform_index(equation: Any) -> Expression:
    choices = equation.params["platforms"]
    index = next(i for i, names in enumerate(choices) if names is None or "cpu" in names)
    return Expression("{0}", equation.outvars[0].aval.dtype.type(index))
