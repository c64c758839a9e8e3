"""A user's function, traced once and split into its structure and its data.

Everything that the function closes over becomes a leaf of a `Program`, and only its structure
takes part in `jit`'s cache key. So a solve never sees stale data, new data never recompiles, and
derivatives and `vmap` reach closed-over values as they reach arguments.

A custom derivative rule and a host callback are Python closures, which no key can describe and
which may hold the user's arrays. `call_compiled` keeps both out of its cache.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jmize.checks.validation import is_traced
from jmize.tracing.fingerprint import Fingerprint, Key, by_equality, of_rule
from jmize.tracing.hoisting import hoisted
from jmize.tracing.jaxprs import without_constants
from jmize.tracing.pytree import PyTree, pytree, static
from jmize.tracing.relay import CallbackTable, Host, InTurn
from jmize.tracing.rewiring import opened, rewired

T = TypeVar("T")

MAX_COMPILED = 128
"""The most programs that `call_compiled` keeps; the least recently used one is dropped."""


class _Structure(Key):
    """A jaxpr without constants, equal to any other that computes the same thing."""

    def __init__(
        self,
        jaxpr: Any,
        out_tree: Any,
        refs: tuple[int, ...],
        key: Hashable,
        closures: Fingerprint | None = None,
        has_no_cache_key: bool = False,
    ) -> None:
        self.jaxpr, self.out_tree, self.refs, self.key = jaxpr, out_tree, refs, key
        self.rules = closures.rules if closures else []
        self.callbacks = closures.callbacks if closures else []
        self.has_no_cache_key = closures.has_no_cache_key if closures else has_no_cache_key
        self.has_closures = bool(self.rules or self.callbacks or self.has_no_cache_key)
        super().__init__(key, out_tree, refs, object() if self.has_closures else None)

    def rewired(self, stand_ins: list[Any], rule_keys: Hashable) -> "_Structure":
        """A copy with `stand_ins` as callbacks. Its rules get `rule_keys`, or are cut if `None`."""
        by_id = dict(zip(map(id, self.callbacks), stand_ins, strict=True))
        cut = set(map(id, self.rules)) if rule_keys is None else ()
        key = (self.key, tuple(by_equality(by_id[id(one)]) for one in self.callbacks), rule_keys)
        jaxpr = rewired(self.jaxpr, by_id, cut)
        return _Structure(
            jaxpr, self.out_tree, self.refs, key, has_no_cache_key=self.has_no_cache_key
        )


@pytree
class Program:
    """A traced function. Call it with arrays like those that it was staged for."""

    constants: tuple[Any, ...]
    structure: _Structure = static()

    def __call__(self, *inputs: PyTree) -> Any:
        """Evaluate the function."""
        structure, constants = self.structure, list(self.constants)
        for index in structure.refs:
            constants[index] = jax.new_ref(constants[index])
        function = core.jaxpr_as_fun(core.ClosedJaxpr(structure.jaxpr, ()))
        return structure.out_tree.unflatten(function(*constants, *jax.tree.leaves(inputs)))

    @property
    def has_rules(self) -> bool:
        """Whether the program has custom derivative rules, other than JAX's own.

        If so, `call_compiled` cannot differentiate it: `stage` the derivatives beforehand.
        """
        return bool(self.structure.rules)


def stage(function: Callable[..., Any], *inputs: PyTree) -> Program:
    """Trace `function` for `inputs`, which are arrays or `ShapeDtypeStruct`s."""
    # The new lambda defeats JAX's own cache of traces, which would miss a changed global.
    with full_precision():
        closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
        jaxpr, constants = hoisted(closed)
    refs = () if _writes(jaxpr) else tuple(i for i, c in enumerate(constants) if _is_ref(c))
    for index in refs:  # Nothing changes it during a solve, so its present value is data.
        constants[index] = constants[index][...]
    found = Fingerprint(jaxpr)
    structure = _Structure(jaxpr, jax.tree.structure(shapes), refs, found.key, found)
    return Program(tuple(constants), structure)


def with_closures_inlined(closed: Any, out_tree: Any) -> Program:
    """A `Program` that will only be run, with its closed equations' implementations inlined."""
    jaxpr = without_constants(opened(closed.jaxpr))
    found = Fingerprint(jaxpr, final=True)
    return Program(tuple(closed.consts), _Structure(jaxpr, out_tree, (), found.key, found))


def with_key(function: Callable[..., T], tree: PyTree, *rest: Any) -> tuple[Callable[..., T], Any]:
    """A function and a tree with a cache key, to replace these in an eager `function(tree, *rest)`.

    If a program in the tree has no key, the whole call is traced again, and that trace is the key.
    """
    if not has_no_cache_key(tree):
        return function, tree
    leaves, treedef = jax.tree.flatten((tree, *rest))
    closed, shapes = jax.make_jaxpr(_flat(function, treedef), return_shape=True)(*leaves)
    return _applied, (
        with_closures_inlined(closed, jax.tree.structure(shapes)),
        jax.tree.leaves(tree),
    )


def _applied(both: tuple[Program, list[Any]], *rest: Any) -> Any:
    return both[0](both[1], *rest)


def _is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def _writes(jaxpr: Any) -> bool:
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


def call_compiled(function: Callable[..., T], *inputs: PyTree, in_turn: bool = True) -> T:
    """`jax.jit(function)(*inputs)`, from a cache of bounded size.

    With `in_turn`, no two of the host functions in `inputs` run at once.
    """
    if not has_closures(inputs):
        return _call_cached(function, inputs)
    if is_eager(inputs):
        if has_no_cache_key(inputs):
            function, whole = with_key(functools.partial(_spread, function), inputs)
            inputs = (whole,)
        with without_callbacks(inputs, in_turn=in_turn) as bare:
            result = _call_cached(function, bare)
            return jax.block_until_ready(result) if calls_host(inputs) else result
    # A transformation may come back to the rules and the callbacks after this call has returned.
    attached, comparable = _attached(inputs, in_turn)
    if comparable:
        return _call_cached(function, attached)
    leaves, treedef = jax.tree.flatten(attached)
    return _jitted(function, treedef)(*leaves)


def _spread(function: Callable[..., T], inputs: tuple[Any, ...]) -> T:
    return function(*inputs)


def _call_cached(function: Callable[..., T], inputs: PyTree) -> T:
    leaves, treedef = jax.tree.flatten(inputs)
    return compiled(function, treedef, settings())(*leaves)


@functools.lru_cache(maxsize=MAX_COMPILED)
def compiled(function: Callable[..., T], treedef: Any, _: Hashable, **compiler_options: int) -> Any:
    """`function` jitted on the leaves of its inputs, and cached for each of JAX's `settings`."""
    return _jitted(function, treedef, **compiler_options)


def _jitted(function: Callable[..., T], treedef: Any, **compiler_options: int) -> Any:
    flat = _flat(function, treedef)
    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=compiler_options or None)


def _flat(function: Callable[..., T], treedef: Any) -> Callable[..., T]:
    return own_settings()(lambda *leaves: function(*treedef.unflatten(leaves)))


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _token() -> _Token:
    return _Token()


def settings() -> Hashable:
    """A cache key for JAX's trace context: `jit` traces anew for each, and so gives a new token."""
    return _token.eval_shape()


def _is_part(node: Any) -> bool:
    return isinstance(node, Program | Host)


def _parts(tree: PyTree) -> list[Program | Host]:
    return list(filter(_is_part, jax.tree.leaves(tree, is_leaf=_is_part)))


def _has_closures(part: Program | Host) -> bool:
    return isinstance(part, Host) or part.structure.has_closures


def has_closures(tree: PyTree) -> bool:
    """Whether any function in the tree holds Python code, which no cache should keep alive."""
    return any(map(_has_closures, _parts(tree)))


def has_no_cache_key(tree: PyTree) -> bool:
    """Whether any function in the tree holds something that no key can describe."""
    return any(
        isinstance(part, Program) and part.structure.has_no_cache_key for part in _parts(tree)
    )


def calls_host(tree: PyTree) -> bool:
    """Whether any function in the tree runs Python code on the host."""
    return any(isinstance(part, Host) or part.structure.callbacks for part in _parts(tree))


def _rewire(tree: T, stand_in: Callable[[Any], Any], rule_keys: Callable[[Any], Hashable]) -> T:
    def change(node: Any) -> Any:
        if isinstance(node, Host):
            return Host(stand_in(node.function))
        if not (isinstance(node, Program) and _has_closures(node)):
            return node
        old = node.structure
        stand_ins = list(map(stand_in, old.callbacks))
        return Program(node.constants, old.rewired(stand_ins, rule_keys(old.rules)))

    return jax.tree.map(change, tree, is_leaf=_is_part)


class without_callbacks(Generic[T]):
    """A context that gives the tree with slots for its callbacks and without its custom rules.

    The call must end in the block. A generator would not let a user's `StopIteration` through.
    """

    def __init__(self, tree: T, *, in_turn: bool) -> None:
        self.callbacks = CallbackTable(in_turn=in_turn)
        self.bare = self.also(tree)

    def also(self, tree: PyTree) -> Any:
        """Treat another tree likewise, with its callbacks in the same `CallbackTable`."""
        return _rewire(tree, self.callbacks.register, lambda _: None)

    def __enter__(self) -> T:
        return self.bare

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        try:
            if error is None and self.callbacks.functions:
                jax.effects_barrier()
        except BaseException as late:
            self.callbacks.close(late)
            raise
        self.callbacks.close(error)


def _attached(tree: T, in_turn: bool) -> tuple[T, bool]:
    """The tree with keys for its closures, and whether it is worth caching under them."""
    # Under `jit` nothing is compiled here, and the caller's own cache holds the trace.
    comparable, lock = is_eager() and not has_no_cache_key(tree), threading.RLock()

    def rule_keys(rules: list[Any]) -> Hashable:
        nonlocal comparable
        keys = []
        for rule in rules:
            keys.append(of_rule(rule) if comparable else None)
            comparable = keys[-1] is not None
        return tuple(keys) if comparable else object()

    attached = _rewire(tree, lambda f: InTurn(f, lock) if in_turn else f, rule_keys)
    return attached, comparable


def full_precision() -> contextlib.AbstractContextManager[None]:
    """A context in which products and convolutions keep every bit, unless the user chose otherwise.

    By default a GPU keeps 10 of them and a TPU 7, which moves a fit by several standard errors.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context for jmize's own code: `full_precision`, and the usual broadcasting and promotion
    however strict the user's are."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), full_precision():
        yield


def is_eager(*inputs: PyTree) -> bool:
    """Whether a call with `inputs` runs at once, rather than being traced by a transformation."""
    # Under `jit` every primitive gives a tracer. Outside, this one compiles nothing.
    return not is_traced(inputs, lax.stop_gradient(np.float32(0)))


def cast_settings(tree: T, dtype: Any) -> T:
    """Cast the real-valued leaves of a method or a stopping rule; programs keep their own."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Program) or not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating):
            return leaf
        return leaf if getattr(leaf, "dtype", None) == dtype else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Program))
