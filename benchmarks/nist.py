"""NIST's 27 certified nonlinear regressions, each from its two starts, by `curve_fit`'s defaults.

python -m benchmarks.nist
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmize

RECORDS = json.loads((Path(__file__).parent / "data/nist.json").read_text())
PROBLEMS: dict[str, Any] = {problem["name"]: problem for problem in RECORDS["problems"]}


class Outcome(NamedTuple):
    """The digits are those of the worst parameter."""

    success: bool
    digits: float
    error_digits: float
    jacobians: int


def model_of(name: str, xp: Any = jnp) -> Any:
    """The problem's formula as a function of `(b, x)`."""
    formula = compile(PROBLEMS[name]["formula"], name, "eval")
    names = {key: getattr(xp, key) for key in ("exp", "sin", "cos", "arctan", "pi")}
    return lambda b, x: eval(formula, names, {"b": b, "x": x})


def outcomes(name: str, model: Any = None) -> list[Outcome]:
    """One for each start."""
    problem, model = PROBLEMS[name], model or model_of(name)

    def digits(found: Any, certified: list[float]) -> float:
        return float(-np.log10(np.max(np.abs(np.asarray(found) / certified - 1)) + 1e-16))

    def outcome(start: list[float]) -> Outcome:
        fit = jmize.curve_fit(model, np.array(problem["x"]), problem["y"], np.array(start, float))
        accuracy = (
            digits(fit.par, problem["certified"]),
            digits(fit.stderr, problem["certified_sd"]),
        )
        return Outcome(bool(fit.success), *accuracy, int(fit.ng))

    return [outcome(start) for start in problem["starts"]]


def main() -> None:
    """Print the peers' recorded scores and jmize's."""
    jax.config.update("jax_enable_x64", True)
    runs = []
    for name in PROBLEMS:
        runs += outcomes(name)
        print(name, *runs[-2:], flush=True)
    print("\n| Solver | Six digits | False successes | Jacobians |\n|---|---|---|---|")
    for label, peer in RECORDS["peers"].items():
        print(f"| {label} | {peer['six']} | {peer['false']} | {peer['total_nj']:,} |")
    six = sum(run.success and run.digits >= 6 for run in runs)
    false = sum(run.success and not run.digits >= 4 for run in runs)
    print(f"| jmize | {six} | {false} | {sum(run.jacobians for run in runs):,} |")
    print(f"\nStandard errors to four digits: {sum(run.error_digits >= 4 for run in runs)}")


if __name__ == "__main__":
    main()
