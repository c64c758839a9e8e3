"""Folders from Orbax's `StandardCheckpointer`, which keeps a state's arrays but not its frame."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jmize.checkpoints.store import VERSION, Store, kind_of
from jmize.checks.validation import need
from jmize.loop.state import State

_name = functools.partial(jax.tree_util.keystr, simple=True, separator=".")


@contextlib.contextmanager
def opened(folder: Any, like: State, within: str | None) -> Iterator[Store]:
    """Open the part of a folder `within` these keys. Versions 1 to 3 need not be told apart."""
    folder, orbax = Path(folder).absolute(), need("orbax.checkpoint")
    prefix = f"{within}." if within else ""
    with orbax.PyTreeCheckpointer() as checkpointer:
        if (found := checkpointer.metadata(folder).item_metadata) is None:
            raise ValueError(f"{folder} is a folder, but holds no checkpoint of Orbax's.")
        stored = _by_name(found.tree).items()
        arrays = {name: kind_of(leaf) for name, leaf in stored if name.startswith(prefix)}
        for name, leaf in _by_name(like).items():  # Orbax describes a key by its data.
            if prefix + name in arrays and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                arrays[prefix + name] = kind_of(leaf)

        def read(wanted: dict[str, Any]) -> list[Any]:
            template = jax.tree.map_with_path(
                lambda at, _: _placed(wanted.get(_name(at), orbax.PLACEHOLDER)), found.tree
            )
            how = orbax.checkpoint_utils.construct_restore_args(template)
            restored = checkpointer.restore(folder, item=template, restore_args=how)
            return list(map(_by_name(restored).get, wanted))

        version = VERSION if f"{prefix}_checksum" in arrays else 3
        yield Store(version, {}, arrays, lambda path: prefix + _name(path), read)


def _placed(leaf: Any) -> Any:
    is_unplaced = isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding is None
    return jnp.zeros(leaf.shape, leaf.dtype) if is_unplaced else leaf


def _by_name(tree: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
