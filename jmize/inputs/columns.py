"""Arrays of other libraries, and what they hold beside numbers: masks, units, labels and dates.

Each is recognised by what it can do, so that none of those libraries is imported.
"""

import datetime
from typing import Any

import jax
import numpy as np

from jmize.checks.validation import listed, warn

Named = list[tuple[str, Any]]
"""Leaves, each with the user's name for it."""

_COLUMNS = ("colnames", "variables", "columns")
"""Where astropy, xarray, and pandas and polars list them."""

_DATES = (
    "holds dates or durations, which JAX cannot. Subtract an origin and divide by a unit, as in "
    'days = (t - t.min()) / np.timedelta64(1, "D").'
)


def as_numpy(value: Any) -> Any:
    """Any library's array of numbers as NumPy's own, with NaN for what is masked."""
    if not _is_array_like(value) or (type(value) is np.ndarray and value.dtype.isnative):
        return value
    inner = (
        getattr(value, name) for name in ("unmasked", "magnitude") if hasattr(type(value), name)
    )
    try:
        array = np.asarray(next(inner, value))
    except (TypeError, ValueError):
        return value
    if array.dtype.kind not in "biufc":
        return value
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return array if (mask := mask_of(value)) is None else np.where(mask, np.nan, array)


def unwrapped(value: Any) -> Any:
    """NumPy's integers as floats if JAX's own are too short for any, and so would wrap round."""
    if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.size):
        return value
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    is_large = limits.bits < 8 * value.itemsize and not (
        limits.min <= value.min() and value.max() <= limits.max
    )
    return value.astype(float) if is_large else value


def _is_array_like(value: Any) -> bool:
    is_jax = isinstance(value, jax.Array) or type(value).__module__.startswith("jax.")
    return hasattr(type(value), "__array__") and not is_jax and not isinstance(value, np.generic)


def mask_of(value: Any) -> Any:
    """Which entries of NumPy's or astropy's masked array are masked, or `None` if none is."""
    if not isinstance(value, np.ndarray) or value.dtype.names or not hasattr(value, "mask"):
        return None
    return np.broadcast_to(value.mask, value.shape) if np.any(value.mask) else None


def columns_of(value: Any) -> dict[Any, Any] | None:
    """The columns of a table, by name; `None` for anything else."""
    if not _is_array_like(value):
        return None
    lists = (getattr(value, name) for name in _COLUMNS if hasattr(type(value), name))
    names = value.dtype.names if isinstance(value, np.ndarray) else next(lists, None)
    return None if names is None else {name: value[name] for name in names}


def named_leaves(name: str, tree: Any) -> Named:
    """The leaves of a tree, with a table's columns in its place."""
    if type(tree) in (list, tuple):
        return [one for k, part in enumerate(tree) for one in named_leaves(f"{name}[{k}]", part)]
    if type(tree) is dict:
        return [one for k, part in tree.items() for one in named_leaves(f"{name}[{k!r}]", part)]
    found: Named = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        own, columns = name + jax.tree_util.keystr(path), columns_of(leaf) or {}
        found += [(f"{own}[{key!r}]", column) for key, column in columns.items()] or [(own, leaf)]
    return found


def holds_dates(leaf: Any) -> bool:
    """Whether it is a date, a duration, or an array of either."""
    if _is_array_like(leaf) and np.size(leaf) and getattr(leaf, "ndim", 1):
        leaf = np.asarray(leaf).flat[0]
    return isinstance(leaf, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta)


def advice_on_dates(leaves: Named) -> str:
    """What to do about the first that holds any; or nothing."""
    return next((f" {name} {_DATES}" for name, leaf in leaves if holds_dates(leaf)), "")


def unit_of(value: Any) -> Any:
    """Of a quantity from astropy, pint or unyt; `None` for a plain number."""
    if not _is_array_like(value) or not hasattr(type(value), "to"):
        return None
    unit = getattr(value, "unit", None) or getattr(value, "units", None)
    return None if str(unit) in ("None", "", "dimensionless") else unit


def in_units_of(other: Any, value: Any) -> Any:
    """`value`, converted if both have units. Units that do not convert are an error."""
    unit = unit_of(other)
    return value if unit is None or unit_of(value) is None else value.to(unit)


def warn_of_units(leaves: Named) -> None:
    """JAX keeps the numbers alone."""
    if found := [
        f"{name} ({unit})" for name, leaf in leaves if (unit := unit_of(leaf)) is not None
    ]:
        warn(
            f"The units of {listed(found)} are dropped, and their numbers used as they stand. "
            "Convert each to the unit that your function expects, and pass the plain numbers."
        )


def warn_of_labels(leaves: Named) -> None:
    """Columns of one length are paired by position, where pandas and xarray would align them."""
    first: dict[int, tuple[str, Any]] = {}
    for name, leaf in leaves:
        if (index := _index_of(leaf)) is None:
            continue
        other, labels = first.setdefault(len(index), (name, index))
        if not index.equals(labels):
            warn(
                f"The indexes of {other} and {name} differ, and their rows are paired by position. "
                "To pair them by label, align them first; to keep the positions, pass .to_numpy()."
            )
            return


def _index_of(leaf: Any) -> Any:
    if not _is_array_like(leaf) or getattr(leaf, "ndim", 0) != 1:
        return None
    index = leaf.indexes.get(leaf.dims[0]) if hasattr(leaf, "indexes") else None
    index = getattr(leaf, "index", None) if index is None else index
    return index if hasattr(index, "equals") else None
