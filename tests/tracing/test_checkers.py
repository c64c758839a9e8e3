"""JAX's checkers find nothing of jmize's own, and still find the user's faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks.robustness import SPECIAL
from jmize.methods.base import METHODS
from tests.problems import approx


def fn(x, centre=1.0):
    return jnp.cosh(x - centre)


@pytest.mark.parametrize(
    "method",
    [
        name if name == "SD" else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in sorted(METHODS.keys() - SPECIAL | {"Brent", "SANN"})
    ],
)
def test_a_run_with_its_record(method):
    box = {"lower": -4.0, "upper": 5.0} if METHODS[method].supports_bounds else {}
    opt = jmize.Optimizer(fn, method, store_progress=True, max_iter=99, **box)
    with jax.debug_nans(True):
        res = opt.run(opt.init(3.0))
        rows = res.progress.trimmed()
    assert rows.f.min() == res.f
    assert np.isnan(rows.mu[0])
    assert np.isnan(res.progress.f[res.iter + 1 :]).all()


@pytest.mark.exhaustive
def test_derivatives_batches_and_the_r_record():
    def solution(centre):
        return jmize.minimize(fn, 3.0, "SD", args=(centre,), lower=-9.0).par

    with jax.debug_nans(True):
        assert jax.grad(solution)(1.0) == pytest.approx(1)
        assert jmize.minimize_batch(fn, jnp.zeros(3), "SD", store_progress=True).success.all()
        res = jmize.mize([3.0], {"fn": lambda x: fn(x[0])}, store_progress=True)
        assert res.progress.f[-1] == pytest.approx(1)


def test_a_nan_of_the_users_is_found():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jmize.Optimizer(jnp.log, "SD").init(-1.0)


def test_an_infinity_of_the_users_is_found():
    with jax.debug_infs(True), pytest.raises(FloatingPointError):
        jmize.minimize(lambda x: 1 / x, 0.0)


def test_a_trial_that_the_search_recovers_from_is_no_fault():
    with jax.debug_nans(True):
        assert jmize.minimize(lambda x: 100 * (x - jnp.log(x)), 0.9, "BFGS").success


SETTINGS = {
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "no broadcasting of ranks": lambda: jax.numpy_rank_promotion("raise"),
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "check_tracer_leaks": lambda: jax.check_tracer_leaks(True),
}
T = np.linspace(0, 4, 20)
FITS = {
    "plain": {},
    "an idle bound": {"lower": 0.0},
    "an active bound": {"upper": [0.5, None]},
    "a held parameter": {"fixed": [True, False]},
    "an idle inequality": {"ineq": lambda p: 10 - p[0]},
    "an equality": {"eq": lambda p: p[0] - 1},
    "a robust loss": {"loss": "huber"},
    "a masked point": {"sigma": np.where(T == 0, np.inf, 0.1)},
}


def line(p, t):
    return p[0] + p[1] * t


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("setting", SETTINGS)
def test_a_fit_trips_no_checker(setting, jit):
    y = jnp.asarray(1 + 2 * T + 0.01 * np.sin(9 * T))
    for name, options in FITS.items():

        def solve(y, options=options):
            return jmize.curve_fit(line, T, y, np.ones(2), **options)

        with SETTINGS[setting]():
            fits = [solve(y) for solve in [jax.jit(solve) if jit else solve] * 2]
            shown = repr(fits[1]), fits[1].stderr, fits[1].covariance
        assert fits[1].success and fits[1].par[1] == approx(2, abs=0.2), (name, shown)


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_likelihood_and_its_table_trip_no_checker(setting):
    with SETTINGS[setting]():
        res = jmize.minimize(lambda x: jnp.sum(fn(x)), np.full(2, 3.0), lower=[0.0, 2.0])
        table = jmize.summary(lambda x: jnp.sum(fn(x)), res)
        many = jmize.minimize_batch(fn, jnp.zeros(3), lower=-9.0)
    assert table.stderr[0] == approx(1) and many.success.all()


def test_a_custom_rule_leaks_no_tracer():
    sinh = jax.custom_vjp(lambda x: jnp.sinh(x))
    sinh.defvjp(lambda x: (jnp.sinh(x), x), lambda x, g: (g * jnp.cosh(x),))
    with jax.check_tracer_leaks(True):
        res = jmize.minimize(jmize.squares(lambda x: sinh(x) - 2), jnp.ones(2))
    assert res.par == approx(np.arcsinh([2, 2]))


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jmize.minimize(fn, 3.0).par,
        *(
            pytest.param(solve, marks=pytest.mark.exhaustive)
            for solve in (
                lambda: jmize.curve_fit(line, T, 1 + 2 * T, np.zeros(2)).par[0],
                lambda: jmize.root(jnp.log, 2.0).par,
                lambda: jmize.minimize(fn, 3.0, ineq=lambda x: 9 - x).par,
            )
        ),
    ],
)
def test_a_solve_can_be_made_while_a_function_is_traced(solve):
    def shifted(v):
        with jax.ensure_compile_time_eval():
            return v - float(solve())

    assert jax.jit(shifted)(1.0) == approx(0, abs=1e-5)
