"""Several data sets in one fit, joined end to end."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jmize.checks.validation import is_traced
from jmize.fitting.data import Data, paired, stacked
from jmize.inputs.columns import Column
from jmize.inputs.labels import aligned
from jmize.inputs.layout import is_number_list
from jmize.tracing.pytree import PyTree


class Sets(NamedTuple):
    """The container of the data sets in `y`: a dict, a list or a tuple; `None` for one set."""

    kind: type | None
    keys: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...] = ()
    observed: tuple[Column, ...] = ()
    """Each set as the user gave it."""

    @classmethod
    def of(cls, y: Any, sigma: Any) -> "Sets":
        """Find the sets. Rows of one length make one array, unless `sigma` goes by row."""
        if isinstance(y, Mapping):
            if not y:
                raise ValueError("y is empty: there is nothing to fit.")
            return cls(dict, tuple(y))
        if type(y) in (list, tuple) and y and all(map(_has_length, y)):
            by_row = type(sigma) in (list, tuple) and len(sigma) == len(y) != len(y[0])
            if len(set(map(_shape, y))) > 1 or (
                by_row and set(map(_shape, sigma)) != {_shape(y[0])}
            ):
                return cls(type(y), tuple(range(len(y))))
        return cls(None, (None,))

    @property
    def names(self) -> list[str]:
        """The name of each set, for a message."""
        return ["y" if self.kind is None else f"y[{key!r}]" for key in self.keys]

    def matches(self, value: Any) -> bool:
        """Whether `value` has an entry for each set."""
        if self.kind is dict:
            return isinstance(value, Mapping) and set(value) == set(self.keys)
        return type(value) in (list, tuple) and len(value) == len(self.keys)

    def parts(self, name: str, value: Any) -> list[Any]:
        """The entry of `value` for each set."""
        if self.kind is None:
            return [value]
        if not self.matches(value):
            got = list(value) if isinstance(value, Mapping) else f"a {type(value).__name__}"
            raise ValueError(
                f"{name} must be a {self.kind.__name__} with an entry for each data set in y, "
                f"{list(self.keys)}; got {got}."
            )
        return [value[key] for key in self.keys]

    def joined(self, x: PyTree, y: Any, sigma: Any, omits: bool) -> tuple["Sets", Data]:
        """The sets with their shapes, and all the data. They may share `x`, or one `sigma`."""
        count, is_own = len(self.keys), self.matches(x) and not is_number_list(x)
        is_shared = sigma is None or (not isinstance(sigma, Mapping) and _shape(sigma) == ())
        ys = list(map(stacked, self.parts("y", y), self.names))
        if self.kind is not None and is_own:
            xs = list(map(paired, self.parts("x", x), ys))
            x = self._like(xs, type(x))
        else:  # Each set follows the first, as `x` does.
            ys = aligned(ys)
            xs = [x := paired(x, ys[0])] * count
        sigmas = [sigma] * count if is_shared else self.parts("sigma", sigma)
        sets = [Data.of(*each, omits) for each in zip(xs, ys, sigmas, strict=True)]
        known = self._replace(shapes=tuple(one.y.shape for one in sets), observed=tuple(ys))
        if self.kind is None:
            return known, sets[0]
        if len({np.iscomplexobj(one.y) for one in sets}) > 1:
            raise TypeError("The data sets in y must be all real or all complex.")
        xp: Any = jnp if is_traced([one[1:] for one in sets]) else np
        whole = xp.concatenate([xp.ravel(one.y) for one in sets])
        return known, Data(x, whole, _joined_weights(xp, sets))

    def split(self, whole: Any) -> Any:
        """Split a vector like the joined `y` into the user's container."""
        if self.kind is None:
            return whole
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        spans = zip(ends, ends[1:], self.shapes, strict=False)
        return self._like([whole[a:b].reshape(shape) for a, b, shape in spans], self.kind)

    def _like(self, parts: list[Any], kind: type) -> Any:
        return dict(zip(self.keys, parts, strict=True)) if self.kind is dict else kind(parts)


def _has_length(value: Any) -> bool:
    return _shape(value) != ()


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _joined_weights(xp: Any, sets: list[Data]) -> Any:
    if all(one.weights is None for one in sets):
        return None
    weights = [np.ones(one.y.shape) if one.weights is None else one.weights for one in sets]
    is_matrix = [w.shape != one.y.shape for w, one in zip(weights, sets, strict=True)]
    if not any(is_matrix):
        return xp.concatenate(list(map(xp.ravel, weights)))
    pairs = zip(weights, is_matrix, strict=True)
    return block_diag(*(w if flag else xp.diag(xp.ravel(w)) for w, flag in pairs))
