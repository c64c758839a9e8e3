"""What a user's functions return, checked alike in JAX and in NumPy: `xp` is either module."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.columns import numbers_of
from jmize.inputs.layout import Layout, is_array
from jmize.tracing.pytree import Array, PyTree


def as_numbers(name: str, result: Any, xp: Any = np) -> Any:
    """The result as an array. NumPy would make NaN of `None`, and a number of a string."""
    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a return statement?")
    array = numbers_of(result)
    if not is_array(array := array if isinstance(array, jax.Array) else np.asarray(array)):
        items = array.ravel().tolist()
        if not all(isinstance(v, numbers.Number) or hasattr(type(v), "__float__") for v in items):
            raise TypeError(f"{name} must return numbers; got {result!r}.")
        array = array.astype(float)
    return xp.asarray(array)


def as_value(result: Any, xp: Any, advice_on_pair: str) -> Any:
    """The result of `fn` as a real scalar. On the host, an imaginary part of 0 is dropped."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    is_scalar = is_array(result) or isinstance(result, int | float) or xp is np
    if is_pair or not is_scalar or (value := as_numbers("fn", result, xp)).size != 1:
        advice = f" {advice_on_pair}" * is_pair
        kind = ValueError if xp is np else TypeError
        raise kind(f"fn must return a scalar; got {shown(result)}.{advice}")
    if xp.iscomplexobj(value) and (xp is jnp or value.imag.item()):
        raise TypeError(f"fn must return a real scalar; got {shown(result)}.")
    return value.real.reshape(())


def as_hessian(name: str, result: Any, layout: Layout, xp: Any) -> Any:
    """A matrix, a diagonal or one block of a block-diagonal matrix; also from a tree of blocks."""
    n, slots = layout.size, layout.slots
    blocks = [as_numbers(name, leaf, xp).astype(layout.dtype) for leaf in jax.tree.leaves(result)]
    sizes = [block.size for block in blocks]
    if sizes == [slot.size for slot in slots] and not (
        len(blocks) == 1 and _is_block(blocks[0], slots[0].shape)
    ):
        return xp.concatenate([block.ravel() for block in blocks])
    if sizes == [row.size * column.size for row in slots for column in slots]:
        remaining = iter(blocks)
        return xp.block([[next(remaining).reshape(r.size, c.size) for c in slots] for r in slots])
    if len(blocks) > 1 and isinstance(result, list | tuple):  # Nested lists of numbers.
        blocks = [xp.asarray(result, layout.dtype)]
    shape: Any = blocks[0].shape if len(blocks) == 1 else ()
    is_block = len(shape) == 2 and shape[0] == shape[1] and n % shape[0] == 0
    if shape == (n,) or (is_block and (name == "hs" or shape == (n, n))):
        return blocks[0]
    raise ValueError(
        f"{name} must return a matrix of shape ({n}, {n}) or its diagonal; got {shown(result)}."
    )


def constraint_values(name: str, result: Any, dtype: Any, xp: Any) -> PyTree:
    """The result of `eq` or `ineq` as a tree of arrays."""

    def convert(leaf: Any) -> Any:
        leaf = numbers_of(leaf)
        kind = xp.asarray(leaf).dtype if is_array(leaf) or isinstance(leaf, int | float) else None
        if kind is None or kind == np.bool_ or jnp.issubdtype(kind, jnp.complexfloating):
            meaning = "are to be 0" if name == "eq" else "are to be at least 0"
            raise TypeError(
                f"{name} must return real numbers that {meaning}, such as a - b rather than a "
                f"comparison; got {shown(leaf)}."
            )
        return xp.asarray(leaf, dtype)

    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a return statement?")
    return jax.tree.map(convert, result)


def _is_block(result: Array, leaf_shape: tuple[int, ...]) -> bool:
    """Whether a result with as many entries as `par` is a square block rather than a diagonal."""
    return result.ndim == 2 and result.shape != leaf_shape


def shown(result: Any) -> str:
    """A few words on what a function has returned."""
    if is_array(result):
        return f"an array of shape {result.shape} and dtype {result.dtype}"
    return "None" if result is None else f"a {type(result).__name__}"
