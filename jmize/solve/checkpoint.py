"""States on disk. The format is described in the manual's page on training loops."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.extras import need
from jmize.loop.state import State
from jmize.problem.layout import Layout
from jmize.solve import archive, migration

FORMAT, VERSION = "jmize-state", 2
HEADER = "header.json"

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
        ValueError: If the file is damaged, or belongs to another method, or to parameters with
            other names, shapes or dtypes.
    """
    _named_leaves(like, "like")
    if os.path.isdir(path):
        return _from_orbax(Path(path).absolute(), like)
    try:
        with archive.reading(path) as read:
            header = _decoded(read(HEADER, 2 * len(_encoded(_describe(like))) + HEADER_SLACK))
            former = migration.former_method(like)
            is_former = former and (header.get("version"), header.get("method")) == (1, former)
            stored = migration.former_shapes(like) if is_former else like
            _check_header(path, header, _describe(stored))
            templates, treedef = jax.tree.flatten(stored)
            leaves = [_restored(read, index, leaf) for index, leaf in enumerate(templates)]
    except archive.Damaged as error:
        raise ValueError(f"{path} is truncated, damaged or not a jmize state ({error}).") from error
    state = jax.tree.unflatten(treedef, leaves)
    return migration.brought_forward(state, like) if is_former else state


def _from_orbax(folder: Path, like: State) -> State:
    with need("orbax.checkpoint").StandardCheckpointer() as checkpointer:
        try:
            return checkpointer.restore(folder, like)
        except ValueError:
            if migration.former_method(like) is None:
                raise
        shapes = migration.former_shapes(like)
        former = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else _zeros(a), shapes)
        return migration.brought_forward(checkpointer.restore(folder, former), like)


def _zeros(shape: jax.ShapeDtypeStruct) -> jax.Array:
    return jnp.zeros(shape.shape, shape.dtype)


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
    frame = state._frame
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": frame.method,
        "maximize": frame.maximize,
        "par": [[list(slot.shape), slot.dtype.name] for slot in frame.layout.slots],
        "names": _names(frame.layout),
        "arrays": {
            name: [list(leaf.shape), str(leaf.dtype)]
            for name, leaf in _named_leaves(state, "state").items()
        },
    }


def _names(layout: Layout) -> dict[str, list[list[str]]]:
    """The keys that lead to each array in `par`, whatever kind of container holds it."""
    places = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    paths = [
        [jax.tree_util.keystr((key,), simple=True) for key in path]
        for path, _ in jax.tree.leaves_with_path(places)
    ]
    return {
        "optimised": [paths[slot.position] for slot in layout.slots],
        "carried": [paths[position] for position in layout.carried],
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
    if version == 1:  # It recorded no names.
        header = {"names": wanted["names"]} | header
    if wanted.keys() - header.keys() or not isinstance(header["arrays"], dict):
        raise archive.Damaged("its header is incomplete")
    labels = {
        "method": "method",
        "maximize": "maximize",
        "par": "the shapes and dtypes of par",
        "names": "the names in par",
    }
    for field, label in labels.items():
        if header[field] != wanted[field]:
            raise ValueError(
                f"{path} does not match like in {label}: it has {header[field]}, and like "
                f"has {wanted[field]}."
            )
    for name in header["arrays"] | wanted["arrays"]:
        stored, expected = header["arrays"].get(name), wanted["arrays"].get(name)
        if stored != expected:
            raise ValueError(
                f"{path} was saved with other settings than like: the shape and dtype of {name} "
                f"are {stored} in the file and {expected} in like."
            )
    if list(header["arrays"]) != list(wanted["arrays"]):
        raise ValueError(f"{path} lists its arrays in another order than like has them.")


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
