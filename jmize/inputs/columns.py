"""One reading of any library's array: its numbers, and the mask, unit and labels beside them.

Each library is recognised by what its arrays can do, so that none is imported.
"""

import datetime
import sys
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jmize.inputs.order import in_order
from jmize.tracing.pytree import PyTree

_COLUMN_LISTS = ("colnames", "variables", "columns")
"""The attributes that list a table's columns in astropy, xarray, and pandas and polars."""


class Axis(NamedTuple):
    """One axis of an array from pandas or xarray."""

    size: int
    labels: Any
    """A pandas index, or `None`."""
    dimension: Any = None
    """The name that xarray gives the axis."""


class Column:
    """A leaf as the user gave it. Each part is read once, when it is first needed."""

    def __init__(self, given: Any, root: str = "", path: tuple[Any, ...] = ()) -> None:
        self.given, self.root, self.path = given, root, path
        kind = type(given)
        self.is_array_like = hasattr(kind, "__array__") and not (
            kind.__module__.startswith(("jax.", "jaxlib."))
            or isinstance(given, np.generic | jax.Array)
        )

    @property
    def name(self) -> str:
        """The user's name for the leaf, such as "args[0]['t']"."""
        return self.root + jax.tree_util.keystr(self.path)

    @cached_property
    def numbers(self) -> Any:
        """A plain NumPy array with NaN for what is missing; or the leaf, if it has no numbers."""
        given = self.given
        if not self.is_array_like or (type(given) is np.ndarray and given.dtype.isnative):
            return given
        inner = [getattr(given, a) for a in ("unmasked", "magnitude") if hasattr(type(given), a)]
        try:
            array = np.asarray(inner[0] if inner else given)
        except (TypeError, ValueError):
            return given
        if array.dtype.kind in "biufc":
            array = array.astype(array.dtype.newbyteorder("="), copy=False)
            return array if self.mask is None else np.where(self.mask, np.nan, array)
        if not is_table(given):
            return given
        table = given.infer_objects()  # Nullable columns, or several kinds of them, give objects.
        kinds = {dtype.kind for dtype in ([table.dtype] if table.ndim == 1 else table.dtypes)}
        return table.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else given

    @cached_property
    def mask(self) -> Any:
        """The masked entries of NumPy's or astropy's masked array, or `None` if there are none."""
        given = self.given
        if not isinstance(given, np.ndarray) or given.dtype.names or not hasattr(given, "mask"):
            return None
        return np.broadcast_to(given.mask, given.shape) if np.any(given.mask) else None

    @property
    def unit(self) -> Any:
        """The unit of a quantity from astropy, pint or unyt; `None` for plain numbers."""
        if not (self.is_array_like and hasattr(type(self.given), "to")):
            return None
        return getattr(self.given, "unit", getattr(self.given, "units", None))

    @cached_property
    def axes(self) -> list[Axis]:
        """The axes of an object from pandas or xarray; no axes for anything else."""
        given = self.given
        if not self.is_array_like or isinstance(given, np.ndarray):
            return []
        if hasattr(type(given), "indexes"):
            return [Axis(size, given.indexes.get(dim), dim) for dim, size in given.sizes.items()]
        return [Axis(len(labels), labels) for labels in given.axes] if is_table(given) else []

    @cached_property
    def parts(self) -> dict[Any, "Column"]:
        """The columns of a table, by name; no columns for anything else."""
        given, names = self.given, None
        if self.is_array_like:
            lists = (getattr(given, a) for a in _COLUMN_LISTS if hasattr(type(given), a))
            names = given.dtype.names if isinstance(given, np.ndarray) else next(lists, None)
        return {
            name: Column(given[name], self.root, (*self.path, jax.tree_util.DictKey(name)))
            for name in (() if names is None else names)
        }

    @property
    def holds_dates(self) -> bool:
        """Whether the leaf is a date, a duration, or an array of either."""
        one = self.given
        if self.is_array_like and np.size(one) and getattr(one, "ndim", 1):
            one = np.asarray(self.numbers).flat[0]
        return isinstance(one, np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta)


def read(name: str, tree: PyTree) -> list[Column]:
    """The leaves of a tree that the user calls `name`, with dicts in the order written."""
    return [Column(leaf, name, path) for path, leaf in jax.tree.leaves_with_path(in_order(tree))]


def opened(columns: list[Column]) -> list[Column]:
    """The list with each table replaced by its columns."""
    return [part for column in columns for part in column.parts.values() or [column]]


def numbers_of(leaf: Any) -> Any:
    """Any library's numbers as an array, with NaN for what is missing. The rest is left alone."""
    return Column(leaf).numbers


def is_table(value: Any) -> bool:
    """Whether `value` is a pandas Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def unwrapped(value: Any) -> Any:
    """NumPy's integers as floats if JAX's own are too short for any, and so would wrap round."""
    if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.size):
        return value
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    is_large = limits.bits < 8 * value.itemsize and not (
        limits.min <= value.min() and value.max() <= limits.max
    )
    return value.astype(float) if is_large else value


def advice_on_dates(columns: list[Column]) -> str:
    """A sentence on the first column that holds dates, or nothing."""
    for column in opened(columns):
        if column.holds_dates:
            return (
                f" {column.name} holds dates or durations, which JAX cannot. Subtract an origin "
                'and divide by a unit, as in days = (t - t.min()) / np.timedelta64(1, "D").'
            )
    return ""
