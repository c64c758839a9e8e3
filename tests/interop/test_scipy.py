"""SciPy's programs and habits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize

import jmize
from tests.problems import approx, table

pytestmark = pytest.mark.float32


def solve(fun, x0, **keywords):
    return optimize.minimize(fun, x0, method=jmize.scipy_method, **keywords)


def counted(function, calls):
    return lambda *inputs: calls.append(1) or function(*inputs)


DERIVATIVES = {
    "none": (optimize.rosen, {}),
    "jac": (optimize.rosen, {"jac": optimize.rosen_der}),
    "both": (lambda x: (optimize.rosen(x), optimize.rosen_der(x)), {"jac": True}),
    "rule": (optimize.rosen, {"jac": "3-point", "hess": optimize.BFGS()}),
    "hess": (optimize.rosen, {"jac": optimize.rosen_der, "hess": optimize.rosen_hess}),
    "hessp": (optimize.rosen, {"hessp": optimize.rosen_hess_prod, "options": {"method": "TN"}}),
}


@pytest.mark.parametrize("name", table(DERIVATIVES, "jac"))
def test_the_result_is_scipys_own_in_float64(name):
    fun, keywords = DERIVATIVES[name]
    res = solve(fun, [-1, 2], **keywords)
    assert isinstance(res, optimize.OptimizeResult)
    assert (res.success, res.status, type(res.x), res.x.dtype) == (True, 0, np.ndarray, np.float64)
    assert res.x == approx([1, 1], abs=1e-6)
    np.testing.assert_allclose(res.hess_inv, np.linalg.inv(optimize.rosen_hess(res.x)), rtol=1e-3)
    assert pickle.loads(pickle.dumps(res)).nit == res.nit > 0
    assert jnp.zeros(1).dtype == np.float32


def test_counts_arguments_tolerances_and_budgets():
    values, slopes = [], []
    fun, jac = lambda x, a: a * optimize.rosen(x), lambda x, a: a * optimize.rosen_der(x)
    res = solve(counted(fun, values), [-1, 2], args=(2,), jac=counted(jac, slopes), tol=0.1)
    assert (res.nfev, res.njev) == (len(values), len(slopes))
    assert 1e-6 < abs(res.jac).max() <= 0.1
    with pytest.warns(UserWarning, match="Did you mean 'maxiter'"):
        res = solve(optimize.rosen, [-1, 2], options={"maxiter": 3, "ftol": 1, "maxitr": 1})
    assert (res.success, res.status, res.nit) == (False, 1, 3)


@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (None, None)], optimize.Bounds(-9, [0.5, 9]), np.array([[-2, 0.5], [-2, 2]])],
    ids=["pairs", "object", "array"],
)
def test_bounds(bounds):
    assert solve(optimize.rosen, [3, 3], bounds=bounds).x == approx([0.5, 0.25], abs=1e-7)


def test_callbacks_in_each_form():
    seen = []

    def stop_at_two(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 2:
            raise StopIteration

    res = solve(optimize.rosen, [-1, 2], callback=stop_at_two)
    assert (res.success, res.status, res.nit, res.fun) == (False, 99, 2, seen[1])
    assert solve(optimize.rosen, [-1, 2], callback=lambda x, state: state.nit == 3).nit == 3
    points = []
    res = solve(optimize.rosen, [-1, 2], callback=lambda x: points.append(x) or True)
    assert res.success
    assert len(points) >= res.nit
    assert points[-1] == approx(res.x)


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def both_sides(x):
    return [x.prod(), x @ x]


def their_jacobian(x):
    return [x.prod() / x, 2 * x]


CONSTRAINTS = {
    "dicts": lambda jac: [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
    "dicts with jac": lambda jac: [
        {"type": "ineq", "fun": lambda x: x.prod() - 25, "jac": lambda x: jac(x)[0]},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: jac(x)[1]},
    ],
    "object": lambda jac: optimize.NonlinearConstraint(both_sides, [25, 40], [90, 40]),
    "objects with jac": lambda jac: [
        optimize.NonlinearConstraint(
            both_sides, [25, 40], [np.inf, 40], lambda x: scipy.sparse.csr_array(jac(x))
        ),
        optimize.LinearConstraint(scipy.sparse.eye_array(4), -3, 7),
    ],
}


@pytest.mark.parametrize("name", table(CONSTRAINTS, "objects with jac"))
def test_hock_and_schittkowskis_problem_71(name):
    calls = []
    constraints = CONSTRAINTS[name](counted(their_jacobian, calls))
    res = solve(hs71, [1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=constraints)
    assert res.success
    assert res.maxcv < 1e-9
    assert res.x == approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert bool(calls) == name.endswith("jac")


@pytest.mark.parametrize("method", table(["InteriorPoint", "AugmentedLagrangian"], "InteriorPoint"))
def test_a_numpy_constraint_with_its_jacobian_beside_one_in_jax(method):
    def solve(jacobian):
        ring = jmize.from_numpy(lambda x, r: r - np.dot(x, x), jacobian)
        level = lambda x, r: x[0] - 2 * x[1]  # noqa: E731
        return jmize.minimize(
            lambda x, r: -x[0], np.zeros(2), method, args=(5,), eq=level, ineq=ring
        )

    res = solve(lambda x, r: -2 * x)
    assert res.success
    assert res.par == approx([2, 1], abs=1e-3)
    with pytest.raises(ValueError, match=r"Jacobian must have shape \(1, 2\)"):
        solve(lambda x, r: np.eye(2))


T = np.linspace(1, 60, 30)
Y = 40 * np.exp(-T / 17) + 0.2 * np.cos(T**2)


def decay(p, t):
    return 40 * jnp.exp(-t / p)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jmize.minimize(jnp.sum, x0=[1.0]), "'x0'. In jmize that is .* par"),
        (lambda: jmize.minimize_batch(fun=jnp.sum, par=[1.0]), "'fun'.* fn"),
        (lambda: jmize.minimize(jnp.sum, [1.0], options={}), "max_iter"),
        (lambda: jmize.Optimizer(jnp.sum, maxiter=3), "that is max_iter"),
        (lambda: jmize.curve_fit(decay, T, Y, p0=1), "'p0'.* par0"),
        (lambda: jmize.curve_fit(decay, T, Y, 1, maxfev=9), "max_fn"),
        (lambda: jmize.curve_fit(decay, T, Y, 1, method="lm"), "LevenbergMarquardt"),
        (lambda: jmize.minimize(jnp.sum, [1.0], "slsqp"), "InteriorPoint"),
        (lambda: jmize.minimize(jnp.sum, [1.0], "Newton-CG"), '"TN"'),
        (lambda: jmize.curve_fit(decay, T, Y, 9).x, "that is par"),
        (lambda: jmize.curve_fit(decay, T, Y, 9).state.nfev, "that is nf"),
        (lambda: jmize.curve_fit(decay, T, Y, 9).nothing, "no attribute 'nothing'"),
        (lambda: jmize.curve_fit(decay, T, Y, 9)["fun"], "that is f"),
        (lambda: [*jmize.curve_fit(decay, T, Y, 9)], "fit.par, fit.covariance"),
        (lambda: jmize.minimize(lambda a, b: a * b, [1.0, 2.0]), r"lambda par: fn\(\*par\)"),
        (lambda: jmize.minimize(jax.jit(lambda a, b: a * b), [1.0, 2]), r"fn\(par, \*args\)"),
        (lambda: jmize.minimize(jmize.from_numpy(lambda a, b: a), [1.0, 2]), r"fn\(a, b\)"),
        (lambda: jmize.minimize(jmize.squares(lambda a, b: a), [1.0, 2]), r"fn\(a, b\)"),
        (lambda: jmize.minimize(lambda p, y: p, 1.0, args=(2,), eq=lambda p: p), r"eq\(p\)"),
        (lambda: jmize.hessian(lambda a, b: a * b, [1.0, 2.0]), r"fn\(a, b\)"),
        (lambda: jmize.curve_fit(lambda x, a, b: x, T, Y, [1, 2]), r"model\(x, \*par\)"),
        (lambda: jmize.curve_fit(lambda x, p: p[0] * x + p[1], T, Y, [1, 2]), "parameters first"),
        (lambda: jmize.curve_fit(lambda x, p: p["a"] * x, T, Y, {"a": 1}), "parameters first"),
    ],
)
def test_a_habit_gets_a_pointer(call, words):
    with pytest.raises((TypeError, ValueError, AttributeError), match=words):
        call()


@pytest.mark.parametrize("start", table([10.0, "array", "numpy"], 10.0))
def test_a_model_in_scipys_order_is_not_fitted_backwards(start):
    def model(age, lifetime):
        return 40 * 2.718282 ** (-age / lifetime)

    par0 = np.array([10.0]) if start == "array" else 10.0
    with pytest.raises(TypeError, match=r"swapped.* model\(age, lifetime\)"):
        jmize.curve_fit(jmize.from_numpy(model) if start == "numpy" else model, T, Y, par0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_model_in_order_is_fitted_whatever_its_names():
    fit = jmize.curve_fit(lambda lifetime, age: decay(lifetime, age), T, Y, 10.0)
    assert fit.par == approx(17, rel=0.01)
    assert jmize.curve_fit(lambda x, a: a * x, T, 0.3 * T, 1.0).par == approx(0.3)


@pytest.mark.parametrize("model", [lambda t, tau: decay(tau, t), lambda age, p: decay(p, age)])
def test_under_a_transformation_the_names_decide(model):
    with pytest.raises(TypeError, match="parameters first"):
        jax.eval_shape(lambda y: jmize.curve_fit(model, T, y, 9.0), Y)


def nearest(constraints, **keywords):
    return solve(lambda x: (x - 2) @ (x - 2), [0, 0], constraints=constraints, **keywords)


def test_constraints_may_come_in_an_array():
    caps = np.array([{"type": "ineq", "fun": lambda x, k=k: 1 - x[k]} for k in range(2)])
    assert nearest(caps).x == approx([1, 1], abs=1e-6)


def test_keep_feasible_is_kept_or_refused():
    for constraint in (
        optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True),
        optimize.LinearConstraint(np.eye(2), 0, [0, 1], keep_feasible=[False, True]),
    ):
        with pytest.raises(ValueError, match="keep_feasible"):
            nearest([constraint])
    equality = optimize.LinearConstraint([1, -1], 0, 0, keep_feasible=True)
    box = optimize.Bounds(0, 1, keep_feasible=True)
    assert nearest(equality, bounds=box).x == approx([1, 1], abs=1e-6)
