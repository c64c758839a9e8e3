"""The `fn`, `gr` and `hess` arguments of optimx's functions."""

from collections.abc import Mapping
from typing import Any

from jmize.checks.validation import choose
from jmize.directions.newton import as_matrix
from jmize.inputs.host import HostFunction
from jmize.measure.hessian import hessian_at
from jmize.problem.objective import Objective
from jmize.r.diagnostics import differenced_hessian
from jmize.r.objective import Scaling, objective_of
from jmize.r.parameters import Shape
from jmize.r.quirks import DIFFERENCE_RULES, OptimDifferences
from jmize.tracing.opaque import HostProgram, runs_python
from jmize.tracing.pytree import Array, Function, replace
from jmize.tracing.staging import stage


def optimx_objective(
    shape: Shape,
    args: Any,
    scaling: Scaling,
    fn: Function,
    gr: Any,
    hess: Any,
    c: Mapping[str, Any],
) -> Objective:
    """The objective for optimx's arguments. Missing derivatives are autodiff's, or differences."""
    fallback = DIFFERENCE_RULES[choose("defgrapprox", c["defgrapprox"], DIFFERENCE_RULES)]
    if isinstance(gr, str):
        gr = DIFFERENCE_RULES[choose("gr", gr, DIFFERENCE_RULES)]
    elif gr is None and not (isinstance(fn, HostFunction) and fn.gr is not None):
        if c["usenumDeriv"]:
            gr = DIFFERENCE_RULES["grnd"]
        elif c["ndeps"] is not None:
            gr = OptimDifferences(ndeps=shape.vector(c["ndeps"], "ndeps"))
    approximate = isinstance(hess, str) and choose("hess", hess, ["approx"])
    hs = None if approximate else hess
    objective = objective_of(shape, args, scaling, fallback=fallback, fn=fn, gr=gr, hs=hs)
    x = shape.layout.vector
    if not approximate:
        return objective

    def richardson(x: Array, data: Any) -> Array:
        return differenced_hessian(replace(objective, data=data), DIFFERENCE_RULES["grnd"], x)

    program = stage(richardson, x, objective.data)
    return replace(objective, hs=HostProgram.of(program) if runs_python(objective.fn) else program)


def full_hessian(objective: Objective, x: Array) -> Array:
    """The Hessian as a symmetric matrix."""
    matrix = as_matrix(hessian_at(objective, x), x.size)
    return (matrix + matrix.T) / 2
