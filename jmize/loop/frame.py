"""What a run belongs to, and how a state carries that through a store that keeps only arrays."""

import dataclasses
import json
import zlib
from typing import Any

import jax
import jax.numpy as jnp

from jmize.inputs.layout import Layout
from jmize.tracing.pytree import PyTree, pytree, static


@dataclasses.dataclass(frozen=True)
class Frame:
    """How to read a `Run` in the user's terms."""

    layout: Layout
    maximize: bool
    method: str
    constraints: Layout | None = None
    """Of the trees that `eq` and `ineq` return."""

    @property
    def description(self) -> dict[str, Any]:
        """As JSON can hold it. A name is the same in any kind of container."""
        layout, names = self.layout, _names(self.layout)
        slots = self.constraints.slots if self.constraints else ()
        rows = _names(self.constraints) if self.constraints else []
        return {
            "method": self.method,
            "maximize": self.maximize,
            "par": [[list(slot.shape), slot.dtype.name] for slot in layout.slots],
            "names": {
                "optimised": [names[slot.position] for slot in layout.slots],
                "carried": [names[position] for position in layout.carried],
            },
            "constraints": [[rows[slot.position], list(slot.shape)] for slot in slots],
        }

    @property
    def checksum(self) -> int:
        """A checksum of the description, in 24 bits and never 0."""
        return 1 + zlib.crc32(json.dumps(self.description).encode()) % (2**24 - 1)


def _names(layout: Layout) -> list[list[str]]:
    paths = jax.tree.leaves_with_path(layout.places)
    return [[jax.tree_util.keystr((key,), simple=True) for key in path] for path, _ in paths]


@pytree
class _Empty:
    shape: tuple[int, ...] = static()
    dtype: Any = static()
    nothing: None = None


def without_empty_arrays(tree: PyTree, batch_axes: int) -> PyTree:
    """Orbax refuses an array with no entries, such as the slacks of no inequalities."""
    return jax.tree.map(
        lambda leaf: _Empty(leaf.shape[batch_axes:], leaf.dtype) if 0 in leaf.shape else leaf, tree
    )


def with_empty_arrays(tree: PyTree) -> PyTree:
    """The reverse, for one run."""
    return jax.tree.map(
        lambda node: jnp.zeros(node.shape, node.dtype) if isinstance(node, _Empty) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Empty),
    )
