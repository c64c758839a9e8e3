"""Exchange the Python functions in a traced program: its callbacks and its derivative rules."""

from collections.abc import Callable, Collection
from typing import Any

from jax.extend import core, linear_util

from jmize.tracing.fingerprint import HOST_CALLS, LAZY_RULES


def rewired(jaxpr: Any, stand_ins: dict[int, Callable[..., Any]], cut: Collection[int]) -> Any:
    """The program with `stand_ins` for callbacks, and without the rules of the equations `cut`.

    Both are given by `id`.
    """
    done: dict[int, Any] = {}

    def of_value(value: Any) -> Any:
        if isinstance(value, tuple) and type(value) is tuple:
            items = tuple(map(of_value, value))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if not isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return value
        if id(value) not in done:
            equations = list(map(of_equation, value.eqns))
            if all(new is old for new, old in zip(equations, value.eqns, strict=True)):
                done[id(value)] = value
            elif isinstance(value, core.Jaxpr):
                done[id(value)] = value.replace(eqns=equations)
            else:
                done[id(value)] = value.replace(jaxpr=value.jaxpr.replace(eqns=equations))
        return done[id(value)]

    def of_equation(equation: Any) -> Any:
        old, primitive = equation.params, equation.primitive.name
        new = {name: of_value(value) for name, value in old.items()}
        if primitive in HOST_CALLS:
            new["callback"] = stand_ins.get(id(old["callback"]), old["callback"])
        if id(equation) in cut:
            for name in LAZY_RULES[primitive]:
                info = getattr(old[name], "debug_info", None)
                new[name] = _gone if info is None else linear_util.wrap_init(_gone, debug_info=info)
        same = all(new[name] is old[name] for name in old)
        return equation if same else equation.replace(params=new)

    return of_value(jaxpr)


class RuleGone(Exception):
    """A compiled program asked for a derivative that was not staged for it."""


def _gone(*_: Any) -> Any:
    raise RuleGone("A custom rule is needed that was not staged. This is a fault in jmize.")
