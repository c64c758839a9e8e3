"""A batch split over a mesh of devices, each of which solves its part alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jmize.checks.validation import is_traced
from jmize.tracing.pytree import PyTree


class Devices(NamedTuple):
    """A mesh, and those of its axes over which the batch is split."""

    mesh: Any
    names: tuple[str, ...]

    @classmethod
    def of(cls, leaves: Sequence[Any], mesh: Any) -> "Devices | None":
        """The axes that shard the first axis of a leaf; failing that, all of `mesh` or `None`."""
        for leaf in leaves:
            sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
            if (
                isinstance(sharding, NamedSharding)
                and sharding.spec
                and (names := sharding.spec[0])
            ):
                return cls(mesh or sharding.mesh, names if isinstance(names, tuple) else (names,))
        return None if mesh is None else cls(mesh, tuple(mesh.axis_names))

    def as_one_sees_them(self) -> Any:
        """The manual mesh context inside `map`, in which its functions must be traced."""
        mesh = self.mesh.abstract_mesh
        return jax.sharding.use_abstract_mesh(
            mesh.update(axis_types=(AxisType.Manual,) * len(mesh.axis_names))
        )

    def map(
        self, solve: Callable[[list[Any], Any], PyTree], leaves: list[Any], mapped: Sequence[bool]
    ) -> PyTree:
        """Call `solve(leaves, wanted)` on each device's part of the batch.

        A batch that does not divide is padded with its last problem, where it is not `wanted`.
        """
        size = next(leaf.shape[0] for leaf, flag in zip(leaves, mapped, strict=True) if flag)
        extra = -size % math.prod(self.mesh.shape[name] for name in self.names)
        split, whole = PartitionSpec(self.names), PartitionSpec()
        specs = [split if flag else whole for flag in mapped]
        if extra:
            pairs = zip(leaves, mapped, strict=True)
            leaves = [
                jnp.concatenate([leaf, *[leaf[-1:]] * extra]) if flag else leaf
                for leaf, flag in pairs
            ]
        leaves = [self._place(leaf, spec) for leaf, spec in zip(leaves, specs, strict=True)]
        wanted = self._place(jnp.arange(size + extra) < size, split) if extra else None
        result = jax.shard_map(
            solve, mesh=self.mesh, in_specs=(specs, split), out_specs=split, check_vma=False
        )(leaves, wanted)
        return (
            jax.tree.map(lambda leaf: self._place(leaf, whole)[:size], result) if extra else result
        )

    def _place(self, leaf: Any, spec: PartitionSpec) -> Any:
        """Reshard a leaf on an explicit mesh, where its type must say where it is."""
        explicit = AxisType.Explicit in self.mesh.axis_types
        return jax.sharding.reshard(leaf, NamedSharding(self.mesh, spec)) if explicit else leaf
