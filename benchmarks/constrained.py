"""The default on CUTEst problems with general constraints.

python -m benchmarks.constrained                      # the sixty with the peers' recorded scores
python -m benchmarks.constrained HS71 BT7             # any others of sif2jax
python -m benchmarks.constrained --bits 32 --draws 3  # in float32, and in random units too
"""

import argparse
import collections
import json
import warnings
from collections.abc import Iterator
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

TOLERANCES = {64: 1e-6, 32: 1e-3}
"""On f, on the constraints and on the gradient of the Lagrangian, in the problem's own units."""

DECADES = 3
"""A random unit is up to so many powers of ten from 1."""


class Outcome(NamedTuple):
    """What was claimed, and whether the point bears it out."""

    result: jmize.Result
    is_solution: bool


def is_kkt_point(g: Any, normals: Any, equalities: int, tolerance: float) -> bool:
    """Whether multipliers of the right signs balance `g`. The solver's own are not used."""
    if len(normals):
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        least = np.where(np.arange(len(normals)) < equalities, -np.inf, 0)
        fitted = scipy.optimize.lsq_linear(normals.T, g, (least, np.inf), method="bvls")
        return bool(np.abs(fitted.fun).max() <= tolerance * max(1, np.abs(g).max()))
    return bool(np.abs(g).max() <= tolerance)


def outcomes(name: str, method: str | None, bits: int, draws: int) -> Iterator[Outcome]:
    """Solve a problem as it is written, and then in so many `draws` of random units."""
    problem, dtype, tolerance = cutest.load(name), np.dtype(f"float{bits}"), TOLERANCES[bits]
    x0, bounds = np.asarray(problem.y0, float), problem.bounds

    def parts(x: jax.Array) -> list[jax.Array]:
        sides = (jnp.asarray(ravel_pytree(side)[0], x.dtype) for side in problem.constraint(x))
        return [problem.objective(x, problem.args), *sides]

    @jax.jit
    def measure(x: jax.Array) -> Any:
        return parts(x), jax.jacfwd(parts)(x)

    def is_solution(x: Any) -> bool:
        with jax.enable_x64(True):
            (f, eq, ineq), (g, eq_slopes, ineq_slopes) = jax.device_get(measure(x))
        if bounds:
            ineq = np.concatenate([ineq, x - np.asarray(bounds[0]), np.asarray(bounds[1]) - x])
            ineq_slopes = np.concatenate([ineq_slopes, np.eye(x.size), -np.eye(x.size)])
        slopes = np.concatenate([eq_slopes, ineq_slopes])
        allowed = tolerance + 16 * np.finfo(dtype).eps * np.nan_to_num(np.abs(slopes)) @ np.abs(x)
        if not np.all(np.concatenate([np.abs(eq), -ineq]) <= allowed):
            return False
        accepted = RECORDS["problems"].get(name, {}).get("accepted", [])
        is_known = any(abs(f - value) <= tolerance * max(1, abs(value)) for value in accepted)
        normals = slopes[np.concatenate([eq, ineq]) <= allowed]
        return is_known or is_kkt_point(g, normals, eq.size, tolerance)

    fn, eq, ineq = (lambda x, units, k=k: units[k] * parts(x / units[3])[k] for k in range(3))
    shapes = [part.shape for part in jax.eval_shape(parts, x0.astype(dtype))] + [x0.shape]
    for draw in range(draws + 1):
        rng, spread = np.random.default_rng([draw, *name.encode()]), DECADES * (draw > 0)
        units = [np.asarray(10 ** rng.uniform(-spread, spread, shape), dtype) for shape in shapes]
        lower, upper = (np.asarray(side) * units[3] for side in bounds) if bounds else (None, None)
        start, box = (x0 * units[3]).astype(dtype), {"lower": lower, "upper": upper}
        res = jmize.minimize(fn, start, method, args=(units,), eq=eq, ineq=ineq, **box)
        yield Outcome(res, is_solution(np.asarray(res.par, float) / units[3]))


def main() -> None:
    """Print each problem that is not solved, and the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECORDS["problems"]))
    parser.add_argument("--method")
    parser.add_argument("--bits", type=int, default=64)
    parser.add_argument("--draws", type=int, default=0, help="of random units, for each problem")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.bits == 64)
    warnings.simplefilter("ignore")
    rows: dict[str, Any] = collections.defaultdict(collections.Counter)
    ratios = []
    for name in options.names:
        found = outcomes(name, options.method, options.bits, options.draws)
        for draw, (res, is_solution) in enumerate(found):
            success = bool(res.success)
            rows["jmize, in random units" if draw else "jmize"].update(
                of=1, solved=success and is_solution, false=success and not is_solution
            )
            if not (success and is_solution):
                print(f"{name}, {draw}: {'a' if is_solution else 'no'} solution, {res}", flush=True)
            elif name in RECORDS["problems"] and not draw:
                ratios.append(int(res.ng) / RECORDS["problems"][name]["ipopt_gradients"])
        staging.compiled.cache_clear()
        jax.clear_caches()

    if options.names == list(RECORDS["problems"]) and options.bits == 64:
        rows = {name: {"of": 60, **peer} for name, peer in RECORDS["peers"].items()} | rows
    print(f"\n| float{options.bits} | Problems | Solved | False successes |\n|---|---|---|---|")
    for label, row in rows.items():
        print(f"| {label} | {row['of']} | {int(row['solved'])} | {int(row['false'])} |")
    if ratios:
        print(f"\nGradients over Ipopt's, geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
