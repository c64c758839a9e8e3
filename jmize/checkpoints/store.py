"""What a file and an Orbax folder have in common: arrays that are known by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

VERSION = 4
"""The version of the format that this release writes."""

Path = tuple[Any, ...]
"""The keys that lead to a leaf of a state."""


class Store(NamedTuple):
    """A stored state that has been opened, and whose arrays are yet to be read."""

    version: int
    description: dict[str, Any]
    """The fields of `Frame.description` that were stored."""
    arrays: dict[str, Any]
    """The shape and the dtype of each array, as `kind_of` gives them."""
    name: Callable[[Path], str]
    read: Callable[[dict[str, Any]], list[Any]]
    """Reads the named arrays, each typed and placed like the leaf that goes with its name."""


def kind_of(leaf: Any) -> list[Any]:
    """The shape and the dtype, as JSON can hold them."""
    return [list(leaf.shape), str(leaf.dtype)]
