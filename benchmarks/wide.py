"""The default on every unconstrained CUTEst problem of sif2jax with at most 1,000 parameters.

python -m benchmarks.wide [NAME ...]

No least values are recorded for most of them. So a run counts as solved if it claims success, and
neither of SciPy's quasi-Newton methods can then go materially lower from its answer.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jmize
from benchmarks import cutest
from benchmarks.suites import allowed_excess
from jmize.tracing import staging

LARGEST = 1000

SLOW = ("DMN15102LS", "DMN15103LS")
"""Left out unless they are named. Each evaluates 33 peaks at 4,643 points, for many minutes."""


def outcome(problem: Any) -> tuple[str, jmize.Result]:
    """Solve one problem and check the claim."""
    x0 = np.asarray(problem.y0, float)

    def fn(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    res, both = jmize.minimize(fn, x0), jax.jit(jax.value_and_grad(fn))
    options = {"jac": True, "tol": 0, "options": {"maxiter": 200}}
    values = [
        scipy.optimize.minimize(lambda x: jax.device_get(both(x)), res.par, method=m, **options).fun
        for m in ("L-BFGS-B", "BFGS")
    ]
    lowest = np.nanmin([res.f, *values])  # SciPy may end where f is not a number.
    arrived = res.f - lowest <= allowed_excess(float(both(x0)[0]), lowest)
    kinds = [["not solved", "false success"], ["false failure", "solved"]]
    return kinds[bool(arrived)][bool(res.success)], res


def main() -> None:
    """Print each problem that is not solved, and the count."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    kinds = []
    for name in sys.argv[1:] or [name for name in cutest.unconstrained() if name not in SLOW]:
        problem = cutest.load(name)
        if np.size(problem.y0) <= LARGEST:
            kind, res = outcome(problem)
            kinds.append(kind)
            if kind != "solved":
                print(f"{name}: {kind}, {res}", flush=True)
            staging.compiled.cache_clear()
            jax.clear_caches()
    print(f"{kinds.count('solved')} of {len(kinds)} solved, {kinds.count('false success')} false")


if __name__ == "__main__":
    main()
