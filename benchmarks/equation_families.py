"""The scoreboard's judge for `root` and `fixed_point`: the distance to the nearest known root."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jmize
from benchmarks.calls import ROUTES, results_of
from benchmarks.families.equations import FAMILIES, FIXED_POINTS, Case, Family

NEAR = {32: 0.01, 64: 1e-6}
"""The share of a family's scale within which an answer is at a root, beside a few ulps."""


@functools.lru_cache(maxsize=4)
def _solver(solve: Any, fn: Any, route: str) -> Any:
    def solver(start: Any, args: Any, bounds: Any) -> jmize.Result:
        return solve(fn, start, args=args, lower=bounds[0], upper=bounds[1])

    return ROUTES[route](solver)


def trials(
    solve: Any, family: Family, seeds: Sequence[int], bits: int, route: str
) -> list[tuple[str, float, jmize.Result]]:
    """For each seed, the outcome, the distance in units of what is allowed, and the result."""
    cases = [family(np.random.default_rng(seed)) for seed in seeds]
    inputs = [(case.start, case.args, case.bounds) for case in cases]
    inputs = jax.tree.map(lambda value: np.asarray(value, f"float{bits}"), inputs)
    with jax.enable_x64(bits == 64):
        results = results_of([_solver(solve, case.fn, route) for case in cases], inputs, route)
    return [_judged(*pair, bits) for pair in zip(cases, results, strict=True)]


def _judged(case: Case, res: jmize.Result, bits: int) -> tuple[str, float, jmize.Result]:
    """A failure where there is no root is the right answer, and so counts as solved."""
    allowed = NEAR[bits] * case.scale + 4 * np.spacing(np.abs(res.par))
    gaps = (abs(res.par - case.roots) / allowed).reshape(-1, res.par.size).max(axis=1)
    gap = gaps.min(initial=np.inf)
    if res.success:
        return "solved" if gap <= 1 else "false success", gap, res
    return "false failure" if gap <= 1 else "honest failure" if gaps.size else "solved", gap, res


RUNS = {
    f"{solve.__name__}: {name}": functools.partial(trials, solve, family)
    for solve, families in ((jmize.root, FAMILIES), (jmize.fixed_point, FIXED_POINTS))
    for name, family in families.items()
}
