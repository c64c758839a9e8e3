"""What `optimr` and `opm` check before they run."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jmize.checks.validation import is_traced, warn
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.objective import Objective
from jmize.r.control import known
from jmize.r.optimx.checks import bmchk, gradient_agrees, hessian_agrees, scalechk
from jmize.r.parameters import Shape, is_bounded
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import Array, PyTree


def checked_start(
    shape: Shape, par: PyTree, lower: PyTree, upper: PyTree, bdmsk: PyTree, c: Mapping[str, Any]
) -> tuple[Array, Box]:
    """The start within the bounds, and those bounds with the masks, if there are any."""
    if not shape.size:
        raise ValueError("par must hold at least one number.")
    given = shape.box(lower, upper)
    shape.check_box(given)
    check = bmchk(par, lower, upper, bdmsk)
    if known(np.logical_not, check.feasible) and c["keepinputpar"]:
        raise ValueError("par is outside the bounds, and keepinputpar forbids moving it.")
    if known(np.any, check.parchanged) and c["dowarn"]:
        warn("par is outside the bounds; it has been moved to the nearest point within them.")
    masked = bdmsk is not None and (is_traced(bdmsk) or not np.all(jax.tree.leaves(bdmsk)))
    return check._x, check._box if masked or is_bounded(given) else UNBOUNDED


def run_start_tests(objective: Objective, x: Array, c: Mapping[str, Any]) -> None:
    """Test the gradient if `checkgrad`; with `starttests`, also the Hessian and the scale."""
    tests_gradient = c["checkgrad"] or (c["starttests"] and objective.derivatives.is_given)
    if tests_gradient and known(
        np.logical_not, run_traced(gradient_agrees, objective, x, c["grtesttol"])
    ):
        raise ValueError(
            "gr does not agree with differences of fn at par; see check_mize_gradient."
        )
    if not c["starttests"]:
        return
    if objective.hs is not None and known(
        np.logical_not, run_traced(hessian_agrees, objective, x, c["hesstesttol"])
    ):
        raise ValueError("hess does not agree with differences of the gradient at par.")
    if c["dowarn"] and known(
        np.any, scalechk(x, *objective.box, scaletol=c["scaletol"] * 1.0).rescale
    ):
        warn("The parameters or their bounds differ widely in scale; control's parscale may help.")
