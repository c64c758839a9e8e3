"""Sharding in the types of arrays: under `shard_map`, or on an explicit mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jmize.tracing.pytree import Array, PyTree

T = TypeVar("T")


def typed_together(tree: T, *others: PyTree) -> T:
    """Give every leaf the mesh of any other, and inside `shard_map` its axes of variation."""
    everything = [leaf for leaf in jax.tree.leaves((tree, others)) if isinstance(leaf, jax.Array)]
    placed = next((leaf for leaf in everything if _mesh_of(leaf).explicit_axes), None)
    axes = frozenset().union(*map(varying_axes, everything))
    if placed is None and not axes:
        return tree

    def mark(leaf: Any) -> Any:
        if placed is not None and _mesh_of(leaf).empty:
            leaf = jax.sharding.reshard(leaf, replicated(placed))
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def _mesh_of(leaf: Any) -> Any:
    return jax.typeof(leaf).sharding.mesh


def varying_axes(leaf: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which the leaf may differ."""
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def is_split(array: Array) -> bool:
    """Whether the array's type splits it over an explicit mesh."""
    return any(jax.typeof(array).sharding.spec)


def replicated(like: Array) -> NamedSharding:
    """The sharding that puts a copy on every device of the array's mesh."""
    return NamedSharding(_mesh_of(like), PartitionSpec())


def placement_of(leaf: Any) -> NamedSharding | None:
    """How an array is split over an explicit mesh, if it is."""
    return jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) and is_split(leaf) else None


def placed(leaf: Any, placement: NamedSharding | None, *, whole: bool = False) -> Any:
    """The array split as `placement` says or, if `whole`, copied to every device of its mesh."""
    if placement is None or not isinstance(leaf, jax.Array):
        return leaf
    spec = PartitionSpec() if whole else placement.spec
    if isinstance(leaf, jax.core.Tracer):
        return jax.sharding.reshard(leaf, NamedSharding(placement.mesh, spec))
    mesh = getattr(leaf.sharding, "mesh", None)
    return leaf if mesh is None else jax.device_put(leaf, NamedSharding(mesh, spec))


def gathered(function: Callable[[list[Any]], T], leaves: list[Any], split: Array) -> T:
    """Apply `function` to whole copies of `leaves`, and split its results as `split` is.

    JAX cannot `vmap` a loop along an axis of an explicit mesh.
    """
    result = function(jax.sharding.reshard(leaves, replicated(split)))
    first_axis = PartitionSpec(jax.typeof(split).sharding.spec[0])
    return jax.sharding.reshard(result, NamedSharding(_mesh_of(split), first_axis))


def vector_type(plain: jax.ShapeDtypeStruct, leaves: PyTree, data: PyTree) -> Any:
    """The type that the flat vector has during a solve, for which the objective must be traced."""
    leaves = [leaf for leaf in jax.tree.leaves(leaves) if isinstance(leaf, jax.Array)]
    if len(leaves) == 1 and leaves[0].shape == plain.shape and is_split(leaves[0]):
        return plain.update(sharding=jax.typeof(leaves[0]).sharding)
    traced = [leaf for leaf in jax.tree.leaves((leaves, data)) if isinstance(leaf, jax.core.Tracer)]
    if jax.sharding.get_abstract_mesh().manual_axes and traced:
        return typed_together(lax.full(plain.shape, 0, plain.dtype), traced)
    return plain
