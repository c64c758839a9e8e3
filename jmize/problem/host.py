"""Objectives that JAX cannot trace, run on the host through a callback."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.problem.layout import Layout, is_array
from jmize.tracing.types import PyTree


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A NumPy objective in a form that JAX can trace. See `from_numpy`."""

    fn: Callable[..., Any]
    gr: Callable[..., Any] | None

    def __call__(self, par: PyTree, *args: Any) -> Any:
        """The value at `par`."""
        layout = Layout.of(par)
        return _call(_Call.of(self.fn, (par, *args), layout, gradient=False), (par, *args))

    def gradient(self, par: PyTree, *args: Any) -> PyTree:
        """The user's gradient at `par`."""
        assert self.gr is not None
        layout = Layout.of(par)
        g = _call(_Call.of(self.gr, (par, *args), layout, gradient=True), (par, *args))
        return layout.unflatten(g, gradient=True)


def from_numpy(fn: Callable[..., Any], gr: Callable[..., Any] | None = None) -> HostFunction:
    """Wrap an objective that JAX cannot trace, so that any method can minimise it.

    `fn(par, *args)` and `gr(par, *args)` receive NumPy arrays and run on the host, also under
    `jit` and `vmap`. Without `gr`, methods that need a gradient use central differences, unless
    `minimize` is given another rule. A solve of such an objective cannot be differentiated.

    >>> import math, jmize
    >>> fn = jmize.from_numpy(lambda x: math.cosh(x[0] - 2))
    >>> round(float(jmize.minimize(fn, [0.0]).par[0]), 2)
    2.0
    """
    for name, function in (("fn", fn), ("gr", fn if gr is None else gr)):
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {function!r}.")
    return HostFunction(fn, gr)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side of a call. Equal calls compare equal, so a repeated solve compiles once."""

    function: Callable[..., Any]
    treedef: Any
    others: tuple[Any, ...]
    layout: Layout
    gradient: bool

    @classmethod
    def of(cls, function: Any, inputs: PyTree, layout: Layout, *, gradient: bool) -> "_Call":
        leaves, treedef = jax.tree.flatten(inputs)
        others = tuple(None if is_array(leaf) else _Same(leaf) for leaf in leaves)
        return cls(function, treedef, others, layout, gradient)

    def __call__(self, *arrays: Any) -> Any:
        remaining = map(np.array, arrays)
        leaves = [next(remaining) if other is None else other.value for other in self.others]
        result = self.function(*self.treedef.unflatten(leaves))
        if not self.gradient:
            if np.size(result) != 1:
                raise ValueError(f"fn must return a scalar; got shape {np.shape(result)}.")
            return np.asarray(result, self.layout.dtype).reshape(())
        pieces = [np.ravel(leaf) for leaf in jax.tree.leaves(result)]
        parts = [(p.real, -p.imag) if np.iscomplexobj(p) else (p,) for p in pieces]
        g = np.concatenate([part for pair in parts for part in pair]).astype(self.layout.dtype)
        if g.size != self.layout.size:
            raise ValueError(
                f"gr must return {self.layout.size} entries, as par has; got {g.size}."
            )
        return g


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


def _call(call: _Call, inputs: PyTree) -> Any:
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(inputs) if is_array(leaf)]
    result = jax.ShapeDtypeStruct((call.layout.size,) if call.gradient else (), call.layout.dtype)
    return jax.pure_callback(call, result, *arrays, vmap_method="sequential")
