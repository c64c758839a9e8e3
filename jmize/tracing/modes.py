"""Which of JAX's transformations a function allows, and derivatives that serve in either mode.

`pushforward` supplies the mode that a function lacks. `vetted` and `with_unknown_derivative` give
NaN in place of a derivative that would be wrong.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jmize.tracing.closures import can_run
from jmize.tracing.pytree import Array, PyTree, Scalar

T = TypeVar("T")

CANNOT = (ValueError, TypeError, NotImplementedError)
"""The exceptions by which JAX says that it has no rule for something."""


class Mode(enum.Enum):
    """The ways to compute a second derivative, from the best to the last resort. The first two
    differentiate the gradient, however that is found. The third leaves it aside for `fn`."""

    FORWARD = enum.auto()
    REVERSE = enum.auto()
    FORWARD_TWICE = enum.auto()
    DIFFERENCES = enum.auto()


def first_mode(
    trace: Callable[[Mode], T], jaxpr_of: Callable[[Any], Any] = lambda closed: closed.jaxpr
) -> tuple[Mode, T | None]:
    """The best mode in which `trace` gives a program that can run, and that program."""
    for mode in list(Mode)[:-1]:
        try:
            traced = trace(mode)
        except CANNOT:
            continue
        if can_run(jaxpr_of(traced)):
            return mode, traced
    return Mode.DIFFERENCES, None


def runnable(function: Callable[..., Any], *inputs: Any) -> Any:
    """The function's jaxpr if JAX has every rule that it needs, and otherwise `None`."""
    has_failed = False

    def attempt(*inputs: Any) -> Any:
        # A trace that ends by an exception never lets go of the tracers that it has closed over.
        nonlocal has_failed
        try:
            return function(*inputs)
        except CANNOT:
            has_failed = True

    jaxpr = jax.make_jaxpr(attempt)(*inputs).jaxpr
    return jaxpr if not has_failed and can_run(jaxpr) else None


def map_rows(function: Callable[..., Any], rows: Any) -> Any:
    """Apply `function` to each row: all at once if `vmap` applies, and otherwise one by one."""
    return jax.vmap(function)(rows) if can_map(function, rows) else jax.lax.map(function, rows)


def can_map(function: Callable[..., Any], rows: Any) -> bool:
    """Whether `vmap` applies. A callback, for one, may have no batching rule."""
    return runnable(jax.vmap(function), rows) is not None


Linear = Callable[[PyTree], PyTree]


def pushforward(function: Callable[[PyTree], PyTree], at: PyTree) -> Linear:
    """The derivative of a function between trees of floats, as a map that JAX can transpose.

    If the function allows only one mode, the other goes through the entries one by one.
    """

    forward = runnable(partial(_push, function), at, at)
    results = jax.eval_shape(function, at)
    if forward is not None and runnable(partial(_pull, function), at, results) is not None:
        return partial(_push, function, at)

    dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves((at, results)))).dtype
    vector = as_vector(at, dtype)
    sizes = vector.size, jax.eval_shape(partial(as_vector, dtype=dtype), results).size

    def flat(vector: Array) -> Array:
        return as_vector(function(_as_tree(vector, at)), dtype)

    push: Linear = partial(_push, flat, vector)
    pull: Linear = partial(_pull, flat, vector)
    if forward is None:
        push = _by_entries(pull, sizes[1])
    else:
        pull = _by_entries(push, sizes[0])
    return lambda tangent: _as_tree(
        _paired(push, pull, as_vector(tangent, dtype), sizes[1]), results
    )


def _push(function: Callable[[PyTree], PyTree], at: PyTree, tangent: PyTree) -> PyTree:
    return jax.jvp(function, (at,), (tangent,))[1]


def _pull(function: Callable[[PyTree], PyTree], at: PyTree, cotangent: PyTree) -> PyTree:
    return jax.vjp(function, at)[1](cotangent)[0]


def as_vector(tree: PyTree, dtype: Any) -> Array:
    """Every entry of a tree of floats; of a complex leaf, the real parts and then the others."""
    leaves = jax.tree.leaves(tree)
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    return jnp.concatenate([jnp.ravel(part).astype(dtype) for pair in parts for part in pair])


def _as_tree(vector: Array, like: PyTree) -> PyTree:
    used = 0

    def take(leaf: Any) -> Array:
        nonlocal used
        used += leaf.size
        return vector[used - leaf.size : used].reshape(leaf.shape)

    def rebuilt(leaf: Any) -> Array:
        is_complex = jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        return (lax.complex(take(leaf), take(leaf)) if is_complex else take(leaf)).astype(
            leaf.dtype
        )

    return jax.tree.map(rebuilt, like)


def _by_entries(linear: Linear, size: int) -> Linear:
    """The transpose of a linear map on vectors of this size, computed one entry at a time."""

    def transposed(v: Array) -> Array:
        places = jnp.arange(size)
        return lax.map(lambda place: jnp.sum(linear((places == place).astype(v.dtype)) * v), places)

    return transposed


def _paired(push: Linear, pull: Linear, tangent: Array, outputs: int) -> Array:
    """`push(tangent)`, with `pull` as its transpose.

    JAX takes a transpose on trust only for a linear solve, so this is posed as one. The map
    K(u, w) = (pull(w), push(u)) is symmetric, and [[K, I], [I, 0]] inverts [[0, I], [I, -K]].
    """
    inputs = tangent.size

    def both_ways(v: Array) -> Array:
        return jnp.concatenate([pull(v[inputs:]), push(v[:inputs])])

    def matvec(rows: Array) -> Array:
        return jnp.stack([rows[1], rows[0] - both_ways(rows[1])])

    def solve(_: Any, rows: Array) -> Array:
        return jnp.stack([rows[1] + both_ways(rows[0]), rows[0]])

    right = jnp.pad(tangent[None], ((0, 1), (0, outputs)))
    return lax.custom_linear_solve(matvec, right, solve, symmetric=True)[0, inputs:]


def vetted(v: Array, test: Callable[[Array], Scalar], *, transposed: bool = False) -> Array:
    """`v`, or NaN if it fails `test`. With `transposed`, its cotangent is tested instead."""

    def checked(_: Any, v: Array) -> Array:
        return jnp.where(test(v), v, jnp.nan)

    def unchecked(_: Any, v: Array) -> Array:
        return v

    solves = (unchecked, checked) if transposed else (checked, unchecked)
    return lax.custom_linear_solve(lambda v: v, v, *solves, symmetric=True)


@jax.custom_jvp
def with_unknown_derivative(value: Array, inputs: PyTree, wherever: Any = True) -> Array:
    """`value`, with a derivative in `inputs` of NaN, not a false 0, where `wherever` holds."""
    return value


@with_unknown_derivative.defjvp
def _unknown(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, _, wherever), dots = primals, jax.tree.leaves(tangents[1])
    real = (dot for dot in dots if dot.dtype != jax.dtypes.float0)
    change = sum(jnp.sum(jnp.real(dot)).astype(value.dtype) for dot in real)
    return with_unknown_derivative(*primals), tangents[0] + change * jnp.where(
        wherever, jnp.nan, 0 * value
    )
