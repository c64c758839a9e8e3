"""Rewrite the equations of a traced program, at any depth."""

from collections.abc import Callable, Collection
from typing import Any

from jax.extend import core, linear_util

from jmize.tracing.closures import (
    FOR_TRANSFORMATIONS,
    HOST_CALLS,
    LAZY_RULES,
    implementation_of,
    is_closed,
)


def rewired(jaxpr: Any, stand_ins: dict[int, Callable[..., Any]], cut: Collection[int]) -> Any:
    """The program with `stand_ins` for callbacks, and without the rules of the equations `cut`.

    Both are given by `id`.
    """

    def change(equation: Any, params: dict[str, Any]) -> Any:
        primitive = equation.primitive.name
        if primitive in HOST_CALLS:
            params["callback"] = stand_ins[id(params["callback"])]
        if id(equation) in cut:
            for name in LAZY_RULES[primitive]:
                info = getattr(params[name], "debug_info", None)
                params[name] = linear_util.wrap_init(_gone, debug_info=info) if info else _gone
        return _with_parameters(equation, params)

    return _rebuilt(jaxpr, change)


def opened(jaxpr: Any) -> Any:
    """Replace each closed equation by its implementation, in a program that will only be run."""

    def change(equation: Any, params: dict[str, Any]) -> Any:
        is_in_the_way = is_closed(equation) and equation.primitive.name not in FOR_TRANSFORMATIONS
        if not is_in_the_way or (closed := implementation_of(equation)) is None:
            return _with_parameters(equation, params)
        call = core.primitives.closed_call_p
        return equation.replace(primitive=call, params={"call_jaxpr": opened(closed)})

    return _rebuilt(jaxpr, change)


def tuned_for_cpu(jaxpr: Any) -> Any:
    """The program with the precision taken off its matrix products.

    A CPU always keeps every bit. Asked to, JAX 0.12 also keeps the order of a sum, and so
    multiplies a matrix by a vector seven times as slowly.
    """

    def change(equation: Any, params: dict[str, Any]) -> Any:
        if equation.primitive.name == "dot_general" and isinstance(params["precision"], tuple):
            params["precision"] = None
        return _with_parameters(equation, params)

    return _rebuilt(jaxpr, change)


def _with_parameters(equation: Any, params: dict[str, Any]) -> Any:
    same = all(params[name] is old for name, old in equation.params.items())
    return equation if same else equation.replace(params=params)


def _rebuilt(jaxpr: Any, change: Callable[[Any, dict[str, Any]], Any]) -> Any:
    """Replace each equation, at any depth, by `change(equation, its rebuilt parameters)`."""
    done: dict[int, Any] = {}

    def of_value(value: Any) -> Any:
        if isinstance(value, tuple):
            items = tuple(map(of_value, value))
            if all(a is b for a, b in zip(items, value, strict=True)):
                return value
            return items if type(value) is tuple else type(value)(*items)
        if not isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return value
        if id(value) not in done:
            equations = [
                change(one, {name: of_value(item) for name, item in one.params.items()})
                for one in value.eqns
            ]
            if all(new is old for new, old in zip(equations, value.eqns, strict=True)):
                done[id(value)] = value
            elif isinstance(value, core.Jaxpr):
                done[id(value)] = value.replace(eqns=equations)
            else:
                done[id(value)] = value.replace(jaxpr=value.jaxpr.replace(eqns=equations))
        return done[id(value)]

    return of_value(jaxpr)


class RuleGone(Exception):
    """A compiled program asked for a derivative that was not staged for it."""


def _gone(*_: Any) -> Any:
    raise RuleGone("A custom rule is needed that was not staged. This is a fault in jmize.")
