"""Linear maps of tangents that serve forward and reverse mode, whichever a function allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jmize.tracing.jaxprs import equations
from jmize.tracing.modes import runnable
from jmize.tracing.types import Array, PyTree, Scalar

Linear = Callable[[PyTree], PyTree]


def pushforward(function: Callable[[PyTree], PyTree], at: PyTree) -> Linear:
    """The derivative of a function between trees of floats, as a map that JAX can transpose.

    If the function allows only one mode, the other goes through the entries one by one.
    """

    def push(tangent: PyTree, at: PyTree = at) -> PyTree:
        return jax.jvp(function, (at,), (tangent,))[1]

    def pull(cotangent: PyTree, at: PyTree = at) -> PyTree:
        return jax.vjp(function, at)[1](cotangent)[0]

    forward = runnable(push, at, at)
    if forward is not None and not any(e.primitive.name in _ONE_WAY for e in equations(forward)):
        return push
    results = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, at))
    if forward is None:
        return _paired(_by_entries(pull, results), pull, results)
    if runnable(pull, results, at) is not None:
        return push
    return _paired(push, _by_entries(push, at), results)


_ONE_WAY = ("while", "pure_callback")
"""What may keep a map of tangents from being transposed."""


def pairing(cotangent: PyTree, tangent: PyTree) -> Scalar:
    """Their product, as JAX defines it for complex numbers too."""
    pairs = zip(jax.tree.leaves(cotangent), jax.tree.leaves(tangent), strict=True)
    return sum(jnp.sum(jnp.real(a * b)) for a, b in pairs)


def _by_entries(linear: Linear, like: PyTree) -> Linear:
    """The transpose of a map from trees like `like`."""
    leaves, treedef = jax.tree.flatten(like)

    def transposed(other: PyTree) -> PyTree:
        def part(index: int, unit: complex) -> Array:
            leaf = leaves[index]

            def entry(place: Array) -> Scalar:
                basis = list(map(jnp.zeros_like, leaves))
                hot = jnp.where(jnp.arange(leaf.size) == place, unit, 0)
                basis[index] += hot.reshape(leaf.shape).astype(leaf.dtype)
                return pairing(linear(jax.tree.unflatten(treedef, basis)), other)

            return lax.map(entry, jnp.arange(leaf.size)).reshape(leaf.shape).astype(leaf.dtype)

        return jax.tree.unflatten(
            treedef,
            [
                part(i, 1) + 1j * part(i, -1j) if jnp.iscomplexobj(leaf) else part(i, 1)
                for i, leaf in enumerate(leaves)
            ],
        )

    return transposed


def _paired(push: Linear, pull: Linear, results: PyTree) -> Linear:
    """`push`, with `pull` as its transpose.

    JAX takes a transpose on trust only for a linear solve, so this is posed as one. The map
    K(u, w) = (pull(w), push(u)) is symmetric, and [[K, I], [I, 0]] inverts [[0, I], [I, -K]].
    """

    def plus(a: PyTree, sign: int, b: PyTree) -> PyTree:
        return jax.tree.map(lambda a, kb: a + sign * kb, a, (pull(b[1]), push(b[0])))

    def linear(tangent: PyTree) -> PyTree:
        # Every leaf of the right side must count as linear in the tangent, even a zero.
        anchor = sum(jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(tangent))

        def zeros(tree: PyTree) -> PyTree:
            return jax.tree.map(
                lambda leaf: jnp.where(jnp.zeros_like(leaf, bool), anchor, 0).astype(leaf.dtype),
                tree,
            )

        def matvec(both: Any) -> Any:
            return both[1], plus(both[0], -1, both[1])

        def solve(_: Any, both: Any) -> Any:
            return plus(both[1], 1, both[0]), both[0]

        right = ((tangent, zeros(results)), zeros((tangent, results)))
        return lax.custom_linear_solve(matvec, right, solve, symmetric=True)[0][1]

    return linear


def vetted(v: Array, test: Callable[[Array], Scalar], *, transposed: bool = False) -> Array:
    """`v`, or NaN if it fails `test`. With `transposed`, its cotangent is tested instead."""

    def checked(_: Any, v: Array) -> Array:
        return jnp.where(test(v), v, jnp.nan)

    def unchecked(_: Any, v: Array) -> Array:
        return v

    solves = (unchecked, checked) if transposed else (checked, unchecked)
    return lax.custom_linear_solve(lambda v: v, v, *solves, symmetric=True)
