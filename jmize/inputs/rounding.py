"""Coordinates that lie so far from 0 that float32 blurs them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Limits(NamedTuple):
    """The least offset and rounding at which a column counts as coarse."""

    far: float
    """The distance from 0, as a multiple of the column's range."""
    share: float
    """The error of rounding, as a share of the spacing."""
    quantile: float = 0.1
    """The rank of that spacing among the gaps. Uneven points show waves as fast as the closer."""


KEPT_WIDE = Limits(10, 0.01 / np.pi)
"""An array stays in float64 if an origin would gain it a digit, and if rounding would change the
fastest wave that its points can show by 1%."""

BLURRED = Limits(2**8, 0.1 / np.pi)
"""An array is refused if its offset takes a third of float32's bits, and that wave changes by 10%.
The errors average out, so a fit's bias is about the square of that."""

MERGED = Limits(10, 1, 0.5)
"""An array is also refused if an origin would gain a digit, and most points merge with others."""

LEAST_STAMP = 2**20
"""An array that is float32 already shows no loss, and may be a state that has settled. It is taken
for time stamps only at the size of a count of days or seconds since an epoch."""

_WIDER = 'use float64: jax.config.update("jax_enable_x64", True).'


def is_narrow() -> bool:
    """Whether JAX rounds every array to 32 bits."""
    return bool(jax.dtypes.canonicalize_dtype(float) != np.float64)


def coarse_column(array: Any, limits: Limits, name: str) -> Any:
    """The first column whose points float32 blurs, or `None`. Columns run along the longest axis.

    The `name` "x" marks a fit's coordinates and "y" its measurements. Any other array holds
    coordinates if it runs one way.
    """
    is_real = isinstance(array, np.ndarray) and array.dtype.kind in "iuf" and array.itemsize >= 4
    if not (is_real and array.size > 1 and is_narrow()):
        return None
    columns = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    with np.errstate(all="ignore"):
        # A few points of each column already clear nearly all data.
        for step in (1 + columns.shape[-1] // 16, 1):
            low, high = (end.reduce(columns[..., ::step], -1) * 1.0 for end in (np.fmin, np.fmax))
            is_far = ~(np.maximum(-low, high) < limits.far * (high - low))
            if not is_far.any():
                return None
        suspects = columns[is_far & (low < high)]
        return next((one for one in suspects if _blur(one, name, limits) > limits.share), None)


def _blur(column: Any, name: str, limits: Limits) -> float:
    """The error of rounding to float32, over the spacing of coordinates or the range of values."""
    values = column[np.isfinite(column)].astype(float)
    size, gaps, is_x = np.max(abs(values), initial=0), np.diff(np.unique(values)), name == "x"
    is_ordered = _runs_one_way(values)
    # Equal values that were computed, such as the steps of a grid, differ in their last digits.
    eps = np.finfo(np.float32 if column.dtype == np.float32 and not is_x else float).eps
    is_noise = column.dtype.kind == "f" and not is_ordered and gaps.sum() < size * eps ** (2 / 3)
    if is_noise or len(gaps) < (1 if is_x else 3):
        return 0
    rounding = np.max(abs(values.astype(np.float32) - values))
    if column.dtype == np.float32:
        last_place = np.spacing(np.float32(size))
        only_counts = last_place <= 1 and not np.any(values % 1)
        rounding = 0 if only_counts or not (is_x or size > LEAST_STAMP) else last_place / 2
    are_coordinates = is_x or (is_ordered and name != "y")
    return float(rounding / (np.quantile(gaps, limits.quantile) if are_coordinates else gaps.sum()))


def _runs_one_way(values: Any) -> bool:
    """Whether the values are sorted, or mostly so, beyond what chance gives once in a million."""
    signs = np.sign(np.diff(values))
    net, steps = abs(signs.sum()), np.count_nonzero(signs)
    return bool((net == steps and len(values) >= 10) or net > max(steps / 2, 16))


def is_blurred(x: jax.Array) -> jax.Array:
    """Whether traced coordinates in float32 pass the `BLURRED` limits, by their mean spacing."""
    (far, share, _), limits, x = BLURRED, jnp.finfo(x.dtype), x.ravel()
    low, high = jnp.nanmin(x), jnp.nanmax(x)
    size, span = jnp.maximum(jnp.maximum(-low, high), limits.tiny), high - low
    last_place = limits.eps * jnp.exp2(jnp.floor(jnp.log2(size)))
    only_counts = (last_place < 1.5) & jnp.all(jnp.floor(x) == x)
    steps = jnp.sum(abs(x[1:] - x[:-1]) > 0, dtype=x.dtype)
    return (size > far * span) & (steps * last_place / 2 > share * span) & ~only_counts


def rounding_error(name: str) -> ValueError:
    """The error for coarse data that reach JAX."""
    return ValueError(
        f"float32 rounds {name} by over {BLURRED.share:.0%} of the spacing of its points, which "
        f"lie far from 0. Subtract an origin in NumPy, as in t - t[0], or {_WIDER}"
    )
