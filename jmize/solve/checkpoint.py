"""States on disk. The format is described in the manual's page on training loops."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.loop.state import State
from jmize.solve import archive, migration, orbax

FORMAT, VERSION = "jmize-state", 3
HEADER = "header.json"

SINCE = {"names": 2, "constraints": 3}
"""The versions that added these fields to the header."""

HEADER_SLACK = 2**20
"""A header is parsed only if it is within this many bytes of twice the length that is expected."""


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` to `path`: all of it or, if that fails, nothing. No pickle is involved.

    An existing file keeps its permissions, and a new one follows the umask.

    >>> import pathlib, tempfile, jmize
    >>> opt = jmize.Optimizer(lambda x: (x - 1) ** 4, "LBFGS")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.jmize")
    ...     jmize.save_state(path, opt.step(opt.init(5.0)))
    ...     int(jmize.load_state(path, like=opt.init(0.0)).iter)
    1
    """
    arrays = [np.asarray(_plain(leaf)) for leaf in _named_leaves(state, "state").values()]

    def members() -> Iterator[tuple[str, bytes]]:
        yield HEADER, _encoded(_describe(state))
        for index, array in enumerate(arrays):
            yield f"{index}.bin", array.astype(array.dtype.newbyteorder("<")).tobytes()

    archive.write(Path(path), members())


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a file that `save_state` wrote, or a folder from Orbax's `StandardCheckpointer`.

    `like`, from `init`, supplies the structure. States of earlier releases are brought up to date.

    Raises:
        ValueError: If the file is damaged, or belongs to another method, to other constraints, or
            to parameters with other names, shapes or dtypes.
    """
    _named_leaves(like, "like")
    if os.path.isdir(path):
        return orbax.restore(Path(path).absolute(), like)
    try:
        with archive.reading(path) as read:
            header = _decoded(read(HEADER, 2 * len(_encoded(_describe(like))) + HEADER_SLACK))
            former = migration.former_method(like)
            is_former = former and (header.get("version"), header.get("method")) == (1, former)
            stored = migration.former_shapes(like) if is_former else _stored_as(header, like)
            _check_header(path, header, _describe(stored))
            places = {name: index for index, name in enumerate(header["arrays"])}
            named = _named_leaves(stored, "like").items()
            leaves = [_restored(read, places[name], leaf) for name, leaf in named]
    except archive.Damaged as error:
        raise ValueError(f"{path} is truncated, damaged or not a jmize state ({error}).") from error
    state = jax.tree.unflatten(jax.tree.structure(stored), leaves)
    return migration.brought_forward(state, like) if is_former else state


def _stored_as(header: dict[str, Any], like: State) -> State:
    """`like`, unless the run began under another default."""

    def fits(state: State) -> bool:
        names, arrays = _named_leaves(state, "like").keys(), header.get("arrays")
        has_all = isinstance(arrays, dict) and names == {
            k for k, v in arrays.items() if not _is_empty(v)
        }
        return has_all and header.get("method") == state._frame.method

    return like if fits(like) else next(filter(fits, migration.other_defaults(like)), like)


def _named_leaves(state: Any, argument: str) -> dict[str, Any]:
    if not isinstance(state, State):
        raise TypeError(
            f"{argument} must be a State; got {type(state).__name__}. A result has .state."
        )
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _describe(state: State) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        **state._frame.description,
        "arrays": {
            name: [list(leaf.shape), str(leaf.dtype)]
            for name, leaf in _named_leaves(state, "state").items()
        },
    }


def _encoded(header: dict[str, Any]) -> bytes:
    return json.dumps(header, indent=1).encode()


def _decoded(text: bytes) -> dict[str, Any]:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise archive.Damaged(f"its header is not JSON: {error}") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise archive.Damaged("its header is of another format")
    return header


def _check_header(path: Any, header: dict[str, Any], wanted: dict[str, Any]) -> None:
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise archive.Damaged("its header has no version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jmize reads up to version "
            f"{VERSION}. Upgrade jmize."
        )
    header = {field: wanted[field] for field, since in SINCE.items() if version < since} | header
    if wanted.keys() - header.keys() or not isinstance(header["arrays"], dict):
        raise archive.Damaged("its header is incomplete")
    labels = {
        "method": "method",
        "maximize": "maximize",
        "par": "the shapes and dtypes of par",
        "names": "the names in par",
        "constraints": "the names and shapes of the constraints",
    }
    for field, label in labels.items():
        if header[field] != wanted[field]:
            raise ValueError(
                f"{path} does not match like in {label}: it has {header[field]}, and like "
                f"has {wanted[field]}."
            )
    # Version 2 kept a method's arrays even if they had no entries.
    arrays = {
        name: kind
        for name, kind in header["arrays"].items()
        if name in wanted["arrays"] or not (version == 2 and _is_empty(kind))
    }
    for name in arrays | wanted["arrays"]:
        stored, expected = arrays.get(name), wanted["arrays"].get(name)
        if stored != expected:
            raise ValueError(
                f"{path} was saved with other settings than like: the shape and dtype of {name} "
                f"are {stored} in the file and {expected} in like."
            )
    if list(arrays) != list(wanted["arrays"]):
        raise ValueError(f"{path} lists its arrays in another order than like has them.")


def _is_empty(kind: Any) -> bool:
    return isinstance(kind, list) and bool(kind) and isinstance(kind[0], list) and 0 in kind[0]


def _restored(read: archive.Reader, index: int, like: Any) -> Any:
    plain = jax.eval_shape(_plain, like) if _is_key(like) else like
    content = read(f"{index}.bin", length := plain.size * plain.dtype.itemsize)
    if len(content) != length:
        raise archive.Damaged(f"array {index} is too short")
    array = jnp.array(np.frombuffer(content, plain.dtype).reshape(plain.shape))
    leaf = (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(like)) if _is_key(like) else array
    )
    return jax.device_put(leaf, like.sharding) if getattr(like, "committed", False) else leaf
