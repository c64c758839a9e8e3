"""Each solver as a function `(workload, x0, args, bounds) -> x` of one problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize

import jmize
from benchmarks.workloads import Workload

GTOL, MEMORY = 1e-6, 10
OPTIMISTIX_TOLERANCES = {"rtol": 1e-7, "atol": 1e-7}
"""optimistix has no gradient test; these reach about the same accuracy."""

Solver = Callable[[Workload, Any, Any, Any], Any]


def settings(work: Workload, args: Any, bounds: Any) -> dict[str, Any]:
    """jmize's keywords for a workload."""
    box = dict(zip(("lower", "upper"), bounds, strict=False))
    return {"args": args, "max_iter": work.max_iter, "ginf_tol": GTOL, **box}


def ours(method: Any, **options: Any) -> Solver:
    return lambda work, x0, args, bounds: (
        jmize.minimize(work.fn, x0, method, **options, **settings(work, args, bounds)).par
    )


def optax_run(fn: Any, x0: Any, max_iter: int, gtol: float) -> tuple[Any, Any]:
    """optax's L-BFGS in a while loop: the point, and the number of evaluations."""
    transform, value_and_grad = optax.lbfgs(memory_size=MEMORY), optax.value_and_grad_from_state(fn)

    def going(carry: Any) -> Any:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < max_iter) & (jnp.max(jnp.abs(grad)) > gtol))

    def step(carry: Any) -> Any:
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        update, state = transform.update(grad, state, x, value=value, grad=grad, value_fn=fn)
        return x + update, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    x, _, evaluations = jax.lax.while_loop(going, step, (x0, transform.init(x0), 1))
    return x, evaluations


def optax_lbfgs(work: Workload, x0: Any, args: Any, bounds: Any) -> Any:
    return optax_run(lambda x: work.fn(x, *args), x0, work.max_iter, GTOL)[0]


def _optimistix(solver: Any) -> Solver:
    def solve(work: Workload, x0: Any, args: Any, bounds: Any) -> Any:
        options = {"max_steps": work.max_iter, "throw": False}
        return optimistix.minimise(
            lambda x, args: work.fn(x, *args), solver, x0, args, **options
        ).value

    return solve


def _jaxopt_options(work: Workload) -> dict[str, Any]:
    return {
        "maxiter": work.max_iter,
        "tol": GTOL,
        "history_size": MEMORY,
        "implicit_diff": False,
        "unroll": False,
    }


def jaxopt_lbfgs(work: Workload, x0: Any, args: Any, bounds: Any) -> Any:
    return jaxopt.LBFGS(work.fn, **_jaxopt_options(work)).run(x0, *args).params


def jaxopt_lbfgsb(work: Workload, x0: Any, args: Any, bounds: Any) -> Any:
    return jaxopt.LBFGSB(work.fn, **_jaxopt_options(work)).run(x0, bounds, *args).params


def jax_bfgs(work: Workload, x0: Any, args: Any, bounds: Any) -> Any:
    options = {"maxiter": work.max_iter, "gtol": GTOL}
    return jax.scipy.optimize.minimize(work.fn, x0, args, method="BFGS", options=options).x


def scipy_run(
    value_and_grad: Any, x0: Any, args: Any, bounds: Any, max_iter: int, gtol: float
) -> Any:
    """SciPy's L-BFGS-B on a compiled objective."""
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, value_and_grad(x, *args))),
        np.asarray(x0),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*map(np.asarray, bounds)) if bounds else None,
        options={"maxiter": max_iter, "gtol": gtol, "ftol": 0, "maxcor": MEMORY, "maxfun": 10**6},
    )


LIMITED_MEMORY: dict[str, Solver] = {
    "optax L-BFGS": optax_lbfgs,
    "optimistix L-BFGS": _optimistix(
        optimistix.LBFGS(history_length=MEMORY, **OPTIMISTIX_TOLERANCES)
    ),
    "jaxopt L-BFGS": jaxopt_lbfgs,
}
DENSE: dict[str, Solver] = {
    "optimistix BFGS": _optimistix(optimistix.BFGS(**OPTIMISTIX_TOLERANCES)),
    "jax.scipy BFGS": jax_bfgs,
}
