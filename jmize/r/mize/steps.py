"""The R package mize: a run that the caller advances. Every function is pure."""

import math
from typing import Any

import jax.numpy as jnp

from jmize.linalg.products import norm
from jmize.problem.objective import Objective
from jmize.r.mize.cursor import Cursor, check, iterate
from jmize.r.mize.digest import NO_DIGEST, digest, is_opaque
from jmize.r.mize.options import UNSET, Limits, build_method
from jmize.r.mize.problem import mize_objective, prepared, refuse_unknown
from jmize.r.mize.results import MizeOptimizer, MizeStep, MizeSummary
from jmize.r.parameters import Shape
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import (
    Array,
    PyTree,
    Scalar,
    pytree,
    replace,
    static,
    strongly_typed,
    typed_like,
)
from jmize.tracing.staging import cast_settings


def make_mize(
    method: str = "L-BFGS",
    norm_direction: bool = False,
    scale_hess: bool = True,
    memory: int = 5,
    cg_update: str = "PR+",
    preconditioner: str = "",
    tn_init: int | str = 0,
    tn_exit: str = "curvature",
    nest_q: Scalar = 0,
    nest_convex_approx: bool = False,
    nest_burn_in: Scalar = 0,
    step_up: Scalar = 1.1,
    step_up_fun: str = "*",
    step_down: Scalar = None,
    dbd_weight: Scalar = 0.1,
    line_search: str = "More-Thuente",
    c1: Scalar = 1e-4,
    c2: Scalar = None,
    step0: Scalar = None,
    step_next_init: Scalar = None,
    try_newton_step: bool | None = None,
    ls_max_fn: Scalar = 20,
    ls_max_gr: Scalar = math.inf,
    ls_max_fg: Scalar = math.inf,
    ls_max_alpha_mult: Scalar = math.inf,
    ls_max_alpha: Scalar = math.inf,
    ls_safe_cubic: bool = False,
    strong_curvature: bool | None = None,
    approx_armijo: bool | None = None,
    mom_type: str | None = None,
    mom_schedule: Any = None,
    mom_init: Scalar = None,
    mom_final: Scalar = None,
    mom_switch_iter: Scalar = None,
    mom_linear_weight: bool = False,
    use_init_mom: bool = False,
    restart: str | None = None,
    restart_wait: Scalar = 10,
    par: PyTree = None,
    fg: Any = None,
    max_iter: Scalar = 100,
    max_fn: Scalar = math.inf,
    max_gr: Scalar = math.inf,
    max_fg: Scalar = math.inf,
    abs_tol: Scalar = None,
    rel_tol: Scalar = UNSET,
    grad_tol: Scalar = None,
    ginf_tol: Scalar = None,
    step_tol: Scalar = None,
    *,
    args: Any = (),
    **unknown: Any,
) -> MizeOptimizer:
    """An optimizer with the options of `mize`, initialised if both `par` and `fg` are given.

    >>> import jmize
    >>> par, fn = 4.0, lambda x: x**2
    >>> opt = jmize.make_mize("SD", line_search="const", step0=0.25, par=par, fg=fn)
    >>> for _ in range(2):
    ...     res = jmize.mize_step(opt, par, fn)
    ...     opt, par = res.opt, res.par
    >>> float(par)
    1.0
    """
    options = dict(locals())
    refuse_unknown(unknown, options)
    limits = Limits.of(options)
    opt = MizeOptimizer(None, build_method(options), limits, None, None, limits.wanted())  # type: ignore[arg-type]
    return opt if par is None or fg is None else mize_init(opt, par, fg, args=args)


def mize_init(
    opt: MizeOptimizer,
    par: PyTree,
    fg: Any,
    max_iter: Scalar = UNSET,
    max_fn: Scalar = UNSET,
    max_gr: Scalar = UNSET,
    max_fg: Scalar = UNSET,
    abs_tol: Scalar = UNSET,
    rel_tol: Scalar = UNSET,
    grad_tol: Scalar = UNSET,
    ginf_tol: Scalar = UNSET,
    step_tol: Scalar = UNSET,
    *,
    args: Any = (),
) -> MizeOptimizer:
    """Start `opt` afresh at `par`, evaluating neither f nor g. Given limits replace its own."""
    limits = Limits.of(dict(locals()), opt._limits)
    shape = Shape.of(par)
    objective, x = mize_objective(shape, fg, args), shape.vector(par, "par")
    method = prepared(opt._recipe, objective, limits, x)
    return run_traced(
        _init,
        MizeOptimizer(shape, opt._recipe, limits, method, None, limits.wanted(), NO_DIGEST),
        objective,
        x,
    )


def mize_step(opt: MizeOptimizer, par: PyTree, fg: Any, *, args: Any = ()) -> MizeStep:
    """One iteration from `par`. `fg` and `args` may change from one step to the next.

    Known values are reused only if `par` is where the last step ended and the objective and its
    data are the same.

    The result has `opt`, `par`, `nf`, `ng`, and `f` and `g` where they are known.
    """
    objective, x = _problem(opt, par, fg, args)
    return run_traced(_step, opt, objective, x, digest(objective), is_opaque(objective))


def mize_step_summary(
    opt: MizeOptimizer,
    par: PyTree,
    fg: Any,
    par_old: PyTree = None,
    calc_fn: bool | None = None,
    calc_gr: bool | None = None,
    *,
    args: Any = (),
) -> MizeSummary:
    """Describe the last step, evaluating f and g if a tolerance needs them.

    `calc_fn` and `calc_gr` force those evaluations on or off. The result has the updated `opt`,
    `iter`, `f`, `g2n`, `ginfn`, `nf`, `ng`, `step`, `alpha` and `mu`.
    """
    objective, x = _problem(opt, par, fg, args)
    old = None if par_old is None else opt._shape.vector(par_old, "par_old")
    wants_f, wants_g = (
        default if given is None else bool(given)
        for default, given in zip(opt._wanted, (calc_fn, calc_gr), strict=True)
    )
    return run_traced(
        _summarise,
        opt,
        objective,
        x,
        digest(objective),
        old,
        _Request(wants_f, wants_g, bool(calc_gr)),
    )


def check_mize_convergence(mize_step_info: MizeSummary) -> MizeOptimizer:
    """The summary's `opt`, with `is_terminated`, `terminate` and `status` set if a test holds."""
    if not isinstance(mize_step_info, MizeSummary):
        raise TypeError(
            f"mize_step_info must come from mize_step_summary; got {type(mize_step_info).__name__}."
        )
    return run_traced(_check, mize_step_info)


@pytree
class _Request:
    f: bool = static()
    g: bool = static()
    both_norms: bool = static()


def _problem(opt: MizeOptimizer, par: PyTree, fg: Any, args: Any) -> tuple[Objective, Array]:
    if not isinstance(opt, MizeOptimizer):
        raise TypeError(f"opt must come from make_mize or a step's .opt; got {type(opt).__name__}.")
    if not opt.is_initialized:
        raise ValueError("opt is not initialised: call mize_init, or give make_mize par and fg.")
    return mize_objective(opt._shape, fg, args), opt._shape.vector(par, "par")


def _moved(opt: MizeOptimizer, cursor: Cursor) -> MizeOptimizer:
    return replace(opt, _cursor=typed_like(cursor, opt._cursor))


def _init(opt: MizeOptimizer, objective: Objective, x: Array) -> MizeOptimizer:
    method = cast_settings(opt._method, x.dtype)
    assert method is not None
    return strongly_typed(replace(opt, _method=method, _cursor=Cursor.start(method, objective, x)))


def _step(
    opt: MizeOptimizer, objective: Objective, x: Array, data: Array, opaque: Scalar
) -> MizeStep:
    assert opt._method is not None
    cursor = opt._cursor.at(x)
    # A search that failed is the only sign that a host function's own data have changed.
    fresh = cursor.on_new_data(jnp.any(data != opt._digest) | (opaque & cursor.failed))
    cursor = iterate(opt._method, objective, opt._limits, fresh, guard_f=False, arrival=cursor.here)
    return MizeStep(opt._shape, _moved(replace(opt, _digest=data), cursor))


def _summarise(
    opt: MizeOptimizer,
    objective: Objective,
    x: Array,
    data: Array,
    old: Array | None,
    request: _Request,
) -> MizeSummary:
    cursor = opt._cursor.at(x).on_new_data(jnp.any(data != opt._digest))
    cursor = cursor.get(objective, f=request.f, g=request.g)
    opt, tolerances = replace(opt, _digest=data), opt._limits.tolerances
    last_step = norm(x - (cursor.before.x if old is None else old))
    norms = tuple(
        request.both_norms or given is not None
        for given in (tolerances.grad_tol, tolerances.ginf_tol)
    )
    step = jnp.zeros_like(last_step) if old is None else last_step
    return MizeSummary(opt._shape, _moved(opt, cursor), step, last_step, (norms[0], norms[1]))


def _check(summary: MizeSummary) -> MizeOptimizer:
    opt = summary.opt
    return _moved(opt, check(opt._limits, opt._cursor, summary._last_step))
