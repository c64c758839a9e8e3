"""What is lowered for a GPU or TPU. Its text is read, and it is run on the CPU in their place."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import batching, mlir

import jmize
from jmize import Status
from jmize.routes import dispatch
from jmize.tracing import platforms
from tests.problems import as_on_an_accelerator, rosenbrock, table

STARTS = np.random.default_rng(0).uniform(-2, 2, (9, 2))
YEARS = np.linspace(1990, 2020, 40)


def as_elsewhere(function, *inputs):
    with as_on_an_accelerator():
        return jax.jit(lambda *inputs: function(*inputs))(*inputs)


def test_a_cpu_can_take_the_other_form():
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
def test_trips_find_what_nested_loops_do(name, batched):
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


def test_lanes_are_refilled_between_trips():
    def solve(starts):
        return jmize.minimize_batch(rosenbrock, starts, chunk_size=4)

    res = as_elsewhere(solve, np.where(np.arange(9)[:, None] == 5, np.nan, STARTS))
    assert res.message == "8 GINF_TOL, 1 FN_INF"
    assert (res.status[5], res.nf[5]) == (Status.FN_INF, 1)
    np.testing.assert_allclose(np.delete(res.par, 5, axis=0), 1, atol=1e-6)


@pytest.mark.float32
def test_a_fit_in_raw_units_by_whole_factorisations():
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
def test_repeated_columns_get_the_least_squares(size, elsewhere):
    random = np.random.default_rng(size)
    a = random.normal(size=(80, size)) * np.logspace(-3, 3, size)
    a[:, -1], b = 7 * a[:, 0], random.normal(size=80)

    def solve(b):
        return jmize.minimize(jmize.squares(lambda x, b: a @ x - b), jnp.zeros(size), args=(b,))

    res = as_elsewhere(solve, b) if elsewhere else jax.jit(solve)(b)
    assert res.success
    np.testing.assert_allclose(a @ res.par, a @ np.linalg.lstsq(a, b)[0], atol=1e-7)
    assert abs(res.par[0] * 1e-3) < 10  # It has not wandered along the redundancy.


def lowered(function, *shapes, platform="cuda"):
    types = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(function).trace(*types).lower(lowering_platforms=(platform,)).as_text()


def library_calls(text):
    return set(re.findall(r"@(cu\w+|lapack\w+)|stablehlo\.(triangular_solve|cholesky)", text))


def line_fit(y, size=3, **options):
    powers = np.cos(np.outer(np.arange(len(y)), np.arange(size)))
    fit = jmize.curve_fit(lambda p, x: jnp.tanh(x @ p), powers, y, jnp.zeros(size), **options)
    return fit.par + fit.stderr


def projection(y, size=3, caps=2):
    def limits(x):
        return 2 + jnp.arange(caps) - x @ x

    options = {"eq": lambda x: x.sum() - 1, "ineq": limits, "lower": 0}
    return jmize.minimize(lambda x: jnp.sum((x - y[0]) ** 4), jnp.zeros(size), **options).par


def interval(y):
    def nll(p):
        return jnp.sum(p[1] + (y - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2)

    return jmize.profile(nll, jmize.minimize(nll, jnp.zeros(2)))[0]


SMALL = {
    "fit": line_fit,
    "bounded fit": functools.partial(line_fit, lower=0),
    "root": lambda y: jmize.root(lambda x: x**3 + x[::-1] - y[:3], jnp.ones(3)).par,
    "constrained": projection,
    "Newton": lambda y: jmize.minimize(rosenbrock, y[:2], "Newton").par,
    "interval": interval,
    "gradient of a fit": jax.grad(lambda y: line_fit(y).sum()),
    "gradient of a constrained solve": jax.grad(lambda y: projection(y)[0]),
}


@pytest.mark.parametrize("name", table(SMALL, "fit", "root", "constrained"))
def test_a_batch_of_small_problems_calls_no_library(name):
    assert library_calls(lowered(jax.vmap(SMALL[name]), (1000, 32))) == set()


def test_nor_does_a_tall_fit_of_few_parameters():
    assert library_calls(lowered(jax.vmap(line_fit), (4, 60_000))) == set()


LARGER = {
    "many parameters": functools.partial(projection, size=140),
    "many inequalities": functools.partial(projection, caps=30),
    "a wide fit": functools.partial(line_fit, size=140),
    "its gradient": jax.grad(lambda y: line_fit(y, size=140)[0]),
}


@pytest.mark.parametrize("name", table(LARGER, "many inequalities"))
def test_larger_ones_make_only_calls_that_take_the_whole_batch(name):
    """CUDA makes an SVD, or the Q of a QR factorisation, one matrix at a time."""
    calls = {"".join(call) for call in library_calls(lowered(jax.vmap(LARGER[name]), (64, 200)))}
    assert calls
    assert calls <= {
        "triangular_solve",
        *(f"cusolver_{c}_ffi" for c in ("potrf", "geqrf", "syevd")),
    }


def test_a_batch_of_fits_has_few_loops():
    """Rounds, iterations and dampings; a survey's passes, lines and probes; and four of a fixed
    length, for the trips and for Gram and Schmidt's process."""
    assert lowered(jax.vmap(line_fit), (1000, 32)).count("stablehlo.while") == 10


@pytest.mark.parametrize("batched", [False, True], ids=["alone", "vmap"])
def test_a_probe_of_the_survey_takes_one_evaluation(batched):
    made, tally = [], core.Primitive("tally")  # A callback that the choice of route cannot see.
    tally.def_abstract_eval(lambda x: x)
    batching.defvectorized(tally)

    def counted(x):
        return jax.pure_callback(lambda x: made.append(1) or x, jax.typeof(x), x)

    mlir.register_lowering(tally, mlir.lower_fun(counted, multiple_results=False))

    def both(x):
        z = np.linspace(1, 3, 30) * tally.bind(x) - 1
        return jnp.sum(jnp.cosh(z)), np.linspace(1, 3, 30) * jnp.sinh(z)

    def solve(x):
        return jmize.minimize(None, x, fg=both)

    res = as_elsewhere(
        *((jax.vmap(solve), jnp.zeros((2, 30))) if batched else (solve, jnp.zeros(30)))
    )
    assert res.success.all()
    assert res.nf.max() > 50
    assert 0 <= len(made) - res.nf.max() < 3 * dispatch.TRIPS
