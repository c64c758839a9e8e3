"""Data that 32 bits spoil: coordinates that lie far from 0, and values too small to square."""

from typing import Any

import jax
import numpy as np

from jmize.checks.validation import warn
from jmize.inputs.columns import Named
from jmize.inputs.tables import numbers_of
from jmize.tracing.eager import is_in_main_memory

COARSEST = 0.01 / np.pi
"""The share of their spacing by which points may be rounded. The fastest wave that they can show
then changes by 1%."""

FAR = 10
"""Times their range from 0. Nearer points would not gain a digit from another origin."""

_WIDER = 'use float64: jax.config.update("jax_enable_x64", True).'


def is_narrow() -> bool:
    """Whether JAX rounds every array to 32 bits."""
    return bool(jax.dtypes.canonicalize_dtype(float) != np.float64)


def coarse_column(array: Any, *, in_order: bool = False) -> Any:
    """The first whose points float32 blurs, or `None`. Columns run along the longest axis.

    Values that are taken `in_order`, and do not mostly go one way, are measurements rather than
    coordinates. How near two of them happen to lie means nothing, so their range stands in.
    """
    is_real = isinstance(array, np.ndarray) and array.dtype.kind in "iuf" and array.itemsize >= 4
    if not (is_real and array.size > 1 and is_narrow()):
        return None
    columns = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    low, high = (end.reduce(columns, axis=-1).astype(float) for end in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        is_far = (low < high) & (np.maximum(-low, high) > FAR * (high - low))
        return next((column for column in columns[is_far] if _is_blurred(column, in_order)), None)


def _is_blurred(column: Any, in_order: bool) -> bool:
    values = column[np.isfinite(column)].astype(float)
    steps = np.diff(values if in_order else np.sort(values))
    steps, rounded = steps[steps != 0], values.astype(np.float32)
    spacing = np.median(abs(steps)) if abs(np.mean(np.sign(steps))) > 0.5 else np.ptp(values)
    rounding = np.max(abs(rounded - values))
    if column.dtype == np.float32:  # It has been rounded already, unless it only counts.
        last_place = np.spacing(np.max(abs(rounded)))
        rounding = 0 if last_place <= 1 and not np.any(values % 1) else last_place / 2
    return bool(rounding > COARSEST * spacing)


def warn_of_rounding(given: Named, held: Any) -> None:
    """Warn if coarse data reach JAX, which has the arrays in the tree `held`.

    They do not if the user's function begins by subtracting an origin from the NumPy array that it
    is given. The `x` of a fit holds coordinates in whatever order.
    """
    if not is_narrow():
        return
    arrays = _on_host(held)
    columns = (
        (name, coarse_column(numbers, in_order=not name.startswith("x")))
        for name, leaf in given
        for numbers in _on_host(numbers_of(leaf))
    )
    suspects = [(name, column) for name, column in columns if column is not None]
    names = [name for name, one in suspects if any(_holds(a, one) for a in arrays)]
    if names or any(coarse_column(array, in_order=True) is not None for array in arrays):
        name = next(iter(names or [name for name, _ in suspects]), "an array that fn uses")
        warn(
            f"float32 rounds {name} by over {COARSEST:.1%} of the spacing of its points, and the "
            f"answer is for the rounded numbers. Subtract an origin in NumPy, or {_WIDER}"
        )


def _holds(array: Any, coarse: Any) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.any(array.real.astype(np.float32) == np.float32(np.nanmax(coarse))))


def warn_of_underflow(held: Any) -> None:
    """For a run whose f is next to 0: warn if an array in the tree is too small to be squared."""
    limits = np.finfo(np.float32)
    sizes = [np.nanmax(abs(a), initial=0) for a in _on_host(held) if a.dtype.kind in "fc"]
    if is_narrow() and any(0 < size < (limits.tiny / limits.eps) ** 0.5 for size in sizes):
        warn(
            "The objective is next to 0, and some of its data are so small that their squares "
            "underflow in float32. So this may be no minimum. Divide the residuals by a typical "
            f"size, pass them to jmize.squares, or {_WIDER}"
        )


def _on_host(tree: Any) -> list[Any]:
    """The arrays that can be read without a transfer."""
    return [
        np.asarray(leaf)
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, np.ndarray) or (isinstance(leaf, jax.Array) and is_in_main_memory(leaf))
        if leaf.ndim and leaf.dtype.kind in "iufc"
    ]
