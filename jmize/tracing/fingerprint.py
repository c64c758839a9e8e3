"""Decide whether two traced functions are the same. When in doubt, they are not."""

import hashlib
import os
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep

# The parameters that hold derivative rules, which JAX traces only when it needs them.
_LAZY_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}


class Fingerprint:
    """Builds keys that are equal only for jaxprs that compute the same thing."""

    def __init__(self) -> None:
        self.hides_derivatives = False
        """Whether a custom rule was seen, which may close over values that no jaxpr shows."""

    def of_jaxpr(self, jaxpr: Any) -> Hashable:
        """The key for the function's values."""
        numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Any) -> Hashable:
            return _of_array(atom.val) if isinstance(atom, core.Literal) else numbers[atom]

        steps = []
        for equation in jaxpr.eqns:
            inputs = tuple(map(name, equation.invars))
            steps.append((equation.primitive, inputs, self._of_parameters(equation)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        types = tuple(variable.aval for variable in numbers)
        return types, tuple(steps), tuple(map(name, jaxpr.outvars))

    def of_derivatives(self, jaxpr: Any, constants: int) -> Hashable:
        """The key for the first two derivatives, in which custom rules have been traced."""
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))
        inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
        real = [i for i, one in enumerate(inputs) if jnp.issubdtype(one.dtype, jnp.inexact)]

        def total(*values: Any) -> Any:
            outputs = jax.tree.leaves(function(*values))
            inexact = [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]
            return sum((jnp.sum(jnp.real(out)) for out in inexact), 0.0)

        def first(*values: Any) -> Any:
            return jax.grad(total, real)(*values)

        def second(*values: Any) -> Any:
            def along(x: Any) -> Any:
                return jax.grad(total, constants)(*values[:constants], x, *values[constants + 1 :])

            return jax.jvp(along, (values[constants],), (values[constants],))

        keys = []
        for derivative in (first, second):
            try:
                keys.append(self._of_value(jax.make_jaxpr(derivative)(*inputs)))
            except Exception:  # A derivative that cannot be traced cannot be compared either.
                return object()
        return tuple(keys)

    def _of_parameters(self, equation: Any) -> Hashable:
        parameters = dict(equation.params)
        rules = [
            parameters.pop(name, None) for name in _LAZY_RULES.get(equation.primitive.name, ())
        ]
        if rules:
            source = getattr(getattr(rules[0], "debug_info", None), "func_src_info", None) or ""
            # JAX's own rules, such as relu's, close over nothing.
            if _JAX_SOURCE in source:
                parameters["rule"] = source
            else:
                self.hides_derivatives = True
        return self._of_value(parameters)

    def _of_value(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self.of_jaxpr(value.jaxpr), tuple(map(_of_array, value.consts))
        if isinstance(value, core.Jaxpr):
            return self.of_jaxpr(value)
        if isinstance(value, dict):
            return tuple((name, self._of_value(item)) for name, item in value.items())
        if isinstance(value, tuple | list):
            return tuple(map(self._of_value, value))
        if isinstance(value, float | np.ndarray | jax.Array):
            return _of_array(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value).__name__, value


def _of_array(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):  # A tracer, a PRNG key or an array on another host.
        return object()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
