"""Solutions that look like none, and points that only look like solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.special import gammaln

import jmize
from benchmarks import mgh
from jmize import Status

WIDTHS = [pytest.param(32, marks=pytest.mark.float32), 64]


@pytest.mark.float32
def test_a_curved_valley_in_half_precision_is_followed_or_given_up():
    def valley(x, wall, end):
        return wall * (x[1] - x[0] ** 2) ** 2 + (x[0] - end) ** 2

    for wall, end, start in [(100, 1, [-1.2, 1]), (60, 2, [-1, 1]), (30, -1.5, [1.5, 2])]:
        res = jmize.minimize(valley, jnp.array(start, jnp.bfloat16), args=(wall, end))
        assert not res.success or res.f < 0.25, res


@pytest.mark.float32
@pytest.mark.parametrize("seed", range(4))
def test_a_pit_that_rounding_digs_is_no_maximum_of_a_likelihood(seed):
    """Counts with less spread than Poisson's send the size to infinity, where terms cancel."""
    counts = np.random.default_rng(seed).binomial(20, 0.4, 150).astype("f4")

    def nll(p):
        mean, size = jnp.exp(p)
        ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
        return -jnp.sum(ways + counts * p[0] + size * p[1] - (counts + size) * jnp.log(mean + size))

    mean = counts.mean(dtype=float)
    limit = np.sum(mean - counts * np.log(mean) + scipy.special.gammaln(counts + 1.0))
    res = jmize.minimize(nll, jnp.zeros(2))
    assert not res.success or abs(res.f - limit) < 1, (res, limit)


@pytest.mark.float32
@pytest.mark.parametrize("truth", [[3e3, 0.2, 40], [5e5, 0.08, 70], [9e4, 0.15, 55]])
def test_a_growth_curve_that_was_flung_onto_a_plateau_is_no_fit(truth):
    def growth(p, t, xp=jnp):
        return p[0] * (1 + xp.tanh(p[1] * (t - p[2]) / 2)) / 2

    days = np.arange(140.0)
    cases = growth(truth, days, np) + truth[0] * np.cos(days**2) / 200
    fit = jmize.curve_fit(growth, days, cases, np.ones(3))
    assert not fit.success or np.allclose(fit.par, truth, rtol=0.02), fit


@pytest.mark.parametrize(("centre", "width"), [(589.59, 0.005), (1420.4, 0.02), (21.1, 1e-4)])
def test_a_line_far_narrower_than_its_position_is_fitted(centre, width):
    def line(p, x, xp=jnp):
        return p[0] + p[1] * xp.exp(-(((x - p[2]) / p[3]) ** 2) / 2)

    x, truth = centre + width * np.linspace(-7, 7, 120), np.array([10, 200, centre, width])
    for seed in range(5):
        y = line(truth, x, np) + np.random.default_rng(seed).normal(0, 2, x.size)
        fit = jmize.curve_fit(line, x, y, np.array([5, 150, centre + width / 3, 1.4 * width]))
        assert fit.success, fit
        assert np.all(abs(fit.par - truth) < 5 * fit.stderr), fit


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("wrap", [jmize.from_numpy, lambda fn: fn], ids=["numpy", "jax"])
def test_on_a_bound_a_summit_is_left_and_a_zero_is_kept(bits, wrap):
    lower = np.array([-np.inf, 0])
    summit = wrap(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 2) ** 2)
    res = jmize.minimize(summit, jnp.zeros(2), lower=lower)
    assert res.success
    np.testing.assert_allclose(res.par, [1, 2**0.5], rtol=1e-3)

    res = jmize.minimize(wrap(lambda x: 3 * x[0] ** 2 + x[1] / 2), jnp.ones(2), lower=lower)
    assert res.success
    assert res.f < 1e-12


@pytest.mark.parametrize("bits", WIDTHS)
def test_an_exact_fit_is_a_solution_even_if_it_is_singular(bits):
    for total in (1.0, 6.0, 250.0):
        equation = jmize.from_numpy(lambda x, total=total: (2 * x[0] + x[1] - total) ** 2)
        res = jmize.minimize(equation, jnp.zeros(2))
        assert res.success
        assert res.f < 1e-10 * total**2

    singular = jmize.squares(lambda x: [x[0] - 3 * x[1], (x[1] + x[2]) ** 2, (x[0] - x[2]) ** 2])
    res = jmize.minimize(singular, jnp.array([2.0, -1, 4]))
    assert res.success
    assert res.f < 1e-20


def quantile_regression(seed, columns):
    """The data, and the least loss by linear programming."""
    rng, rows = np.random.default_rng(seed), 25
    design = np.column_stack([np.ones(rows), rng.normal(20, 8, (rows, columns - 1))])
    y = design @ rng.normal(size=columns) + rng.standard_t(3, rows)
    costs = np.repeat([0, 0.75, 0.25], [columns, rows, rows])
    bounds = [(None, None)] * columns + [(0, None)] * (2 * rows)
    equations = np.hstack([design, np.eye(rows), -np.eye(rows)])
    return (design, y), scipy.optimize.linprog(costs, A_eq=equations, b_eq=y, bounds=bounds)


def check_loss(b, design, y):
    residuals = y - design @ b
    return jnp.sum(residuals * (0.75 - (residuals < 0)))


@pytest.mark.parametrize("columns", [2, pytest.param(4, marks=pytest.mark.exhaustive)])
def test_a_simplex_that_is_caught_on_a_ridge_claims_no_success(columns):
    for seed in range(3):
        data, best = quantile_regression(seed, columns)
        res = jmize.minimize(check_loss, np.zeros(columns), "NelderMead", args=data)
        assert res.success or columns > 2
        assert not res.success or res.f < best.fun * (1 + 1e-6), (res, best.fun)


def test_the_exact_minimum_of_a_kinked_function_is_not_denied():
    data, best = quantile_regression(0, 2)
    res = jmize.minimize(check_loss, best.x[:2], args=data)
    assert res.success or (res.status == Status.STALLED and "may" in res.message)
    assert "not a minimi" not in res.message


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, "LBFGS", "BFGS"])
def test_scaling_f_down_does_not_turn_a_stall_into_success(method):
    """Meyer's fit is too badly scaled for float32, and most runs stall far above its minimum.

    It needs XLA's defaults. On some CPUs, code that is not optimised has a far noisier gradient.
    """
    fn, start = mgh.objective("meyer"), jnp.asarray(mgh.RECORDS["meyer"]["x0"])
    solve = jax.jit(lambda scale: jmize.minimize(lambda x: scale * fn(x), start, method))
    for scale in np.logspace(-14, 0, 281):
        res = solve(scale)
        with jax.enable_x64(True):  # In float32 the value itself is uncertain by 0.4.
            value = mgh.objective("meyer")(np.asarray(res.par, float))
        # The least is 87.95, and 0.55 more is 0.05 in log-likelihood.
        assert not res.success or value < 88.5, (scale, res)
        assert res.success or (res.status == Status.STALLED and "float64" in res.message), res
    with jax.enable_x64(True):  # The advice is good, at every scale.
        fn, start = mgh.objective("meyer"), np.asarray(start, float)
        for scale in np.logspace(-14, 0, 8):
            res = jmize.minimize(lambda x, scale=scale: scale * fn(x), start, method)
            assert res.success and fn(res.par) == pytest.approx(87.9458, abs=1e-3), (scale, res)
