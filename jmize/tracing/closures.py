"""The Python functions in a traced program, which no cache key can describe.

Callbacks and lazy derivative rules are known by name, and can be exchanged. An equation that holds
any other function is *closed*: all that can be done with it is to try it.
"""

import functools
import sys
import types
from typing import Any

import jax
from jax.extend import linear_util

from jmize.tracing.jaxprs import equations, replay

LAZY_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
"""The parameters that hold derivative rules, which JAX traces only when it needs them."""

HOST_CALLS = frozenset({"pure_callback", "io_callback", "debug_callback"})
"""The primitives whose parameter `callback` is a Python function."""

FOR_TRANSFORMATIONS = {
    "custom_vmap_call": "rule",
    "reduce": "computation",
    "remat2": "policy",
    "by_platform": "form",
}
"""The parameter of each primitive that holds a function which only transformations use."""


def is_closed(equation: Any) -> bool:
    """Whether an equation holds a function that is no callback, lazy rule or function of JAX's."""
    name = equation.primitive.name
    known = ("callback",) if name in HOST_CALLS else LAZY_RULES.get(name, ())
    return any(_holds_function(v) for key, v in equation.params.items() if key not in known)


def _holds_function(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_function, value))
    if isinstance(value, linear_util.WrappedFun | types.MethodType):
        return True
    if not callable(value) or isinstance(value, type | jax.sharding.Mesh):
        return False
    if isinstance(params := getattr(value, "params", None), dict):  # A primitive of `hijax`.
        return _holds_function(list(params.values()))
    return type(value).__eq__ is object.__eq__ and not _is_jaxs_own(value)


def _is_jaxs_own(function: Any) -> bool:
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__name__", "")
    return module.startswith("jax.") and getattr(sys.modules.get(module), name, None) is function


def implementation_of(equation: Any) -> Any:
    """A closed equation as a jaxpr of other primitives, or `None` if JAX cannot trace one."""
    primitive, avals = equation.primitive, [atom.aval for atom in equation.invars]
    function = functools.partial(vars(primitive).get("to_lojax", primitive.impl), **equation.params)
    try:
        with equation.ctx.manager:
            closed = jax.make_jaxpr(lambda *operands: function(*operands))(*avals)
    except Exception:  # It is no traceable function.
        return None
    is_same = [_type(result.aval) for result in equation.outvars] == [*map(_type, closed.out_avals)]
    return closed if is_same and not _calls(closed, primitive, equation.params) else None


def _type(aval: Any) -> Any:
    return aval.update(weak_type=False) if getattr(aval, "weak_type", False) else aval


def _calls(closed: Any, primitive: Any, params: dict[str, Any]) -> bool:
    """Whether the implementation merely applies the primitive again."""
    return any(
        one.primitive is primitive
        and one.params.keys() == params.keys()
        and all(one.params[key] is value for key, value in params.items() if callable(value))
        for one in equations(closed.jaxpr)
    )


def can_run(jaxpr: Any) -> bool:
    """Whether a jaxpr can be run. Forward mode on a `custom_vjp` traces well, but cannot be."""
    return all(map(_runs, filter(is_closed, equations(jaxpr))))


def _runs(equation: Any) -> bool:
    if equation.primitive.name in FOR_TRANSFORMATIONS:
        return True
    if (closed := implementation_of(equation)) is not None:
        return can_run(closed.jaxpr)
    try:
        avals = [atom.aval for atom in equation.invars]
        jax.jit(lambda *operands: replay(equation, *operands)).trace(*avals).lower()
    except Exception:
        return False
    return True
