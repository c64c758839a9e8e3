"""The R package mize: a whole run in one call."""

import math
from typing import Any

import numpy as np

from jmize.checks.validation import is_traced
from jmize.problem.budget import UNLIMITED
from jmize.r.control import SQRT_EPS, whole
from jmize.r.mending import mending
from jmize.r.mize.options import UNSET, Limits, build_method
from jmize.r.mize.problem import mize_objective, prepared, refuse_unknown
from jmize.r.mize.results import MizeResult
from jmize.r.mize.run import Logging, Plan, run_mize
from jmize.r.parameters import Shape
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import PyTree, Scalar

ROWS_AT_A_TIME = 128
"""The table's length is a multiple of this, so that a new `max_iter` seldom compiles again."""
ROWS_WITHOUT_LIMIT = 100_000
"""The rows that `store_progress` keeps when nothing bounds the number of iterations."""


@mending
def mize(
    par: PyTree,
    fg: Any,
    method: str = "L-BFGS",
    norm_direction: bool = False,
    memory: int = 5,
    scale_hess: bool = True,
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
    max_iter: Scalar = 100,
    max_fn: Scalar = math.inf,
    max_gr: Scalar = math.inf,
    max_fg: Scalar = math.inf,
    abs_tol: Scalar = SQRT_EPS,
    rel_tol: Scalar = UNSET,
    grad_tol: Scalar = None,
    ginf_tol: Scalar = None,
    step_tol: Scalar = SQRT_EPS,
    check_conv_every: int | None = 1,
    log_every: int | None = None,
    verbose: bool = False,
    store_progress: bool = False,
    *,
    args: Any = (),
    **unknown: Any,
) -> MizeResult:
    """Minimise as R's `mize` does, with its options, defaults, counts and reasons to stop.

    `fg` is a function, or a dict with `fn` and any of `gr`, `fg`, `hs` and `hi`; missing
    derivatives come from autodiff. `rel_tol` follows `abs_tol` unless it is given. Strings may be
    abbreviated. The manual's page "Coming from R" describes every option.

    >>> import jmize
    >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> res = jmize.mize([-1.2, 1], rosenbrock, method="CG", max_iter=5)
    >>> res.terminate.what, int(res.iter)
    ('max_iter', 5)
    """
    options = dict(locals())
    refuse_unknown(unknown, options)
    limits, shape = Limits.of(options), Shape.of(par)
    objective, x = mize_objective(shape, fg, args), shape.vector(par, "par")
    logging = _logging(limits, check_conv_every, log_every, verbose, store_progress)
    ready = prepared(build_method(options), objective, limits, x)
    return run_traced(run_mize, Plan(ready, objective, limits, limits.wanted(), logging, shape), x)


def _logging(limits: Limits, every: Any, log_every: Any, verbose: bool, store: bool) -> Logging:
    if every is None:
        if verbose or store:
            raise ValueError("verbose and store_progress need a check_conv_every that is not None.")
        return Logging(None, 1, 0, False)
    every = whole("check_conv_every", every)
    log_every = every if log_every is None else whole("log_every", log_every)
    log_every = every if log_every % every else log_every
    if not store:
        return Logging(every, log_every, 0, bool(verbose))
    if is_traced(limits.max_iter):
        raise ValueError("store_progress needs a max_iter that is known at trace time.")
    most = int(np.max(limits.max_iter))
    rows = ROWS_WITHOUT_LIMIT if most == UNLIMITED else most // log_every + 2
    rows = -(-rows // ROWS_AT_A_TIME) * ROWS_AT_A_TIME
    return Logging(every, log_every, rows, bool(verbose))
