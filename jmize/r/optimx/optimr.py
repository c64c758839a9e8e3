"""optimx's `optimr`: one front end for Nash's methods and those of `optim`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import choose, is_traced
from jmize.directions.dense import check_fits
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.functions import Function
from jmize.problem.objective import Objective
from jmize.r.control import known, warn
from jmize.r.objective import Scaling
from jmize.r.optim import control as optim_control
from jmize.r.optim import solvers as optim_solvers
from jmize.r.optim.front import CallCounts
from jmize.r.optimx import control as optimx_control
from jmize.r.optimx import solvers as optimx_solvers
from jmize.r.optimx.checks import STATUS_LETTERS, bmchk, gradient_agrees, statuses
from jmize.r.optimx.problem import full_hessian, optimx_objective
from jmize.r.parameters import Shape, is_bounded
from jmize.r.results import Located, Outcome, labelled, text_for
from jmize.routes.kernel import call_fused
from jmize.tracing.control import when
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.staging import call_compiled, cast_settings
from jmize.tracing.types import Array, PyTree, Scalar

FROM_OPTIM = {name: name for name in ("Nelder-Mead", "BFGS", "CG", "L-BFGS-B")} | {
    "lbfgsb3c": "L-BFGS-B",
    "lbfgs": "L-BFGS-B",
}
METHODS = (*optimx_solvers.SOLVERS, *FROM_OPTIM)
UNBOUNDED = ("snewton", "Nelder-Mead", "BFGS", "CG", "lbfgs")
MATRIX_FREE = ("Rcgmin", "ncg", "Rtnmin", "SD", "CG", "L-BFGS-B", "lbfgsb3c", "lbfgs")

_MESSAGES = {
    0: "Converged, or no further progress is possible.",
    1: "The limit maxit or maxfeval was reached.",
    2: "Converged: the gradient is negligible.",
    3: "The line search found no lower point.",
    10: "The simplex has degenerated.",
    20: "fn is not finite at the start.",
    52: "The line search failed, or the gradient is not finite.",
    91: "The limit maxfeval was reached.",
    92: "The Newton step moves no parameter.",
    93: "The line search shortened the step until it moved no parameter.",
    9030: "The Hessian is singular.",
    9999: "The bounds are inadmissible.",
}


class Calls(NamedTuple):
    """Calls of the function, the gradient and the Hessian."""

    function: Scalar
    gradient: Scalar
    hessian: Scalar


@pytree
class OptimrResult(Located):
    """What `optimr` returns."""

    method: str = static()
    value: Scalar
    counts: CallCounts
    scounts: Calls
    convergence: Scalar
    _statuses: Array
    _hessian: Array | None

    _SHOWN = ("par", "value", "counts", "convergence", "message")

    @property
    def message(self) -> Any:
        """What the code `convergence` means for this method."""
        return text_for(
            self.convergence,
            _MESSAGES | {2: _MESSAGES[91]} if self.method == "Rtnmin" else _MESSAGES,
        )

    @property
    def status(self) -> Any:
        """For each parameter "L" or "U" on a bound, "M" if masked, else a space."""
        return text_for(self._statuses, STATUS_LETTERS).tolist()

    @property
    def hessian(self) -> Any:
        """With `hessian=True`, the Hessian of `fn` at `par`."""
        return labelled(self._shape, self._hessian)


def optimr(
    par: PyTree,
    fn: Function,
    gr: Function | str | None = None,
    hess: Function | str | None = None,
    method: str = "Nelder-Mead",
    lower: PyTree = -math.inf,
    upper: PyTree = math.inf,
    bdmsk: PyTree = None,
    hessian: bool = False,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> OptimrResult:
    """Minimise as optimx's `optimr` does.

    The methods are Rvmmin (nvm), Rcgmin, ncg, Rtnmin, snewton, snewtm (snewtonm), DFP and SD, and
    from `optim` Nelder-Mead, BFGS, CG and L-BFGS-B (lbfgsb3c, lbfgs). `gr` may name a difference
    rule and `hess` may be "approx"; if missing, they come from autodiff. A 0 in `bdmsk` fixes a
    parameter. The manual's page "Coming from R" lists the entries of `control`.

    >>> import jmize
    >>> res = jmize.optimr([0.0, 0.0], lambda x: sum((x - 2) ** 2), method="ncg", upper=[1, 5])
    >>> res.par.round(3).tolist(), res.status
    ([1.0, 2.0], ['U', ' '])
    """
    method, shape = choose("method", method, METHODS), Shape.of(par)
    c = optimx_control.with_limits(method, shape.size, optimx_control.read(control))
    if method not in MATRIX_FREE or hessian:
        check_fits(method, shape.size, instead="Rcgmin, Rtnmin or L-BFGS-B")
    x, box = checked_start(shape, par, lower, upper, bdmsk, c)
    if box is not None and method in UNBOUNDED:
        able = ", ".join(name for name in METHODS if name not in UNBOUNDED)
        raise ValueError(f"Method {method} cannot use bounds or masks. These can: {able}.")

    p = jnp.ones_like(x) if c["parscale"] is None else shape.vector(c["parscale"], "parscale")
    bigval = min(c["bigval"], 0.01 * float(jnp.finfo(x.dtype).max))
    objective = optimx_objective(shape, args, Scaling(p, c["fnscale"], bigval, box), fn, gr, hess)
    objective = replace(objective, box=box and box.divided(p))
    if c["checkgrad"] and known(~call_compiled(gradient_agrees, objective, x / p, c["grtesttol"])):
        raise ValueError(
            "gr does not agree with differences of fn at par; see check_mize_gradient."
        )
    if method in FROM_OPTIM:
        job = _Job(
            FROM_OPTIM[method],
            optim_control.for_loops(FROM_OPTIM[method], optim_control.DEFAULTS | c),
            bigval,
        )
    else:
        job = _Job(method, optimx_control.for_loops(method, c), bigval)
    point, (nf, ng), code, _, nh = call_fused(_solve, job, objective, x / p)

    matrix = (
        call_compiled(full_hessian, objective, point.x) / c["fnscale"] / jnp.outer(p, p)
        if hessian
        else None
    )
    x = point.x * p if box is None else box.clip(point.x * p)
    where = statuses(x, box or shape.box(None, None))
    counts = CallCounts(nf, None if method == "Nelder-Mead" else ng)
    return OptimrResult(
        shape, x, method, point.f / c["fnscale"], counts, Calls(nf, ng, nh), code, where, matrix
    )


def checked_start(
    shape: Shape, par: PyTree, lower: PyTree, upper: PyTree, bdmsk: PyTree, c: Mapping[str, Any]
) -> tuple[Array, Box | None]:
    """The start within the bounds, and those bounds with the masks, if there are any."""
    if not shape.size:
        raise ValueError("par must hold at least one number.")
    given = shape.box(lower, upper)
    shape.check_box(given)
    check = bmchk(par, lower, upper, bdmsk)
    if known(~check.feasible) and c["keepinputpar"]:
        raise ValueError("par is outside the bounds, and keepinputpar forbids moving it.")
    if known(check.parchanged) and c["dowarn"]:
        warn("par is outside the bounds; it has been moved to the nearest point within them.")
    masked = bdmsk is not None and (is_traced(bdmsk) or not np.all(jax.tree.leaves(bdmsk)))
    return check._x, check._box if masked or is_bounded(given) else None


@pytree
class _Job:
    solver: str = static()
    control: Any
    bigval: Scalar


def _solve(job: _Job, objective: Objective, x: Array) -> Outcome:
    job = cast_settings(job, x.dtype)
    start = objective.value(x)
    solvers: dict[str, Any] = {**optim_solvers.SOLVERS, **optimx_solvers.SOLVERS}
    admissible = objective.box is None or objective.box.admissible
    one = jnp.int32(1)
    idle = Outcome(start, Counts(one, 0 * one), jnp.where(admissible, 20, 9999))
    runs = admissible & (start.f != job.bigval)
    return when(runs, lambda _: solvers[job.solver](objective, start, job.control), idle)
