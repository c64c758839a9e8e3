"""A batch split over a mesh of devices, each of which solves its part alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jmize.core.pytree import replace
from jmize.core.validation import is_traced
from jmize.solve.axes import Batch
from jmize.solve.state import Result


def mesh_axes(leaves: Sequence[Any], mesh: Any) -> tuple[Any, tuple[str, ...]] | None:
    """The mesh and those of its axes over which the batch is to be split, if it is."""
    for leaf in leaves:
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.spec and (names := sharding.spec[0]):
            return mesh or sharding.mesh, names if isinstance(names, tuple) else (names,)
    return None if mesh is None else (mesh, tuple(mesh.axis_names))


def on_each_device(
    solve: Callable[[Batch], Result], batch: Batch, mesh: Any, names: tuple[str, ...]
) -> Result:
    """`solve` under `shard_map`. A batch that does not divide evenly repeats its last problem."""
    size = batch.size
    extra = -size % math.prod(mesh.shape[name] for name in names)
    if extra:
        batch = batch.map_own(lambda leaf: jnp.concatenate([leaf, *[leaf[-1:]] * extra]))
    specs = [PartitionSpec(names) if flag else PartitionSpec() for flag in batch.mapped]
    leaves = batch.leaves
    if AxisType.Explicit in mesh.axis_types:
        leaves = jax.sharding.reshard(leaves, [NamedSharding(mesh, spec) for spec in specs])
    result = jax.shard_map(
        lambda leaves: solve(replace(batch, leaves=leaves)),
        mesh=mesh,
        in_specs=(specs,),
        out_specs=PartitionSpec(names),
        check_vma=False,
    )(leaves)
    if not extra:
        return result
    whole = NamedSharding(mesh, PartitionSpec())
    gather = (
        jax.sharding.reshard
        if AxisType.Explicit in mesh.axis_types
        else jax.lax.with_sharding_constraint
    )
    return jax.tree.map(lambda leaf: gather(leaf, whole)[:size], result)
