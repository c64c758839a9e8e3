"""The verdict at each kind of point. Objectives of one size share a compiled solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.problems import rosenbrock

# These make new arrays, since JAX remembers the width to which it last cast one.


def years():
    return np.arange(1975.0, 2025.0)


def trend():
    return 40 - 0.3 * (years() - 2000) + np.cos(3 * years())


def prices():
    return 4e5 + 9e4 * np.cos(np.arange(80.0) ** 2)


def times():
    return np.linspace(0, 8, 25)


ROOT_SLOPE = np.sum(times() ** 1.5) / np.sum(times() ** 2)


def squares(residuals):
    return jnp.sum(residuals**2)


def fenced(penalty):
    return lambda x: jnp.where(x[0] > 0, 80 * (x[0] - 0.2) ** 2 + (x[1] - 2) ** 2, penalty)


def morse(r):
    return (1 - jnp.exp(2.5 - r)) ** 2 - 1


# name: the objective, a start, and what is 0 to within 1e-3 at the answer.
SOLVABLE = {
    "uncentred line": (
        lambda x: squares(x[0] + x[1] * years() - trend()),
        [0, 0],
        lambda x: x / np.polyfit(years(), trend(), 1)[::-1] - 1,
    ),
    "mean of prices": (
        lambda x: jnp.sum(x[1] + ((prices() - x[0]) * jnp.exp(-x[1])) ** 2 / 2),
        [0, 0],
        lambda x: x / [prices().mean(), np.log(prices().std())] - 1,
    ),
    "far start": (lambda x: squares(x - 1) + x[0] * x[1] + x[1], [3e7, -1e7], lambda x: x - [1, 0]),
    "valley": (rosenbrock, [-1.2, 1], lambda x: x - 1),
    "bowl at zero": (lambda x: x[0] ** 2 + 30 * (x[0] + x[1]) ** 2, [1, 2], lambda x: 1e6 * x),
    "bowl half at zero": (lambda x: (x[0] - 1) ** 2 + x[1] ** 4, [3, 2], lambda x: x - [1, 0]),
    "cancelled to zero": (lambda x: jnp.sum(jnp.cosh(x)) - 2, [1, -2], lambda x: x),
    "quartic at zero": (lambda x: jnp.sum(x**4) + x[0] ** 2 * x[1] ** 2, [1, 2], lambda x: x),
    "quartic": (lambda x: jnp.sum((x - 3) ** 4), [0, 0], lambda x: x - 3),
    "unused": (lambda x: jnp.cosh(x[0] - 2), [0, 5], lambda x: x - [2, 5]),
    "constant": (lambda x: 7 + 0 * x[0], [0, 5], lambda x: x - [0, 5]),
    "redundant sum": (
        lambda x: squares((x[0] + 3.3 * x[1]) * times() - np.sqrt(times())),
        [0, 0],
        lambda x: x[0] + 3.3 * x[1] - ROOT_SLOPE,
    ),
    "redundant product": (
        lambda x: squares(x[0] * x[1] * times() - np.sqrt(times())),
        [1, 3],
        lambda x: x[0] * x[1] - ROOT_SLOPE,
    ),
    "flat floor": (
        lambda x: squares(jnp.maximum(x - 1, 0)),
        [4, 2],
        lambda x: np.maximum(x - 1, 0),
    ),
    "asymptote": (
        lambda x: 1 + jnp.exp(x[0]) + (x[1] - 1) ** 2,
        [0, 0],
        lambda x: [100 * np.exp(x[0]), x[1] - 1],
    ),
    "product saddle": (lambda x: (x[0] * x[1] + 5) ** 2, [0, 0], lambda x: x[0] * x[1] + 5),
    "ridge": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 4) ** 2, [3, 0], lambda x: abs(x) - [1, 2]),
    "summit": (lambda x: jnp.sum(jnp.cos(x)), [0, 0], lambda x: np.cos(x) + 1),
    "inflection": (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0, 0], lambda x: x - [-0.75, 0]),
    "growth overshot": (
        lambda x: squares(x[0] * jnp.exp(x[1] * times()) - 3 * np.exp(0.25 * times())),
        [1, 4],
        lambda x: x - [3, 0.25],
    ),
    "on a plateau": (
        lambda x: squares(x[0] * jnp.exp(x[1] * times()) - 3 * np.exp(-0.5 * times())),
        [3, -5000],
        lambda x: x - [3, -0.5],
    ),
    "on a wide plateau": (
        lambda x: squares(x[0] * jnp.exp(-x[1] / (5 + times())) - np.exp(8 - 60 / (5 + times()))),
        [2000, 3e4],
        lambda x: x / [np.exp(8), 60] - 1,
    ),
    "well from its tail": (lambda x: -jnp.exp(-squares(x + 2)), [3, 4], lambda x: x + 2),
    "infinite fence": (fenced(np.inf), [0.5, 0], lambda x: x - [0.2, 2]),
    "finite fence": (fenced(1e10), [0.5, 0], lambda x: x - [0.2, 2]),
    "joules": (lambda x: 1e-24 * jnp.sum(morse(x)), [4, 2], lambda x: x - 2.5),
    "large constant": (
        lambda x: 1e6 + (x[0] + 2) ** 2 + 0.02 * (x[1] - 5) ** 2,
        [0, 0],
        lambda x: x / [-2, 5] - 1,
    ),
    "coarse and fine": (
        lambda x: 1e3 * (x[0] - 1e6) ** 2 + jnp.log1p((x[1] - 3) ** 2) / 1e3,
        [0, 0],
        lambda x: x / [1e6, 3] - 1,
    ),
    "norm": (lambda x: jnp.sqrt(squares(x - jnp.array([3, -1]))), [0, 0], lambda x: x - [3, -1]),
}
UNSOLVABLE = {
    "kinked valley": (lambda x: 50 * abs(x[0] - x[1] ** 2) + abs(x[1] - 3) + 1, [-1, 0.5]),
    "against a fence": (lambda x: jnp.where(x[0] > 1, squares(x), 1e10), [3, 1]),
    "against a step": (lambda x: jnp.where(x[0] > 1, squares(x), 12.0), [3, 1]),
    "against NaN": (lambda x: jnp.where(x[0] > 1, squares(x), jnp.nan), [3, 1]),
    "slope": (lambda x: x[0] ** 2 + 1e-9 * x[1], [1, 0]),
    "logarithm": (lambda x: x[0] ** 2 - jnp.log(x[1]), [1, 1]),
    "saddle without a floor": (lambda x: x[0] * x[1], [0, 0]),
}
PLANAR = SOLVABLE | UNSOLVABLE
SETUPS = [
    pytest.param(None, "float32", marks=pytest.mark.float32),
    (None, "float64"),
    pytest.param("LBFGS", "float32", marks=[pytest.mark.float32, pytest.mark.exhaustive]),
    pytest.param("LBFGS", "float64", marks=pytest.mark.exhaustive),
]


@functools.cache
def planar_solve(method):
    objectives = [row[0] for row in PLANAR.values()]

    def fn(x, index, units, size):
        return size * jax.lax.switch(index, objectives, x / units)

    return jax.jit(lambda x, *args: jmize.minimize(fn, x, method, args=args))


def run(method, dtype, name, start=None, units=(1, 1), size=1):
    units = np.array(units, dtype)
    start = np.array(PLANAR[name][1], dtype) * units if start is None else start
    return planar_solve(method)(start, list(PLANAR).index(name), units, np.array(size, dtype))


def check_solved(res, name, units=(1, 1)):
    assert res.success, (name, units, res)
    misses = SOLVABLE[name][2](np.asarray(res.par, float) / units)
    assert np.abs(misses).max() < 1e-3, (name, units, res)


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_a_solution_is_found_and_is_one_again_on_a_restart(method, dtype, name):
    res = run(method, dtype, name)
    check_solved(res, name)
    again = run(method, dtype, name, np.asarray(res.par))
    check_solved(again, name)
    # A fourth power at 0 looks like a saddle of higher order, until an excursion has come back.
    assert again.nf <= 100 * (2 if name in ("bowl half at zero", "quartic at zero") else 1)


@pytest.mark.parametrize("name", UNSOLVABLE)
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_what_is_no_solution_fails_soon(method, dtype, name):
    res = run(method, dtype, name)
    assert not res.success, (name, res)
    assert res.status != Status.MAX_ITER, (name, res)
    if name in ("slope", "saddle without a floor"):
        assert "unbounded" in res.message, (name, res)
    if res.status == Status.STALLED:
        assert ("jax_enable_x64" in res.message) == (dtype == "float32")


@pytest.mark.parametrize(
    "name", ["uncentred line", "mean of prices", "valley", "redundant sum", "ridge", "unused"]
)
@pytest.mark.parametrize(("method", "dtype"), SETUPS)
def test_units_change_no_verdict(method, dtype, name):
    for scale in (1e-12, 1e12):
        check_solved(run(method, dtype, name, size=scale), name)
        for units in ((scale, 1), (1, scale), (scale, 1 / scale)):
            check_solved(run(method, dtype, name, units=units), name, units)


@pytest.mark.float32
def test_a_finite_penalty_costs_what_an_infinite_one_does():
    assert run(None, "float32", "finite fence").nf == run(None, "float32", "infinite fence").nf


def polynomial_fit(degree):
    """The fit in raw powers, and its sum of squares over the least."""
    y = 900 + 30 * ((years() - 2000) / 25) ** degree + np.cos(3 * years())
    least = np.sum((np.polynomial.Polynomial.fit(years(), y, degree)(years()) - y) ** 2)
    powers = years()[:, None] ** np.arange(4) * (np.arange(4) <= degree)
    res = jmize.minimize(lambda b, a, y: squares(a @ b - y), np.zeros(4), args=(powers, y))
    return res, np.sum((powers @ np.asarray(res.par, float) - y) ** 2) / least


@pytest.mark.float32
@pytest.mark.parametrize("degree", [2, 3])
def test_what_float32_cannot_resolve_is_a_failure_that_names_float64(degree):
    res, ratio = polynomial_fit(degree)
    assert ratio < 1.01 if res.success else "jax_enable_x64" in res.message


@pytest.mark.float32
def test_a_nearly_collinear_likelihood_in_any_order_of_its_rows():
    """Probes along its soft directions are so long that the spread's slope is not linear."""
    rng = np.random.default_rng(0)
    year = np.arange(1947.0, 1963)
    columns = [size * (year - 1930 + rng.normal(0, 0.7, 16)) for size in (4, 1.6e4, 130, 5e3)]
    design = np.column_stack([np.ones(16), *columns, year]).astype("f4")
    y = (6.5e4 + 700 * (year - 1955) + rng.normal(0, 300, 16)).astype("f4")

    def nll(p, design, y, xp=jnp):
        return xp.sum(p[6] + ((y - design @ p[:6]) * xp.exp(-p[6])) ** 2 / 2)

    scaled = design / design.max(axis=0).astype(float)
    least = 8 + 8 * np.log(np.linalg.lstsq(scaled, y.astype(float))[1][0] / 16)
    orders = [rng.permutation(16) for _ in range(100)]
    res = jmize.minimize_batch(nll, np.zeros((100, 7)), args=(design[orders], y[orders]))
    gaps = [nll(p, design, y, np) - least for p in np.asarray(res.par, float)[res.success]]
    assert len(gaps) >= 97
    assert max(gaps) < 0.05


def test_float64_resolves_it():
    res, ratio = polynomial_fit(3)
    assert res.success, res
    assert ratio < 1 + 1e-6, (res, ratio)


@pytest.mark.float32
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_judged_at_its_own_resolution(dtype):
    weights = jnp.array([2, 9, 40], dtype)
    solve = jax.jit(
        lambda target, floor: jmize.minimize(
            lambda x: floor + jnp.sum(weights * (x - target) ** 2), jnp.zeros(3, dtype)
        )
    )
    for target in np.random.default_rng(0).uniform(0.5, 4, (10, 3)):
        for floor in (0, 1):
            res = solve(jnp.asarray(target, dtype), jnp.asarray(floor, dtype))
            assert res.success, res
            rtol = 4 * float(jnp.finfo(dtype).eps)
            np.testing.assert_allclose(np.asarray(res.par, float), target, rtol=rtol)


@pytest.mark.parametrize(
    "bits",
    [pytest.param(32, marks=pytest.mark.float32), pytest.param(64, marks=pytest.mark.exhaustive)],
)
def test_a_controller_that_has_settled_keeps_succeeding(bits):
    """The plan becomes far too small to change the state that it is added to."""

    def move(state, force):
        return state + 0.2 * jnp.array([state[1], force])

    def cost(plan, state):
        def stage(state, force):
            state = move(state, force)
            return state, (state[0] - 2) ** 2 + 0.2 * state[1] ** 2 + 0.05 * force**2

        return jax.lax.scan(stage, state, plan)[1].sum()

    def tick(carry, _):
        state, plan = carry
        res = jmize.minimize(cost, plan, args=(state,), lower=-1, upper=1)
        return (move(state, res.par[0]), jnp.roll(res.par, -1)), res.success

    start = (jnp.array([-1.0, 0]), jnp.zeros(12))
    (state, _), success = jax.lax.scan(tick, start, length=5 * bits)
    assert success.all()
    assert abs(state[0] - 2) < 2.0 ** (-bits / 2)


@pytest.mark.float32
def test_noise_that_takes_several_passes_to_find_leaves_some_for_the_bowl():
    """A mass lies one unit in the last place from its goal, and is too slow to get there."""

    def cost(forces, speed):
        def stage(both, force):
            place, speed = both[0] + 0.1 * both[1], both[1] + 0.1 * force
            return (place, speed), (place - 1) ** 2 + 0.1 * speed**2 + 0.01 * force**2

        return jax.lax.scan(stage, (jnp.float32(1 - 2**-24), speed), forces)[1].sum()

    def solve(speed):
        return jmize.minimize(cost, jnp.zeros(25), args=(speed,), lower=-1, upper=1)

    assert jax.vmap(solve)(jnp.linspace(-2.4e-7, -1.6e-7, 24)).success.all()


def test_an_adaptive_integrators_noise_is_no_failure():
    from jax.experimental.ode import odeint

    def misfit(p, noise):
        path = odeint(
            lambda y, _, p: p[0] - p[1] * y**2, 0.0, times(), p, rtol=1e-4, atol=1e-6, mxstep=200
        )
        return squares(path - 2 * np.tanh(times()) - noise * np.cos(7 * times()))

    solve = jax.jit(lambda noise: jmize.minimize(misfit, jnp.ones(2), args=(noise,)))
    for noise in (0.0, 1e-4, 1e-3, 1e-2):
        res = solve(noise)
        assert res.success, res
        np.testing.assert_allclose(res.par, [2, 0.5], atol=1e-3 + 2 * noise)


@pytest.mark.float32
def test_a_bound_that_only_seems_active_is_left():
    """The slope in the intercept changes sign with the last bit of the other parameter."""
    solve = jax.jit(
        lambda y, start: jmize.minimize(
            lambda x: squares(x[0] + x[1] * years() - y), start, lower=np.array([0, -np.inf])
        )
    )
    for wanted in np.linspace(-100, 900, 12):
        y = wanted + 0.1 * years() + np.cos(3 * years())
        slope, intercept = np.polyfit(years(), y, 1)
        along_bound = y @ years() / (years() @ years())
        res = solve(y, np.array([0, along_bound * (1 + 2e-4)]))
        assert res.success
        best = [intercept, slope] if intercept > 0 else [0, along_bound]
        np.testing.assert_allclose(res.par, best, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
@pytest.mark.parametrize(
    "box", [{}, pytest.param({"lower": 0}, marks=pytest.mark.exhaustive)], ids=["free", "bounded"]
)
def test_large_problems(bits, box):
    n, rng = 400, np.random.default_rng(0)

    def fn(x, units, target, floor, ridge):
        d = x / units - target
        return floor + squares(d) + 4 * squares(jnp.diff(d)) + ridge * jnp.sum(jnp.cos(3 * d))

    solve = jax.jit(lambda x, *args: jmize.minimize(fn, x, args=args, **box))
    ones, target = np.ones(n), rng.uniform(1, 2, n)
    for floor in (0.0, 50.0):
        for units, start, goal in [
            (ones, 0 * ones, target),
            (10 ** rng.uniform(-6, 6, n), 0 * ones, target),
            (ones, ones, 0 * ones),
        ]:
            res = solve(start, units, goal, floor, 0.0)
            assert res.success, res
            np.testing.assert_allclose(res.par / units, goal, atol=1e-2)
            again = solve(np.asarray(res.par, float), units, goal, floor, 0.0)
            assert again.success
            assert again.nf < 200
    summit = solve(2 * ones, ones, 2 * ones, 0.0, 10.0)
    assert summit.success
    assert summit.f < 0


def test_an_idle_bound_costs_nothing_and_many_bounds_are_met_at_once():
    rng = np.random.default_rng(0)
    features = rng.normal(2, 1, (200, 20)) * np.logspace(-2, 3, 20)
    signs = rng.choice([-1.0, 1.0], 200)

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, -signs * (features @ w))) + w @ w

    bounded = jax.jit(lambda lower: jmize.minimize(loss, np.zeros(20), lower=lower, upper=-lower))
    free, idle, tight = jmize.minimize(loss, np.zeros(20)), bounded(-1e3), bounded(-1e-7)
    assert free.success and idle.success and tight.success
    assert abs(idle.f - free.f) < 1e-9
    assert idle.nf < 1.2 * free.nf
    assert tight.iter < 10 < np.sum(abs(tight.par) == 1e-7)
