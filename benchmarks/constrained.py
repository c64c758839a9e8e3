"""The default on CUTEst problems with general constraints.

python -m benchmarks.constrained             # the sixty for which the peers' scores are recorded
python -m benchmarks.constrained HS71 BT7    # any others of sif2jax
"""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jmize
from benchmarks import cutest
from jmize.tracing import staging

RECORDS = json.loads((Path(__file__).parent / "data/constrained.json").read_text())
TOLERANCE = 1e-6


class Outcome(NamedTuple):
    """What was claimed, and whether the point bears it out."""

    result: jmize.Result
    is_solution: bool


def is_kkt_point(g: Any, normals: Any, equalities: int) -> bool:
    """Whether multipliers of the right signs balance `g`. The solver's own are not used."""
    if len(normals):
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        least = np.where(np.arange(len(normals)) < equalities, -np.inf, 0)
        fitted = scipy.optimize.lsq_linear(normals.T, g, (least, np.inf), method="bvls")
        return bool(np.abs(fitted.fun).max() <= TOLERANCE * max(1, np.abs(g).max()))
    return bool(np.abs(g).max() <= TOLERANCE)


def outcome(name: str, method: str | None = None) -> Outcome:
    """Solve a problem by the defaults, and judge the answer."""
    problem = cutest.load(name)
    x0 = np.asarray(problem.y0, float)
    lower, upper = problem.bounds or (None, None)

    def fn(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    def side(index: int) -> Any:
        return lambda x: jnp.asarray(ravel_pytree(problem.constraint(x)[index])[0], float)

    res = jmize.minimize(fn, x0, method, eq=side(0), ineq=side(1), lower=lower, upper=upper)

    def measure(x: jax.Array) -> Any:
        return [(one(x), jax.jacfwd(one)(x)) for one in (fn, side(0), side(1))]

    x, axes = np.asarray(res.par), np.eye(x0.size)
    (f, g), (eq, eq_slopes), (ineq, ineq_slopes) = jax.device_get(jax.jit(measure)(x))
    if problem.bounds:
        ineq = np.concatenate([ineq, x - lower, upper - x])
        ineq_slopes = np.concatenate([ineq_slopes, axes, -axes])
    if not np.all(np.concatenate([np.abs(eq), -ineq]) <= TOLERANCE):
        return Outcome(res, False)
    accepted = RECORDS["problems"].get(name, {}).get("accepted", [])
    is_known = any(abs(f - value) <= TOLERANCE * max(1, abs(value)) for value in accepted)
    normals = np.concatenate([eq_slopes, ineq_slopes[ineq <= TOLERANCE]])
    return Outcome(res, is_known or is_kkt_point(g, normals, eq.size))


def main() -> None:
    """Print each problem that is not solved, and the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECORDS["problems"]))
    parser.add_argument("--method")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solved, false, ratios = 0, 0, []
    for name in options.names:
        res, is_solution = outcome(name, options.method)
        solved += bool(res.success) and is_solution
        false += bool(res.success) and not is_solution
        if not (res.success and is_solution):
            print(f"{name}: {'a' if is_solution else 'no'} solution, {res}", flush=True)
        elif name in RECORDS["problems"]:
            ratios.append(int(res.ng) / RECORDS["problems"][name]["ipopt_gradients"])
        staging.compiled.cache_clear()
        jax.clear_caches()

    print(f"\n| Of {len(options.names)} | Solved | False successes |\n|---|---|---|")
    for label, peer in (
        RECORDS["peers"].items() if options.names == list(RECORDS["problems"]) else ()
    ):
        print(f"| {label} | {peer['solved']} | {peer['false']} |")
    print(f"| jmize | {solved} | {false} |")
    if ratios:
        print(f"\nGradients over Ipopt's, geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
