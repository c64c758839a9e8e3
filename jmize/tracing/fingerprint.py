"""Decide whether two traced functions are the same. When in doubt, they are not."""

import dataclasses
import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jmize.tracing.closures import FOR_TRANSFORMATIONS, HOST_CALLS, LAZY_RULES, is_closed

JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep

# The rules written here are formulas. Elsewhere in JAX a rule may wrap a function of the user's.
_FORMULAS = tuple(
    os.path.join(JAX_SOURCE, "_src", *path.split("/"))
    for path in ("numpy/", "nn/", "scipy/", "ops/", "lax/other.py")
)

DEEPEST_RULE = 4
"""The greatest depth to which rules within rules are traced in search of one that repeats."""


class Fingerprint:
    """A key that is equal only for jaxprs that compute the same values.

    It leaves out two things that no jaxpr shows, and lists them in the order in which they occur.
    A `final` program will be run as it is, with no further transformation.
    """

    rules: list[Any]
    """The equations with a derivative rule that is not JAX's own."""
    callbacks: list[Any]
    """The Python functions that the program calls on the host."""
    has_no_cache_key: bool
    """Whether equal keys prove nothing, as the program holds functions besides those listed."""

    def __init__(self, jaxpr: Any, *, sorts_rules: bool = True, final: bool = False) -> None:
        self.rules, self.callbacks, self.sorts_rules, self.final = [], [], sorts_rules, final
        self.holds_functions = self.holds_arrays = self.has_no_cache_key = False
        numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Any) -> Hashable:
            return self._of_array(atom.val) if isinstance(atom, core.Literal) else numbers[atom]

        steps = []
        for equation in jaxpr.eqns:
            inputs = tuple(map(name, equation.invars))
            # The context holds the settings under which JAX will lower the equation.
            steps.append((equation.primitive, inputs, self._of_parameters(equation), equation.ctx))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        types = tuple(variable.aval for variable in numbers)
        self.key = Key(types, tuple(steps), tuple(map(name, jaxpr.outvars)))

    def _of_parameters(self, equation: Any) -> Hashable:
        parameters, primitive = dict(equation.params), equation.primitive.name
        if self.final and primitive in FOR_TRANSFORMATIONS:
            del parameters[FOR_TRANSFORMATIONS[primitive]]
            self.holds_functions = True
        elif is_closed(equation):
            self.has_no_cache_key = self.holds_functions = True
        if primitive in HOST_CALLS:
            self.callbacks.append(parameters.pop("callback"))
            self.holds_functions = True
        if primitive in LAZY_RULES:
            for name in LAZY_RULES[primitive]:
                del parameters[name]
            parameters["rule"] = self._of_own_rule(equation)
            if parameters["rule"] is None:
                self.rules.append(equation)
                self.holds_functions = True
        return tuple((name, self._of_value(value)) for name, value in parameters.items())

    def _of_own_rule(self, equation: Any) -> Hashable:
        if equation.primitive.name != "custom_jvp_call":
            return None
        source = source_of(equation.params["jvp_jaxpr_fun"])
        if any(folder in source for folder in _FORMULAS):
            return source
        # `defjvps` makes relu's rule and a user's rule for relu look alike until they are traced.
        in_jax = JAX_SOURCE in source and JAX_SOURCE in source_of(
            equation.params["call_jaxpr"].jaxpr
        )
        return of_rule(equation) if in_jax and self.sorts_rules else None

    def _of_value(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self._of_inner(value.jaxpr), tuple(map(self._of_array, value.consts))
        if isinstance(value, core.Jaxpr):
            return self._of_inner(value)
        if isinstance(value, tuple):
            return tuple(map(self._of_value, value))
        if isinstance(value, list | dict) or _is_record(value):
            return self._of_container(value)
        if isinstance(value, float | np.ndarray | jax.Array):
            return self._of_array(value)
        self.holds_functions |= callable(value)
        return type(value).__name__, by_equality(value)

    def _of_container(self, value: Any) -> Hashable:
        """A container's key. `rewired` does not reach inside, so the key may omit no function."""
        listed, items = len(self.rules) + len(self.callbacks), value
        if _is_record(value):
            items = [getattr(value, one.name) for one in dataclasses.fields(value) if one.compare]
        key = self._of_value(tuple(items.items() if isinstance(items, dict) else items))
        self.has_no_cache_key |= len(self.rules) + len(self.callbacks) > listed
        return type(value).__name__, key

    def _of_inner(self, jaxpr: Any) -> Hashable:
        inner = _seen.get(jaxpr)
        inner = inner or Fingerprint(jaxpr, sorts_rules=self.sorts_rules, final=self.final)
        if not inner.holds_functions:  # They might keep `jaxpr` alive for ever.
            _seen[jaxpr] = inner
        self.rules += inner.rules
        self.callbacks += inner.callbacks
        self.holds_functions |= inner.holds_functions
        self.holds_arrays |= inner.holds_arrays
        self.has_no_cache_key |= inner.has_no_cache_key
        return inner.key

    def _of_array(self, value: Any) -> Hashable:
        self.holds_arrays |= bool(np.ndim(value))
        try:
            array = np.asarray(value)
        except (TypeError, RuntimeError):  # A tracer, a PRNG key or an array on another host.
            return object()
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _is_record(value: Any) -> bool:
    """Whether a value is a dataclass compared by its fields, such as a Pallas kernel's grid."""
    settings = getattr(type(value), "__dataclass_params__", None)
    return settings is not None and settings.eq


_seen: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


class Key:
    """A tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.hash == other.hash and self.parts == other.parts


def of_rule(equation: Any, above: tuple[Hashable, ...] = ()) -> Hashable:
    """A key for an equation's derivatives of every order, or `None` if there is no such key.

    The rule is traced, and so are the rules in that trace, until each is one seen above it.
    """
    if equation.params["symbolic_zeros"] or len(above) == DEEPEST_RULE:
        return None  # Such a rule may differ with what is being differentiated.
    try:
        jaxpr, constants = _traced_rule(equation)
    except Exception:  # JAX will report that, if the rule is ever needed.
        return None
    traced = Fingerprint(jaxpr, sorts_rules=False)
    if constants or traced.holds_arrays or traced.callbacks or traced.has_no_cache_key:
        return None
    if traced.key in above:
        return above.index(traced.key), "again"
    below = [of_rule(inner, (*above, traced.key)) for inner in traced.rules]
    return None if None in below else Key(traced.key, *below)


def _traced_rule(equation: Any) -> tuple[Any, list[Any]]:
    params, primitive = equation.params, equation.primitive
    avals, hidden = [atom.aval for atom in equation.invars], params["num_consts"]
    if primitive.name == "custom_jvp_call":
        return params["jvp_jaxpr_fun"].call_wrapped(*[False] * (len(avals) - hidden))[:2]

    def backwards(*operands: Any) -> Any:
        def call(*shown: Any) -> list[Any]:
            results = primitive.bind(
                *operands[:hidden], *shown, **primitive.get_bind_params(params)
            )
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(call, *operands[hidden:])
        return results, pull_back(results)

    closed = jax.make_jaxpr(backwards)(*avals)
    return closed.jaxpr, closed.consts


def by_equality(value: Any) -> Hashable:
    """The value itself if it can be hashed, and otherwise something equal to nothing else."""
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def source_of(traced: Any) -> str:
    """The name and place of the function behind a jaxpr or a rule."""
    return getattr(traced.debug_info, "func_src_info", None) or ""
