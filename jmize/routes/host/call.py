"""One call on the host: find the solver's trace, run it, and hand its results to JAX."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import numpy as np

from jmize.routes.host.control import Context, Function, as_function
from jmize.routes.host.model import Checks, Model
from jmize.routes.host.rules import to_numpy
from jmize.tracing.eager import default_platform
from jmize.tracing.jaxprs import entries, equations
from jmize.tracing.opaque import Query, Signature, answered_by, reveal, runs_python
from jmize.tracing.pytree import PyTree
from jmize.tracing.staging import MAX_COMPILED, own_settings, settings, without_callbacks

T = TypeVar("T")

MOST_VARIANTS = 8
"""The most traces kept for one solver. Models differ in `aux`, and in what autodiff allows."""


class Trace:
    """A function of jmize's, traced without the user's functions and their data."""

    def __init__(self, function: Any, structure: Any, types: Sequence[Any], model: Model) -> None:
        self.answers: dict[Query, Signature] = {}
        """The model's answer to each query that was made while tracing."""

        @own_settings()
        def flat(*leaves: Any) -> Any:
            answers.anchor = leaves[0] if jax.config.values["eager_constant_folding"] else None
            return function(*structure.unflatten(leaves))

        def signature(query: Query) -> Signature:
            return self.answers.setdefault(query, model.signature(query))

        with answered_by(
            answers := SimpleNamespace(signature=signature, is_remote=model.is_remote)
        ):
            self.closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*types)
        self.outputs: Any = jax.tree.structure(shapes)
        results = (result for one in equations(self.closed.jaxpr) for result in one.outvars)
        self.largest = max(map(entries, results), default=0)
        """The most entries in any array that the program makes."""

    def serves(self, model: Model) -> bool:
        """Whether tracing around this model would give the same program."""
        return all(model.signature(query) == answer for query, answer in self.answers.items())

    @functools.cached_property
    def _function(self) -> Function:
        return as_function(self.closed)

    def run(self, context: Context, leaves: Sequence[Any]) -> Sequence[Any]:
        """Run the trace in NumPy, and return the leaves of its result."""
        with np.errstate(all="ignore"):
            pairs = zip(leaves, self.closed.in_avals, strict=True)
            return self._function(context, *(_copied(leaf, like.dtype) for leaf, like in pairs))

    def on_device(self, results: Sequence[Any], device: Any) -> list[Any]:
        """Put the results of `run` on a device, with the types that `jit` would give them."""
        pairs = zip(results, self.closed.out_avals, strict=True)
        weak = [one.item() if like.weak_type and not np.ndim(one) else one for one, like in pairs]
        return jax.device_put(weak, device)


def _copied(leaf: Any, dtype: Any) -> Any:
    """Copy a leaf, so that no result shares its memory with an array that the user can change."""
    return np.array(leaf, dtype)[()] if isinstance(dtype, np.dtype) else leaf


@functools.lru_cache(maxsize=MAX_COMPILED)
def _variants(*_: Hashable) -> deque[Trace]:
    return deque(maxlen=MOST_VARIANTS)


def trace_of(
    function: Callable[..., Any], outline: PyTree, model: Model, context: Hashable
) -> Trace:
    """Find or make the trace of `function` for the arguments in `outline`, from `hide`."""
    leaves, structure = jax.tree.flatten(outline)
    types = tuple(map(jax.typeof, leaves))
    variants = _variants(function, structure, types, context, model.is_remote)
    trace = next((one for one in tuple(variants) if one.serves(model)), None)
    if trace is None:
        variants.appendleft(trace := Trace(function, structure, types, model))
    return trace


def in_numpy(function: Callable[..., Any], *examples: PyTree) -> Callable[..., Any]:
    """Translate to NumPy a function of trees that gives one array, so calls compile nothing."""
    closed = jax.make_jaxpr(own_settings()(function))(*examples)
    translated, context = as_function(closed), Context(SimpleNamespace(parts=[]), {})

    def call(*inputs: PyTree) -> Any:
        pairs = zip(jax.tree.leaves(inputs), closed.in_avals, strict=True)
        return translated(context, *(to_numpy(leaf, like.dtype) for leaf, like in pairs))[0]

    return call


def on_host(
    function: Callable[..., T],
    outline: PyTree,
    parts: list[Any],
    device: Any,
    largest: float,
    savings: dict[Any, float],
) -> T | None:
    """`function(*inputs)`, or `None` if that would make an array of over `largest` entries.

    `outline` and `parts` are what `hide` made of the inputs.
    """
    checks, in_jax = Checks(), [None if runs_python(part) else part for part in parts]
    with (call := without_callbacks(in_jax, in_turn=True)) as bare, contextlib.ExitStack() as stack:
        stack.enter_context(jax.transfer_guard("allow"))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        with jax.debug_nans(False), jax.debug_infs(False):
            context = settings()
            joined = [new or old for new, old in zip(bare, parts, strict=True)]
            model = Model(joined, context, checks, call, is_remote=default_platform() != "cpu")
            trace = trace_of(function, outline, model, context)
            if trace.largest > largest:
                return None
            results = trace.run(Context(model, savings), jax.tree.leaves(outline))
        checks.review(results)
        return reveal(trace.outputs.unflatten(trace.on_device(results, device)), parts)
