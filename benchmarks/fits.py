"""How many ordinary fits each solver gets right by its defaults, and how often it says so falsely.

python -m benchmarks.fits                        # every solver
python -m benchmarks.fits jmize --first 500      # one, on other seeds, with its failures listed
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import jmize
from benchmarks.fit_families import FAMILIES, ROWS, Draw, Family

ARRIVED = {32: 0.05, 64: 1e-5}
"""How far above the best fit a solved one may be, in log-likelihood: 0.5 is a standard error."""

Solve = Callable[[Any, Any, Any], tuple[Any, Any, Any]]
"""From the start and the data to the point, whether success is claimed, and the evaluations."""


def with_jmize(family: Family) -> Solve:
    def solve(start: Any, *data: Any) -> Any:
        res = jmize.minimize(family.loss, start, args=data, lower=family.lower)
        return res.par, res.success, res.nf

    return jax.jit(solve)


def with_curve_fit(family: Family) -> Solve:
    def solve(start: Any, x: Any, y: Any) -> Any:
        fit = jmize.curve_fit(family.model, x, y, start, lower=family.lower)
        return fit.par, fit.success, fit.nf

    return jax.jit(solve)


def with_optimistix(family: Family) -> Solve:
    """It takes no bounds, and has no default tolerances."""
    import optimistix

    def solve(start: Any, *data: Any) -> Any:
        tolerance = float(np.finfo(start.dtype).eps) ** 0.5
        solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
        found = optimistix.minimise(
            lambda p, _: family.loss(p, *data), solver, start, max_steps=10_000, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful, found.stats["num_steps"]

    return jax.jit(solve)


def _on_host(family: Family) -> Callable[..., tuple[float, np.ndarray]]:
    compiled = jax.jit(jax.value_and_grad(family.loss))

    def value_and_grad(p: Any, *data: Any) -> tuple[float, np.ndarray]:
        f, g = compiled(np.asarray(p, data[0].dtype), *data)
        return float(f), np.asarray(g, float)

    return value_and_grad


def with_scipy(family: Family) -> Solve:
    import scipy.optimize

    fn = _on_host(family)
    bounds = None if family.lower is None else scipy.optimize.Bounds(family.lower)

    def solve(start: Any, *data: Any) -> Any:
        res = scipy.optimize.minimize(fn, start.astype(float), data, jac=True, bounds=bounds)
        return res.x, res.success, res.nfev

    return solve


def with_minuit(family: Family) -> Solve:
    import iminuit

    fn = _on_host(family)

    def solve(start: Any, *data: Any) -> Any:
        fit = iminuit.Minuit(lambda p: fn(p, *data)[0], start, grad=lambda p: fn(p, *data)[1])
        fit.errordef = 1 if family.squares else 0.5
        if family.lower is not None:
            fit.limits = [(low, None) for low in family.lower]
        fit.migrad()
        return np.array(fit.values), fit.valid, max(fit.nfcn, fit.ngrad)

    return solve


SOLVERS = {
    "SciPy": with_scipy,
    "optimistix": with_optimistix,
    "iminuit": with_minuit,
    "jmize": with_jmize,
    "curve_fit": with_curve_fit,
}
CURVES = [name for name, family in FAMILIES.items() if family.model]
"""The families that `curve_fit` is scored on."""


@functools.cache
def _derivatives(loss: Any) -> Any:
    return jax.jit(lambda *a: (*jax.value_and_grad(loss)(*a), jax.hessian(loss)(*a)))


def gap_above_best(family: Family, draw: Draw, data: list[np.ndarray]) -> Callable[[Any], float]:
    """The judge, in float64. It finds the best fit by Newton's method from the true parameters."""
    wide = [column.astype(float) for column in data]

    def at(p: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(_derivatives(family.loss)(np.array(p, float), *wide))

    best, (f, g, h), length = draw.truth, at(draw.truth), 1.0
    while length > 1e-3:
        scale = np.abs(np.diag(h)) ** -0.5
        curvatures, axes = np.linalg.eigh(scale * h * scale[:, None])
        trial = best - length * scale * (axes @ ((scale * g) @ axes / np.abs(curvatures)))
        if (there := at(trial))[0] < f:
            best, (f, g, h), length = trial, there, 1.0
        else:
            length /= 4
    unit = 2 * f / ROWS if family.squares else 1
    return lambda p: float(np.nan_to_num((at(p)[0] - f) / unit, nan=np.inf))


def score(
    solver: str, bits: int, seeds: Iterable[int], names: Iterable[str] = FAMILIES
) -> tuple[collections.Counter[str], float, list[str]]:
    """The outcomes, the median evaluations of a solved fit, and a line for each other fit."""
    outcomes: collections.Counter[str] = collections.Counter()
    costs, lines = [], []
    for name in names:
        family = FAMILIES[name]
        solve = SOLVERS[solver](family)
        for seed in seeds:
            draw = family.draw(np.random.default_rng(seed))
            start, *data = (a.astype(f"float{bits}") for a in (draw.start, draw.x, draw.y))
            gap = gap_above_best(family, draw, data)
            with jax.enable_x64(bits == 64):
                point, success, cost = jax.device_get(solve(start, *data))
                again, still, _ = jax.device_get(solve(point.astype(start.dtype), *data))
            if gap(point) > ARRIVED[bits]:
                outcome = "false success" if success else "not solved"
            elif not success:
                outcome = "false failure"
            else:
                outcome = "solved"
                costs.append(cost)
                outcomes["lost on restart"] += not (still and gap(again) <= ARRIVED[bits])
            outcomes[outcome] += 1
            if outcome != "solved":
                lines.append(
                    f"float{bits} {name} {seed}: {outcome}, {gap(point):.3g} short, {cost}"
                )
    return outcomes, float(np.median(costs)), lines


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=list(SOLVERS))
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=10, help="fits in each family")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first, options.first + options.seeds)
    columns = ("solved", "false success", "false failure", "lost on restart")
    print(f"| Solver | fits | {' | '.join(columns)} | evaluations |")
    print("|---" * (len(columns) + 3) + "|")
    for bits in ARRIVED:
        for solver in options.solvers:
            names = CURVES if solver == "curve_fit" else FAMILIES
            outcomes, cost, lines = score(solver, bits, seeds, names)
            cells = " | ".join(str(outcomes[column]) for column in columns)
            print(
                f"| {solver}, float{bits} | {len(seeds) * len(names)} | {cells} | {cost:.0f} |",
                flush=True,
            )
            if len(options.solvers) == 1:
                print(*lines, sep="\n")


if __name__ == "__main__":
    main()
