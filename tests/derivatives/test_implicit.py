"""Derivatives of a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import START, approx, rosenbrock

RANDOM = np.random.default_rng(0)


def ridge_data(n):
    design = RANDOM.normal(size=(2 * n, n))
    return design, design @ RANDOM.normal(size=n) + 3 * RANDOM.normal(size=2 * n)


def ridge(w, penalty, design, y):
    residual = jnp.sum((design @ w - y) ** 2)
    return residual + penalty * w @ w, {"residual": residual, "count": jnp.sum(w > 0)}


@pytest.mark.parametrize("n", [5, 300], ids=["dense", "matrix-free"])
def test_par_f_and_aux_match_the_closed_form_to_second_order(n):
    design, y = ridge_data(n)

    def solved(penalty):
        res = jmize.minimize(ridge, jnp.zeros(n), args=(penalty, design, y), has_aux=True)
        return jnp.stack([res.par[0], res.f, res.aux["residual"]])

    def exact(penalty):
        w = jnp.linalg.solve(design.T @ design + penalty * jnp.eye(n), design.T @ y)
        f, aux = ridge(w, penalty, design, y)
        return jnp.stack([w[0], f, aux["residual"]])

    def orders(function):
        return jax.jit(lambda penalty: jax.jvp(jax.jacrev(function), (penalty,), (1.0,)))(2.0)

    np.testing.assert_allclose(orders(solved), orders(exact), rtol=1e-5)


def test_a_large_problem_forms_no_matrix():
    n = 100_000

    def total(scale):
        return jmize.minimize(
            lambda x: jnp.sum(jnp.linspace(1, 9, n) * (x - scale**2) ** 2), jnp.zeros(n)
        ).par.mean()

    assert jax.grad(total)(3.0) == approx(6)


@pytest.mark.exhaustive
def test_a_penalty_is_tuned_by_its_hypergradient():
    design, y = ridge_data(20)

    def validation(log_penalty):
        w = jmize.minimize(
            ridge, jnp.zeros(20), args=(jnp.exp(log_penalty), design[:25], y[:25]), has_aux=True
        ).par
        return jnp.mean((design[25:] @ w - y[25:]) ** 2)

    tuned = jmize.minimize(validation, 0.0, ginf_tol=1e-5)
    assert tuned.success
    assert tuned.f <= jax.vmap(validation)(jnp.linspace(-4, 6, 101)).min() + 1e-6


def test_bounds_and_fixed_values_follow_the_active_set():
    def solved(a, lower, upper, start):
        def fn(x):
            return (x[0] - a) ** 2 + (x[1] - x[0]) ** 2 + (x[2] + 5) ** 2 + (x[1] - x[3]) ** 2

        res = jmize.minimize(
            fn,
            jnp.array([0, 0, 0, start]),
            lower=lower,
            upper=jnp.array([upper, 9, 9, 9]),
            fixed=[False, False, False, True],
        )
        return jnp.append(res.par, res.f)

    # x = (upper, (upper + start) / 2, lower, start)
    want = [[0, 0, 1, 0], [0, 0, 0.5, 0.5], [0, 1, 0, 0], [0, 0, 0, 1], [6, 8, -5.5, -0.5]]
    for jacobian in (jax.jacfwd, jax.jacrev):
        got = jacobian(solved, (0, 1, 2, 3))(4.0, -1.0, 1.0, 0.5)
        np.testing.assert_allclose(np.stack(got, axis=1), want, atol=1e-7)


def test_maximize_a_given_gradient_and_run_from_a_state():
    def solved(theta):
        opt = jmize.Optimizer(
            lambda x, t: t * x - jnp.exp(x), "CG", gr=lambda x, t: t - jnp.exp(x), maximize=True
        )
        res = opt.run(opt.step(opt.init(0.0, theta), theta), theta)
        return jnp.stack([res.par, res.f])

    np.testing.assert_allclose(jax.jacrev(solved)(2.0), [0.5, np.log(2)], atol=1e-7)


def test_an_unconverged_solve_gives_nan():
    def solved(a, limit):
        res = jmize.minimize(lambda x: rosenbrock(x / a), START, max_iter=limit)
        return jnp.append(res.par, res.f)

    jacobians = jax.vmap(jax.jacrev(solved), (None, 0))(2.0, jnp.array([3, 500]))
    assert np.isnan(jacobians[0]).all()
    np.testing.assert_allclose(jacobians[1], [1, 1, 0], atol=1e-6)


def test_a_flat_direction_is_left_alone_and_an_undefined_derivative_is_nan():
    def solved(a, tilt):
        return jmize.minimize(lambda x: (x[0] + x[1] - a) ** 2 + tilt * x[2], jnp.zeros(3)).par

    np.testing.assert_allclose(jax.jacfwd(solved)(1.0, 0.0), [0.5, 0.5, 0], atol=1e-9)
    assert np.isnan(jax.jacfwd(solved, 1)(1.0, 0.0)).all()


def test_a_host_objective_cannot_be_differentiated_silently():
    fn = jmize.from_numpy(lambda x, a: (x - a) ** 2, lambda x, a: 2 * (x - a))
    with pytest.raises(ValueError, match="JVP"):
        jax.grad(lambda a: jmize.minimize(fn, 0.0, args=(a,)).par)(jnp.array(1.0))
