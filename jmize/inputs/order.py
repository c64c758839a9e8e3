"""Trees whose dicts keep the order in which they were written. JAX's own sort their keys."""

from collections.abc import Mapping
from typing import Any

import jax

from jmize.inputs.tables import is_series
from jmize.tracing.pytree import PyTree


@jax.tree_util.register_pytree_node_class
class _InOrder:
    """Flattens in the order of its keys, and comes back as a plain dict in that order."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        self.entries = entries

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.entries.values()), tuple(self.entries)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], values: Any) -> dict[Any, Any]:
        return dict(zip(keys, values, strict=True))


def in_order(tree: PyTree) -> PyTree:
    """`tree`, ready to be flattened once without its dicts being sorted."""
    if type(tree) is dict:
        return _InOrder({key: in_order(value) for key, value in tree.items()})
    return type(tree)(map(in_order, tree)) if type(tree) in (list, tuple) else tree


def leaves_like(tree: PyTree, like: PyTree, name: str) -> list[Any]:
    """The leaves of `tree`. Whatever has names in both is taken in the order of `like`."""
    if isinstance(like, Mapping) and (named := by_name(tree)) is not None:
        needed = {key for key, value in like.items() if jax.tree.leaves(in_order(value))}
        if not needed <= set(named) <= set(like):
            raise ValueError(f"{name} must have the names of par, {list(like)}; got {list(named)}.")
        pairs = [(named[key], like[key]) for key in like if key in named]
    elif type(like) in (list, tuple) and type(tree) in (list, tuple) and len(tree) == len(like):
        pairs = list(zip(tree, like, strict=True))
    else:
        return jax.tree.leaves(in_order(tree))
    return [leaf for part, model in pairs for leaf in leaves_like(part, model, name)]


def by_name(value: Any) -> Mapping[Any, Any] | None:
    """A mapping as it is, a pandas Series whose labels are text as a dict, and otherwise `None`."""
    if isinstance(value, Mapping):
        return value
    if not is_series(value) or not all(isinstance(label, str) for label in value.index):
        return None
    if not value.index.is_unique:
        raise ValueError(f"The labels of a Series must differ; got {list(value.index)}.")
    return dict(zip(value.index, value.to_numpy(), strict=True))
