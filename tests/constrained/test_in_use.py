"""Constraints with everything else that a solve offers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.problems import Calls, table

BOTH = pytest.mark.parametrize("method", table([None, "AugmentedLagrangian"], None))


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def in_disc(x, _):
    return 1 - jnp.sum(x**2)


@pytest.mark.float32
def test_trees_aux_maximize_and_the_record():
    res = jmize.minimize(
        lambda p: (p["wide"] * p["high"], {"wide": p["wide"]}),
        {"wide": 0.0, "high": 0.0},
        has_aux=True,
        maximize=True,
        lower=0,
        upper={"high": 100},
        eq=lambda p: {"fence": p["wide"] + 2 * p["high"] - 600},
        ineq=lambda p: [jnp.full((2, 2), p["wide"] - 1)],
        store_progress=True,
        max_iter=50,
    )
    assert res.success
    assert res.par["high"] == 100
    assert res.aux["wide"] == res.par["wide"] == pytest.approx(400)
    assert res.multipliers.eq["fence"] == pytest.approx(100, rel=1e-4)  # A metre more of fence.
    assert res.multipliers.ineq[0].tolist() == [[0, 0], [0, 0]]
    record = res.progress.trimmed()
    assert record.violation[0] > 500
    assert record.violation[-1] == res.violation < 1e-3
    assert "violation" in repr(res)


@BOTH
@pytest.mark.exhaustive
def test_both_drivers_give_each_problem_its_own_answer_and_can_be_resumed(method):
    centres = np.array([[3, 4], [0.1, 0.2], [np.nan, 0], [0, -2]])
    answers = np.array([[0.6, 0.8], [0.1, 0.2], [0, 0], [0, -1]])
    for driver in ("sequential", "wide"):
        res = jmize.minimize_batch(
            distance, np.zeros((4, 2)), method, args=(centres,), ineq=in_disc, driver=driver
        )
        assert res.success.tolist() == [True, True, False, True]
        np.testing.assert_allclose(res.par, answers, atol=1e-7)
        np.testing.assert_allclose(res.multipliers.ineq, [4, 0, 0, 1], atol=1e-5)
        assert res.violation.shape == (4,)
    again = jmize.Optimizer(distance, method, ineq=in_disc).run(res.best().state, centres[0])
    assert again.success
    np.testing.assert_allclose(again.par, answers[0], atol=1e-7)


@BOTH
def test_steps_survive_a_checkpoint_and_follow_new_data(method, tmp_path):
    opt = jmize.Optimizer(distance, method, ineq=in_disc, lower=-0.5)
    step = jax.jit(opt.step)
    first = opt.init(np.zeros(2), np.array([3.0, 4]))
    jmize.save_state(tmp_path / "state", step(first, np.array([3.0, 4])))
    state = jmize.load_state(tmp_path / "state", like=first)
    for centre, answer in [([3, 4], [0.6, 0.8]), ([-2, 0], [-0.5, 0]), ([0.3, 0], [0.3, 0])]:
        for _ in range(30):
            state = step(state, np.array(centre, float))
        assert Status(int(state.status)).success
        np.testing.assert_allclose(state.par, answer, atol=1e-6)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    with pytest.raises(ValueError, match="other constraints"):
        jmize.Optimizer(distance, lower=-0.5).step(state, np.zeros(2))


@BOTH
def test_nothing_is_evaluated_outside_the_box_and_counts_and_budgets_hold(method):
    values, limits = Calls(), Calls()

    @jax.jit
    def solve(most):
        return jmize.minimize(
            values.of(lambda x: jnp.sum(x**1.5 + jnp.array([3, -1, -9]) * x)),
            np.array([-3.0, 0.5, 7]),
            method,
            eq=limits.of(lambda x: x @ x - 1.25),
            lower=0,
            upper=1,
            max_fn=most,
        )

    for most in (2, 5, 10, 10_000):
        values.seen.clear()
        res = solve(most)
        assert len(values) == res.nf <= most
        assert res.success if most > 10 else res.status == Status.MAX_FN
        points = np.concatenate([values.points, limits.points])
        assert np.all((points >= 0) & (points <= 1))
    np.testing.assert_allclose(res.par, [0, 0.5, 1], atol=1e-7)


@BOTH
def test_numpy_functions(method):
    """Problem 71 of Hock and Schittkowski (1981)."""
    res = jmize.minimize(
        jmize.from_numpy(lambda x, _: x[0] * x[3] * math.fsum(x[:3]) + x[2]),
        [1, 5, 5, 1],
        method,
        args=(np.array([40.0, 25]),),
        eq=jmize.from_numpy(lambda x, limits: np.sum(x**2) - limits[0]),
        ineq=jmize.from_numpy(lambda x, limits: {"product": [math.prod(x) - limits[1]]}),
        lower=1,
        upper=5,
    )
    assert res.success
    assert res.f == pytest.approx(17.0140173, abs=1e-6)
    assert res.multipliers.ineq["product"][0] == pytest.approx(0.55229366, abs=1e-4)


@pytest.mark.float32
def test_a_fit_in_raw_units_has_the_errors_of_the_model_that_its_constraint_leaves():
    years = np.arange(1990.0, 2020)
    sales = 5e4 + 300 * (years - 2000) + 100 * np.sin(years)

    def line(b, x, _):
        return b[0] + b[1] * x

    def fit(most):
        cap = {"ineq": lambda b, most: most - line(b, 2030, None), "args": (most,)}
        return jmize.curve_fit(line, years, sales, np.zeros(2), **cap)

    free, held = fit(np.float32(1e5)), fit(np.float32(5.5e4))
    assert free.success and held.success
    best, spread = np.polyfit(years, sales, 1, cov=True)
    np.testing.assert_allclose(free.par, best[::-1], rtol=1e-3)
    np.testing.assert_allclose(free.stderr, np.diag(spread)[::-1] ** 0.5, rtol=1e-2)
    through = (sales - 5.5e4) @ (years - 2030) / np.sum((years - 2030) ** 2)
    assert held.par[1] == pytest.approx(through, rel=1e-3)
    misses = sales - 5.5e4 - through * (years - 2030)
    error = np.sqrt(misses @ misses / 29 / np.sum((years - 2030) ** 2))
    np.testing.assert_allclose(held.stderr, [2030 * error, error], rtol=1e-2)
    with pytest.raises(ValueError, match="A constraint is active"):
        jmize.covariance(lambda b: jnp.sum((line(b, years, None) - sales) ** 2), held)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [None, "AugmentedLagrangian"])
def test_a_wrong_gradient_is_no_success(method):
    @jax.jit
    def solve(centre, believed):
        return jmize.minimize(
            lambda x: distance(x, centre),
            jnp.zeros(2),
            method,
            gr=lambda x: 2 * (x - believed),
            eq=lambda x: x.sum() - 1,
        )

    for centre in np.array([[3.0, 4], [0.25, 0.75]]):
        assert solve(centre, centre).success
        for believed in np.array([[4.0, 3], [0.5, 0.5], [3, 4.5]]):
            assert not solve(centre, believed).success


@pytest.mark.exhaustive
def test_tolerances_count_only_at_a_feasible_point():
    for tolerance in ({"ginf_tol": 1e-3}, {"abs_tol": 1e9}):
        res = jmize.minimize(
            distance,
            np.array([3.0, 4]),
            args=(np.array([3.0, 4]),),
            ineq=lambda x, _: [in_disc(x, _), 9 - x[0]],
            **tolerance,
        )
        assert res.success
        assert res.violation < 1e-9
        assert res.multipliers.ineq == [pytest.approx(4, rel=1e-3), 0]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "iterations"), [("AugmentedLagrangian", 20), (None, 30)])
def test_a_hundred_thousand_parameters(method, iterations):
    n = 10**5
    target = np.cos(np.arange(n) ** 2)
    solve = jax.jit(
        lambda target: jmize.minimize(
            distance,
            jnp.zeros(n),
            method,
            args=(target,),
            eq=lambda x, _: x.sum() - n / 10,
            lower=0,
        )
    )
    program = solve.lower(target).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 8 * n
    res = program(target)
    assert res.success
    assert res.violation < 1e-5
    assert res.iter < iterations
    np.testing.assert_allclose(res.par, np.maximum(target + res.multipliers.eq / 2, 0), atol=1e-6)


@pytest.mark.parametrize("inner", table(["LBFGSB", "Marquardt", "NelderMead"], "LBFGSB"))
def test_the_augmented_lagrangian_goes_around_any_bounded_method(inner):
    method = jmize.AugmentedLagrangian(inner)
    res = jmize.minimize(
        distance, np.zeros(2), method, args=(np.array([3.0, 4]),), ineq=in_disc, upper=0.7
    )
    assert res.success
    np.testing.assert_allclose(res.par, [0.7, 0.7], atol=1e-5)


@pytest.mark.exhaustive
def test_constraints_that_allow_only_one_mode_of_autodiff():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, v: (3 * x**2 * v,))

    def looped(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]

    for power in (cube, looped):
        res = jmize.minimize(lambda x: x @ x, jnp.ones(2), eq=lambda x, f=power: f(x.sum()) - 64)
        assert res.success
        np.testing.assert_allclose(res.par, 2)


@pytest.mark.exhaustive
def test_it_lowers_for_accelerators_without_the_host():
    solve = jax.jit(lambda x: jmize.minimize(distance, x, args=(x + 1,), ineq=in_disc).par)
    module = jax.export.export(solve, platforms=("cuda", "tpu"))(np.ones(2, "f4")).mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def test_no_constraints_at_all_is_the_plain_problem():
    opt = jmize.Optimizer(distance, eq=lambda x, _: x[:0])
    state = opt.init(jnp.zeros(2), 1.0)
    assert "SSBroyden" in repr(state)
    assert (state.violation, state.multipliers.eq.shape, state.multipliers.ineq) == (0, (0,), None)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "LBFGS", "eq": jnp.sum}, ValueError, "LBFGS does not take constraints"),
        ({"method": "InteriorPoint"}, TypeError, "give eq or ineq"),
        ({"eq": [jnp.sum]}, TypeError, "eq must be a function"),
        ({"ineq": lambda x: x > 0}, TypeError, "rather than a comparison"),
        ({"ineq": lambda x: None}, TypeError, "return statement"),
        ({"eq": lambda x: float(x[0])}, TypeError, "cannot trace eq"),
        ({"eq": jmize.from_numpy(np.sum, np.sum)}, ValueError, "Jacobian must have shape"),
        ({"constraints": []}, TypeError, "eq and ineq"),
        (
            {"method": jmize.AugmentedLagrangian("BFGS"), "eq": jnp.sum, "lower": 0},
            ValueError,
            "BFGS does not take bounds",
        ),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jmize.minimize(jnp.sum, jnp.ones(2), **options)
