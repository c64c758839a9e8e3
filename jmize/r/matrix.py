"""A Hessian with R's `dimnames`."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.r.parameters import Shape
from jmize.tracing.pytree import Array


def _entrywise(operation: Callable[..., Any], *, reflected: bool = False) -> Any:
    """An operator that keeps the names, as R's do."""

    def method(self: "NamedMatrix", *others: Any) -> Any:
        operands = [self.matrix, *map(_plain, others)]
        result = operation(*(operands[::-1] if reflected else operands))
        return NamedMatrix(list(self), result) if result.shape == self.shape else result

    return method


def _plain(value: Any) -> Any:
    if isinstance(value, NamedMatrix):
        return value.matrix
    return jnp.asarray(value) if isinstance(value, list | tuple) else value


@jax.tree_util.register_pytree_node_class
class NamedMatrix(dict[Any, dict[Any, Any]]):
    """A matrix whose axes carry the names of `par`: `h["a"]["b"]`, `h["a", "b"]` or `h[0, 1]`.

    It is a dict of rows, and otherwise behaves as the array `matrix` does.
    """

    def __init__(self, names: list[str], matrix: Array) -> None:
        self.matrix = matrix
        entries = matrix if is_traced(matrix) else np.asarray(matrix)
        # JAX also rebuilds a pytree around leaves that are no matrices.
        square = np.shape(entries)[-2:] == (len(names),) * 2
        super().__init__(
            (a, {b: entries[..., i, j][()] if square else None for j, b in enumerate(names)})
            for i, a in enumerate(names)
        )

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            named = any(self._position(part) is not part for part in key)
            key = tuple(map(self._position, key))
            return self.matrix[(..., *key) if named and len(key) == 2 else key]
        if isinstance(key, str) or (isinstance(key, int) and key in self):
            return super().__getitem__(key)
        return self.matrix[_plain(key)]

    def _position(self, part: Any) -> Any:
        if not isinstance(part, str):
            return part
        if part not in self:
            raise KeyError(part)
        return list(self).index(part)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("matrix", "aval"):
            raise AttributeError(name)
        return getattr(self.matrix, name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.matrix, dtype)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.matrix)

    def __repr__(self) -> str:
        if is_traced(self.matrix) or not isinstance(self.matrix, jax.Array | np.ndarray):
            return f"NamedMatrix({list(self)}, {self.matrix!r})"
        rows = {a: {b: entry.tolist() for b, entry in row.items()} for a, row in self.items()}
        return f"NamedMatrix({rows})"

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Mapping):
            return super().__eq__(other)
        return self.matrix == _plain(other)

    def __ne__(self, other: object) -> Any:
        if isinstance(other, Mapping):
            return super().__ne__(other)
        return self.matrix != _plain(other)

    def __matmul__(self, other: Any) -> Array:
        return self.matrix @ _plain(other)

    def __rmatmul__(self, other: Any) -> Array:
        return _plain(other) @ self.matrix

    __neg__, __pos__ = _entrywise(operator.neg), _entrywise(operator.pos)
    __abs__ = _entrywise(operator.abs)
    __add__, __radd__ = _entrywise(operator.add), _entrywise(operator.add, reflected=True)
    __sub__, __rsub__ = _entrywise(operator.sub), _entrywise(operator.sub, reflected=True)
    __mul__, __rmul__ = _entrywise(operator.mul), _entrywise(operator.mul, reflected=True)
    __truediv__ = _entrywise(operator.truediv)
    __rtruediv__ = _entrywise(operator.truediv, reflected=True)
    __pow__, __rpow__ = _entrywise(operator.pow), _entrywise(operator.pow, reflected=True)
    __lt__, __le__ = _entrywise(operator.lt), _entrywise(operator.le)
    __gt__, __ge__ = _entrywise(operator.gt), _entrywise(operator.ge)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[str, ...]]:
        """Split into the matrix and its names, for JAX's pytree protocol."""
        return (self.matrix,), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: Any) -> "NamedMatrix":
        """Rebuild from the names and the matrix, for JAX's pytree protocol."""
        return cls(list(names), *leaves)


def labelled(shape: Shape, matrix: Array | None) -> Any:
    """The matrix, with names on both axes if `par` has them."""
    return matrix if matrix is None or shape.names is None else NamedMatrix(shape.names, matrix)
