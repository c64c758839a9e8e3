"""A run's layout and method, and how a state survives a store that keeps only arrays."""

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
    """The static facts needed to present a `Run` in the user's terms."""

    layout: Layout
    maximize: bool
    method: str
    constraints: Layout | None = None
    """The layout of the trees that `eq` and `ineq` return."""

    @property
    def description(self) -> dict[str, Any]:
        """The frame as JSON data, in which a leaf's name does not depend on its container."""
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
    """Replace each array with no entries by a placeholder, since Orbax refuses such arrays. The
    slacks of a problem with no inequalities are one."""
    return jax.tree.map(
        lambda leaf: _Empty(leaf.shape[batch_axes:], leaf.dtype) if 0 in leaf.shape else leaf, tree
    )


def with_empty_arrays(tree: PyTree) -> PyTree:
    """Restore the arrays that `without_empty_arrays` replaced, for a single run."""
    return jax.tree.map(
        lambda node: jnp.zeros(node.shape, node.dtype) if isinstance(node, _Empty) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Empty),
    )
