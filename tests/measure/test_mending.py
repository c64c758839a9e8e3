"""Finite values whose gradient by autodiff is NaN. The right answers are SciPy's, in float64."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import jmize
from jmize import Status
from tests.problems import Calls, approx, table

DOSES = np.repeat([0, 0.2, 0.6, 2, 6, 20, 60.0], 4)
PIXELS = np.stack(np.meshgrid(np.arange(15.0), np.arange(15.0))).reshape(2, -1)


def hill(p, x, xp=jnp):
    return p[0] / (1 + (x / p[1]) ** p[2])


def sigmoid(p, x, xp=jnp):
    return p[0] / (1 + xp.exp(-p[1] * (x - p[2])))


def onset(p, x, xp=jnp):
    return xp.where(x > p[1], p[0] * (x - p[1]) ** 1.5, 0)


def cone(p, x, xp=jnp):
    return p[0] * xp.exp(-xp.sqrt((x[0] - p[1]) ** 2 + (x[1] - p[2]) ** 2) / 3)


def stretched(p, x, xp=jnp):
    return p[0] * xp.exp(-((x / p[1]) ** p[2]))


CURVES = {
    "hill": (hill, DOSES, [3e4, 2.5, 0.6], [2e4, 1, 1]),
    "sigmoid": (sigmoid, np.arange(0, 400, 5.0), [900, 0.05, 210], [800, 1, 200]),
    "onset": (onset, np.linspace(0, 9, 50), [0.02, 4.05], [0.01, 3]),
    "cone": (cone, PIXELS, [50, 7.4, 6.7], [40, 7, 7]),
    "stretched": (stretched, np.linspace(0, 2e-6, 40), [7, 4e-7, 0.55], [5, 1e-6, 0.8]),
}


def curve(name, seed=0):
    """The model, its data, a start, and SciPy's estimates and standard errors."""
    model, x, truth, start = CURVES[name]
    with np.errstate(all="ignore"):
        y = model(truth, x, np)
        y = y + 0.01 * y.max() * np.random.default_rng(seed).normal(size=y.shape)
        units = np.array(truth, float)
        best, cov = scipy.optimize.curve_fit(
            lambda x, *p: model(p * units, x, np), x, y, np.ones(len(truth)), ftol=1e-13
        )
    return model, x, y, np.array(start, float), best * units, np.diag(cov) ** 0.5 * units


def chi_squared(model):
    return lambda p, x, y: jnp.sum((model(p, x) - y) ** 2) / (2 * (0.01 * y.max()) ** 2)


def once(call, words):
    with pytest.warns(UserWarning, match=words) as caught:
        result = call()
    assert len(caught) == 1
    return result


@pytest.mark.float32
@pytest.mark.parametrize("name", table(CURVES, "hill", "onset"))
def test_a_curve_is_fitted_with_its_errors(name):
    model, x, y, start, best, errors = curve(name)
    fit = once(lambda: jmize.curve_fit(model, x, y, start), r"par\[1\].* differences")
    assert fit.success
    assert np.all(abs(fit.par - best) < 0.05 * errors)
    assert fit.stderr == approx(errors, rel=0.02)


@pytest.mark.float32
@pytest.mark.parametrize("name", table(CURVES, "cone"))
def test_a_likelihood_is_minimised(name):
    model, x, y, start, best, errors = curve(name)
    res = once(lambda: jmize.minimize(chi_squared(model), start, args=(x, y)), "differences")
    assert res.success
    assert np.all(abs(res.par - best) < 0.05 * errors)


@pytest.mark.float32
@pytest.mark.parametrize("name", table(CURVES, "hill"))
@pytest.mark.parametrize("door", table(["curve_fit", "minimize"], "minimize"))
def test_under_jit_the_message_gives_a_remedy_that_works(name, door):
    model, x, y, start, best, errors = curve(name)

    def solve(y, **options):
        if door == "curve_fit":
            return jmize.curve_fit(model, x, y, start, **options)
        return jmize.minimize(chi_squared(model), start, args=(x, y), **options)

    res = jax.jit(solve)(y)
    assert res.status == Status.GR_INF
    assert all(words in res.message for words in ("the objective", "jnp.where", 'gr="central"'))
    assert "float64" not in res.message
    res = jax.jit(lambda y: solve(y, gr="central"))(y)
    assert res.success
    assert np.all(abs(res.par - best) < 0.1 * errors)


def length_from_zero(p):
    """Least at radius = (0.3, 0.4) and other = 2."""
    away = jnp.sum((p["radius"] - jnp.array([0.6, 0.8])) ** 2)
    return jnp.linalg.norm(p["radius"]) + away + (p["other"] - 2) ** 2


ZEROS = {"radius": np.zeros(2), "other": 0.0}


@pytest.mark.parametrize("method", table([None, "LBFGS", "CG", "Newton", "TN", "LBFGSB"], None))
def test_only_the_broken_parameters_are_named_and_every_call_is_counted(method):
    calls = Calls()
    fn = calls.of(lambda x: length_from_zero({"other": x[0], "radius": x[1:]}))
    res = once(lambda: jmize.minimize(fn, np.zeros(3), method), r"in par\[1\], par\[2\] is")
    assert res.success
    assert res.par == approx([2, 0.3, 0.4], abs=1e-6)
    if method not in ("Newton", "TN"):  # A product calls fn too, and counts as a gradient.
        assert res.nf == len(calls)


@pytest.mark.parametrize("most", table([5, 14, 40], 14))
def test_mending_keeps_to_the_budget_and_the_box(most):
    calls = Calls()
    fn = calls.of(lambda x: jnp.linalg.norm(x) + jnp.sum((x - 1) ** 4))
    with warnings.catch_warnings(action="ignore"):
        res = jmize.minimize(fn, np.zeros(2), lower=0, max_fn=most)
    assert res.nf == len(calls) <= most
    assert calls.points.min() == 0


def test_a_gradient_of_the_users_own_is_left_alone():
    res = jmize.minimize(length_from_zero, ZEROS, gr=jax.grad(length_from_zero))
    assert res.status == Status.GR_INF
    assert "in radius[0], radius[1]," in res.message


@pytest.mark.exhaustive
@pytest.mark.parametrize("fresh", [False, True])
def test_an_optimizer_warns_once_and_its_checkpoint_remembers(fresh, tmp_path):
    model, x, y, start, best, errors = curve("hill")
    opt = jmize.Optimizer(chi_squared(model))

    def steps(state, count):
        for _ in range(count):
            before, state = state, opt.step(state, x, y, fresh=fresh)
            assert state.iter <= before.iter + 1
        return state

    state = once(lambda: steps(opt.init(start, x, y), 30), "differences")
    jmize.save_state(tmp_path / "state", state)
    with warnings.catch_warnings(action="error"):
        res = opt.run(jmize.load_state(tmp_path / "state", state), x, y)
    assert res.success
    assert np.all(abs(res.par - best) < 0.01 * errors)


@pytest.mark.float32
@pytest.mark.parametrize("driver", table([None, "wide"], None))
def test_the_broken_members_of_a_batch_go_on(driver):
    starts = np.array([[0, 0], [1, 1], [0, 0.0]])
    targets = np.array([[0.6, 0.8], [3, 4], [-1.2, 1.6]])

    def fn(x, target):
        return jnp.linalg.norm(x) + jnp.sum((x - target) ** 2)

    res = once(lambda: jmize.minimize_batch(fn, starts, args=(targets,), driver=driver), "par")
    assert res.success.all()
    np.testing.assert_allclose(res.par, [[0.3, 0.4], [2.7, 3.6], [-0.9, 1.2]], atol=2e-3)


@pytest.mark.exhaustive
def test_a_batch_under_vmap_says_why():
    res = jax.vmap(lambda x: jmize.minimize(lambda x: jnp.linalg.norm(x) - x[0] + x @ x, x))(
        np.zeros((2, 2))
    )
    assert res.message.startswith("2 GR_INF. Failed: the gradient of the objective")


@pytest.mark.float32
@pytest.mark.parametrize("method", table(["InteriorPoint", "AugmentedLagrangian"], "InteriorPoint"))
def test_a_ball_from_its_centre(method):
    def solve(x, **options):
        inside = lambda x: 13 - jnp.linalg.norm(x)  # noqa: E731
        return jmize.minimize(
            lambda x: x @ jnp.array([3, 4, 12.0]), x, method, ineq=inside, **options
        )

    res = once(lambda: solve(np.zeros(3)), "of a constraint in par")
    assert res.success
    assert res.par == approx([-3, -4, -12], abs=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["InteriorPoint", "AugmentedLagrangian"])
@pytest.mark.parametrize("culprit", ["the objective", "a constraint"])
def test_under_jit_the_message_says_whose_gradient_it_is(method, culprit):
    size, square = jnp.linalg.norm, lambda x: x @ x
    cost, limit = (size, square) if culprit == "the objective" else (square, size)

    def solve(x, **options):
        fn = lambda x: cost(x) - 5 * x[0]  # noqa: E731
        return jmize.minimize(fn, x, method, ineq=lambda x: 1 - limit(x), **options)

    res = jax.jit(solve)(np.zeros(2))
    assert res.status == Status.GR_INF
    assert f"gradient of {culprit} is" in res.message
    res = jax.jit(lambda x: solve(x, gr="central"))(np.zeros(2))
    assert res.success
    assert res.par == approx([1, 0], abs=1e-5)


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_a_cusp_at_the_start_is_not_taken_for_a_solution(size, offset, where):
    prices = np.arange(1.0, size + 1)
    length, square = jnp.linalg.norm, lambda x: x @ x
    cost, limit = (length, square) if where == "objective" else (square, length)
    with pytest.warns(UserWarning, match="differences"):
        res = jmize.minimize(
            lambda x: offset + cost(x) + prices @ x, np.zeros(size), ineq=lambda x: 1 - limit(x)
        )
    assert res.success
    assert res.par == approx(-prices / np.linalg.norm(prices), abs=5e-3)


@pytest.mark.float32
@pytest.mark.parametrize("noise", table([0, 1e-6, 1e-5, 1e-4], 1e-5))
@pytest.mark.parametrize("name", table(CURVES, "cone"))
def test_data_that_are_nearly_exact(name, noise):
    model, x, truth, start = CURVES[name]
    with np.errstate(all="ignore"):
        y = model(truth, x, np)
    y += noise * y.max() * np.cos(np.arange(y.size) ** 2)
    fit = once(lambda: jmize.curve_fit(model, x, y, np.array(start, float)), "differences")
    assert fit.success
    assert fit.par == approx(truth, rel=1e-3)


def test_empty_bins_have_an_estimate_and_an_error():
    shape, counts = np.array([2, 5, 1, 0.0]), np.array([7, 22, 3, 0.0])

    def nll(size):
        return jnp.sum(size * shape - xlogy(counts, size * shape))

    res = once(lambda: jmize.minimize(nll, 1.0, lower=0), "differences")
    assert res.success
    assert res.par == approx(4, rel=1e-6)
    table = once(lambda: jmize.summary(nll, res), "derivative of the gradient in par")
    assert table.stderr == approx([32**0.5 / 8], rel=1e-3)
    assert once(lambda: jmize.hessian(nll, res), "derivative of the gradient in par")[0] == approx(
        [2], rel=1e-3
    )


@pytest.mark.parametrize("door", table(["optim", "mize", "optimr", "rnewton"], "optim"))
def test_the_r_interfaces_take_differences_too(door):
    def fn(x):
        return jnp.linalg.norm(x) + jnp.sum((x - jnp.array([0.6, 0.8])) ** 2)

    options = {"optim": {"method": "BFGS"}, "optimr": {"method": "Rvmmin"}}.get(door, {})
    res = once(lambda: getattr(jmize, door)([0, 0], fn, **options), "differences")
    assert res.par == approx([0.3, 0.4], abs=1e-3)
