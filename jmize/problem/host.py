"""Objectives that JAX cannot trace, run on the host through a callback."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.problem.layout import Layout, is_array
from jmize.problem.order import in_order, leaves_like
from jmize.tracing.types import PyTree


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A NumPy objective in a form that JAX can trace. See `from_numpy`."""

    fn: Callable[..., Any]
    gr: Callable[..., Any] | None

    def __call__(self, par: PyTree, *args: Any) -> Any:
        """The value at `par`."""
        return _call(self.fn, _read_value, par, args)

    def gradient(self, par: PyTree, *args: Any) -> PyTree:
        """The user's gradient at `par`."""
        assert self.gr is not None
        return _gradient(self.gr, par, *args)


def in_role(role: str, function: Any) -> Any:
    """`function`, for the argument called `role`. A derivative may be wrapped on its own."""
    if not isinstance(function, HostFunction) or role == "fn":
        return function
    if function.gr is not None:
        raise TypeError(f"{role} must be wrapped on its own, as from_numpy({role}); it has a gr.")
    calls = {"gr": _gradient, "hvp": _gradient, "fg": _both, "hs": _matrix, "hi": _matrix}
    return functools.partial(calls[role], function.fn)


def from_numpy(fn: Callable[..., Any], gr: Callable[..., Any] | None = None) -> HostFunction:
    """Wrap an objective that JAX cannot trace, so that any method can minimise it.

    `fn(par, *args)` and `gr(par, *args)` receive NumPy arrays and run on the host, also under
    `jit` and `vmap`. Without `gr`, methods that need a gradient use central differences, unless
    `minimize` is given another rule. A solve of such an objective cannot be differentiated.
    A gradient, a Hessian or `fg` may also be wrapped on its own and passed in its usual place.

    >>> import math, jmize
    >>> fn = jmize.from_numpy(lambda x: math.cosh(x[0] - 2))
    >>> round(float(jmize.minimize(fn, [0.0]).par[0]), 2)
    2.0
    """
    for name, function in (("fn", fn), ("gr", fn if gr is None else gr)):
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    return HostFunction(fn, gr)


def _gradient(function: Any, par: PyTree, *args: Any) -> PyTree:
    g = _call(function, _read_gradient, par, args)
    return Layout.of(in_order(par)).unflatten(g, gradient=True)


def _both(function: Any, par: PyTree, *args: Any) -> tuple[Any, PyTree]:
    both = _call(function, _read_both, par, args)
    return both[0], Layout.of(in_order(par)).unflatten(both[1:], gradient=True)


def _matrix(function: Any, par: PyTree, *args: Any) -> Any:
    return _call(function, _read_matrix, par, args)


def _read_value(result: Any, layout: Layout) -> Any:
    if np.size(result) != 1:
        raise ValueError(f"fn must return a scalar; got shape {np.shape(result)}.")
    return np.asarray(result, layout.dtype).reshape(())


def _read_gradient(result: Any, layout: Layout) -> Any:
    pieces = [np.ravel(leaf) for leaf in leaves_like(result, _template(layout), "The gradient")]
    parts = [(p.real, -p.imag) if np.iscomplexobj(p) else (p,) for p in pieces]
    g = np.concatenate([part for pair in parts for part in pair]).astype(layout.dtype)
    if g.size != layout.size:
        raise ValueError(f"gr must return {layout.size} entries, as par has; got {g.size}.")
    return g


def _read_both(result: Any, layout: Layout) -> Any:
    if isinstance(result, Mapping) and set(result) == {"fn", "gr"}:
        result = result["fn"], result["gr"]
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"fg must return (value, gradient); got {result!r}.")
    return np.append(_read_value(result[0], layout), _read_gradient(result[1], layout))


def _read_matrix(result: Any, layout: Layout) -> Any:
    """The full matrix, also from its diagonal or from one block of a block-diagonal matrix."""
    n = layout.size
    if isinstance(result, Mapping):
        result = [_read_gradient(result[name], layout) for name in _template(layout)]
    matrix = np.atleast_1d(np.asarray(result, layout.dtype))
    if matrix.shape == (n,):
        return np.diag(matrix)
    if matrix.shape != (len(matrix),) * 2 or n % len(matrix):
        raise ValueError(
            f"The Hessian must have shape ({n}, {n}) or be its diagonal; got {matrix.shape}."
        )
    return np.kron(np.eye(n // len(matrix), dtype=layout.dtype), matrix)


def _template(layout: Layout) -> PyTree:
    """A tree like `par`, with `None` for what is not optimised."""
    optimised = {slot.position for slot in layout.slots}
    leaves = [0 if i in optimised else None for i in range(layout.treedef.num_leaves)]
    return layout.treedef.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side of a call. Equal calls compare equal, so a repeated solve compiles once."""

    function: Callable[..., Any]
    read: Callable[[Any, Layout], Any]
    treedef: Any
    others: tuple[Any, ...]
    layout: Layout

    def __call__(self, *arrays: Any) -> Any:
        remaining = map(np.array, arrays)
        leaves = [next(remaining) if other is None else other.value for other in self.others]
        return self.read(self.function(*self.treedef.unflatten(leaves)), self.layout)


class _Same:
    """Compares a non-array argument by value if it is a plain scalar, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        plain = isinstance(value, int | float | str)
        self.key = (type(value), repr(value)) if plain else id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.key == other.key


def _call(function: Any, read: Any, par: PyTree, args: tuple[Any, ...]) -> Any:
    layout, (leaves, treedef) = Layout.of(in_order(par)), jax.tree.flatten(in_order((par, *args)))
    others = tuple(None if is_array(leaf) else _Same(leaf) for leaf in leaves)
    n = layout.size
    shapes = {_read_value: (), _read_gradient: (n,), _read_both: (n + 1,), _read_matrix: (n, n)}
    return jax.pure_callback(
        _Call(function, read, treedef, others, layout),
        jax.ShapeDtypeStruct(shapes[read], layout.dtype),
        *(jnp.asarray(leaf) for leaf in leaves if is_array(leaf)),
        vmap_method="sequential",
    )
