"""States on disk. The format is described in the manual's page on training loops."""

import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.loop.state import State

FORMAT, VERSION = "jmize-state", 1
HEADER = "header.json"


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` to `path`: all of it or, if that fails, nothing. No pickle is involved.

    >>> import pathlib, tempfile, jmize
    >>> opt = jmize.Optimizer(lambda x: (x - 1) ** 4, "LBFGS")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.jmize")
    ...     jmize.save_state(path, opt.step(opt.init(5.0)))
    ...     int(jmize.load_state(path, like=opt.init(0.0)).iter)
    1
    """
    arrays = {
        name: np.asarray(_plain(leaf)) for name, leaf in _named_leaves(state, "state").items()
    }
    header = {"format": FORMAT, "version": VERSION, **_describe(state)}
    path = Path(path)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(HEADER, json.dumps(header, indent=1))
                for index, array in enumerate(arrays.values()):
                    archive.writestr(
                        f"{index}.bin", array.astype(array.dtype.newbyteorder("<")).tobytes()
                    )
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote. `like`, from `init`, supplies the structure.

    Raises:
        ValueError: If the file is damaged, or belongs to another method, problem or dtype.
    """
    templates, wanted = _named_leaves(like, "like"), _describe(like)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(HEADER))
                _check_header(path, header, wanted)
                position = {name: index for index, name in enumerate(header["arrays"])}
                leaves = [
                    _restored(archive, position[name], leaf) for name, leaf in templates.items()
                ]
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a jmize state ({error!r})."
            ) from error
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


_DAMAGE = (
    zipfile.BadZipFile,
    json.JSONDecodeError,
    UnicodeError,
    KeyError,
    TypeError,
    EOFError,
    OSError,
    NotImplementedError,
    RuntimeError,
)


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
        "method": frame.method,
        "maximize": frame.maximize,
        "par": [[list(slot.shape), slot.dtype.name] for slot in frame.layout.slots],
        "arrays": {
            name: [list(leaf.shape), str(leaf.dtype)]
            for name, leaf in _named_leaves(state, "state").items()
        },
    }


def _check_header(path: Any, header: dict[str, Any], wanted: dict[str, Any]) -> None:
    if header["format"] != FORMAT:
        raise KeyError("format")
    if header["version"] != VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this jmize reads version "
            f"{VERSION}. Upgrade jmize."
        )
    labels = {"method": "method", "maximize": "maximize", "par": "the shapes and dtypes of par"}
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


def _restored(archive: zipfile.ZipFile, index: int, like: Any) -> Any:
    plain = jax.eval_shape(_plain, like)
    if archive.getinfo(f"{index}.bin").file_size != plain.size * plain.dtype.itemsize:
        raise EOFError(f"array {index} has the wrong length")
    array = jnp.array(np.frombuffer(archive.read(f"{index}.bin"), plain.dtype).reshape(plain.shape))
    leaf = (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(like)) if _is_key(like) else array
    )
    return jax.device_put(leaf, like.sharding) if getattr(like, "committed", False) else leaf
