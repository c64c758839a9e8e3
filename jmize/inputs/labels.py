"""Labels from pandas and xarray, which pair entries that JAX would pair by position."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jmize.checks.validation import need, unknown
from jmize.inputs.columns import Axis, Column, is_table, numbers_of
from jmize.inputs.order import in_order
from jmize.tracing.pytree import PyTree

Labels = tuple[tuple[Any, ...] | None, ...]
"""The labels of each axis of a start, or `None` for an axis that is only numbered."""


def labels_of(column: Column) -> Labels:
    """The labels of a start. An array without axes from pandas or xarray has none."""
    return tuple(None if _is_numbered(a.labels) else tuple(a.labels) for a in column.axes)


def aligned(columns: list[Column], start: Labels = ()) -> list[Column]:
    """The columns, with each axis in the order of the first that has the same labels.

    The labels of the `start` come first. Axes that share no label are paired by position.
    """
    if not any(column.axes for column in columns):
        return columns
    pandas = need("pandas")
    earlier = [("par", Axis(len(one), pandas.Index(one)), True) for one in start if one]
    found = []
    for column in columns:
        given = column.given
        for k, axis in enumerate(column.axes):
            # A frame's columns are often read by name, so it may well share only some.
            is_strict = k == 0 or axis.dimension is not None
            for name, other, is_also in filter(lambda one: _may_pair(axis, one[1]), earlier):
                order = _order(column.name, axis.labels, name, other.labels, is_strict and is_also)
                if order is not None:
                    given = _taken(given, order, k, axis)
                if order is not None or axis.labels.equals(other.labels):
                    break
            else:
                earlier.append((column.name, axis, is_strict))
        found.append(column if given is column.given else Column(given, column.root, column.path))
    return found


def _may_pair(a: Axis, b: Axis) -> bool:
    have_labels = a.size == b.size and a.labels is not None and b.labels is not None
    return have_labels and (a.dimension == b.dimension or None in (a.dimension, b.dimension))


def _taken(given: Any, order: Any, k: int, axis: Axis) -> Any:
    return given.take(order, axis=k) if is_table(given) else given.isel({axis.dimension: order})


def _order(name: str, labels: Any, other: str, wanted: Any, is_strict: bool) -> Any:
    """The position in `labels` of each that is `wanted`, or `None` to leave them as they are.

    An index of 0, 1, 2, ... may be labels or only what pandas gave a plain array. Beside those
    numbers in another order, either pairing may be meant; so too if only some labels agree.
    """
    if labels.equals(wanted):
        return None
    shared = labels.to_flat_index().isin(wanted.to_flat_index())
    are_same = shared.all() and labels.is_unique
    if are_same and not (_is_numbered(labels) or _is_numbered(wanted)):
        return labels.get_indexer(wanted)
    if are_same or (is_strict and shared.any()):
        raise ValueError(
            f"The indexes of {other} and {name} differ, so their entries could be paired by label "
            "or by position. To pair them by label, align them first, as in a, b = a.align(b, "
            'join="inner"); to keep the positions, pass .to_numpy().'
        )
    return None


def _is_numbered(labels: Any) -> bool:
    return labels is None or (
        labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    )


def _are_same(a: Axis, b: Axis) -> bool:
    if a.dimension is not None and b.dimension is not None:
        return bool(a.dimension == b.dimension)
    return _may_pair(a, b) and a.labels.equals(b.labels)


def along(column: Column, values: Any, whole: Column) -> Any:
    """The `values` of a column, with each axis where `whole` has it, so that they broadcast."""
    own, ndim = column.axes, len(whole.axes)
    if not 0 < len(own) <= ndim:
        return values
    places = []
    for k, axis in enumerate(own, ndim - len(own)):
        same = [j for j, other in enumerate(whole.axes) if _are_same(axis, other)]
        if len(same) > 1 and len(own) < ndim:
            raise ValueError(
                f"The index of {column.name} is that of both the rows and the columns of "
                f"{whole.name}. Pass .to_numpy()[:, None] for rows, or .to_numpy() for columns."
            )
        places.append(k if k in same or not same else same[0])
    if len(set(places)) < len(places):
        return values
    return np.moveaxis(values[(None,) * (ndim - len(own))], range(-len(own), 0), places)


def check_dimensions(columns: list[Column]) -> None:
    """Refuse arrays from xarray whose dimensions broadcasting would mix up without an error."""
    named = [one for one in columns if one.axes and not (is_table(one.given) or one.parts)]
    for a, b in itertools.permutations(named, 2):
        for mine, theirs in zip(a.axes[::-1], b.axes[::-1], strict=False):
            is_elsewhere = mine.dimension != theirs.dimension and mine.dimension in b.given.dims
            has_labels = not _is_numbered(mine.labels)
            is_twin = has_labels and mine.labels.equals(theirs.labels)  # As in a covariance matrix.
            if is_elsewhere and mine.size == theirs.size > 1 and not is_twin:
                raise ValueError(
                    f"JAX would pair the dimension {mine.dimension!r} of {a.name} with "
                    f"{theirs.dimension!r} of {b.name}. Pass both through xarray.broadcast; to "
                    "keep the positions, pass .to_numpy()."
                )


def for_start(column: Column, start: Labels, shape: tuple[int, ...], default: Any) -> Any:
    """The numbers of a bound or a gradient in the order of a start, with `default` for the missing.

    An axis goes by position if it has the start's length, and one side only numbers it.
    """
    if not column.axes or (len(column.axes) > 2 and not is_table(column.given)):
        return aligned([column], start)[0].numbers
    table = column.given if is_table(column.given) else column.given.to_pandas()
    name, pandas, start = column.name, need("pandas"), start or (None,) * len(shape)
    for k, known, size in zip(range(table.ndim)[::-1], start[::-1], shape[::-1], strict=False):
        given, wanted = table.axes[k], pandas.Index(known or range(size))
        is_elsewhere = any(one and one != known and given.isin(one).all() for one in start)
        if _is_numbered(given) or (known is None and len(given) == size and not is_elsewhere):
            if len(given) != size:
                raise ValueError(
                    f"{name} has the default index, so it must have the length of par, {size}; got "
                    f"{len(given)}. To name some entries, pass a dict."
                )
            _order(name, given, "par", wanted, is_strict=False)
            continue
        for label in given[~given.isin(wanted)]:
            raise ValueError(f"{name}: {unknown('parameter', label, map(str, wanted))}")
        if not (given.is_unique or given.equals(wanted)):
            raise ValueError(f"The labels of {name} must differ; got {list(given)}.")
        table = table.reindex(wanted, axis=k)
    return numbers_of(table.astype(object).where(table.notna(), default))


def by_name(value: Any) -> Mapping[Any, Any] | None:
    """A mapping as it is, a pandas Series whose labels are text as a dict, and otherwise `None`."""
    if isinstance(value, Mapping):
        return value
    if not is_series(value) or not all(isinstance(label, str) for label in value.index):
        return None
    if not value.index.is_unique:
        raise ValueError(f"The labels of a Series must differ; got {list(value.index)}.")
    return dict(zip(value.index, value.to_numpy(), strict=True))


def is_series(value: Any) -> bool:
    """Whether `value` is a pandas Series."""
    return is_table(value) and value.ndim == 1


def leaves_like(tree: PyTree, like: PyTree, name: str) -> list[Any]:
    """The leaves of `tree`. Whatever has names in both is taken in the order of `like`."""
    if isinstance(like, Mapping) and (named := by_name(tree)) is not None:
        needed = {key for key, value in like.items() if jax.tree.leaves(in_order(value))}
        if not needed <= set(named) <= set(like):
            raise ValueError(f"{name} must have the names of par, {list(like)}; got {list(named)}.")
        pairs = [(named[key], like[key]) for key in like if key in named]
    elif type(like) in (list, tuple) and type(tree) in (list, tuple) and len(tree) == len(like):
        pairs = list(zip(tree, like, strict=True))
    else:
        return jax.tree.leaves(in_order(tree))
    return [leaf for part, model in pairs for leaf in leaves_like(part, model, name)]
