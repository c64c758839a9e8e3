"""optimx's `optimr`: one front end for Nash's methods and those of `optim`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import choose
from jmize.directions.dense import check_fits
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.r.matrix import labelled
from jmize.r.mending import mending
from jmize.r.objective import Scaling
from jmize.r.optim import control as optim_control
from jmize.r.optim import solvers as optim_solvers
from jmize.r.optim.front import CallCounts
from jmize.r.optimx import control as optimx_control
from jmize.r.optimx import solvers as optimx_solvers
from jmize.r.optimx.checks import STATUS_LETTERS, statuses
from jmize.r.optimx.positions import also_in_r_order, hessian_is_eighth
from jmize.r.optimx.problem import full_hessian, optimx_objective
from jmize.r.optimx.start import checked_start, run_start_tests
from jmize.r.parameters import Shape
from jmize.r.results import Located, Outcome, read_by_name, text_for
from jmize.routes.choice import run_traced
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace, static
from jmize.tracing.staging import cast_settings

FROM_OPTIM = {name: name for name in ("Nelder-Mead", "BFGS", "CG", "L-BFGS-B")} | {
    "lbfgsb3c": "L-BFGS-B",
    "lbfgs": "L-BFGS-B",
}
METHODS = (*optimx_solvers.SOLVERS, *FROM_OPTIM)
UNBOUNDED = ("snewton", "Nelder-Mead", "BFGS", "CG", "lbfgs")
MATRIX_FREE = ("Rcgmin", "ncg", "Rtnmin", "SD", "CG", "L-BFGS-B", "lbfgsb3c", "lbfgs")
FAILED = 9999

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
    FAILED: "fn or gr was not finite where the method needed it, or the bounds are inadmissible.",
}
_MASK_CODES = (1, -3, -1, 0)
"""R's `bdmsk` for each key to `STATUS_LETTERS`."""


@read_by_name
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
        """Each parameter's status: "L" or "U" on a bound, "M" if masked, else a space."""
        return text_for(self._statuses, STATUS_LETTERS).tolist()

    @property
    def bdmsk(self) -> Array:
        """Each parameter's code: 1 if free, 0 if masked, -3 on its lower bound, -1 on its upper."""
        return jnp.array(_MASK_CODES)[self._statuses]

    @property
    def hessian(self) -> Any:
        """The Hessian of `fn` at `par`, if `hessian=True` was given."""
        return labelled(self._shape, self._hessian)


@also_in_r_order("par fn gr hess method lower upper hessian control", hessian_is_eighth)
@mending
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
    method = "Nelder-Mead" if method is None else choose("method", method, METHODS, prefix=True)
    shape = Shape.of(par)
    c = optimx_control.with_limits(method, shape.size, optimx_control.read(control))
    if method not in MATRIX_FREE or hessian:
        check_fits(method, shape.size, instead="Rcgmin, Rtnmin or L-BFGS-B")
    x, box = checked_start(shape, par, lower, upper, bdmsk, c)
    if box.has_bounds and method in UNBOUNDED:
        able = ", ".join(name for name in METHODS if name not in UNBOUNDED)
        raise ValueError(f"Method {method} cannot use bounds or masks. These can: {able}.")

    p = 1.0 if c["parscale"] is None else shape.vector(c["parscale"], "parscale")
    bigval = min(c["bigval"], 0.01 * float(jnp.finfo(x.dtype).max))
    scaling = Scaling(p, c["fnscale"], bigval, box)
    x, scaled_box = run_traced(Scaling.scaled, scaling, x)
    objective = replace(optimx_objective(shape, args, scaling, fn, gr, hess, c), box=scaled_box)
    run_start_tests(objective, x, c)
    if method in FROM_OPTIM:
        job = _Job(
            FROM_OPTIM[method],
            optim_control.for_loops(FROM_OPTIM[method], optim_control.DEFAULTS | c),
            bigval,
        )
    else:
        job = _Job(method, optimx_control.for_loops(method, c), bigval)
    point, (nf, ng), code, _, nh = run_traced(_solve, job, objective, x)

    matrix = run_traced(full_hessian, objective, point.x) if hessian else None
    badval = min(c["badval"], 0.5 * float(jnp.finfo(x.dtype).max))
    x, value, where, matrix = run_traced(_unscaled, scaling, point, matrix, code, badval)
    counts = CallCounts(nf, None if method == "Nelder-Mead" else ng)
    return OptimrResult(shape, x, method, value, counts, Calls(nf, ng, nh), code, where, matrix)


def _unscaled(
    scaling: Scaling, point: Point, hessian: Array | None, code: Scalar, badval: Scalar
) -> tuple[Any, ...]:
    """The point, its value, its statuses and its Hessian, in the user's units."""
    (p, factor, _, box), failed = scaling, code == FAILED
    x = jnp.where(failed, jnp.nan, box.clip(point.x * p))
    if hessian is not None:
        hessian = jnp.where(failed, jnp.nan, hessian / factor / jnp.outer(p, p))
    return x, jnp.where(failed, badval, point.f / factor), statuses(x, box), hessian


@pytree
class _Job:
    solver: str = static()
    control: Any
    bigval: Scalar


def _solve(job: _Job, objective: Objective, x: Array) -> Outcome:
    job = cast_settings(job, x.dtype)
    start = objective.value(x)
    solvers: dict[str, Any] = {**optim_solvers.SOLVERS, **optimx_solvers.SOLVERS}
    admissible = objective.box.admissible
    one = jnp.int32(1)
    idle = Outcome(start, Counts(one, 0 * one), jnp.where(admissible, 20, FAILED))
    runs = admissible & (start.f != job.bigval)
    outcome = when(runs, lambda _: solvers[job.solver](objective, start, job.control), idle)
    # Where optim would raise an error, R's optimr catches it.
    broken = (outcome.reason == optim_solvers.Reason.BAD_VALUE.value) | (
        runs & (outcome.point.f == job.bigval)
    )
    return outcome._replace(code=jnp.where(broken, FAILED, outcome.code))
