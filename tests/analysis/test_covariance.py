import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize

RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(40, 3)) * [1e-4, 1, 1e4]
Y = RANDOM.normal(size=40)


def half_squares(w, design, y):
    return jnp.sum((design @ w - y) ** 2) / 2


def test_least_squares_has_the_textbook_covariance_whatever_the_units():
    np.testing.assert_allclose(
        jmize.hessian(half_squares, np.zeros(3), (DESIGN, Y)), DESIGN.T @ DESIGN
    )
    np.testing.assert_allclose(
        jmize.covariance(half_squares, np.zeros(3), (DESIGN, Y)), np.linalg.inv(DESIGN.T @ DESIGN)
    )


def test_parameters_that_are_fixed_or_on_a_bound_are_left_out():
    got = jmize.covariance(
        half_squares, [0.0, 0.5, 0], (DESIGN, Y), lower=[0, 0, -1], fixed=[False, False, True]
    )
    np.testing.assert_allclose(got, np.diag([0, 1 / np.sum(DESIGN[:, 1] ** 2), 0]))


def test_a_maximised_result_and_a_tree():
    def log_likelihood(p):
        return -jnp.sum((Y - p["mean"]) ** 2) / (2 * p["variance"]) - 20 * jnp.log(p["variance"])

    res = jmize.minimize(log_likelihood, {"variance": 2.0, "mean": 1.0}, maximize=True)
    np.testing.assert_allclose(
        jmize.covariance(log_likelihood, res), np.diag([Y.var() / 40, Y.var() ** 2 / 20]), atol=1e-9
    )


@pytest.mark.parametrize(
    "fn",
    [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: (x[0] / 3 + x[1] / 7) ** 2],
    ids=["saddle", "singular"],
)
def test_a_hessian_that_is_not_positive_definite_is_reported(fn):
    with pytest.raises(ValueError, match="not positive definite"):
        jmize.covariance(fn, jnp.zeros(2))
    assert np.isnan(jax.jit(lambda x: jmize.covariance(fn, x))(jnp.zeros(2))).all()


def errors(*inputs, **options):
    return np.sqrt(np.diag(jmize.covariance(*inputs, **options)))


def test_a_result_remembers_its_box_and_its_aux():
    def fn(p):
        return half_squares(jnp.stack([p["a"], p["b"], p["c"]]), DESIGN, Y), p["a"]

    start = {"a": 0.0, "b": 9.0, "c": 0.0}
    res = jmize.minimize(fn, start, lower={"b": 9}, fixed={"c": True}, has_aux=True)
    alone = np.sum(DESIGN**2, axis=0) ** -0.5
    np.testing.assert_allclose(errors(fn, res), alone * [1, 0, 0])
    assert (errors(fn, res, lower=-np.inf) > 0).tolist() == [True, True, False]
    assert jmize.kktchk(res, lambda p: fn(p)[0]).kkt1


def powers(first, count, degree):
    """A polynomial in the calendar year, and the standard errors of its coefficients."""
    design = np.vander(first + np.arange(count, dtype=float), degree + 1)
    scale = np.linalg.norm(design, axis=0)
    return design, np.linalg.norm(np.linalg.pinv(design / scale), axis=1) / scale


def squared(w, design):
    return jnp.sum((design @ w) ** 2) / 2


@pytest.mark.float32
def test_float32_goes_far_beyond_its_epsilon_and_then_names_itself():
    design, want = powers(1990, 9, 1)
    np.testing.assert_allclose(errors(squared, np.zeros(2), design), want, rtol=0.01)
    with pytest.raises(ValueError, match=r"precision.*float64") as refusal:
        errors(squared, np.zeros(2), powers(4e6, 9, 1)[0])
    assert "data" not in str(refusal.value)


def test_a_parameter_without_effect_is_named():
    with pytest.raises(ValueError, match="no curvature in unused"):
        jmize.covariance(lambda p: p["a"] ** 2, {"a": 0.0, "unused": 1.0})


def test_it_can_be_differentiated():
    def variance(k):
        return jmize.covariance(lambda x: k * jnp.sum(x**2) / 2, jnp.zeros(2))[0, 0]

    np.testing.assert_allclose(jax.value_and_grad(variance)(2.0), [0.5, -0.25])


def normal_on_host(p, y):
    return np.sum(p[1] + (y - p[0]) ** 2 / (2 * np.exp(2 * p[1])))


@pytest.mark.parametrize("bits", [64, pytest.param(32, marks=pytest.mark.float32)])
def test_values_alone_give_standard_errors_in_any_units(bits):
    for mean, sd in ((5e4, 8e3), (0, 1e-7), (6563, 1), (-3e9, 1e9)):
        y = mean + sd * Y
        got = errors(jmize.from_numpy(normal_on_host), np.array([y.mean(), np.log(y.std())]), y)
        rtol = 1e-6 if bits == 64 else 1e-2
        np.testing.assert_allclose(got, [y.std() / 40**0.5, 80**-0.5], rtol=rtol)


def test_values_alone_cope_with_collinearity_and_stay_in_the_box():
    design, want = powers(1990, 30, 2)
    y, seen = Y[:30], []
    best = np.linalg.lstsq(design / design[0], y)[0] / design[0]

    def fn(w):
        seen.append(w)
        return np.sum((design @ w - y) ** 2) / 2

    lower = best - want / 10
    np.testing.assert_allclose(errors(jmize.from_numpy(fn), best, lower=lower), want, rtol=1e-3)
    assert np.all(np.array(seen) >= lower)


def test_the_r_interfaces_measure_a_hessian_that_they_cannot_derive():
    t = np.linspace(0, 5e-6, 20)

    def fn(p, xp=np):
        return xp.sum((p[0] * xp.exp(-t / p[1]) - 200 * np.exp(-t / 1.5e-6) - Y[:20]) ** 2)

    at = np.array([200, 1.5e-6])
    want = jax.hessian(lambda p: fn(p, jnp))(at)
    np.testing.assert_allclose(jmize.optim_hess(at, jmize.from_numpy(fn)), want, rtol=1e-6)
    on_bound = jmize.kktchk(at, jmize.from_numpy(fn), "grcentral", lower=[200, 0])
    np.testing.assert_allclose(on_bound.nhatend, want, rtol=1e-3)
