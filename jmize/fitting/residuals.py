"""The residuals that a model leaves of the data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.fitting.data import Data, fits
from jmize.fitting.sets import Sets
from jmize.inputs.arguments import original_if_same
from jmize.inputs.columns import as_numpy, in_units_of, mask_of, named_leaves
from jmize.inputs.layout import is_array
from jmize.inputs.order import in_order
from jmize.inputs.tables import numbers_of
from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import own_settings


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """(model - y) / sigma, in NumPy if the model is `on_host`."""

    model: Callable[..., Any]
    on_host: bool
    sets: Sets = Sets(None, (None,))
    given: Sequence[Any] = (None,)
    """Each set as the user gave it, for its unit."""
    compare: Callable[..., Any] | None = None
    """In place of their difference, a function of the array library, the model's result and `y`."""

    def __call__(self, par: PyTree, x: PyTree, y: Any, weights: Any, *args: Any) -> Any:
        """They have the shape of `y`, and are 0 where a point has no weight. A point that the
        model itself masks is masked."""
        xp: Any = np if self.on_host else jnp
        parts, data = self._parts(par, x, args), Data(x, y, weights)
        predicted = self._joined(xp, [xp.asarray(numbers_of(part)) for part in parts])
        masks = [np.broadcast_to(_flags(part), np.shape(part)) for part in parts]
        with own_settings(), np.errstate(all="ignore"):
            if self.compare is None:
                misses = predicted - y
            else:  # A NaN in a gap would reach the derivatives.
                misses = self.compare(xp, *(xp.where(data.used, v, 1) for v in (predicted, y)))
            # A masked `x` has its gaps in the weights, and numpy.ma masks what would be NaN too.
            if not (self.on_host and any(mask.any() for mask in masks)) or _is_maskable(x):
                return data.weighted(xp, misses)
            mask = np.broadcast_to(self._joined(np, masks), y.shape) & data.used
            if mask.any() and weights is not None and weights.shape != y.shape:
                raise ValueError("With a covariance matrix, mask y rather than the model's result.")
            return np.ma.array(data.weighted(np, misses), mask=mask)

    def predictions(self, par: PyTree, x: PyTree, *args: Any) -> Any:
        """The result of a model of one data set."""
        return numbers_of(self._parts(par, x, args)[0])

    def _parts(self, par: PyTree, x: PyTree, args: tuple[Any, ...]) -> list[Any]:
        result = self._result(par, x, args)
        parts = self.sets.parts("The model's result", result)
        if any(part is None or isinstance(part, dict) for part in parts):
            raise TypeError(f"The model must return an array like y; got {result!r}.")
        return list(map(in_units_of, self.given, parts))

    def _result(self, par: PyTree, x: PyTree, args: tuple[Any, ...]) -> Any:
        """Whole numbers may be subscripts, and a column may not compute with NumPy's numbers."""
        floats = _as_floats(x)
        try:
            return self.model(par, floats, *args)
        except (TypeError, IndexError):
            plain = original_if_same(x, jax.tree.map(as_numpy, in_order(x)))
            if plain is floats:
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
    return any(isinstance(leaf, np.ma.MaskedArray) for _, leaf in named_leaves("x", x))


def _flags(part: Any) -> Any:
    return False if (mask := mask_of(part)) is None else mask


def _as_floats(x: PyTree) -> PyTree:
    """`x` itself if it holds no array of whole numbers, in which a power could wrap round."""

    def is_whole(leaf: Any) -> bool:
        return is_array(leaf) and leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.integer)

    if not any(map(is_whole, jax.tree.leaves(x))):
        return x
    return jax.tree.map(lambda leaf: leaf.astype(float) if is_whole(leaf) else leaf, x)
