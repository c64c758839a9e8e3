"""The data of a fit, checked, and the residuals that they give a model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jmize.checks.validation import is_traced, warn
from jmize.problem.layout import is_array, is_number_list
from jmize.problem.tables import is_series, numbers_of
from jmize.tracing.staging import numpy_promotion
from jmize.tracing.types import PyTree

COARSEST = 1e-3
"""The share of its range by which x may be rounded without a warning."""

_MASKING = " Drop such points, or give them an infinite sigma."


class Data(NamedTuple):
    """What `Residuals` takes after the parameters."""

    x: PyTree
    y: Any
    weights: Any
    """One over sigma, with the shape of `y`; or the matrix that whitens a vector; or `None`."""

    @classmethod
    def of(cls, x: PyTree, y: Any, sigma: Any) -> "Data":
        """Check what is known at trace time. A traced `sigma` that is not positive becomes NaN."""
        y = _numbers("y", y)
        if not y.size:
            raise ValueError("y is empty: there is nothing to fit.")
        weights = None if sigma is None else _weights(_numbers("sigma", sigma), y)
        data = cls(_plain(x), y, weights)
        if not is_traced(y, weights):
            _refuse("y must be finite", y, ~np.isfinite(y) & data.used, _MASKING)
        return data

    @property
    def used(self) -> Any:
        """Which entries of `y` are not masked."""
        if self.weights is None or self.weights.shape != self.y.shape:
            return np.ones(self.y.shape, bool)
        return (self.weights if is_traced(self.weights) else np.asarray(self.weights)) != 0

    @property
    def may_mask(self) -> bool:
        """Whether any point is masked, or could turn out to be."""
        return is_traced(self.used) or not self.used.all()

    def check_x(self) -> None:
        """Name a NaN in `x`. It does no harm where the model ignores it, so ask after a failure."""
        for leaf in map(numbers_of, jax.tree.leaves(self.x)):
            if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                used = self.used if leaf.shape == self.y.shape else True
                _refuse("x must be finite", leaf, ~np.isfinite(leaf) & used, _MASKING)

    def warn_of_rounding(self) -> None:
        """Time stamps and the like can be so large that float32 cannot tell them apart."""
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            return
        for leaf in map(numbers_of, jax.tree.leaves(self.x)):
            if isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and leaf.size:
                finite = leaf[np.isfinite(leaf)]
                spread = np.ptp(finite) if finite.size else 0
                if 0 < COARSEST * spread < np.max(np.abs(finite.astype(np.float32) - finite)):
                    warn(
                        f"float32 rounds x by over {COARSEST:g} of its range, and the fit is to "
                        "the rounded numbers. Subtract an origin from x, or use float64: "
                        'jax.config.update("jax_enable_x64", True).'
                    )


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
    array: Any
    try:
        array = jnp.asarray(value) if is_traced(value) else numbers_of(value)
        array = array if isinstance(array, jax.Array) else np.asarray(array)
    except (TypeError, ValueError):
        array = None
    if not is_array(array):
        raise TypeError(f"{name} must be an array of numbers; got {value!r}.")
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _plain(x: PyTree) -> PyTree:
    """Columns and lists as arrays. Whole numbers that JAX would wrap round become floats."""
    if isinstance(x, range) or is_number_list(x):
        x = jnp.asarray(x) if is_traced(x) else np.asarray(x)
    elif type(x) in (list, tuple):
        return type(x)(map(_plain, x))
    elif type(x) is dict:
        return {name: _plain(part) for name, part in x.items()}
    x = numbers_of(x) if is_series(x) else x
    is_large = isinstance(x, np.ndarray) and x.dtype.kind in "iu" and np.any(abs(x) >= 2**31)
    return x.astype(float) if is_large else x


def _as_floats(x: PyTree) -> PyTree:
    """`x` itself if it holds no array of whole numbers, in which a power could wrap round."""

    def is_whole(leaf: Any) -> bool:
        return is_array(leaf) and leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.integer)

    if not any(map(is_whole, jax.tree.leaves(x))):
        return x
    return jax.tree.map(lambda leaf: leaf.astype(float) if is_whole(leaf) else leaf, x)


def _weights(sigma: Any, y: Any) -> Any:
    xp: Any = jnp if is_traced(sigma) else np
    if jnp.issubdtype(sigma.dtype, jnp.complexfloating):
        raise TypeError("sigma must be real: it is the error in each part of a complex y.")
    if y.ndim == 1 and y.size > 1 and sigma.shape == 2 * y.shape:
        return _whitening(sigma)
    if not _fits(sigma.shape, y.shape):
        raise ValueError(
            f"sigma must be a number, have the shape of y, {y.shape}, or be the covariance matrix "
            f"of y; got shape {sigma.shape}."
        )
    if xp is np:
        sigma = np.asarray(sigma)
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


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in pairs)


def _refuse(demand: str, values: Any, faulty: Any, advice: str) -> None:
    if np.any(faulty):
        where = np.unravel_index(np.argmax(faulty), np.shape(faulty))
        place = f" at index {', '.join(map(str, where))}" if where else ""
        raise ValueError(f"{demand}; got {np.asarray(values)[where]}{place}.{advice}")


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """(model - y) / sigma, in NumPy if the model is `on_host`."""

    model: Callable[..., Any]
    on_host: bool

    def __call__(self, par: PyTree, x: PyTree, y: Any, weights: Any, *args: Any) -> Any:
        """They have the shape of `y`, and are 0 where a point is masked."""
        xp: Any = np if self.on_host else jnp
        predicted = self.predictions(par, x, *args)
        if not _fits(predicted.shape, y.shape) or 1 == predicted.size < y.size * predicted.ndim:
            raise ValueError(
                f"The model's result has shape {predicted.shape}, but y has shape {y.shape}. They "
                "must match, so check that x and y have the same length."
            )
        with numpy_promotion(), np.errstate(all="ignore"):
            if weights is None:
                return predicted - y
            if weights.shape != y.shape:
                return xp.sum(weights * (predicted - y), axis=1)
            return xp.where(weights == 0, 0, predicted - y) * weights

    def predictions(self, par: PyTree, x: PyTree, *args: Any) -> Any:
        """The model's result as one array."""
        try:
            result = self.model(par, _as_floats(x), *args)
        except (TypeError, IndexError):
            if _as_floats(x) is x:
                raise
            result = self.model(par, x, *args)  # They are subscripts.
        if result is None or isinstance(result, dict):
            raise TypeError(f"The model must return an array like y; got {result!r}.")
        return (np if self.on_host else jnp).asarray(numbers_of(result))
