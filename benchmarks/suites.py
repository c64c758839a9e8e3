"""The four suites of test problems, and the rules by which a run on one of them is scored."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cutest, mgh

RECORDS: dict[str, Any] = json.loads((Path(__file__).parent / "data/peers.json").read_text())[
    "cases"
]
SUITES = ("mgh", "mgh_f32", "cutest_open", "bounded_open")
MAX_ITER = 2000


def allowed_excess(f0: float, minimum: float, *, single: bool = False) -> float:
    """How far above a minimum a run that started at the value `f0` may end."""
    return (1e-3 if single else 1e-6) * min(f0 - minimum, max(1, abs(minimum)))


class Outcome(NamedTuple):
    """What a solver returned. `f` and `ginf` are computed afresh at its point."""

    f: float | None
    evals: int
    success: bool
    ginf: float | None


@dataclasses.dataclass(frozen=True)
class Case:
    """One start on one problem."""

    suite: str
    name: str

    @property
    def record(self) -> dict[str, Any]:
        """The best known values, and the peers' outcomes."""
        return RECORDS[f"{self.suite}/{self.name}"]

    @property
    def single(self) -> bool:
        """Whether the case is in float32."""
        return self.suite == "mgh_f32"

    @property
    def tolerance(self) -> float:
        """On the gradient's largest entry."""
        return 1e-4 if self.single else 1e-8

    @property
    def problem(self) -> str:
        """The name without the multiple of the start."""
        return self.name.partition("@")[0]

    def load(self) -> tuple[Callable[[jax.Array], jax.Array], jax.Array, dict[str, Any]]:
        """The objective, the start and the bounds."""
        if not self.suite.startswith("mgh"):
            return load_cutest(self.name)
        x0 = np.array(mgh.RECORDS[self.problem]["x0"])
        if multiple := self.name.partition("@")[2]:
            x0 = int(multiple) * (x0 if x0.any() else np.ones_like(x0))
        return mgh.objective(self.problem), jnp.asarray(x0, "f4" if self.single else "f8"), {}

    def peer(self, name: str) -> Outcome | None:
        """A peer's recorded outcome."""
        row = self.record["peers"].get(name)
        return row and Outcome(*row)

    def is_solved(self, outcome: Outcome) -> bool:
        """Whether the value is as near a known minimum as the precision warrants."""
        if outcome.f is None or not math.isfinite(outcome.f):
            return False

        def slack(minimum: float) -> float:
            return allowed_excess(self.record["f0"], minimum, single=self.single)

        best, others = self.record["f_best"], self.record["local_minima"]
        return outcome.f - best <= slack(best) or any(
            abs(outcome.f - m) <= slack(m) for m in others
        )

    def is_false_success(self, outcome: Outcome) -> bool:
        """Whether success is claimed at a point that is neither solved nor nearly stationary."""
        f, _, success, ginf = outcome
        stationary = f is not None and ginf is not None and ginf <= 1e-3 * max(1, abs(f))
        return success and not self.is_solved(outcome) and not stationary


def cases(suite: str) -> list[Case]:
    """The cases of a suite."""
    return [Case(*key.split("/")) for key in RECORDS if key.startswith(suite + "/")]


@functools.cache
def load_cutest(name: str) -> tuple[Callable[[jax.Array], jax.Array], jax.Array, dict[str, Any]]:
    """A CUTEst problem's objective, start and bounds."""
    problem = cutest.load(name)
    x0, bounds = jnp.asarray(problem.y0, float), getattr(problem, "bounds", None)
    bounded = bounds is not None and np.isfinite(bounds).any()
    box = {"lower": bounds[0], "upper": bounds[1]} if bounded else {}
    return lambda x: problem.objective(x, problem.args), jnp.clip(x0, *bounds) if box else x0, box


@functools.cache
def _measure(case: Case) -> Any:
    fn, x0, _ = case.load()
    return jax.jit(jax.value_and_grad(fn)).lower(x0).compile()


def outcome_at(case: Case, x: Any, evals: int, success: bool) -> Outcome:
    """Measure the point that a solver returned."""
    box = case.load()[2]
    f, g = map(np.asarray, _measure(Case(case.suite, case.problem))(x))
    x = np.asarray(x)
    if box:
        g = x - np.clip(x - g, box["lower"], box["upper"])
    return Outcome(float(f), int(evals), bool(success), float(np.max(np.abs(g))))


class Score(NamedTuple):
    """A solver's result on a suite."""

    solved: int
    false_successes: int
    evaluations: float
    """Over those of SciPy's L-BFGS-B: the geometric mean over the cases that both solve."""

    @classmethod
    def of(cls, outcomes: dict[Case, Outcome]) -> "Score":
        """Apply the rules."""
        solved = [case for case, outcome in outcomes.items() if case.is_solved(outcome)]
        theirs = {case: case.peer("scipy_lbfgsb") for case in solved}
        ratios = [
            outcomes[case].evals / peer.evals
            for case, peer in theirs.items()
            if peer and case.is_solved(peer)
        ]
        false = sum(case.is_false_success(outcome) for case, outcome in outcomes.items())
        return cls(
            len(solved), false, float(np.exp(np.mean(np.log(ratios)))) if ratios else math.nan
        )
