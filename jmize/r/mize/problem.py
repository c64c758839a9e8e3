"""mize's `fg` argument, and the checks that need both it and the method."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import unknown
from jmize.inputs.layout import Layout
from jmize.methods.base import Method
from jmize.methods.newton import Newton
from jmize.problem.objective import Objective, Point
from jmize.r.control import known
from jmize.r.mize.options import Limits, with_max_iter
from jmize.r.objective import objective_of
from jmize.r.parameters import Shape
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import Array

MEMBERS = ("fn", "gr", "fg", "hs", "hi")


def refuse_unknown(extra: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    """Raise `TypeError` for any option that does not exist, naming the nearest that does."""
    for name in extra:
        raise TypeError(unknown("option", name, [key for key in options if key != "unknown"]))


def members(fg: Any) -> dict[str, Any]:
    """The functions in `fg`, which is a dict of them or the objective alone."""
    if callable(fg):
        return {"fn": fg}
    if not isinstance(fg, Mapping):
        raise TypeError(f"fg must be a function, or a dict with keys among {MEMBERS}; got {fg!r}.")
    for name in fg.keys() - set(MEMBERS):
        raise ValueError(unknown("member of fg", name, MEMBERS))
    return {name: function for name, function in fg.items() if function is not None}


def mize_objective(shape: Shape, fg: Any, args: Any) -> Objective:
    """The objective that `fg` describes."""
    if not shape.size:
        raise ValueError("par must hold at least one number.")
    return objective_of(shape, args, **members(fg))


def prepared(method: Method, objective: Objective, limits: Limits, x: Array) -> Method:
    """The method, prepared to run from `x`."""
    method = with_max_iter(method, limits.max_iter).prepare(Layout.of(x), objective)
    base = getattr(method, "base", method)
    if (
        isinstance(base, Newton)
        and base.frozen
        and known(np.any, run_traced(_cannot_factorise, base, objective, x))
    ):
        raise ValueError("PHESS needs a Hessian that is positive definite at the start point.")
    return method


def _cannot_factorise(method: Newton, objective: Objective, x: Array) -> Array:
    factor = method.new_model(objective, Point(x))
    assert factor is not None
    return ~jnp.all(factor > 0 if factor.ndim == 1 else jnp.isfinite(factor))
