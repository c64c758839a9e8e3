"""`save_state` and `load_state`."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmize.checkpoints import files, migration, orbax
from jmize.checkpoints.store import Store, kind_of
from jmize.loop.state import State

_FIELDS = {
    "par": "the shapes and dtypes of par",
    "names": "the names in par",
    "constraints": "the names and shapes of the constraints",
}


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
    _check_state("state", state)
    files.write(Path(path), state)


def load_state(path: str | os.PathLike[str], like: State, *, within: str | None = None) -> State:
    """Read a file that `save_state` wrote, or a folder from Orbax's `StandardCheckpointer`.

    `like`, from `init`, supplies the structure. States of earlier releases are brought up to date.
    If the state is only a part of Orbax's checkpoint, `within` gives its keys, joined by dots.

    Raises:
        ValueError: If the file is damaged, or belongs to another method, to other constraints, or
            to parameters with other names, shapes or dtypes.
    """
    _check_state("like", like)
    if within is not None and not os.path.isdir(path):
        raise ValueError(f"within is for a folder of Orbax's, and {path} is none.")
    opened = orbax.opened(path, like, within) if os.path.isdir(path) else files.opened(path, like)
    with opened as store:
        candidates = migration.structures(like, store)
        stored = next((one for one in candidates if not _mismatch(store, one)), None)
        if stored is None:
            raise ValueError(f"{path} {_mismatch(store, like)}")
        leaves = store.read(_by_name(store, stored))
    structure = jax.tree.structure(migration.as_stored(stored, store.version))
    state = migration.with_true_fields(jax.tree.unflatten(structure, leaves), store.version)
    # The checksum stands in for a description. Versions 1 and 2 have 0 there.
    if not (store.description or np.isin(state._checksum, (0, stored._frame.checksum)).all()):
        raise ValueError(
            f"{path} does not match like in its method, maximize, the names in par or the "
            f"constraints. Those of like are {like._frame.description}."
        )
    return migration.brought_forward(state, like)


def _check_state(argument: str, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"{argument} must be a State; got {type(state).__name__}. A result has .state."
        )


def _by_name(store: Store, like: State) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(migration.as_stored(like, store.version))
    return {store.name(migration.former_path(like, at, store.version)): leaf for at, leaf in pairs}


def _mismatch(store: Store, like: State) -> str | None:
    """How the stored state differs from `like` in anything but its numbers."""
    described = like._frame.description
    for field, stored in store.description.items():
        if stored != described[field]:
            return (
                f"does not match like in {_FIELDS.get(field, field)}: it has {stored}, and like "
                f"has {described[field]}."
            )
    wanted = {name: kind_of(leaf) for name, leaf in _by_name(store, like).items()}
    for name in store.arrays | wanted:
        stored, expected = store.arrays.get(name), wanted.get(name)
        if stored != expected and not (expected is None and migration.is_dropped(store, stored)):
            return (
                f"was saved with other settings than like: the shape and dtype of {name} are "
                f"{stored}, and like has {expected}."
            )
    return None
