"""The scoreboard's trial of a problem with constraints.

An odd seed gives f, each parameter and each constraint a random unit. The judge works in plain
units and float64: SLSQP goes on from the answer. Under jit a derivative is judged too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jmize
from benchmarks.calls import ROUTES, results_of
from benchmarks.families.programmes import Programme

SOLVED = {32: 1e-3, 64: 1e-7}
"""The most that a solution may leave of f, or miss a constraint by, as a share of their terms."""

WRONG = 0.03
"""A derivative is wrong if it is out by this share of itself, or of the solution."""

DECADES = 4


@functools.cache
def solver(parts: Any, route: str, method: str | None) -> Callable[..., Any]:
    """It gives the result, and its derivatives along a `tilt` of f and a `shift` of eq."""

    def solve(moves: Any, start: Any, lower: Any, units: Any, args: Any, *ways: Any) -> Any:
        def part(index: int, x: Any) -> Any:
            plain = x / units[3]
            added = moves[0] * ways[0] @ plain, moves[1] * ways[1], 0
            return units[index] * (parts(plain, *args)[index] + added[index])

        fn, eq, ineq = (functools.partial(part, index) for index in range(3))
        res = jmize.minimize(fn, start, method, eq=eq, ineq=ineq, lower=lower)
        return res.par / units[3], res

    if route == "host":
        return lambda *inputs: (None, solve(*inputs)[1])
    return ROUTES[route](jax.jacfwd(solve, has_aux=True))


@functools.cache
def _derivatives(parts: Any) -> tuple[Any, Any, Any]:
    def lagrangian(x: Any, weights: Any, *args: Any) -> Any:
        f, eq, ineq = parts(x, *args)
        return f - weights @ jax.numpy.concatenate([eq, ineq])

    return jax.jit(parts), jax.jit(jax.jacfwd(parts)), jax.jit(jax.hessian(lagrangian))


def gap_at(problem: Programme, x: Any) -> tuple[float, Any]:
    """The worse of the fall in f that is left and the violation; and the polished point."""
    values, slopes = (
        lambda x, one=one: [np.array(part, float) for part in one(x, *problem.args)]
        for one in _derivatives(problem.parts)[:2]
    )
    length = np.abs(x).max() or 1
    sizes = [
        np.abs(slope).sum(-1) * length + np.abs(v)
        for v, slope in zip(values(x), slopes(x), strict=True)
    ]
    sizes = [np.where(size > 1e-3, size, 1) for size in sizes]

    def scaled(index: int) -> dict[str, Any]:
        return {
            "fun": lambda u: values(length * u)[index] / sizes[index],
            "jac": lambda u: (slopes(length * u)[index].T * length / sizes[index]).T,
        }

    def missed(u: Any) -> float:
        return np.concatenate([abs(scaled(1)["fun"](u)), -scaled(2)["fun"](u)]).max(initial=0)

    # The nudge takes it off a saddle.
    nudged = np.maximum(x / length + 1e-4 * np.cos(np.arange(x.size) ** 2), problem.lower / length)
    sides = [{"type": kind, **scaled(i)} for i, kind in ((1, "eq"), (2, "ineq")) if sizes[i].size]
    box = [(problem.lower / length, None)] * x.size
    best = scipy.optimize.minimize(
        x0=nudged, **scaled(0), method="SLSQP", bounds=box, constraints=sides, tol=1e-14
    )
    fall = scaled(0)["fun"](x / length) - best.fun if missed(best.x) < 1e-9 else 0
    return max(fall, missed(x / length)), length * best.x


def _derivative(problem: Programme, x: Any, tilt: Any, shift: Any) -> Any:
    """Of a regular solution, from the optimality conditions."""
    values, slopes, curvature = _derivatives(problem.parts)
    (_, eq, ineq), (g, *normals) = values(x, *problem.args), slopes(x, *problem.args)
    active = np.concatenate([np.ones(eq.size, bool), ineq < 1e-7, x - problem.lower < 1e-7])
    rows, weights = np.concatenate([*normals, np.eye(x.size)])[active], np.zeros(active.size)
    weights[active] = np.linalg.lstsq(rows.T, g)[0]
    hessian = curvature(x, weights[: -x.size], *problem.args)
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    sides = np.zeros((len(matrix), 2))
    sides[: x.size, 0], sides[x.size : x.size + eq.size, 1] = -tilt, -shift
    return np.linalg.solve(matrix, sides)[: x.size]


class _Case(NamedTuple):
    problem: Programme
    unit: Any
    """That of the parameters."""
    ways: Any
    inputs: Any


def trials(
    family: Callable[..., Programme],
    seeds: Sequence[int],
    bits: int,
    route: str,
    method: str | None = None,
) -> list[tuple[str, float, jmize.Result]]:
    """For each seed, the outcome, the gap and the result. A wrong derivative is a false success."""
    cases = [_drawn(family, seed, np.dtype(f"float{bits}")) for seed in seeds]
    solvers = [solver(case.problem.parts, route, method) for case in cases]
    with jax.enable_x64(bits == 64):
        results = results_of(solvers, [case.inputs for case in cases], route)
    with jax.enable_x64(True), jax.default_device("cpu"):
        return [_judged(case, *one, bits) for case, one in zip(cases, results, strict=True)]


def _drawn(family: Callable[..., Programme], seed: int, dtype: Any) -> _Case:
    problem = family(rng := np.random.default_rng(seed))
    shapes = [
        np.shape(v)
        for v in (*jax.eval_shape(problem.parts, problem.start, *problem.args), problem.start)
    ]
    units = [
        2 ** np.round(rng.uniform(-3.3, 3.3, shape) * DECADES * (seed % 2)) for shape in shapes
    ]
    if problem.status != "FN_INF":  # Powers of 2 keep an unbounded ray exactly feasible.
        units = [unit * rng.uniform(1, 1 + seed % 2, np.shape(unit)) for unit in units]
    ways = rng.normal(size=shapes[3]), rng.normal(size=shapes[1])
    inputs = np.zeros(2), problem.start * units[3], problem.lower * units[3], units, problem.args
    inputs = jax.tree.map(lambda a: np.asarray(a, dtype), (*inputs, *ways))
    rounded = problem._replace(args=tuple(arg.astype(float) for arg in inputs[4]))
    return _Case(rounded, units[3], ways, inputs)


def _judged(case: _Case, slopes: Any, res: Any, bits: int) -> tuple[str, float, jmize.Result]:
    problem = case.problem
    if problem.status:
        is_right = res.status == jmize.Status[problem.status]
        return "solved" if is_right else f"false {'success' if res.success else 'failure'}", 0, res

    gap, best = gap_at(problem, np.asarray(res.par, float) / case.unit)
    if res.success and slopes is not None and problem.is_regular and gap <= SOLVED[bits]:
        right = _derivative(problem, best, *case.ways)
        errors = np.abs(slopes - right) / np.maximum(np.abs(right).max(0), np.abs(best).max())
        gap = errors.max() if errors.max() > WRONG else gap
    if res.success:
        return "solved" if gap <= SOLVED[bits] else "false success", gap, res
    return "false failure" if gap <= SOLVED[bits] / 100 else "honest failure", gap, res
