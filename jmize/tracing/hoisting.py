"""Hoist the constants of a traced program, so that they become its first inputs.

JAX does that for what a function closes over, but not for what a `jit` inside it closes over.
"""

import functools
import os
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jmize.tracing.fingerprint import JAX_SOURCE, Fingerprint, source_of
from jmize.tracing.jaxprs import bind, evaluated, replay, replay_scan

_LIBRARIES = (JAX_SOURCE, os.path.dirname(os.path.dirname(__file__)) + os.sep)

# XLA turns a constant power into products or a square root, so such literals stay in place.
_KEEPS_LITERALS = frozenset({"pow"})

_holding: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()
_emptied: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()


def hoisted(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr whose leading inputs stand for arrays and real-valued literals, and their values."""
    if any(map(_hides_values, closed.jaxpr.eqns)):
        closed = jax.make_jaxpr(lambda *inputs: _replay(closed, *inputs))(*closed.in_avals)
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


def _hides_values(equation: Any) -> bool:
    """Whether an equation holds an array, or is a user's `jit`, any number in which may be data."""
    if equation.primitive.name == "jit":
        source = source_of(equation.params["jaxpr"].jaxpr)
        if not any(library in source for library in _LIBRARIES):
            return True
    return any(map(_holds_arrays, _programs_in(equation)))


def _programs_in(equation: Any) -> list[Any]:
    groups = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    return [v for group in groups for v in group if isinstance(v, core.ClosedJaxpr | core.Jaxpr)]


def _holds_arrays(program: Any) -> bool:
    if (known := _holding.get(program)) is None:
        known = _holding[program] = bool(getattr(program, "consts", ())) or any(
            any(isinstance(atom, core.Literal) and np.ndim(atom.val) for atom in equation.invars)
            or any(map(_holds_arrays, _programs_in(equation)))
            for equation in program.eqns
        )
    return known


def _replay(closed: Any, *inputs: Any) -> list[Any]:
    """Evaluate a program so that the trace around it sees the values hidden inside."""

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        opener = _OPENERS.get(equation.primitive.name, bind) if _hides_values(equation) else bind
        return replay(equation, *operands, by=opener)

    return evaluated(closed, inputs, apply)


def _jit(equation: Any, operands: list[Any]) -> Sequence[Any]:
    params, closed = equation.params, equation.params["jaxpr"]
    placements = (*params["in_shardings"], *params["out_shardings"])
    if any(isinstance(placement, jax.sharding.Sharding) for placement in placements):
        return bind(equation, operands)
    if (call := _emptied.get(closed)) is None:
        jaxpr, values = hoisted(closed)
        call = functools.partial(jax.jit(core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))), *values)
        if not Fingerprint(jaxpr).holds_functions:  # They might keep `closed` alive for ever.
            _emptied[closed] = call
    return call(*operands)


def _scan(equation: Any, operands: list[Any]) -> Sequence[Any]:
    return replay_scan(equation, operands, functools.partial(_replay, equation.params["jaxpr"]))


def _while(equation: Any, operands: list[Any]) -> Sequence[Any]:
    params = equation.params
    test, for_test = hoisted(params["cond_jaxpr"])
    body, for_body = hoisted(params["body_jaxpr"])
    split = params["cond_nconsts"]
    return bind(
        equation,
        [*for_test, *operands[:split], *for_body, *operands[split:]],
        cond_jaxpr=core.ClosedJaxpr(test, ()),
        body_jaxpr=core.ClosedJaxpr(body, ()),
        cond_nconsts=split + len(for_test),
        body_nconsts=params["body_nconsts"] + len(for_body),
    )


def _cond(equation: Any, operands: list[Any]) -> Sequence[Any]:
    if equation.params.get("branches_platforms"):
        return bind(equation, operands)
    branches = [functools.partial(_replay, branch) for branch in equation.params["branches"]]
    return lax.switch(operands[0], branches, *operands[1:])


def _checkpoint(equation: Any, operands: list[Any]) -> Sequence[Any]:
    jaxpr, values = hoisted(core.ClosedJaxpr(equation.params["jaxpr"], ()))
    if isinstance(guards := equation.params["prevent_cse"], tuple):
        guards = (False,) * len(values) + guards
    return bind(equation, [*values, *operands], jaxpr=jaxpr, prevent_cse=guards)


def _call(equation: Any, operands: list[Any]) -> Sequence[Any]:
    jaxpr, values = hoisted(equation.params["call_jaxpr"])
    changes: dict[str, Any] = {"call_jaxpr": core.ClosedJaxpr(jaxpr, ())}
    if "num_consts" in equation.params:  # A custom rule is not shown these operands.
        changes["num_consts"] = equation.params["num_consts"] + len(values)
    if "out_trees" in equation.params:

        def out_trees() -> tuple[Any, ...]:
            """The trees and the positions of residuals that are operands, which hoisting moved."""
            *trees, positions = equation.params["out_trees"]()
            return *trees, [None if i is None else i + len(values) for i in positions]

        changes["out_trees"] = out_trees
    return bind(equation, [*values, *operands], **changes)


_OPENERS: dict[str, Callable[[Any, list[Any]], Sequence[Any]]] = {
    "jit": _jit,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat2": _checkpoint,
    "closed_call": _call,
    "custom_jvp_call": _call,
    "custom_vjp_call": _call,
}
