"""What is lowered for a GPU or TPU. Its text is read, and it is run on the CPU in their place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from jmize.tracing import platforms, staging
from tests.problems import rosenbrock, table

STARTS = np.random.default_rng(0).uniform(-2, 2, (9, 2))
YEARS = np.linspace(1990, 2020, 40)


@pytest.fixture
def as_elsewhere(monkeypatch):
    """`jit`, with the form for an accelerator wherever there is a choice."""
    choose = platforms._flat

    def call(function, *inputs):
        with monkeypatch.context() as patch:
            patch.setattr(platforms, "_flat", lambda _, **params: choose(False, **params))
            staging.compiled.cache_clear()
            jax.clear_caches()
            result = jax.jit(lambda *inputs: function(*inputs))(*inputs)
        staging.compiled.cache_clear()
        jax.clear_caches()
        return result

    return call


def test_the_fixture_takes_the_other_form(as_elsewhere):
    def sign(x):
        return platforms.by_platform(x, cpu=lambda x: x, default=lambda x: -x)

    assert (as_elsewhere(sign, 1.0), jax.jit(sign)(1.0)) == (-1, 1)


SOLVES = {
    "default": {},
    "bare": {"survey": False, "ginf_tol": 1e-7},
    "bounded": {"upper": 0.5},
    "budget": {"max_fn": 14},
    "record": {"max_iter": 7, "store_progress": True},
    "LBFGS": {"method": "LBFGS", "ginf_tol": 1e-7},
    "LBFGSB": {"method": "LBFGSB", "upper": 0.5},
    "values alone": {"method": jmize.BFGS(line_search=jmize.Backtracking()), "max_iter": 12},
}


@pytest.mark.parametrize("name", table(SOLVES, "default", "budget"))
@pytest.mark.parametrize("batched", [False, True], ids=["alone", "vmap"])
def test_trips_find_what_nested_loops_do(name, batched, as_elsewhere):
    def solve(x):
        return jmize.minimize(rosenbrock, x, **SOLVES[name])

    function, start = (jax.vmap(solve), STARTS) if batched else (solve, STARTS[0])
    flat, nested = as_elsewhere(function, start), jax.jit(function)(start)
    np.testing.assert_array_equal(flat.status, nested.status)
    np.testing.assert_allclose(flat.par, nested.par, atol=1e-6)
    if name in ("budget", "record", "values alone"):  # They stop before rounding can part them.
        np.testing.assert_array_equal([flat.iter, flat.nf], [nested.iter, nested.nf])
    if name == "record":
        np.testing.assert_allclose(flat.progress["f"], nested.progress["f"], rtol=1e-8)


def test_lanes_are_refilled_between_trips(as_elsewhere):
    def solve(starts):
        return jmize.minimize_batch(rosenbrock, starts, chunk_size=4)

    res = as_elsewhere(solve, np.where(np.arange(9)[:, None] == 5, np.nan, STARTS))
    assert res.message == "8 GINF_TOL, 1 FN_INF"
    assert (res.status[5], res.nf[5]) == (Status.FN_INF, 1)
    np.testing.assert_allclose(np.delete(res.par, 5, axis=0), 1, atol=1e-6)


@pytest.mark.float32
def test_a_fit_in_raw_units_by_whole_factorisations(as_elsewhere):
    y = 3e5 * np.exp(-0.08 * (YEARS - 1990)) + 2e4 + 300 * np.cos(YEARS)

    def fit(y):
        model = lambda p, t: p[0] * jnp.exp(-p[1] * (t - 1990)) + p[2]  # noqa: E731
        return jmize.curve_fit(model, YEARS, y, jnp.array([1.0, 0.1, 0.0]))

    there, here = as_elsewhere(fit, y), fit(y)
    assert there.success
    assert np.all(np.abs(there.par - here.par) < 0.01 * here.stderr)
    np.testing.assert_allclose(there.stderr, here.stderr, rtol=1e-2)


@pytest.mark.parametrize("size", [4, 30])
@pytest.mark.parametrize("elsewhere", [False, True])
def test_repeated_columns_get_the_least_squares(size, elsewhere, as_elsewhere):
    random = np.random.default_rng(size)
    a = random.normal(size=(80, size)) * np.logspace(-3, 3, size)
    a[:, -1], b = 7 * a[:, 0], random.normal(size=80)

    def solve(b):
        return jmize.minimize(jmize.squares(lambda x, b: a @ x - b), jnp.zeros(size), args=(b,))

    res = as_elsewhere(solve, b) if elsewhere else jax.jit(solve)(b)
    assert res.success
    np.testing.assert_allclose(a @ res.par, a @ np.linalg.lstsq(a, b)[0], atol=1e-7)
    assert abs(res.par[0] * 1e-3) < 10  # It has not wandered along the redundancy.


@pytest.mark.parametrize("size", [10, 40])
def test_a_tall_fit_is_factored_whole_and_with_no_svd(size):
    def solve(a, b):
        fn = jmize.squares(lambda x, a, b: jnp.tanh(a @ x) - b)
        return jmize.minimize(fn, jnp.zeros(size), args=(a, b), survey=False).par

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((10**6, size), (10**6,))]
    text = jax.jit(solve).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
    factored = [line for line in text.splitlines() if "geqrf" in line]
    assert any(f"tensor<1000000x{size + 1}xf64>" in line for line in factored)
    assert not any("tensor<800x" in line for line in factored)
    assert "gesvd" not in text
    assert "lapack" not in text
