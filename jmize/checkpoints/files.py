"""jmize's own files. The format is described in the manual's page on training loops."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checkpoints import archive
from jmize.checkpoints.store import VERSION, Store, kind_of
from jmize.loop.state import State

FORMAT, HEADER = "jmize-state", "header.json"

SINCE = {"method": 1, "maximize": 1, "par": 1, "names": 2, "constraints": 3}
"""The version in which each field of the description came into the header."""

HEADER_SLACK = 2**20
"""The bytes by which a header may exceed twice its expected length and still be parsed."""


def write(path: Path, state: State) -> None:
    """Write a state to `path`. If that fails, any existing file is left as it was."""
    arrays = [np.asarray(_plain(leaf)) for leaf in jax.tree.leaves(state)]

    def members() -> Iterator[tuple[str, bytes]]:
        yield HEADER, _header_of(state)
        for index, array in enumerate(arrays):
            yield f"{index}.bin", array.astype(array.dtype.newbyteorder("<")).tobytes()

    archive.write(path, members())


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], like: State) -> Iterator[Store]:
    """Open a file as a `Store`, reading no more than `like` gives reason to expect."""
    try:
        with archive.reading(path) as member:
            header = _parsed(path, member(HEADER, 2 * len(_header_of(like)) + HEADER_SLACK))
            version, places = header["version"], {k: i for i, k in enumerate(header["arrays"])}

            def read(wanted: dict[str, Any]) -> list[Any]:
                if [name for name in places if name in wanted] != list(wanted):
                    raise ValueError(f"{path} lists its arrays in another order than like does.")
                return [_restored(member, places[name], leaf) for name, leaf in wanted.items()]

            description = {field: header[field] for field in SINCE if SINCE[field] <= version}
            yield Store(version, description, header["arrays"], jax.tree_util.keystr, read)
    except archive.Damaged as error:
        raise ValueError(f"{path} is truncated, damaged or not a jmize state ({error}).") from error


def _header_of(state: State) -> bytes:
    pairs = jax.tree.leaves_with_path(state)
    arrays = {jax.tree_util.keystr(path): kind_of(leaf) for path, leaf in pairs}
    header = {"format": FORMAT, "version": VERSION, **state._frame.description, "arrays": arrays}
    return json.dumps(header, indent=1).encode()


def _parsed(path: Any, text: bytes) -> dict[str, Any]:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise archive.Damaged(f"its header is not JSON: {error}") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise archive.Damaged("its header is of another format")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise archive.Damaged("its header has no version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jmize reads up to version "
            f"{VERSION}. Upgrade jmize."
        )
    is_whole = all(field in header for field in SINCE if SINCE[field] <= version)
    if not (is_whole and isinstance(header.get("arrays"), dict)):
        raise archive.Damaged("its header is incomplete")
    return header


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _restored(member: archive.Reader, index: int, like: Any) -> Any:
    plain = jax.eval_shape(_plain, like) if _is_key(like) else like
    content = member(f"{index}.bin", length := plain.size * plain.dtype.itemsize)
    if len(content) != length:
        raise archive.Damaged(f"array {index} is too short")
    leaf = jnp.array(np.frombuffer(content, plain.dtype).reshape(plain.shape))
    if _is_key(like):
        leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
    return jax.device_put(leaf, like.sharding) if getattr(like, "committed", False) else leaf
