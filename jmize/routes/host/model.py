"""The user's functions during one call on the host: traced, compiled and checked for NaN."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jmize.routes.effort import options_for
from jmize.routes.host.control import Function, as_function
from jmize.routes.host.rules import from_jax, to_numpy
from jmize.routes.host.translation import has_rules
from jmize.tracing.jaxprs import operations
from jmize.tracing.opaque import Query, Signature, runs_python
from jmize.tracing.platforms import on_any_platform
from jmize.tracing.staging import (
    MAX_COMPILED,
    Program,
    compiled,
    has_no_cache_key,
    own_settings,
    with_closures_inlined,
    without_callbacks,
)


class Checks:
    """Applies `jax.debug_nans` and `jax.debug_infs` on the host, if the user has switched them on.

    A search may well try a point where f is NaN, and the solver has infinities of its own. So, as
    under `jit`, only a result counts, and the first call of the user's that gave one too is blamed.
    """

    def __init__(self) -> None:
        tests = {np.isnan: jax.debug_nans.value, np.isinf: jax.debug_infs.value}
        self._tests = [test for test, is_on in tests.items() if is_on]
        self._first_fault: Callable[[], Any] | None = None

    def watched(self, jitted: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a user's function so that its first call with a faulty result is remembered."""

        def call(*operands: Any) -> Any:
            results = jitted(*operands)
            if self._first_fault is None and self._is_faulty(results):
                self._first_fault = functools.partial(jitted, *operands)
            return results

        return call if self._tests else jitted

    def review(self, results: Sequence[Any]) -> None:
        """If the results are faulty, repeat the first faulty call, so JAX raises at its line."""
        if self._first_fault is not None and self._is_faulty(results):
            self._first_fault()

    def _is_faulty(self, values: Sequence[Any]) -> bool:
        floats = [np.asarray(v) for v in values if jax.dtypes.issubdtype(v.dtype, np.inexact)]
        return any(test(value).any() for test in self._tests for value in floats)


MOST_IN_NUMPY = 300_000
"""The most operations in a `run_uncompiled` query that NumPy runs. Some hundreds of such calls take
as long as compiling one."""

_observer: contextvars.ContextVar[tuple[Any, Any]] = contextvars.ContextVar(
    "observer", default=(None, None)
)


@contextlib.contextmanager
def observed(opaque: Any, watch: Callable[..., None]) -> Iterator[None]:
    """Show `watch` the leaves of each result that the host gets from an `opaque` function."""
    token = _observer.set((opaque.__wrapped__, watch))
    try:
        yield
    finally:
        _observer.reset(token)


def _shown_to(watch: Callable[..., None], function: Function, *inputs: Any) -> Any:
    watch(*(results := function(*inputs)))
    return results


class _Traced(NamedTuple):
    """A query as a program of the arrays in its parts, and then of its operands."""

    closed: Any
    signature: Signature
    jitted: Any
    in_numpy: Callable[[], Function]
    is_slight: bool
    """Whether NumPy would run the query many times over before XLA had compiled it."""


class Model:
    """Answers each `Query` about the `parts`. Those in JAX must come from `without_callbacks`."""

    def __init__(
        self,
        parts: list[Any],
        settings: Hashable,
        checks: Checks,
        call: without_callbacks[Any],
        *,
        is_remote: bool,
    ) -> None:
        self.is_remote = is_remote
        self.parts, self._settings, self._checks, self._call = parts, settings, checks, call
        self._flat = [jax.tree.flatten(part) for part in parts]
        self._traces: dict[Query, _Traced] = {}
        self._functions: dict[Query, Function] = {}
        self._on_device: dict[int, list[Any]] = {}

    def signature(self, query: Query) -> Signature:
        """The structure and the types of a query's result, found without compiling."""
        return self._traced(query).signature

    def function_for(self, query: Query) -> Function:
        """The function that answers a query, called as `function(context, *operands)`."""
        if (function := self._functions.get(query)) is None:
            make = self._in_numpy if self._suits_numpy(query) else self._compiled
            function, (watched, watch) = make(query), _observer.get()
            if query.function is watched:
                function = functools.partial(_shown_to, watch, function)
            self._functions[query] = function
        return function

    def _suits_numpy(self, query: Query) -> bool:
        return (self._traced(query).is_slight and not self.is_remote) or self._runs_python(query)

    def _runs_python(self, query: Query) -> bool:
        return any(runs_python(self.parts[index]) for index in query.needs)

    def _has_no_key(self, query: Query) -> bool:
        return has_no_cache_key([self.parts[index] for index in query.needs])

    def _traced(self, query: Query) -> _Traced:
        if (traced := self._traces.get(query)) is None:
            flat = [self._flat[index] for index in query.needs]
            types = tuple(jax.typeof(leaf) for leaves, _ in flat for leaf in leaves)
            structures = tuple(structure for _, structure in flat)
            # The cache must not keep the user's Python code.
            trace = (
                _trace.__wrapped__
                if self._runs_python(query) or self._has_no_key(query)
                else _trace
            )
            traced = self._traces[query] = trace(query, structures, types, self._settings)
        return traced

    def _in_numpy(self, query: Query) -> Function:
        leaves = [leaf for index in query.needs for leaf in self._flat[index][0]]
        arrays = [to_numpy(leaf, jax.typeof(leaf).dtype) for leaf in leaves]
        function = self._traced(query).in_numpy()
        return lambda context, *operands: function(context, *arrays, *operands)

    def _compiled(self, query: Query) -> Function:
        for index in query.needs:
            if index not in self._on_device:
                self._on_device[index] = list(map(_on_device, self._flat[index][0]))
        arrays = [leaf for index in query.needs for leaf in self._on_device[index]]
        closed, _, jitted, *_ = self._traced(query)
        if self._has_no_key(query):  # Its parts have no key, but the whole of it may.
            program = self._call.also(
                with_closures_inlined(closed, jax.tree.structure(list(closed.out_avals)))
            )
            treedef = jax.tree.structure((program, *closed.in_avals))
            jitted = compiled(
                Program.__call__, treedef, self._settings, **options_for(closed.jaxpr)
            )
            arrays = [*map(_on_device, program.constants), *arrays]
        jitted = self._checks.watched(jitted)
        return lambda _, *operands: list(map(from_jax, jitted(*arrays, *operands)))


def _on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


@functools.lru_cache(maxsize=4 * MAX_COMPILED)
def _trace(query: Query, structures: Any, types: tuple[Any, ...], _: Hashable) -> _Traced:
    @own_settings()
    def flat(*inputs: Any) -> Any:
        remaining = iter(inputs)
        parts = [
            one.unflatten(next(remaining) for _ in range(one.num_leaves)) for one in structures
        ]
        return query(dict(zip(query.needs, parts, strict=True)), list(remaining))

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*types, *query.types)
    signature = Signature(jax.tree.structure(shapes), tuple(closed.out_avals))

    def users_function(*inputs: Any) -> Any:
        return on_any_platform(core.jaxpr_as_fun(closed), *inputs)

    jitted = jax.jit(users_function, compiler_options=options_for(closed.jaxpr) or None)
    is_slight = query.runs_uncompiled and operations(closed.jaxpr) <= MOST_IN_NUMPY
    in_numpy = functools.cache(lambda: as_function(closed))
    return _Traced(closed, signature, jitted, in_numpy, is_slight and has_rules(closed.jaxpr))
