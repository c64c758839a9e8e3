"""The `fn`, `gr` and `hess` arguments of optimx's functions."""

from typing import Any

import jax

from jmize.analysis.derivatives import differenced_hessian
from jmize.checks.validation import choose
from jmize.directions.newton import as_matrix
from jmize.problem.functions import Function
from jmize.problem.host import HostFunction
from jmize.problem.objective import Objective, Point
from jmize.r.objective import Scaling, objective_of
from jmize.r.parameters import Shape
from jmize.r.quirks import DIFFERENCE_RULES
from jmize.tracing.pytree import replace
from jmize.tracing.staging import stage
from jmize.tracing.types import Array


def optimx_objective(
    shape: Shape, args: Any, scaling: Scaling, fn: Function, gr: Any, hess: Any
) -> Objective:
    """Derivatives that are not given come from autodiff, or from differences where that fails."""
    if isinstance(gr, str):
        gr = DIFFERENCE_RULES[choose("gr", gr, DIFFERENCE_RULES)]
    if gr is None and isinstance(fn, HostFunction) and fn.gr is None:
        gr = DIFFERENCE_RULES["grfwd"]
    approximate = isinstance(hess, str) and choose("hess", hess, ["approx"])
    objective = objective_of(shape, args, scaling, fn=fn, gr=gr, hs=None if approximate else hess)
    x = shape.layout.vector
    if objective.gr is None and not _can_differentiate(objective, x):
        objective = replace(objective, gr=DIFFERENCE_RULES["grfwd"])
    if not approximate:
        return objective

    def richardson(x: Array, data: Any) -> Array:
        return differenced_hessian(replace(objective, data=data), DIFFERENCE_RULES["grnd"], x)

    return replace(objective, hs=stage(richardson, x, objective.data))


def full_hessian(objective: Objective, x: Array) -> Array:
    """The Hessian as a symmetric matrix."""
    matrix = as_matrix(objective.hessian(Point(x)), x.size)
    return (matrix + matrix.T) / 2


def _can_differentiate(objective: Objective, x: jax.ShapeDtypeStruct) -> bool:
    try:
        jax.eval_shape(objective.value_and_gradient, x)
    except TypeError:
        return False
    return True
