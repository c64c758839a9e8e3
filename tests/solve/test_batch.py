import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.problems import START, Compilations, approx, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 2))
TARGETS = np.linspace(0.5, 1.5, 37)


def shifted(x, a):
    return (x[0] - a) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("driver", "chunk_size"), [(None, None), ("sequential", 5), ("wide", 4), ("wide", 64)]
)
def test_every_driver_gives_each_problem_its_own_answer(driver, chunk_size, jit):
    def solve(starts, targets):
        return jmize.minimize_batch(
            shifted, starts, args=(targets,), driver=driver, chunk_size=chunk_size, ginf_tol=1e-7
        )

    targets = np.where(np.arange(37) == 5, np.nan, TARGETS)
    res = (jax.jit(solve) if jit else solve)(STARTS, targets)
    one = jax.jit(lambda x, a: jmize.minimize(shifted, x, args=(a,), ginf_tol=1e-7))
    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, STARTS, targets))
    np.testing.assert_array_equal(res.status, alone.status)
    np.testing.assert_allclose(res.par, alone.par, atol=1e-6)
    assert np.mean(res.nf == alone.nf) > 0.9
    assert (res.status[5], res.nf[5]) == (Status.FN_INF, 1)
    assert res.message == "36 GINF_TOL, 1 FN_INF"


@pytest.mark.parametrize(
    "in_axes", [(1, {"a": 0, "b": None}, None), (1, ({"a": 0, "b": None}, None))]
)
def test_in_axes_as_in_vmap(in_axes):
    def fn(x, data, power):
        return jnp.sum((x - data["a"] * data["b"]) ** power), x[0]

    res = jmize.minimize_batch(
        fn,
        STARTS.T,
        args=({"a": TARGETS, "b": jnp.array([1.0, 2])}, 2),
        in_axes=in_axes,
        has_aux=True,
    )
    np.testing.assert_allclose(res.par, np.outer(TARGETS, [1, 2]), atol=1e-7)
    np.testing.assert_array_equal(res.aux, res.par[:, 0])


def test_settings_tolerances_and_bounds_can_be_the_mapped_axis():
    c2, tolerance, upper = (
        np.array([0.1, 0.9, 0.5]),
        np.array([1e-2, 1e-9, 1e-9]),
        np.array([[9, 9], [9, 9], [0.5, 9]]),
    )

    def solve(driver, c2, tolerance, upper, **options):
        method = jmize.LBFGSB(line_search=jmize.MoreThuente(c2=c2))
        return driver(rosenbrock, START, method, ginf_tol=tolerance, upper=upper, **options)

    alone = [solve(jmize.minimize, *row) for row in zip(c2, tolerance, upper, strict=True)]
    assert len({int(res.nf) for res in alone}) == 3
    mapped = jax.vmap(lambda *row: solve(jmize.minimize, *row))(c2, tolerance, upper)
    for res in (mapped, solve(jmize.minimize_batch, c2, tolerance, upper, in_axes=None)):
        assert res.nf.tolist() == [one.nf for one in alone]
        np.testing.assert_allclose(res.par, [one.par for one in alone], atol=1e-8)


def test_the_best_of_a_multi_start_is_a_success_that_can_be_resumed():
    def fn(x):
        return x**4 - 3 * x**2 + x

    best = jmize.minimize_batch(fn, jnp.array([2.0, jnp.nan, -2.0, 1.0]), ginf_tol=1e-2).best()
    assert best.success
    assert best.par == approx(-1.3008, abs=1e-2)
    polished = jmize.Optimizer(fn, ginf_tol=1e-12).run(best.state, fresh=True)
    assert abs(polished.g) <= 1e-12
    assert (
        jmize.minimize_batch(lambda x: -fn(x), jnp.array([2.0, -2.0]), maximize=True).best().par < 0
    )


def test_a_batch_can_be_differentiated():
    gradient = jax.grad(lambda a: jmize.minimize_batch(shifted, STARTS, args=(a,)).par[:, 1].sum())(
        TARGETS
    )
    np.testing.assert_allclose(gradient, 2 * TARGETS, atol=1e-6)


def test_progress_bar_counts_problems_and_a_repeat_does_not_compile(capfd):
    jmize.minimize_batch(shifted, STARTS, args=(TARGETS,), progress_bar=True)
    assert "37/37" in capfd.readouterr().err
    with Compilations() as compilations:
        jmize.minimize_batch(shifted, STARTS + 0.1, args=(TARGETS,), progress_bar=True)
    assert compilations.count == 0


@pytest.mark.parametrize("driver", ["sequential", "wide"])
def test_a_million_problems_need_no_more_working_memory_than_a_chunk(driver):
    def solve(targets):
        return jmize.minimize_batch(
            lambda x, a: jnp.cosh(x - a),
            0.0,
            "LBFGS",
            args=(targets,),
            in_axes=(None, 0),
            driver=driver,
            chunk_size=256,
        )

    targets = np.linspace(-1, 1, 10**6)
    program = jax.jit(solve).lower(targets).compile()
    # One problem's memory is over a kilobyte; a few copies of its inputs and results are allowed.
    assert program.memory_analysis().temp_size_in_bytes < 100 * len(targets)
    res = (program if driver == "wide" else solve)(targets)
    assert res.success.all()
    np.testing.assert_allclose(res.par, targets, atol=1e-7)


def test_keys_in_par_and_aux_come_back_with_their_problems():
    keys = jax.random.split(jax.random.key(0), 7)
    res = jmize.minimize_batch(
        lambda p: ((p["x"] - jax.random.normal(p["key"])) ** 2, p["key"]),
        {"x": jnp.zeros(7), "key": keys},
        has_aux=True,
    )
    assert (res.aux == keys).all()
    assert (res.par["key"] == keys).all()
    np.testing.assert_allclose(res.par["x"], jax.vmap(jax.random.normal)(keys), atol=1e-7)
