"""The data of a fit, checked: its points, their weights and their gaps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jmize.checks.validation import is_traced
from jmize.inputs.columns import Axis, Column, advice_on_dates, numbers_of, opened, read
from jmize.inputs.labels import aligned, along, check_dimensions, is_series
from jmize.inputs.layout import is_array, is_number_list
from jmize.inputs.order import changed
from jmize.inputs.rounding import is_blurred, is_narrow
from jmize.inputs.units import check_units, converted
from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import own_settings

_MASKING = ' Drop such points, give them an infinite sigma, or for NaN pass nan_policy="omit".'


class Data(NamedTuple):
    """The data that `Residuals` takes after the parameters."""

    x: PyTree
    y: Any
    weights: Any
    """One over sigma, with the shape of `y`; or the matrix that whitens a vector; or `None`."""

    @classmethod
    def of(cls, x: PyTree, y: Column, sigma: Any, omits: bool = False) -> "Data":
        """Check what is known at trace time. Faults in traced values become NaN.

        A point has no weight if anything of it is masked or, if the fit `omits` those, NaN.
        """
        name, numbers = y.name, _numbers(y, y.numbers)
        if not numbers.size:
            raise ValueError(f"{name} is empty: there is nothing to fit.")
        parts, errors = [(y.given, y.mask, numbers)], None
        if sigma is not None:
            sigma = stacked(sigma, "sigma", y)
            is_matrix = _is_covariance(_numbers(sigma, sigma.numbers), numbers)
            check_units([sigma] * (y.unit is None), [])
            errors = _numbers(sigma, converted(sigma, y, spread=1 + is_matrix))
            if not is_matrix:
                errors, mask = along(sigma, errors, y), sigma.mask
                parts.append((sigma.given, mask, errors))
        parts += [(one.given, one.mask, one.numbers) for one in opened(read("x", x))]
        gaps: Any = np.False_
        for part in parts:
            gaps = gaps | _by_point(_gaps_in(*part, omits), numbers.shape)
        has_gaps = is_traced(gaps) or gaps.any()
        errors = np.ones(()) if errors is None and has_gaps else errors
        if is_traced(x) and getattr(x, "shape", None) == numbers.shape and _is_rounded(x):
            with own_settings():
                numbers = jnp.where(is_blurred(x.astype(np.float32)), np.nan, numbers)
        data = cls(x, numbers, None if errors is None else _weights(errors, numbers, gaps))
        if not is_traced(numbers, data.weights):
            _refuse(f"{name} must be finite", numbers, ~np.isfinite(numbers) & data.used, _MASKING)
        return data

    @property
    def used(self) -> Any:
        """The entries of `y` that are not masked."""
        if self.weights is None:
            return np.ones(self.y.shape, bool)
        weighs = (self.weights if is_traced(self.weights) else np.asarray(self.weights)) != 0
        return weighs if weighs.shape == self.y.shape else weighs.any(axis=0)

    @property
    def may_mask(self) -> bool:
        """Whether any point is masked, or could turn out to be."""
        return is_traced(self.used) or not self.used.all()

    def weighted(self, xp: Any, values: Any) -> Any:
        """Values like `y` in units of sigma, and 0 where a point is masked."""
        if self.weights is None:
            return values
        values = xp.where(self.used, values, 0)
        if self.weights.shape == self.y.shape:
            return values * self.weights
        return xp.sum(self.weights * values, axis=1)

    def size(self, dtype: Any) -> Any:
        """The largest entry of `y` in units of sigma. Data that `dtype` cannot hold are refused."""
        if is_traced(self.y, self.weights):
            return jnp.max(abs(self.weighted(jnp, self.y))).astype(dtype)
        if not self.used.any():
            raise ValueError("Every point is masked or missing: there is nothing to fit.")
        data, limits = jax.device_get(self._replace(x=None)), np.finfo(dtype)
        largest = np.max(abs(data.y), initial=0, where=data.used)
        if is_narrow() and (0 < largest < limits.tiny / limits.eps or largest > limits.max):
            raise ValueError(
                f"y is of size {largest:.3g}, which float32 cannot hold with all its digits. "
                'Change its unit, or use float64: jax.config.update("jax_enable_x64", True).'
            )
        with np.errstate(over="ignore"):
            return np.max(abs(data.weighted(np, data.y))).astype(dtype)

    def as_counts(self) -> "Data":
        """Refuse a negative `y`. One that is traced becomes NaN."""
        if jnp.iscomplexobj(self.y):
            raise TypeError('With loss="poisson", y must be counts; got complex numbers.')
        if is_traced(self.y, self.weights):
            return self._replace(y=jnp.where(self.y < 0, np.nan, self.y))
        _refuse("Counts must not be negative", self.y, (np.asarray(self.y) < 0) & self.used, "")
        return self

    def check_x(self) -> None:
        """Name a NaN in `x`. It does no harm where the model ignores it, so ask after a failure."""
        for leaf in map(numbers_of, jax.tree.leaves(self.x)):
            if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                faulty, used = ~np.isfinite(leaf), leaf.shape != self.y.shape or self.used
                _refuse("x must be finite", leaf, faulty & used, _MASKING)


def _numbers(column: Column, value: Any) -> Any:
    array: Any
    try:
        if type(value) in (list, tuple) and any(map(is_array, value)):
            value = list(map(numbers_of, value))
        array = jnp.asarray(value) if is_traced(value) else value
        array = array if isinstance(array, jax.Array) else np.asarray(array)
    except (TypeError, ValueError):
        array = None
    if not is_array(array):
        advice = advice_on_dates(read(column.name, value))
        raise TypeError(f"{column.name} must be an array of numbers; got {value!r}.{advice}")
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def stacked(value: Any, name: str, *earlier: Column) -> Column:
    """One array, or a list of rows as one, in the order of the labels of any `earlier` column."""
    if not (type(value) in (list, tuple) and value and Column(value[0]).is_array_like):
        return aligned([*earlier, Column(value, name)])[-1]
    rows = aligned([*earlier, *(Column(row, f"{name}[{k}]") for k, row in enumerate(value))])
    rows, unit = rows[len(earlier) :], Column(value[0]).unit
    if all(row.unit is not None and row.mask is None for row in rows):
        column = Column(np.stack([row.given.to(unit) for row in rows]), name)
    else:
        check_units([], [*earlier, *rows])
        column = Column([row.given for row in rows], name)
    column.axes = [Axis(len(rows), None), *rows[0].axes] if rows[0].axes and not earlier else []
    return column


def paired(x: PyTree, y: Column) -> PyTree:
    """`x` in the order of `y`'s labels, with its lists of numbers and pandas Series as arrays."""
    check_dimensions(columns := aligned([y, *read("x", x := _with_arrays(x))]))
    remaining = (one.numbers if is_series(one.given) else one.given for one in columns[1:])
    return changed(lambda _: next(remaining), x)


def _with_arrays(x: PyTree) -> PyTree:
    if isinstance(x, range) or is_number_list(x):
        return jnp.asarray(x) if is_traced(x) else np.asarray(x)
    if type(x) in (list, tuple):
        return type(x)(map(_with_arrays, x))
    return {name: _with_arrays(part) for name, part in x.items()} if type(x) is dict else x


def _is_rounded(x: Any) -> bool:
    return is_narrow() and x.size > 1 and x.dtype in (np.float32, np.int32, np.uint32)


def _gaps_in(given: Any, mask: Any, numbers: Any, omits: bool) -> Any:
    if omits and is_array(numbers) and jnp.issubdtype(numbers.dtype, jnp.inexact):
        return jnp.isnan(numbers) if is_traced(numbers) else np.isnan(np.asarray(numbers))
    if type(given) in (list, tuple) and any(Column(row).mask is not None for row in given):
        return np.isnan(numbers)
    return np.False_ if mask is None else mask


def _by_point(gaps: Any, shape: tuple[int, ...]) -> Any:
    """Flags that broadcast to `y`, from those of an array with more axes or fewer."""
    extra = gaps.ndim - len(shape)
    if extra > 0 and gaps.shape[extra:] == shape:
        return gaps.any(axis=tuple(range(extra)))
    if extra > 0 and gaps.shape[:-extra] == shape:
        return gaps.any(axis=tuple(range(-extra, 0)))
    if fits(gaps.shape, shape):
        return gaps
    return gaps.reshape(gaps.shape + (1,) * -extra) if gaps.shape == shape[:extra] else np.False_


def _is_covariance(sigma: Any, y: Any) -> bool:
    return bool(y.ndim == 1 and y.size > 1 and sigma.shape == 2 * y.shape)


def _weights(sigma: Any, y: Any, gaps: Any) -> Any:
    xp: Any = jnp if is_traced(sigma, gaps) else np
    if jnp.issubdtype(sigma.dtype, jnp.complexfloating):
        raise TypeError("sigma must be real: it is the error in each part of a complex y.")
    if _is_covariance(sigma, y):
        apart = xp.broadcast_to(gaps, y.shape)
        apart = apart[:, None] | apart
        return xp.where(apart, 0, _whitening(xp.where(apart, xp.eye(y.size), sigma)))
    if not fits(sigma.shape, y.shape):
        raise ValueError(
            f"sigma must be a number, have the shape of y, {y.shape}, or be the covariance matrix "
            f"of y; got shape {sigma.shape}."
        )
    sigma = xp.where(gaps, np.inf, sigma)
    if xp is np:
        _refuse("sigma must be positive", sigma, ~(sigma > 0), " An infinite sigma masks a point.")
    return xp.broadcast_to(1 / xp.where(sigma > 0, sigma, np.nan), y.shape)


def _whitening(covariance: Any) -> Any:
    if is_traced(covariance):
        root = jnp.linalg.cholesky(covariance)
        return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
    try:
        return np.linalg.inv(np.linalg.cholesky(np.asarray(covariance)))
    except np.linalg.LinAlgError:
        raise ValueError("sigma is a covariance matrix, and must be positive definite.") from None


def fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `whole`."""
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in pairs)


def _refuse(demand: str, values: Any, faulty: Any, advice: str) -> None:
    if np.any(faulty):
        where = np.unravel_index(np.argmax(faulty), np.shape(faulty))
        place = f" at index {', '.join(map(str, where))}" if where else ""
        raise ValueError(f"{demand}; got {np.asarray(values)[where]}{place}.{advice}")
