"""Types that say how an array lies across devices: under `shard_map`, or on an explicit mesh."""

from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jmize.core.types import Array, PyTree

T = TypeVar("T")


def vary_together(tree: T, *others: PyTree) -> T:
    """Inside `shard_map`, mark every leaf as differing between devices if any leaf does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves((tree, others))))

    def mark(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def varying_axes(leaf: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which the leaf may differ."""
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def is_split(array: Array) -> bool:
    """Whether the array's type splits it over an explicit mesh."""
    return any(jax.typeof(array).sharding.spec)


def replicated(like: Array) -> NamedSharding:
    """A copy on every device of the array's mesh."""
    return NamedSharding(jax.typeof(like).sharding.mesh, PartitionSpec())


def vector_type(plain: jax.ShapeDtypeStruct, leaves: PyTree, data: PyTree) -> Any:
    """The type that the flat vector has during a solve, for which the objective must be traced."""
    leaves = [leaf for leaf in jax.tree.leaves(leaves) if isinstance(leaf, jax.Array)]
    if len(leaves) == 1 and leaves[0].shape == plain.shape and is_split(leaves[0]):
        return plain.update(sharding=jax.typeof(leaves[0]).sharding)
    traced = [leaf for leaf in jax.tree.leaves((leaves, data)) if isinstance(leaf, jax.core.Tracer)]
    if jax.sharding.get_abstract_mesh().manual_axes and traced:
        return vary_together(lax.full(plain.shape, 0, plain.dtype), traced)
    return plain
