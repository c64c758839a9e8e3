"""How often the verdict is right, for each family of problems, width of float and route.

python -m benchmarks.scoreboard                                  # all of it
python -m benchmarks.scoreboard mixture --bits 32 --routes host  # families that have this word

The judge takes Newton's steps in float64 from the answer. What they gain is the answer's gap.
"""

import argparse
import collections
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jmize
from benchmarks import equation_families, fit_families, programmes
from benchmarks.calls import ROUTES, results_of
from benchmarks.families import (
    Family,
    Problem,
    curves,
    energies,
    flat,
    large,
    likelihoods,
    regressions,
)
from benchmarks.families.programmes import FAMILIES as PROGRAMMES

SOLVED, ARRIVED = {32: 0.1, 64: 1e-4}, {32: 0.01, 64: 1e-6}
"""In log-likelihood, the most that a success may leave, and the least that a failure must."""

OUTCOMES = ("solved", "false success", "false failure", "honest failure")


def _ordinary(family: fit_families.Family) -> Family:
    def draw(rng: np.random.Generator) -> Problem:
        x, y, _, start = family.draw(rng)
        return Problem(family.loss, start, (x, y), family.lower, y.size * family.squares)

    return draw


FAMILIES: dict[str, Family] = {
    **{f"ordinary: {name}": _ordinary(one) for name, one in fit_families.FAMILIES.items()},
    **regressions.FAMILIES,
    **curves.FAMILIES,
    **likelihoods.FAMILIES,
    **energies.FAMILIES,
    **large.FAMILIES,
    **flat.FAMILIES,
}


@functools.cache
def _solver(fn: Any, model: Any, route: str) -> Callable[..., jmize.Result]:
    def solve(start: Any, args: Any, lower: Any) -> jmize.Result:
        if model is not None:
            return jmize.curve_fit(model, *args, start, lower=lower)
        return jmize.minimize(fn, start, args=args, lower=lower)

    return ROUTES[route](solve)


@functools.cache
def _derivatives(fn: Any) -> tuple[Any, Any]:
    return jax.jit(fn), jax.jit(lambda *inputs: (jax.grad(fn)(*inputs), jax.hessian(fn)(*inputs)))


def polished(problem: Problem, x: Any) -> tuple[float, float]:
    """f at `x`, and after Newton's steps within the bounds, each damped until it gains."""
    value, derivatives = _derivatives(problem.judged or problem.fn)
    args = jax.device_put([np.asarray(arg, float) for arg in problem.args])
    lower = -np.inf if problem.lower is None else np.asarray(problem.lower, x.dtype).astype(float)
    x = np.asarray(x, float)
    first = f = float(value(x, *args))
    for _ in range(50):
        g, h = (np.nan_to_num(np.asarray(part)) for part in derivatives(x, *args))
        free = ((x > lower) | (g < 0)) & (np.diag(h) != 0)
        scale, before, step = np.abs(np.diag(h))[free] ** -0.5, f, np.zeros_like(x)
        values, vectors = np.linalg.eigh(scale * h[free][:, free] * scale[:, None])
        for damping in 10.0 ** np.arange(-15, 4):
            step[free] = scale * (vectors @ ((scale * g[free]) @ vectors / (abs(values) + damping)))
            if (there := float(value(trial := np.maximum(x - step, lower), *args))) < f:
                best, f = trial, there
        if not before - f > 1e-11 * abs(f):
            break
        x = best
    return first, f


def trials(
    family: Family, seeds: Sequence[int], bits: int, route: str
) -> list[tuple[str, float, jmize.Result]]:
    """For each seed, the outcome, the gap and the result."""

    def rounded(value: Any) -> Any:
        return None if value is None else np.asarray(value, f"float{bits}")

    problems = [family(np.random.default_rng(seed)) for seed in seeds]
    problems = [one._replace(args=tuple(map(rounded, one.args))) for one in problems]
    solvers = [_solver(one.fn, one.model, route) for one in problems]
    inputs = [(rounded(one.start), one.args, rounded(one.lower)) for one in problems]
    with jax.enable_x64(bits == 64):
        results = results_of(solvers, inputs, route)
    with jax.enable_x64(True), jax.default_device("cpu"):
        return [_judged(*pair, bits) for pair in zip(problems, results, strict=True)]


def _judged(problem: Problem, res: jmize.Result, bits: int) -> tuple[str, float, jmize.Result]:
    f, least = polished(problem, res.par)
    if problem.truth is not None:
        least = min(least, polished(problem, problem.truth)[1])
    unit = 2 * least / problem.rows if problem.rows else 1
    gap, rounding = (f - least) / unit, np.finfo(f"float{bits}").eps * abs(f) / unit
    if res.success:
        return OUTCOMES[not gap <= max(SOLVED[bits], 100 * rounding)], gap, res
    arrived = problem.attained and gap <= max(ARRIVED[bits], 16 * rounding)
    return OUTCOMES[3 - arrived], gap, res


def main() -> None:
    """Print a row for each family, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--bits", type=int, nargs="*", default=[32, 64])
    parser.add_argument("--routes", nargs="*", default=["host", "compiled"], choices=ROUTES)
    parser.add_argument("--first", type=int, default=7000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20, help="problems in each family")
    parser.add_argument("--method", help="for the families with constraints")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = {name: functools.partial(trials, family) for name, family in FAMILIES.items()}
    for name, family in PROGRAMMES.items():
        runs[f"constrained: {name}"] = functools.partial(
            programmes.trials, family, method=options.method
        )
    runs |= equation_families.RUNS
    names = [name for name in runs if any(word in name for word in options.words)]
    for bits, route in itertools.product(options.bits, options.routes):
        print(f"\n| float{bits}, {route} | {' | '.join(OUTCOMES)} | evaluations | seed: gap |")
        print("|---" * (len(OUTCOMES) + 3) + "|")
        totals: collections.Counter[str] = collections.Counter()
        for name in names:
            seeds = range(options.first, options.first + options.seeds)
            found = dict(zip(seeds, runs[name](seeds, bits, route), strict=True))
            counts = collections.Counter(outcome for outcome, _, _ in found.values())
            cost = np.median([max(res.nf, res.ng) for _, _, res in found.values()])
            wrong = [
                f"{seed}: {gap:.2g}" for seed, (kind, gap, _) in found.items() if kind != "solved"
            ]
            cells = " | ".join(str(counts[outcome]) for outcome in OUTCOMES)
            print(f"| {name} | {cells} | {cost:.0f} | {', '.join(wrong[:5])} |", flush=True)
            totals += counts
            if not name.startswith(
                "constrained"
            ):  # The programmes are few, and share their programs.
                _solver.cache_clear()
                jax.clear_caches()
        print(f"| all | {' | '.join(str(totals[outcome]) for outcome in OUTCOMES)} | | |")


if __name__ == "__main__":
    main()
