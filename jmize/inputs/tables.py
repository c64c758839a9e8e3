"""pandas Series and DataFrames, which are recognised without importing pandas."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import unknown
from jmize.inputs.columns import as_numpy, unwrapped

Labels = tuple[tuple[Any, ...] | None, ...]
"""For each axis of a table its labels, or `None` if they only number it."""

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OPERATORS = (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "lt", "le", "gt", "ge")


def is_table(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_series(value: Any) -> bool:
    """Whether `value` is a Series."""
    return is_table(value) and value.ndim == 1


def numbers_of(value: Any) -> Any:
    """Any library's numbers as an array, with NaN for what is missing. The rest is left alone."""
    if not is_table(value):
        return as_numpy(value)
    array = value.to_numpy()
    if array.dtype.kind in "biufc":
        return as_numpy(array)
    table = value.infer_objects()  # Nullable columns, or columns of several kinds, give objects.
    kinds = {dtype.kind for dtype in ([table.dtype] if table.ndim == 1 else table.dtypes)}
    return table.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else value


def labels_of(value: Any) -> Labels:
    """Empty for anything but a table."""
    if not is_table(value):
        return ()
    return tuple(
        None if list(axis) == list(range(len(axis))) else tuple(axis) for axis in value.axes
    )


def aligned(name: str, table: Any, labels: Labels, default: Any) -> Any:
    """The table's numbers in the order of `labels`, with `default` for those that it lacks.

    An axis is taken by position unless both sides label it.
    """
    pairs = zip(range(table.ndim)[::-1], labels_of(table)[::-1], labels[::-1], strict=False)
    for axis, given, known in pairs:
        if given is None or known is None or given == known:
            continue
        for label in given:
            if label not in known:
                raise ValueError(f"{name}: {unknown('parameter', label, map(str, known))}")
        if len(set(given)) < len(given):
            raise ValueError(f"The labels of {name} must differ; got {list(given)}.")
        table = table.reindex(list(known), axis=axis)
    return numbers_of(table.astype(object).where(table.notna(), default))


def as_operand(value: Any) -> Any:
    """A table that is still one, but acts as its numbers wherever it meets a JAX array."""
    pandas = sys.modules.get("pandas")
    if pandas is None or type(value) not in (pandas.Series, pandas.DataFrame):
        return value
    return _operand_types(pandas)[value.ndim - 1](value).__finalize__(value)


@functools.cache
def _operand_types(pandas: Any) -> list[type]:
    def numbers(table: Any) -> Any:
        return unwrapped(np.asarray(numbers_of(table)))

    def as_array(table: Any) -> jax.Array:
        return jnp.asarray(numbers(table))

    def operator(base: type, name: str) -> Callable[..., Any]:
        def apply(table: Any, other: Any) -> Any:
            if isinstance(other, jax.Array):
                return getattr(as_array(table), name)(other)
            return getattr(base, name)(table, other)

        return apply

    def subclass(base: type) -> type:
        names = [*(f"__{name}__" for name in _OPERATORS), "dot"]
        members = {
            "__jax_array__": as_array,
            "_constructor": property(type),
            "_constructor_sliced": property(lambda _: types[0]),
            "_constructor_expanddim": property(lambda _: types[1]),
        }
        return type(base.__name__, (base,), members | {n: operator(base, n) for n in names})

    types = [subclass(pandas.Series), subclass(pandas.DataFrame)]
    for kind in types:  # `jit` and `scan` take a table apart, and put an array in its place.
        jax.tree_util.register_pytree_node(
            kind, lambda table: ([numbers(table)], None), lambda _, parts: parts[0]
        )
    return types
