"""Kinds of constrained problem, and the verdict on each. Those of one shape share a program."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmize
from jmize import Status

INF = np.inf


class Case(NamedTuple):
    """In two parameters, with three equalities and two inequalities; spare ones always hold."""

    fn: Any
    start: Any
    answer: Any
    eq: Any = lambda x: []
    ineq: Any = lambda x: []
    lower: Any = (-INF, -INF)
    upper: Any = (INF, INF)


def norm2(x):
    return x @ x


def slope(x):
    return 3 * x[0] + 4 * x[1]


SOLVABLE = {
    "line": Case(norm2, [5, -3], [0.5, 0.5], lambda x: [x.sum() - 1]),
    "thrice the same line": Case(
        norm2, [3, 0], [0.2, 0.4], lambda x: [k * (x[0] + 2 * x[1] - 1) for k in (1, 0.3, -7)]
    ),
    "three curves through a point": Case(
        slope, [2, 1], [1, 2], lambda x: [x[0] * x[1] - 2, x[1] - x[0] - 1, x[0] + x[1] - 3]
    ),
    "disc": Case(slope, [0.5, -0.1], [-0.6, -0.8], ineq=lambda x: [1 - x @ x]),
    "disc from afar": Case(slope, [300, 200], [-0.6, -0.8], ineq=lambda x: [1 - x @ x]),
    "circle from its centre": Case(slope, [0, 0], [-0.6, -0.8], lambda x: [x @ x - 1]),
    "circle from its highest point": Case(slope, [0.6, 0.8], [-0.6, -0.8], lambda x: [x @ x - 1]),
    "outside a circle": Case(
        lambda x: norm2(x - jnp.array([0.3, 0.4])), [0, 0], [1.2, 1.6], ineq=lambda x: [x @ x - 4]
    ),
    "vertex": Case(
        lambda x: -slope(x),
        [0, 0],
        [4, 3],
        ineq=lambda x: [7 - x.sum(), 10 - x[0] - 2 * x[1]],
        lower=(0, 0),
    ),
    "three walls at a vertex": Case(
        lambda x: -slope(x),
        [0, 0],
        [1, 1],
        ineq=lambda x: [2 - x.sum(), 1 - x[0]],
        lower=(0, 0),
        upper=(INF, 1),
    ),
    "idle": Case(lambda x: 1 + norm2(x - 2), [0, 0], [2, 2], ineq=lambda x: [9 - x.sum()]),
    "just touching": Case(lambda x: norm2(x - 2), [0, 0], [2, 2], ineq=lambda x: [4 - x.sum()]),
    "an equality as two inequalities": Case(
        norm2, [3, 0], [0.5, 0.5], ineq=lambda x: [x.sum() - 1, 1 - x.sum()]
    ),
    "entropy from zeros": Case(
        lambda x: x @ jnp.log(x) + x[0] * np.log(3),
        [0, 0],
        [0.25, 0.75],
        lambda x: [x.sum() - 1],
        lower=(0, 0),
    ),
    "NaN outside": Case(
        lambda x: x.sum(), [9, 0.5], [1, 1], ineq=lambda x: [jnp.log(x[0]) + jnp.log(x[1])]
    ),
    "infinite slope on the bound": Case(
        lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2,
        [1, 1],
        [0, 1],
        ineq=lambda x: [1 - x.sum()],
        lower=(0, -INF),
    ),
    "no objective": Case(
        lambda x: 0 * x[0], [1, 1], [3, 4], lambda x: [x @ x - 25, 4 * x[0] - 3 * x[1]]
    ),
    "answer at the origin": Case(norm2, [1, 2], [0, 0], lambda x: [x[0] - 2 * x[1]]),
    "held parameter": Case(
        norm2, [3, 0], [3, -2], lambda x: [x.sum() - 1], lower=(3, -INF), upper=(3, INF)
    ),
    "curved valley": Case(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [0, 0],
        [0.7864152, 0.6176983],
        ineq=lambda x: [1 - x @ x],
    ),
}
# The answer is the least violation.
INFEASIBLE = {
    "slab": Case(norm2, [0.3, 0.8], 1.0, ineq=lambda x: [x[0] - 5, 3 - x[0]]),
    "parallel lines": Case(
        slope, [0, 0], 0.5, lambda x: [x.sum() - 1, x.sum() - 2], lower=(-9, -9)
    ),
    "no root": Case(slope, [1, 2], 1.0, lambda x: [x @ x + 1]),
    "outside the box": Case(
        norm2, [0, 0], 3.0, lambda x: [x.sum() - 5], lower=(0, 0), upper=(1, 1)
    ),
}
OTHERS = {
    "unbounded": Case(slope, [0, 0], None, ineq=lambda x: [x[0] - x[1]]),
    "NaN at the start": Case(norm2, [-1, 0], None, ineq=lambda x: [jnp.log(x[0])]),
    "kink": Case(
        lambda x: 1 + 30 * abs(x[0] - x[1] ** 2) + abs(x[1] - 3),
        [0, 1],
        None,
        ineq=lambda x: [99 - x[0]],
    ),
}
CASES = SOLVABLE | INFEASIBLE | OTHERS
SETUPS = [
    pytest.param(None, "float32", marks=pytest.mark.float32),
    (None, "float64"),
    pytest.param(
        "AugmentedLagrangian", "float32", marks=[pytest.mark.float32, pytest.mark.exhaustive]
    ),
    pytest.param("AugmentedLagrangian", "float64", marks=pytest.mark.exhaustive),
]


@functools.cache
def solver(method):
    def chosen(functions, size, spare):
        def padded(function, x):
            values = [*function(x), *[spare] * size][:size]
            return jnp.stack([jnp.asarray(value, x.dtype) for value in values])

        branches = [functools.partial(padded, function) for function in functions]
        return lambda x, index, units, sizes: (
            sizes[size] * jax.lax.switch(index, branches, x / units)
        )

    fns, _, _, eqs, ineqs, _, _ = zip(*CASES.values(), strict=True)
    fn = chosen([lambda x, f=f: [f(x)] for f in fns], 1, 0)
    constraints = {"eq": chosen(eqs, 3, 0), "ineq": chosen(ineqs, 2, 1)}
    return jax.jit(
        lambda x, lower, upper, *args: jmize.minimize(
            fn, x, method, args=args, lower=lower, upper=upper, **constraints
        )
    )


def run(method, dtype, name, units=(1, 1), sizes=(1, 1, 1), start=None):
    """`sizes` multiply f, the inequalities and the equalities."""
    case, units = CASES[name], np.array(units, dtype)
    box = [np.array(v, dtype) * units for v in (case.start, case.lower, case.upper)]
    box[0] = box[0] if start is None else start
    return solver(method)(*box, list(CASES).index(name), units, np.array([0, *sizes], dtype))


def check(res, name, units=(1, 1)):
    assert res.success, (name, units, res)
    atol = 2e-3 if res.par.dtype == np.float32 else 1e-6
    np.testing.assert_allclose(res.par / np.array(units), CASES[name].answer, atol=atol)
    assert np.all(res.multipliers.ineq >= 0)


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_a_solution_is_found_and_is_one_again_on_a_restart(method, dtype, name):
    res = run(method, dtype, name)
    if method and name == "entropy from zeros":  # It starts where it is told to: on the bound.
        assert res.status == Status.FN_INF
        return
    check(res, name)
    assert res.violation < (1e-3 if dtype == "float32" else 1e-8)
    check(run(method, dtype, name, start=np.asarray(res.par)), name)


@pytest.mark.parametrize("name", INFEASIBLE)
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_no_feasible_point_is_named_soon_at_the_least_violation(method, dtype, name):
    res = run(method, dtype, name)
    assert res.status == Status.INFEASIBLE, res
    assert res.violation == pytest.approx(CASES[name].answer, rel=0.02)
    assert res.iter < 60
    assert "cannot be met" in res.message


@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_other_failures_are_named(method, dtype):
    assert "unbounded" in run(method, dtype, "unbounded").message
    assert run(method, dtype, "NaN at the start").status == Status.FN_INF
    kink = run(method, dtype, "kink")
    assert not kink.success or abs(kink.f - 1) < 1e-3, kink


@pytest.mark.parametrize("name", ["line", "thrice the same line", "disc", "vertex", "idle"])
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_units_change_no_verdict(method, dtype, name):
    for scale in (1e-9, 1e9):
        for sizes in ((scale, 1, 1), (1, scale, 1 / scale)):
            check(run(method, dtype, name, sizes=sizes), name)
        for units in ((scale, scale), (scale, 1)):
            check(run(method, dtype, name, units=units), name, units)


@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_multipliers_balance_the_gradient(method, dtype):
    for name, eq, ineq in [("line", 1, [0, 0]), ("disc", 0, [2.5, 0]), ("vertex", 0, [2, 1])]:
        found = run(method, dtype, name, sizes=(1, 1e4, 1e-4)).multipliers
        np.testing.assert_allclose(found.eq * 1e-4, [eq, 0, 0], atol=5e-3)
        np.testing.assert_allclose(found.ineq * 1e4, ineq, atol=5e-3)
    assert not run(method, dtype, "idle").multipliers.ineq.any()


@pytest.mark.exhaustive
@pytest.mark.float32
@pytest.mark.parametrize("method", [None, "AugmentedLagrangian"])
def test_random_problems_in_mixed_units_from_zeros(method):
    """Every parameter and constraint has its own unit. SLSQP judges, in the plain ones."""

    def parts(x, a, b, c, d, xp=jnp):
        return xp.sum((a @ x - b) ** 2), x.sum() - 3, xp.append(d - c @ x, 4 - x @ x)

    @jax.jit
    def solve(units, sizes, *data):
        fn, eq, ineq = (lambda x, k=k: sizes[k] * parts(x / units, *data)[k] for k in range(3))
        return jmize.minimize(fn, jnp.zeros(6), method, eq=eq, ineq=ineq, lower=0)

    solved = 0
    for seed in range(1000, 1040):
        rng = np.random.default_rng(seed)
        a, b, c = rng.normal(3, 1, (12, 6)), rng.normal(0, 3, 12), rng.normal(size=(3, 6))
        data, units = (a, b, c, c.sum(1) / 2 + rng.uniform(0.05, 1, 3)), 10 ** rng.uniform(-6, 6, 6)
        res = solve(units, [10 ** rng.uniform(-6, 6, shape) for shape in ((), (), 4)], *data)
        fn, eq, ineq = (lambda x, k=k, data=data: parts(x, *data, np)[k] for k in range(3))
        best = scipy.optimize.minimize(
            lambda x, fn=fn: fn(x) / 1000,
            np.full(6, 0.5),
            bounds=[(0, None)] * 6,
            constraints=[{"type": "eq", "fun": eq}, {"type": "ineq", "fun": ineq}],
            tol=1e-12,
        )
        if res.success:
            x, solved = np.asarray(res.par, float) / units, solved + 1
            assert max(abs(eq(x)), -ineq(x).min(), abs(fn(x) / fn(best.x) - 1)) < 1e-3, seed
    assert solved >= (38 if method else 40)
