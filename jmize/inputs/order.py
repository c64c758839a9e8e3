"""Trees whose dicts keep the order in which they were written. JAX's own sort their keys."""

import operator
from collections.abc import Callable
from typing import Any

import jax

from jmize.tracing.pytree import PyTree


@jax.tree_util.register_pytree_with_keys_class
class _InOrder(dict[Any, Any]):
    """A dict that flattens in the order of its keys, and comes back as a plain one."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(key), value) for key, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[Any, ...], values: Any) -> dict[Any, Any]:
        return dict(zip(keys, values, strict=True))


def in_order(tree: PyTree) -> PyTree:
    """`tree`, ready to be flattened once without its dicts being sorted."""
    if type(tree) is dict:
        return _InOrder({key: in_order(value) for key, value in tree.items()})
    return type(tree)(map(in_order, tree)) if type(tree) in (list, tuple) else tree


def changed(change: Callable[[Any], Any], tree: PyTree, is_leaf: Any = None) -> PyTree:
    """`jax.tree.map` in that order. A tree in which no leaf changes stays the user's own object."""
    treedef: Any
    old, treedef = jax.tree.flatten(in_order(tree), is_leaf)
    new = list(map(change, old))
    return tree if all(map(operator.is_, new, old)) else treedef.unflatten(new)
