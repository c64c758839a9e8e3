"""Errors for bad input: each names the argument, what was given and what is allowed."""

import contextlib
import contextvars
import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

MAX_DENSE_ENTRIES = 10_000**2
"""The largest dense matrix or table that is allocated: 800 MB in float64."""

MOST_LISTED = 10

WHY_NO_GRADIENT = (
    "The usual causes are a power, a root, a norm or a logarithm at 0, an overflow, and the unused "
    "branch of a jnp.where."
)


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_flag(name: str, value: Any) -> bool:
    """Require a plain boolean, as a choice that shapes the program cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jmize."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def advise(error: Exception, advice: str) -> None:
    """Add advice to the message of an error from the user's code, or else as a note."""
    if advice and type(error) in (TypeError, ValueError):
        error.args = (f"{error}\n{advice}",)
    elif advice:
        error.add_note(advice)


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + f" and {more:,} more" * (more > 0)


def unknown(what: str, given: Any, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    names = list(known)
    by_key = {_key(name): name for name in names}
    nearest = difflib.get_close_matches(_key(str(given)), by_key, n=1, cutoff=0.5)
    hint = f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {what} {given!r}.{hint} The choices are {', '.join(map(repr, names))}."


def choose(
    what: str,
    given: Any,
    known: Iterable[str],
    *,
    prefix: bool = False,
    aliases: Mapping[str, str] | None = None,
) -> str:
    """The entry of `known` that `given` names, ignoring case, spaces, dots, "-" and "_".

    With `prefix`, a unique abbreviation will do; an exact match always wins.
    """
    names = list(known)
    if not isinstance(given, str):
        raise TypeError(f"{what} must be one of {', '.join(map(repr, names))}; got {given!r}.")
    meanings = {name: name for name in names} | dict(aliases or {})
    matches = [name for alias, name in meanings.items() if _key(alias) == _key(given)]
    if prefix and not matches and _key(given):
        matches = sorted(
            {name for alias, name in meanings.items() if _key(alias).startswith(_key(given))}
        )
        if len(matches) > 1:
            raise ValueError(f"{what} {given!r} is ambiguous: it could be any of {matches}.")
    if not matches:
        raise ValueError(unknown(what, given, names))
    return matches[0]


def check_range(
    name: str, value: Any, low: float = 0, high: float = math.inf, ends: str = "[]"
) -> None:
    """Require a real number in an interval whose `ends` are "[]", "()", "[)" or "(]".

    `None` passes, as does a tracer. An array passes if every entry does.
    """
    if value is None or is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    above = array >= low if ends[0] == "[" else array > low
    below = array <= high if ends[1] == "]" else array < high
    if not np.all(above & below):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value}.")


def check_size(name: str, value: Any, least: int = 1) -> None:
    """Require a Python integer, as sizes that shape the compiled program must be."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer that is known at trace time; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")


class Dense(NamedTuple):
    """A matrix or a table that each problem needs."""

    what: str
    rows: int
    columns: int
    way_out: str
    kept: bool
    """Whether the matrix is part of every result, rather than working memory."""

    @property
    def most(self) -> int:
        """The number of such matrices that the limit allows."""
        return MAX_DENSE_ENTRIES // max(self.rows * self.columns, 1)

    def check(self, copies: int = 1, advice: str = "") -> None:
        """Refuse this many such matrices if they are too large together."""
        if copies > self.most:
            each = f" for each of {copies:,} problems" if copies > 1 else ""
            raise ValueError(
                f"{self.what} needs {self.rows:,} x {self.columns:,} entries{each}, above the "
                f"limit of {MAX_DENSE_ENTRIES:,}. {self.way_out} {advice}".rstrip()
            )


_tallies: contextvars.ContextVar[tuple[list[Dense], ...]] = contextvars.ContextVar(
    "tallies", default=()
)


def check_dense(what: str, rows: int, columns: int, way_out: str, *, kept: bool = False) -> None:
    """Refuse a matrix or table that is too large, before it is allocated."""
    need = Dense(what, rows, columns, way_out, kept)
    need.check()
    for tally in _tallies.get():
        tally.append(need)


@contextlib.contextmanager
def dense_needs() -> Iterator[list[Dense]]:
    """Collect what `check_dense` allows within the block, so that a batch can multiply it."""
    needs: list[Dense] = []
    token = _tallies.set((*_tallies.get(), needs))
    try:
        yield needs
    finally:
        _tallies.reset(token)


def _key(name: str) -> str:
    return "".join(letter for letter in name.lower() if letter not in "-_. ")


_EXTRAS = {
    "drjit": "fused",
    "matplotlib": "plot",
    "pandas": "pandas",
    "tqdm": "progress",
    "optax": "optax",
    "orbax": "orbax",
}


def need(module: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}: install it, or jmize's `{_EXTRAS[package]}` extra."
        ) from error
