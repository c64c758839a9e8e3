import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.problems import START, Compilations, approx, rosenbrock, run_python, table

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 2))
TARGETS = np.linspace(0.5, 1.5, 37)


def shifted(x, a):
    return (x[0] - a) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize("jit", table([False, True], False))
@pytest.mark.parametrize(
    ("driver", "chunk_size"),
    [(None, None), ("wide", 4)]
    + [pytest.param(*p, marks=pytest.mark.exhaustive) for p in (("sequential", 5), ("wide", 64))],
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


@pytest.mark.exhaustive
@pytest.mark.parametrize("driver", ["sequential", "wide"])
def test_many_problems_need_no_more_working_memory_than_a_chunk(driver):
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

    targets = np.linspace(-1, 1, 10**5)
    program = jax.jit(solve).lower(targets).compile()
    # One problem's memory is over a kilobyte; a few copies of its inputs and results are allowed.
    assert program.memory_analysis().temp_size_in_bytes < 100 * len(targets)
    res = (program if driver == "wide" else solve)(targets)
    assert res.success.all()
    np.testing.assert_allclose(res.par, targets, atol=1e-7)


@pytest.mark.exhaustive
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


class Crowd:
    """A host objective that notes the most callers that it has had at once."""

    def __init__(self):
        self.inside, self.most = [], 0

    def value(self, x, target):
        self.inside.append(x)
        self.most = max(self.most, len(self.inside))
        time.sleep(0.005)
        self.inside.pop()
        return (x - target) ** 2

    def solve(self, **options):
        fn = jmize.from_numpy(self.value, lambda x, a: 2 * (x - a) + 0 * self.value(x, a))
        targets = np.arange(1.0, 8.0)
        res = jmize.minimize_batch(fn, 0 * targets, "SD", args=(targets,), max_iter=2, **options)
        np.testing.assert_allclose(res.par, targets, rtol=1e-5)
        return self.most


def test_host_functions_are_called_one_at_a_time_unless_workers_are_asked_for():
    assert Crowd().solve() == 1
    assert Crowd().solve(workers=3) > 1


@pytest.mark.parametrize("driver", [None, "wide"])
def test_a_watcher_sees_each_iteration_once(driver, capfd):
    seen = []
    res = jmize.minimize_batch(
        rosenbrock, STARTS[:7], "SD", max_iter=2, driver=driver, verbose=True, callback=seen.append
    )
    assert [state.iter for state in seen] == [1, 2] * 7
    np.testing.assert_array_equal([state.f for state in seen[1::2]], res.f)
    assert capfd.readouterr().out.count("iter 0") == 7


def test_one_array_may_be_mapped_in_one_role_and_shared_in_another():
    limits = jnp.array([0.5, 1.0, 2.0])
    res = jmize.minimize_batch(
        lambda x: (x - limits.sum()) ** 2, 0.0, "SD", in_axes=None, upper=limits, step_tol=limits
    )
    assert res.par.tolist() == limits.tolist()


@pytest.mark.exhaustive
def test_devices_keep_their_results_and_take_turns_on_the_host():
    code = """
        import jax, jax.numpy as jnp, jmize
        from tests.solve.test_batch import Crowd

        last = jax.devices()[-1]
        def solve(target):
            fn = lambda x, a: (x - a) ** 2
            return jmize.minimize_batch(fn, jnp.zeros(3), "SD", args=(target,), in_axes=(0, None))
        results = [solve(jax.device_put(1.0, last))]
        with jax.default_device(last):
            results.append(solve(1.0))
        assert all(leaf.devices() == {last} for leaf in jax.tree.leaves(results))

        seen, mesh = [], jax.make_mesh((2,), ("problems",))
        assert Crowd().solve(mesh=mesh, callback=lambda state: seen.append(state.iter)) == 1
        assert seen.count(1) == 7
    """
    run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")


def shapes(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def dense_solve(x):
    return jmize.minimize(jnp.sum, x, "BFGS")


@pytest.mark.parametrize(
    ("call", "starts", "count"),
    [
        (lambda xs: jmize.minimize_batch(jnp.sum, xs, "BFGS"), shapes(99, 4000), 32),
        (lambda xs: jmize.minimize_batch(jnp.sum, xs, "Newton", chunk_size=9), shapes(99, 4000), 9),
        (lambda xs: jmize.minimize_batch(jnp.sum, xs, store_progress=True), shapes(999, 2), 999),
        (jax.vmap(dense_solve), shapes(7, 4000), 7),
        (jax.vmap(jax.vmap(jax.jit(dense_solve))), shapes(3, 4, 4000), 12),
        (jax.vmap(jmize.Optimizer(jnp.sum, "NelderMead").init), shapes(7, 4000), 7),
        (jax.vmap(lambda x: jmize.hessian(jnp.sum, x)), shapes(7, 4000), 7),
    ],
)
def test_size_limits_count_the_whole_batch(call, starts, count):
    with pytest.raises(ValueError, match=f"for each of {count} problems, above the limit"):
        jax.eval_shape(call, starts)


def test_the_default_lanes_are_narrowed_to_fit_the_limit():
    res = jax.eval_shape(lambda xs: jmize.minimize_batch(jnp.sum, xs, "BFGS"), shapes(500, 1000))
    assert res.status.shape == (500,)


@pytest.mark.parametrize(
    "route",
    [
        "vmap",
        pytest.param("sequential", marks=pytest.mark.exhaustive),
        pytest.param("wide", marks=pytest.mark.exhaustive),
    ],
)
def test_an_export_takes_any_batch_size_and_any_length_of_data(route):
    def fn(x, row):
        return jnp.mean((x - row) ** 2)

    def solve(rows):
        if route == "vmap":
            return jax.vmap(lambda row: jmize.minimize(fn, 0.0, "BFGS", args=(row,)).par)(rows)
        options = {"in_axes": (None, 0), "driver": route, "chunk_size": 4}
        return jmize.minimize_batch(fn, 0.0, "SD", args=(rows,), **options).par

    exported = jax.export.export(jax.jit(solve))(shapes(*jax.export.symbolic_shape("b, m")))
    for rows in (STARTS[:9], STARTS[:3].T):
        np.testing.assert_allclose(exported.call(rows), rows.mean(axis=1), atol=1e-6)
