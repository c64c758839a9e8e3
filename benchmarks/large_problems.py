"""Ten CUTEst problems with 5,000 or more parameters, beside SciPy and optax.

    python -m benchmarks.large_problems

Every solver has memory 10, at most 2,000 iterations and a gradient tolerance of 1e-8. A problem
counts as solved within 1e-6 of the lowest value that any of them reached, scaled as in `suites`.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jmize
from benchmarks import peers
from benchmarks.suites import MAX_ITER, allowed_excess, load_cutest

NAMES = (
    "ARWHEAD",
    "BDQRTIC",
    "BROYDN7D",
    "COSINE",
    "CRAGGLVY",
    "DQRTIC",
    "ENGVAL1",
    "FMINSRF2",
    "FREUROTH",
    "LIARWHD",
)
TOLERANCE = 1e-8


def solvers(fn: Any, x0: Any) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Compiled solves that give the point and the number of evaluations."""

    def ours(x: Any) -> tuple[Any, Any]:
        res = jmize.minimize(fn, x, max_iter=MAX_ITER, ginf_tol=TOLERANCE)
        return res.par, res.nf

    def scipy() -> tuple[Any, Any]:
        res = peers.scipy_run(objective, x0, (), (), MAX_ITER, TOLERANCE)
        return res.x, res.nfev

    functions = (
        ours,
        lambda x: peers.optax_run(fn, x, MAX_ITER, TOLERANCE),
        jax.value_and_grad(fn),
    )
    mine, optax, objective = (jax.jit(function).lower(x0).compile() for function in functions)
    return {"jmize": lambda: mine(x0), "SciPy": scipy, "optax": lambda: optax(x0)}


def main() -> None:
    """Print evaluations and milliseconds, with the value reached where it falls short."""
    jax.config.update("jax_enable_x64", True)
    print("| Problem | n | jmize default | SciPy L-BFGS-B | optax L-BFGS |\n|---|---|---|---|---|")
    for name in NAMES:
        fn, x0, _ = load_cutest(name)
        rows = []
        for solve in solvers(fn, x0).values():
            began = time.perf_counter()
            x, evaluations = jax.block_until_ready(solve())
            rows.append((time.perf_counter() - began, int(evaluations), float(fn(jnp.asarray(x)))))
        best = min(f for *_, f in rows)
        slack = allowed_excess(float(fn(x0)), best)
        cells = [
            f"{count:,} in {1e3 * seconds:,.0f} ms"
            + ("" if f - best <= slack else f", {f - best:.2g} short")
            for seconds, count, f in rows
        ]
        print(f"| {name} | {x0.size:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
