"""Objectives that JAX cannot trace, run on the host through a callback."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.labels import leaves_like
from jmize.inputs.layout import Layout, is_number_list
from jmize.inputs.order import changed, in_order
from jmize.inputs.results import as_hessian, as_numbers, as_value
from jmize.tracing.pytree import PyTree, Scalar, pytree, static


class Same:
    """A key that compares a scalar or a bound method by value, and the rest by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: Any = id(value)
        if isinstance(value, int | float | str):
            self.key = type(value), repr(value)
        elif inspect.ismethod(value):
            self.key = id(value.__self__), id(value.__func__)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.key == other.key


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A NumPy objective in a form that JAX can trace. See `from_numpy`."""

    fn: Callable[..., Any] = dataclasses.field(compare=False)
    gr: Callable[..., Any] | None = dataclasses.field(compare=False)
    _key: Any = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_key", (Same(self.fn), Same(self.gr)))

    def __call__(self, par: PyTree, *args: Any) -> Any:
        """The value at `par`."""
        return _call(self.fn, _read_value, par, args)

    @property
    def gradient(self) -> "Reaching":
        """The user's gradient, as a function of `(par, *args)`."""
        assert self.gr is not None
        return Reaching(_gradient, self.gr)


class Reaching(functools.partial[Any]):
    """A function that hands its extra arguments on to the host, and does nothing else with them."""


@pytree
class Row:
    """One problem's share of a NumPy array. Only its index goes through JAX, which would round."""

    array: Same = static()
    index: Scalar = None


def is_row(node: Any) -> bool:
    """Whether a node of a tree is a `Row`."""
    return isinstance(node, Row)


def runs_on_host(function: Any) -> bool:
    """Whether the function's extra arguments are for the host alone."""
    return isinstance(function, HostFunction | Reaching)


def in_role(role: str, function: Any) -> Any:
    """The function to call for the keyword `role`. A derivative may be wrapped on its own."""
    if not isinstance(function, HostFunction) or role in ("fn", "eq", "ineq"):
        return function
    if function.gr is not None:
        raise TypeError(f"{role} must be wrapped on its own, as from_numpy({role}); it has a gr.")
    calls = {"gr": _gradient, "hvp": _product, "fg": _both, "hs": _matrix, "hi": _matrix}
    return Reaching(calls[role], function.fn)


def from_numpy(fn: Callable[..., Any], gr: Callable[..., Any] | None = None) -> HostFunction:
    """Wrap an objective that JAX cannot trace, so that any method can minimise it.

    `fn(par, *args)` and `gr(par, *args)` run on the host, also under `jit` and `vmap`. They get
    `par` in NumPy arrays, and a list of numbers as one array. `args` reach them untouched, but for
    JAX's arrays, which become NumPy's. Outside any transformation, what they raise reaches the
    caller. Without `gr`, methods that need a gradient use central differences, unless `minimize`
    is given another rule. A solve of such an objective cannot be differentiated.
    A gradient, a Hessian or `fg` may also be wrapped on its own and passed in its usual place. For
    `eq` or `ineq`, `gr` is the Jacobian, with a row for each constraint.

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


def _product(function: Any, par: PyTree, v: PyTree, *args: Any) -> PyTree:
    return _gradient(function, par, jnp.asarray(v) if is_number_list(v) else v, *args)


def _both(function: Any, par: PyTree, *args: Any) -> tuple[Any, PyTree]:
    both = _call(function, _read_both, par, args)
    return both[0], Layout.of(in_order(par)).unflatten(both[1:], gradient=True)


def _matrix(function: Any, par: PyTree, *args: Any) -> Any:
    return _call(function, _read_matrix, par, args)


def _read_value(result: Any, _: Layout) -> Any:
    advice = "If that is (value, gradient), call minimize(None, par, fg=from_numpy(fn))."
    return as_value(result, np, advice)


def _read_gradient(result: Any, layout: Layout) -> Any:
    leaves = leaves_like(result, _template(layout), "The gradient") or [None]
    pieces = [as_numbers("gr", leaf).ravel() for leaf in leaves]
    parts = [(p.real, -p.imag) if np.iscomplexobj(p) else (p,) for p in pieces]
    g = np.concatenate([part for pair in parts for part in pair])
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
    if isinstance(result, Mapping):
        result = np.stack([_read_gradient(result[name], layout) for name in _template(layout)])
    matrix = as_hessian("hs", result, layout, np)
    if matrix.ndim == 1:
        return np.diag(matrix)
    return np.kron(np.eye(layout.size // len(matrix)), matrix)


def _template(layout: Layout) -> PyTree:
    """A tree like `par`, with `None` for what is not optimised."""
    optimised = {slot.position for slot in layout.slots}
    leaves = [0 if i in optimised else None for i in range(layout.treedef.num_leaves)]
    return layout.treedef.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The host's side of a call. Equal calls compare equal, so a repeated solve compiles once."""

    function: Same
    read: Callable[[Any, Layout], Any]
    layout: Layout
    inputs: tuple["_Input", ...]
    dtype: Any

    def __call__(self, *arrays: Any) -> Any:
        remaining = map(np.array, arrays)
        result = self.function.value(*[one.rebuilt(remaining) for one in self.inputs])
        with np.errstate(over="ignore"):
            return np.asarray(self.read(result, self.layout), self.dtype)


class _Input(NamedTuple):
    """One argument, with `None` for each leaf that comes through JAX."""

    treedef: Any
    leaves: tuple[Same | None, ...]

    @classmethod
    def of(cls, value: Any, operands: list[Any]) -> "_Input":
        """Append JAX's arrays to `operands`. An argument without any is kept whole."""
        leaves, treedef = jax.tree.flatten(in_order(value))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if not arrays:
            return cls(None, (Same(value),))
        operands += arrays
        return cls(treedef, tuple(None if isinstance(v, jax.Array) else Same(v) for v in leaves))

    def rebuilt(self, arrays: Iterator[Any]) -> Any:
        """The argument, with the next of `arrays` in the gaps."""
        leaves = [next(arrays) if leaf is None else leaf.value for leaf in self.leaves]
        if self.treedef is None:
            return leaves[0]
        tree = self.treedef.unflatten(leaves)
        if self.treedef.num_nodes == 1:
            return tree
        return changed(lambda v: v.array.value[v.index, ...] if is_row(v) else v, tree, is_row)


def _read_array(result: Any, _: Layout) -> Any:
    return as_numbers("The function", result)


class _ReadTree(NamedTuple):
    layout: Layout

    def __call__(self, result: Any, _: Layout) -> Any:
        pieces = [as_numbers("A constraint", leaf).ravel() for leaf in jax.tree.leaves([result])]
        if sum(piece.size for piece in pieces) != self.layout.size:
            raise ValueError(
                f"A constraint must always return {self.layout.size} values; got {result!r}."
            )
        return np.concatenate([[], *pieces])


class _ReadJacobian(NamedTuple):
    rows: int

    def __call__(self, result: Any, layout: Layout) -> Any:
        shape = self.rows, layout.size
        if isinstance(result, Mapping):
            result = _read_gradient(result, layout)
        matrix = as_numbers("The Jacobian", result)
        if matrix.size != math.prod(shape) or (1 not in shape and len(matrix) != self.rows):
            raise ValueError(
                f"A constraint's Jacobian must have shape {shape}; got {matrix.shape}."
            )
        return matrix.reshape(shape)


def jacobian_of(function: HostFunction, like: PyTree) -> Reaching | None:
    """The user's Jacobian, if any, of a function whose results are trees `like` this."""
    return function.gr and Reaching(_jacobian, function.gr, Layout.of(like).size)


def _jacobian(function: Any, rows: int, par: PyTree, *args: Any) -> Any:
    layout = Layout.of(in_order(par))
    like = jax.ShapeDtypeStruct((rows, layout.size), layout.dtype)
    return _call(function, _ReadJacobian(rows), par, args, like)


def returning(function: HostFunction, like: PyTree) -> Reaching:
    """A host function whose results are trees of arrays `like` this, as JAX can call it."""
    return Reaching(_tree, function.fn, Layout.of(like))


def _tree(function: Any, layout: Layout, par: PyTree, *args: Any) -> PyTree:
    return layout.unflatten(_call(function, _ReadTree(layout), par, args, layout.vector))


def call_for_array(function: Any, like: Any, par: PyTree, args: tuple[Any, ...]) -> Any:
    """Call `function(par, *args)` on the host, for a result of the type of `like`."""
    return _call(function, _read_array, par, args, like)


def _call(function: Any, read: Any, par: PyTree, args: tuple[Any, ...], like: Any = None) -> Any:
    layout, operands = Layout.of(in_order(par)), list[Any]()
    par = jnp.asarray(par) if is_number_list(par) else par
    inputs = tuple(_Input.of(value, operands) for value in (par, *args))
    n = layout.size
    shape = {_read_value: (), _read_both: (n + 1,), _read_matrix: (n, n)}.get(read, (n,))
    like = like or jax.ShapeDtypeStruct(shape, layout.dtype)
    call = _Call(Same(function), read, layout, inputs, like.dtype)
    return jax.pure_callback(call, like, *operands, vmap_method="sequential")
