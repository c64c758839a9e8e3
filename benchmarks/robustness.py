"""How many test problems each method solves, how honestly, and at what cost.

python -m benchmarks.robustness                 # every method: some hours
python -m benchmarks.robustness default LBFGS   # some methods, with their failures listed
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jmize
from benchmarks.suites import MAX_ITER, SUITES, Case, Outcome, Score, cases, outcome_at
from jmize.methods.base import METHODS
from jmize.tracing import staging

Outcomes = dict[Case, Outcome]

PEERS = {
    "scipy_lbfgsb": "SciPy L-BFGS-B",
    "scipy_lbfgsb_defaults": "SciPy L-BFGS-B, no settings",
    "scipy_bfgs": "SciPy BFGS",
    "optax_lbfgs": "optax L-BFGS",
    "optimistix_lbfgs": "optimistix L-BFGS",
    "optimistix_bfgs": "optimistix BFGS",
    "jaxopt_lbfgs": "jaxopt L-BFGS",
    "jaxopt_lbfgsb": "jaxopt L-BFGS-B",
}
SPECIAL = {"Brent", "SANN", "LevenbergMarquardt", "InteriorPoint", "AugmentedLagrangian"}
"""Methods for other kinds of problem than the suites hold."""
DEFAULT, UNTOUCHED = "default", "default, no settings"


def solver(name: str, case: Case, scale: float = 1.0) -> Callable[[Any], jmize.Result]:
    """A compiled solve of the case's problem from any start, with f multiplied by `scale`."""
    fn, _, box = case.load()
    method = None if name in (DEFAULT, UNTOUCHED) else METHODS[name]()
    settings: dict[str, Any] = {"max_iter": MAX_ITER, "ginf_tol": case.tolerance}
    if name == UNTOUCHED or (method and not method.uses_gradient):
        settings = {}
    return jax.jit(
        lambda x0: jmize.minimize(lambda x: scale * fn(x), x0, method, **box, **settings)
    )


def run(name: str, suite: str, scale: float = 1.0) -> Outcomes:
    """Solve a suite. The starts of one problem share a compiled program."""

    def solve(group: list[Case]) -> Outcomes:
        compiled, outcomes = solver(name, group[0], scale), {}
        for case in group:
            res = jax.device_get(compiled(case.load()[1]))
            outcomes[case] = outcome_at(case, res.par, max(res.nf, res.ng), res.success)
        return outcomes

    groups: dict[str, list[Case]] = {}
    for case in cases(suite):
        case.load()
        groups.setdefault(case.problem, []).append(case)
    with ThreadPoolExecutor(2) as pool:
        outcomes = functools.reduce(dict.__or__, pool.map(solve, groups.values()))
    staging.compiled.cache_clear()
    jax.clear_caches()
    return outcomes


def applies(name: str, suite: str) -> bool:
    """Whether the method can take the suite's problems."""
    return suite != "bounded_open" or name not in METHODS or METHODS[name].supports_bounds


def recorded(peer: str, suite: str) -> Outcomes:
    """A peer's outcomes."""
    return {case: outcome for case in cases(suite) if (outcome := case.peer(peer))}


def table_row(label: str, results: dict[str, Outcomes]) -> str:
    """Solved (false successes), evaluations over SciPy's, for each suite."""
    cells = []
    for suite in SUITES:
        score = Score.of(results[suite]) if results.get(suite) else None
        false = f", **{score.false_successes} false**" if score and score.false_successes else ""
        cells.append(f"{score.solved} ({score.evaluations:.2f}){false}" if score else "")
    return f"| {label} | {' | '.join(cells)} |"


def draw_profile(results: dict[str, dict[str, Outcomes]], path: Path) -> None:
    """The performance profile of Dolan and Moré (2002) over the float64 suites without bounds."""
    import matplotlib.pyplot as plt

    everything = cases("mgh") + cases("cutest_open")
    costs = np.array(
        [
            [
                o.evals if case.is_solved(o := by_suite[case.suite][case]) else np.inf
                for case in everything
            ]
            for by_suite in results.values()
        ]
    )
    least = costs.min(axis=0)
    ratios, factors = costs / np.where(np.isfinite(least), least, 1), np.geomspace(1, 32, 200)
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for label, row in zip(results, ratios, strict=True):
        style = (
            {"linewidth": 2.4}
            if label.startswith("jmize")
            else {"linewidth": 1.3, "linestyle": "--"}
        )
        axes.plot(factors, (row <= factors[:, None]).mean(axis=1), label=label, **style)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlim=(1, 32),
        ylim=(0, 1),
        xlabel="Evaluations, as a multiple of the fewest any solver needed",
    )
    axes.set(ylabel=f"Share of {len(everything)} problems solved")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main() -> None:
    """Print the table."""
    everything = [DEFAULT, UNTOUCHED, *sorted(METHODS.keys() - SPECIAL)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=everything)
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every objective by this")
    parser.add_argument("--profile", type=Path, help="draw the performance profile to this file")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    sizes = " | ".join(f"`{suite}` ({len(cases(suite))})" for suite in SUITES)
    print(f"| Solver | {sizes} |\n|---|{'---|' * len(SUITES)}")
    theirs = {
        label: {suite: recorded(peer, suite) for suite in SUITES} for peer, label in PEERS.items()
    }
    for label, results in theirs.items():
        print(table_row(label, results))
    ours = {}
    for name in options.methods:
        ours[name] = {
            suite: run(name, suite, options.scale) for suite in SUITES if applies(name, suite)
        }
        print(table_row(f"jmize {name}", ours[name]), flush=True)
    if options.methods != everything:
        for name, results in ours.items():
            for case, outcome in functools.reduce(dict.__or__, results.values()).items():
                if not case.is_solved(outcome):
                    print(f"{name}: {case.suite}/{case.name} unsolved, {outcome}")
    if options.profile:
        shown = {f"jmize {name}": ours[name] for name in (DEFAULT, "LBFGS") if name in ours}
        labels = ("SciPy L-BFGS-B", "SciPy BFGS", "optax L-BFGS", "optimistix BFGS")
        draw_profile(shown | {label: theirs[label] for label in labels}, options.profile)


if __name__ == "__main__":
    main()
