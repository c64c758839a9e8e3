"""States that Orbax's `StandardCheckpointer` saved. It keeps their arrays, but not their frames."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.extras import need
from jmize.loop.frame import CAUSES
from jmize.loop.state import State
from jmize.solve import migration


def restore(folder: Path, like: State) -> State:
    """The state in the folder, provided that nothing there contradicts `like`."""
    try:
        return _checked(folder, like)
    except ValueError as error:
        for other in migration.other_defaults(like):
            with contextlib.suppress(ValueError):
                return _checked(folder, other)
        if migration.former_method(like) is None:
            raise
        try:
            return migration.brought_forward(_checked(folder, migration.former_shapes(like)), like)
        except ValueError:
            raise error from None


def _checked(folder: Path, like: State) -> State:
    template = jax.tree.map(_as_array, like)
    with need("orbax.checkpoint").StandardCheckpointer() as checkpointer:
        try:
            state: State = checkpointer.restore(folder, template)
        except ValueError as error:
            raise ValueError(f"{folder} does not match like in its arrays: {error}") from error
        stored = _by_name(checkpointer.metadata(folder).item_metadata.tree)
    for name, leaf in _by_name(like).items():  # Orbax would convert them without a word.
        if isinstance(leaf.dtype, np.dtype) and stored[name].dtype != leaf.dtype:
            raise ValueError(
                f"{folder} does not match like in the dtype of {name}: it has "
                f"{stored[name].dtype}, and like has {leaf.dtype}."
            )
    if not np.isin(np.asarray(state._run.cause) // CAUSES, (0, like._frame.checksum)).all():
        raise ValueError(
            f"{folder} does not match like in its method, maximize, the names in par or the "
            f"constraints. Those of like are {like._frame.description}."
        )
    return state


def _as_array(leaf: Any) -> Any:
    return jnp.zeros(leaf.shape, leaf.dtype) if _is_unplaced(leaf) else leaf


def _is_unplaced(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding is None


def _by_name(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}
