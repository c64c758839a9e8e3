"""The residuals that a model leaves of the data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.fitting.data import Data, fits
from jmize.fitting.sets import Sets
from jmize.inputs.columns import Column, numbers_of, opened, read
from jmize.inputs.labels import aligned, along
from jmize.inputs.layout import is_array
from jmize.inputs.order import changed
from jmize.inputs.units import converted
from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import own_settings


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals (model - y) / sigma, in NumPy if the model is `on_host`."""

    model: Callable[..., Any]
    on_host: bool
    sets: Sets
    compare: Callable[..., Any] | None = None
    """A function of the array library, the model's result and `y`, to replace the difference."""

    def __call__(self, par: PyTree, x: PyTree, y: Any, weights: Any, *args: Any) -> Any:
        """The residuals, shaped like `y`. They are 0 where a point has no weight, and masked where
        the model itself masks it."""
        xp: Any = np if self.on_host else jnp
        (parts, masks), data = self._parts(par, x, args), Data(x, y, weights)
        predicted = self._joined(xp, list(map(xp.asarray, parts)))
        with own_settings(), np.errstate(all="ignore"):
            if self.compare is None:
                misses = predicted - y
            else:  # A NaN in a gap would reach the derivatives.
                misses = self.compare(xp, *(xp.where(data.used, v, 1) for v in (predicted, y)))
            # A masked `x` has its gaps in the weights, and numpy.ma masks what would be NaN too.
            if not (self.on_host and any(mask is not None for mask in masks)) or _is_maskable(x):
                return data.weighted(xp, misses)
            pairs = zip(masks, parts, strict=True)
            masks = [np.zeros(np.shape(part), bool) if m is None else m for m, part in pairs]
            mask = np.broadcast_to(self._joined(np, masks), y.shape) & data.used
            if mask.any() and weights is not None and weights.shape != y.shape:
                raise ValueError("With a covariance matrix, mask y rather than the model's result.")
            return np.ma.array(data.weighted(np, misses), mask=mask)

    def predictions(self, par: PyTree, x: PyTree, *args: Any) -> Any:
        """The result of a model of one data set."""
        return self._parts(par, x, args)[0][0]

    def _parts(self, par: PyTree, x: PyTree, args: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        """The model's numbers for each data set, in its order and its unit; and their masks."""
        result, numbers, masks = self._result(par, x, args), [], []
        parts = self.sets.parts("The model's result", result)
        for part, y in zip(parts, self.sets.observed, strict=True):
            if part is None or isinstance(part, dict):
                raise TypeError(f"The model must return an array like y; got {result!r}.")
            column = aligned([y, Column(part, "the model's result")])[1]
            numbers.append(along(column, converted(column, y), y))
            is_maskable = isinstance(part, np.ndarray) and hasattr(part, "mask")
            masks.append(np.broadcast_to(part.mask, part.shape) if is_maskable else None)
        return numbers, masks

    def _result(self, par: PyTree, x: PyTree, args: tuple[Any, ...]) -> Any:
        """Call the model with floats in `x`, or else with its plain numbers, as subscripts are."""
        floats = changed(_as_floats, x)
        try:
            return self.model(par, floats, *args)
        except (TypeError, IndexError):
            if (plain := changed(numbers_of, x)) is floats:
                raise
            return self.model(par, plain, *args)

    def _joined(self, xp: Any, parts: list[Any]) -> Any:
        for part, shape, name in zip(parts, self.sets.shapes, self.sets.names, strict=True):
            if not fits(part.shape, shape) or 1 == part.size < np.prod(shape) * part.ndim:
                raise ValueError(
                    f"The model's result has shape {part.shape}, but {name} has shape {shape}. "
                    "They must match, so check that x and y have the same length."
                )
        if self.sets.kind is None:
            return parts[0]
        pairs = zip(parts, self.sets.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(part, shape).ravel() for part, shape in pairs])


def _is_maskable(x: PyTree) -> bool:
    return any(isinstance(one.given, np.ma.MaskedArray) for one in opened(read("x", x)))


def _as_floats(leaf: Any) -> Any:
    """An array of whole numbers, in which a power could wrap round, as floats."""
    is_whole = is_array(leaf) and leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.integer)
    return leaf.astype(float) if is_whole else leaf
