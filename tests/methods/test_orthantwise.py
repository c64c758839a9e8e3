"""`l1=`, in float32 and on raw data, against scikit-learn in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets, linear_model

import jmize
from tests.problems import table

pytestmark = pytest.mark.float32

X, Y = datasets.load_diabetes(return_X_y=True, scaled=False)
START = {"b": 0.0, "w": np.zeros(10)}


def half_square(p, x=X, y=Y):
    return jnp.mean((x @ p["w"] + p["b"] - y) ** 2) / 2


def lasso(alpha, x=X, y=Y, **more):
    return linear_model.Lasso(alpha, tol=1e-12, max_iter=10**6, **more).fit(x, y).coef_


def check(res, want, atol=2e-3):
    assert res.success, res
    np.testing.assert_array_equal(res.par["w"] == 0, want == 0)
    np.testing.assert_allclose(res.par["w"], want, atol=atol)


@pytest.mark.parametrize("method", table([None, "LBFGSB", "Rvmmin"], None, "LBFGSB"))
def test_the_lasso_from_any_start(method):
    for alpha, start in ((30.0, 0), (3.0, -5), (1e3, 1)):
        res = jmize.minimize(
            half_square, START | {"w": np.full(10, 1.0 * start)}, method, l1={"w": alpha}
        )
        check(res, lasso(alpha), 2e-2)
        assert res.f == pytest.approx(float(half_square(res.par) + alpha * abs(res.par["w"]).sum()))


def test_with_bounds_squares_and_differences():
    fn = jmize.squares(lambda p: (X @ p["w"] + p["b"] - Y) / len(Y) ** 0.5)
    check(jmize.minimize(fn, START, l1={"w": 30}, lower={"w": 0}), lasso(30, positive=True))
    res = jmize.minimize(
        lambda x: jnp.sum((x - jnp.arange(-2, 3)) ** 2) / 2, np.ones(5), l1=1.5, gr="central"
    )
    assert res.success and res.par[1:4].tolist() == [0, 0, 0]
    np.testing.assert_allclose(res.par[::4], [-0.5, 0.5], atol=1e-3)


def test_a_logit_on_raw_data():
    """The optimum is that of liblinear in scikit-learn 1.9.1, at C = 0.1 and tol = 1e-9."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    least, support = 95.85397364, {0, 2, 3, 13, 20, 21, 22, 23}

    def solve():
        loss = lambda w: jnp.sum(jnp.logaddexp(0, x @ w) - y * (x @ w))  # noqa: E731
        res = jmize.minimize(loss, np.zeros(30), l1=10)
        assert res.success and res.f == pytest.approx(least, rel=1e-5)
        return set(np.flatnonzero(res.par))

    assert solve() | {0} == support  # The first coefficient is worth less than an ulp of f.
    with jax.enable_x64(True):
        assert solve() == support


@pytest.mark.exhaustive
def test_a_path_is_one_batch_and_has_derivatives():
    def path(alpha):
        res = jmize.minimize(half_square, START, l1={"w": alpha})
        return res.par["w"], res

    alphas = np.array([10.0, 30, 100, -1])
    slopes, res = jax.jit(jax.vmap(jax.jacfwd(path, has_aux=True)))(alphas)
    assert res.status[3] == jmize.Status.FN_INF
    for k, alpha in enumerate(alphas[:3]):
        check(jax.tree.map(lambda leaf, k=k: leaf[k], res), lasso(alpha))
        want = (lasso(alpha + 1e-3) - lasso(alpha - 1e-3)) / 2e-3
        np.testing.assert_allclose(slopes[k], want, atol=0.01 * abs(want).max())
    batch = jmize.minimize_batch(
        half_square, START, in_axes=(None,), l1={"w": alphas[:3, None] * np.ones(10)}
    )
    np.testing.assert_allclose(batch.par["w"], res.par["w"][:3], atol=2e-3)


@pytest.mark.exhaustive
def test_the_derivative_is_nan_where_a_coefficient_is_about_to_enter():
    slope = jax.grad(lambda alpha: jmize.minimize(lambda x: (x - 2) ** 2 / 2, 1.0, l1=alpha).par)
    np.testing.assert_allclose(
        [slope(alpha) for alpha in (1.0, 2.0, 3.0)], [-1, np.nan, 0], atol=1e-5
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [400, 3000])
def test_more_features_than_rows(size):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, size))
    x, y = (z + 3) * 10 ** rng.uniform(-1, 1, size), 50 + z[:, :10].sum(1) + rng.normal(size=200)
    res = jmize.minimize(half_square, START | {"w": np.zeros(size)}, args=(x, y), l1={"w": 0.5})
    check(res, lasso(0.5, x, y))


def test_a_stepwise_run_keeps_its_zeros():
    opt = jmize.Optimizer(half_square, l1={"w": 30})
    check(opt.run(opt.step(opt.init(START))), lasso(30))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": -1}, "not negative"),
        ({"l1": {"v": 1}}, "l1: "),
        ({"l1": {"w": np.ones(3)}}, r"l1 must be a scalar or have the shape of par, \(10,\)"),
        ({"l1": 1, "method": "LBFGS"}, "LBFGS does not take l1"),
        ({"l1": 1, "method": "NelderMead"}, "NelderMead does not take l1"),
        ({"l1": 1, "eq": lambda p: p["b"]}, "eq or ineq"),
    ],
)
def test_what_cannot_take_a_penalty_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jmize.minimize(half_square, START, **options)
