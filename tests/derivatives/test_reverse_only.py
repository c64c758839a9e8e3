"""Objectives that allow only some of JAX's modes."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jmize
from jmize.inputs.layout import Layout
from jmize.measure.products import hessian_matrix
from jmize.problem.objective import Point
from jmize.solve.functions import Functions
from jmize.tracing.modes import Mode
from tests.derivatives.test_right_or_nan import accepted
from tests.problems import Compilations, approx


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda value, bar: (value * bar,))


def forward_exp(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, jnp.exp(x / 4)))[
        1
    ]


@jax.custom_vjp
def once_exp(x):
    """Like a solver with an adjoint of its own, it has one derivative and no more."""
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


once_exp.defvjp(lambda x: (once_exp(x), x), lambda x, bar: (bar * once_exp.fun(x),))

MODES = {
    jnp.exp: Mode.FORWARD,
    reverse_exp: Mode.REVERSE,
    forward_exp: Mode.FORWARD,
    once_exp: Mode.DIFFERENCES,
}


@pytest.mark.parametrize(("exp", "mode"), MODES.items())
def test_the_first_mode_that_works_is_chosen(exp, mode):
    def fn(x):
        return exp(x[0] * x[1])

    x = jnp.array([0.5, 2.0])
    objective, want = (
        Functions(fn).objective(Layout.of(x), [], ()),
        np.e * np.array([[4, 2], [2, 0.25]]),
    )
    assert objective.derivatives.second_mode(objective, x) is mode
    np.testing.assert_allclose(jax.jit(hessian_matrix)(objective, Point(x)), want, rtol=1e-6)
    np.testing.assert_allclose(jmize.hessian(fn, x), want, rtol=1e-8)


@pytest.mark.parametrize(
    "method",
    ["TN"]
    + [
        pytest.param(method, marks=pytest.mark.exhaustive)
        for method in ("Newton", "Rtnmin", "RNewton", "Marquardt", jmize.Momentum(base=jmize.TN()))
    ],
)
@pytest.mark.parametrize("exp", [reverse_exp, pytest.param(once_exp, marks=pytest.mark.exhaustive)])
def test_second_order_methods_run_and_compile_once(method, exp):
    def solve(level):
        return jmize.minimize(lambda x: jnp.sum(exp(x) - level * x), jnp.zeros(2), method).par

    assert solve(2.0) == approx(np.log(2), abs=1e-5)
    with Compilations() as compilations:
        assert np.asarray(solve(3.0)) == approx(np.log(3), abs=1e-5)
    assert compilations.count == 0


@pytest.mark.parametrize(
    ("exp", "n"),
    [
        (reverse_exp, 2),
        pytest.param(once_exp, 2, marks=pytest.mark.exhaustive),
        pytest.param(forward_exp, 2, marks=pytest.mark.exhaustive),
        pytest.param(reverse_exp, 201, marks=pytest.mark.exhaustive),
        pytest.param(once_exp, 201, marks=pytest.mark.exhaustive),
    ],
)
def test_a_solve_has_derivatives_in_both_modes_and_under_vmap(exp, n):
    def fn(x, t):
        return jnp.sum(exp(x) - exp(2 * t) * x), exp(x[0] + t)

    def solved(t):
        options = {"gr": "jvp"} if exp is forward_exp else {}
        upper = jnp.full(n, jnp.inf).at[-1].set(t)
        start = jnp.minimum(2 * lax.stop_gradient(t), upper)
        res = accepted(fn, start, t, has_aux=True, upper=upper, **options)
        return jnp.stack([res.par[0], res.par[-1], res.f, res.aux])

    def exact(t):
        f = (n - 1) * jnp.exp(2 * t) * (1 - 2 * t) + jnp.exp(t) - jnp.exp(2 * t) * t
        return jnp.stack([2 * t, t, f, jnp.exp(3 * t)])

    ts = jnp.array([0.2, 0.7])
    for jacobian in (jax.jacrev, jax.jacfwd):
        got = jax.jit(jacobian(jax.vmap(solved)))(ts)
        np.testing.assert_allclose(got, jacobian(jax.vmap(exact))(ts), rtol=1e-6, atol=1e-9)


@pytest.mark.exhaustive
def test_a_rule_on_the_data_alone_and_a_second_derivative():
    def solved(t, exp):
        start = lax.stop_gradient(jnp.exp(t))
        return accepted(lambda x: (x - exp(t)) ** 2, start).par

    twice = jax.jit(jax.grad(jax.grad(solved)), static_argnums=1)
    assert twice(1.0, reverse_exp) == approx(np.e)


TIMES = np.linspace(0, 4000, 12)
TRUTH = np.array([5e4, 6e-4])


def by_diffrax(p):
    term, at = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 4000, 50, p[0], p[1], saveat=at, max_steps=96
    ).ys


def by_odeint(p):
    return odeint(lambda y, t, rate: -rate * y, p[0], TIMES, p[1], rtol=1e-6)


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [by_diffrax, by_odeint])
def test_an_ode_in_raw_units_is_fitted_with_standard_errors(model):
    decay = np.exp(-TRUTH[1] * TIMES)
    y, sigma = TRUTH[0] * decay, 300

    def misfit(p):
        return jnp.sum(((model(p) - y) / sigma) ** 2) / 2

    res = jmize.minimize(misfit, jnp.asarray(TRUTH * [0.8, 1.3]), "Newton")
    assert res.success
    np.testing.assert_allclose(res.par, TRUTH, rtol=1e-3)
    slopes = np.stack([decay, -TIMES * y], axis=1) / sigma
    want = np.linalg.inv(slopes.T @ slopes)
    np.testing.assert_allclose(jmize.covariance(misfit, res), want, rtol=5e-3)


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [by_diffrax, by_odeint])
def test_a_fitted_ode_has_derivatives_in_its_data(model):
    decay = np.exp(-TRUTH[1] * TIMES)

    def rate(y):
        return accepted(lambda p: jnp.sum((model(p) - y) ** 2), jnp.asarray(TRUTH)).par[1]

    want = np.linalg.pinv(np.stack([decay, -TIMES * TRUTH[0] * decay], axis=1))[1]
    got = jax.jit(jax.grad(rate))(TRUTH[0] * decay)
    np.testing.assert_allclose(got, want, atol=5e-3 * np.abs(want).max())
