"""Type aliases, frozen dataclasses that are pytrees, and selects and casts of whole trees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

Array: TypeAlias = jax.Array
"""A JAX array or a tracer."""

Scalar: TypeAlias = Any
"""One real number, integer or flag: a Python scalar or an array with no axes, possibly traced."""

PyTree: TypeAlias = Any

Function: TypeAlias = Callable[..., Any]
"""A function that the user supplies."""


T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that shapes the compiled program, such as a size or a choice."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def flexible(*, default: Any) -> Any:
    """Declare a field that is static when it holds a name or a plain function, else a leaf."""
    return dataclasses.field(default=default, metadata={"flexible": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, flexible))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree.

    A field is a leaf unless it is declared with `static` or `flexible`.
    `__post_init__` runs when a user builds an instance, never when JAX rebuilds one from tracers.
    """
    # A repr that dataclasses wrote for a base class is a wrapper; one written by hand is kept.
    generated = cls.__repr__ is object.__repr__ or hasattr(cls.__repr__, "__wrapped__")
    cls = dataclasses.dataclass(frozen=True, repr=generated)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    declared = [(field.name, field.metadata) for field in fields]

    def flatten(node: T) -> tuple[list[Any], Any]:
        names, children, constants = [], [], []
        for name, kind in declared:
            value = getattr(node, name)
            if "static" in kind or ("flexible" in kind and _is_name_or_function(value)):
                constants.append((name, value))
            else:
                names.append(name)
                children.append(value)
        return children, (tuple(names), tuple(constants))

    def flatten_with_keys(node: T) -> tuple[list[Any], Any]:
        children, spec = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, spec[0]), children, strict=True)), spec

    def unflatten(spec: Any, children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(spec[0], children, strict=True))
        vars(node).update(spec[1])
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def _is_name_or_function(value: Any) -> bool:
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))


def replace(node: T, **changes: Any) -> T:
    """Copy a `pytree` dataclass with some fields changed, without validating it again."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def select(condition: Scalar, yes: T, no: T) -> T:
    """`yes` if the scalar `condition` holds and `no` otherwise, leaf by leaf."""
    if isinstance(condition, bool):
        return yes if condition else no

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        alike = isinstance(a, jax.Array) and isinstance(b, jax.Array)
        # lax.select traces several times faster than jnp.where, but does not promote.
        if alike and a.dtype == b.dtype and a.shape == b.shape:
            return lax.select(condition, a, b)
        return jnp.where(condition, a, b)

    return jax.tree.map(choose, yes, no)


def strongly_typed(tree: T) -> T:
    """Turn Python scalars and weakly typed arrays into arrays of a definite dtype."""

    def firm(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not jax.typeof(leaf).weak_type:
            return leaf
        return jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(firm, tree)


def typed_like(tree: T, template: Any) -> T:
    """Give each leaf of `tree` the dtype that it has in `template`, as a loop's carry needs."""

    def cast(leaf: Any, like: Any) -> Any:
        same = isinstance(leaf, jax.Array) and leaf.dtype == like.dtype
        return leaf if same and not jax.typeof(leaf).weak_type else jnp.asarray(leaf, like.dtype)

    return jax.tree.map(cast, tree, template)
