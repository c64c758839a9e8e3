"""A user's function, traced once and split into its structure and its data.

Everything that the function closes over becomes a leaf of a `Program`, and only its structure
takes part in `jit`'s cache key. So a solve never sees stale data, new data never recompiles, and
derivatives and `vmap` reach closed-over values as they reach arguments.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jmize.checks.validation import is_traced
from jmize.tracing.fingerprint import Fingerprint
from jmize.tracing.pytree import pytree, static
from jmize.tracing.types import PyTree

T = TypeVar("T")

MAX_COMPILED = 128
"""Compiled programs kept by `call_compiled`; the least recently used one is dropped."""

# XLA turns a constant power into products or a square root, so such literals stay in place.
_KEEPS_LITERALS = frozenset({"pow"})


class _Structure:
    """A jaxpr without constants, equal to any other that computes the same thing."""

    def __init__(self, jaxpr: Any, out_tree: Any, key: Hashable) -> None:
        self.jaxpr, self.out_tree, self.key = jaxpr, out_tree, (key, out_tree)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.key == other.key


@pytree
class Program:
    """A traced function. Call it with arrays like those that it was staged for."""

    constants: tuple[Any, ...]
    structure: _Structure = static()

    def __call__(self, *inputs: PyTree) -> Any:
        """Evaluate the function."""
        function = core.jaxpr_as_fun(core.ClosedJaxpr(self.structure.jaxpr, ()))
        return self.structure.out_tree.unflatten(
            function(*self.constants, *jax.tree.leaves(inputs))
        )


def stage(function: Callable[..., Any], *inputs: PyTree) -> Program:
    """Trace `function` for `inputs`, which are arrays or `ShapeDtypeStruct`s."""
    # The new lambda defeats JAX's own cache of traces, which would miss a changed global.
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
    jaxpr, constants = _hoist_constants(closed)
    fingerprint = Fingerprint()
    key = fingerprint.of_jaxpr(jaxpr)
    if fingerprint.hides_derivatives:
        key = (key, fingerprint.of_derivatives(jaxpr, len(constants)))
    return Program(tuple(constants), _Structure(jaxpr, jax.tree.structure(shapes), key))


def call_compiled(function: Callable[..., T], *inputs: PyTree) -> T:
    """`jax.jit(function)(*inputs)`, from a cache of bounded size."""
    leaves, treedef = jax.tree.flatten(inputs)
    return compiled(function, treedef)(*leaves)


@functools.lru_cache(maxsize=MAX_COMPILED)
def compiled(function: Callable[..., T], treedef: Any, **compiler_options: int) -> Any:
    """The jitted function of the leaves of a tuple of inputs."""

    @numpy_promotion()
    def flat(*leaves: Any) -> T:
        return function(*treedef.unflatten(leaves))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=compiler_options or None)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """The usual broadcasting and promotion for jmize's own code, however strict the user's are."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_eager(*inputs: PyTree) -> bool:
    """Whether a call with `inputs` runs at once, rather than being traced by a transformation."""
    return not is_traced(inputs, lax.iota("int32", 1))


def cast_settings(tree: T, dtype: Any) -> T:
    """Cast the real-valued leaves of a method or a stopping rule; programs keep their own."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Program) or not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating):
            return leaf
        return leaf if getattr(leaf, "dtype", None) == dtype else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Program))


def _hoist_constants(closed: Any) -> tuple[Any, list[Any]]:
    """Turn closed-over arrays and real-valued literals into leading inputs."""
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal):
            return atom
        if not aval.shape and not jnp.issubdtype(aval.dtype, jnp.inexact):
            return atom
        variables.append(core.Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [
        equation
        if equation.primitive.name in _KEEPS_LITERALS
        else equation.replace(invars=[hoist(atom) for atom in equation.invars])
        for equation in closed.jaxpr.eqns
    ]
    inputs = [*variables, *closed.jaxpr.invars]
    return closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations), values
