"""pandas tables that act as their numbers wherever they meet a JAX array."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.columns import numbers_of, unwrapped

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OPERATORS = (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "lt", "le", "gt", "ge")


def as_operand(value: Any) -> Any:
    """A Series or a DataFrame as such a table; any other value as it is."""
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
