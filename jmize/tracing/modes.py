"""Which of JAX's modes of differentiation a function allows."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jmize.tracing.closures import can_run

T = TypeVar("T")

CANNOT = (ValueError, TypeError, NotImplementedError)
"""How JAX says that it has no rule for something."""


class Mode(enum.Enum):
    """The ways to a second derivative, from the best to the last resort."""

    FORWARD_OVER_REVERSE = enum.auto()
    REVERSE_OVER_REVERSE = enum.auto()
    FORWARD_OVER_FORWARD = enum.auto()
    DIFFERENCES = enum.auto()


def first_mode(
    trace: Callable[[Mode], T], jaxpr_of: Callable[[Any], Any] = lambda closed: closed.jaxpr
) -> tuple[Mode, T | None]:
    """The best mode in which `trace` gives a program that can run, and that program."""
    for mode in list(Mode)[:-1]:
        try:
            traced = trace(mode)
        except CANNOT:
            continue
        if can_run(jaxpr_of(traced)):
            return mode, traced
    return Mode.DIFFERENCES, None


def runnable(function: Callable[..., Any], *inputs: Any) -> Any:
    """The function's jaxpr if JAX has every rule that it needs, and otherwise `None`."""
    try:
        jaxpr = jax.make_jaxpr(lambda *inputs: function(*inputs))(*inputs).jaxpr
    except CANNOT:
        return None
    return jaxpr if can_run(jaxpr) else None


def map_rows(function: Callable[..., Any], rows: Any) -> Any:
    """The function of each row: all at once if `vmap` applies, and otherwise one by one."""
    return jax.vmap(function)(rows) if can_map(function, rows) else jax.lax.map(function, rows)


def can_map(function: Callable[..., Any], rows: Any) -> bool:
    """Whether `vmap` applies. A callback, for one, may have no batching rule."""
    return runnable(jax.vmap(function), rows) is not None
