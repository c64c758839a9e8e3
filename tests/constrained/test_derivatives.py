"""Derivatives of a constrained solve are right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import table


def nearest(theta, method=None):
    """The nearest point to (theta[0], 1, -1) with a budget, in a ball, and above a floor."""
    return jmize.minimize(
        lambda x, theta: jnp.sum((x - jnp.array([theta[0], 1, -1, 0])) ** 2) + x[0] ** 4 / 20,
        jnp.zeros(4),
        method,
        args=(theta,),
        eq=lambda x, _: x[0] + theta[4] * x[1] + x[2] + x[3] - theta[1],
        ineq=lambda x, theta: {"ball": theta[2] - x @ x, "idle": 10 - x[0]},
        lower=jnp.array([-9, -9, theta[3], -9]),
    )


@pytest.mark.parametrize("method", table([None, "AugmentedLagrangian"], None))
def test_both_modes_match_differences_and_the_multipliers(method):
    def outputs(theta):
        res = nearest(theta, method)
        y = res.multipliers
        return jnp.concatenate([res.par, jnp.stack([res.f, y.eq, y.ineq["ball"]])])

    theta = jnp.array([3.0, 1.0, 1.5, -0.2, 1.3])
    both = jax.jit(
        lambda theta: (
            lambda v, push: (
                v,
                jax.vmap(push)(jnp.eye(5)).T,
                jax.vmap(jax.linear_transpose(push, theta))(jnp.eye(7))[0],
            )
        )(*jax.linearize(outputs, theta))
    )
    values, forward, reverse = both(theta)
    steps = 1e-4 * np.eye(5)
    differences = np.transpose([(both(theta + s)[0] - both(theta - s)[0]) / 2e-4 for s in steps])
    assert values[2] == theta[3]
    assert values[6] > 0.1
    np.testing.assert_allclose(forward, differences, atol=2e-4)
    np.testing.assert_allclose(reverse, forward, atol=1e-9)
    np.testing.assert_allclose(forward[4, 1:3], [values[5], -values[6]], rtol=1e-9)


@pytest.mark.exhaustive
def test_second_derivatives():
    def lowest(radius):  # -5 radius^(1/2)
        return jmize.minimize(
            lambda x: 3 * x[0] + 4 * x[1], jnp.zeros(2), ineq=lambda x: radius - x @ x
        )

    assert jax.jit(jax.grad(jax.grad(lambda r: lowest(r).f)))(4.0) == pytest.approx(5 / 32)
    curve = jax.jit(jax.jacfwd(jax.jacfwd(lambda r: lowest(r).par)))(4.0)
    np.testing.assert_allclose(curve, np.array([0.6, 0.8]) / 32)


@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
def test_where_there_is_no_derivative_it_is_nan(bits):
    @jax.jit
    def slopes(cost, bend, a, b, follows):
        def outputs(t):
            res = jmize.minimize(
                lambda x: cost @ x + bend * jnp.sum((x - 1) ** 2),
                jnp.zeros(2),
                ineq=lambda x: a @ x + b + follows * t,
            )
            return res.par, res.f

        # In reverse mode a NaN in one output reaches any other that is pulled back with it.
        push = jax.linearize(outputs, 0.0)[1]
        pull = jax.linear_transpose(lambda t: push(t)[0], 0.0)
        return jnp.append(jax.vmap(pull)(jnp.eye(2))[0], push(1.0)[1])

    def check(want, cost, bend, rows):
        rows = np.array([*rows, *[[0, 0, 1, 0]] * 3][:3], float)
        got = slopes(np.array(cost, float), float(bend), rows[:, :2], rows[:, 2], rows[:, 3])
        np.testing.assert_allclose(got, want, rtol=1e-3, atol=1e-3 * np.nanmax(np.abs([*want, 1])))

    nan, corner = np.nan, [[-1, 0, 1, 1], [0, -1, 1, 0]]
    check([1, 0, -3], [-3, -2], 0, corner)
    check([1e6, 0, -3], [-3e-6, -2], 0, [[-1e-6, 0, 1, 1], corner[1]])
    check([0.5, 0.5, -1], [0, 0], 1, [[-1, -1, 1, 1]])
    check([0, 0, 0], [0, 0], 1, [[-1, -1, 3, 1]])
    # A redundant wall that moves along with the others, and one that does not.
    check([1, 0, -3], [-3, -2], 0, [*corner, [-1, -1, 2, 1]])
    check([nan, nan, nan], [-3, -2], 0, [*corner, [-1, -1, 2, 0]])
    # A wall that does not push, a whole edge of solutions, and no solution.
    check([nan, nan, 0], [0, 0], 1, [[-1, -1, 2, 1]])
    check([nan, nan, -1], [-1, -1], 0, [[-1, -1, 2, 1], [1, 0, 0, 0], [0, 1, 0, 0]])
    check([nan, nan, nan], [0, 0], 1, [[1, 0, -3, 1], [-1, 0, 2, 0]])


@pytest.mark.exhaustive
def test_a_large_problem_needs_no_matrix():
    n = 3000
    target = jnp.cos(jnp.arange(n))

    def ends(total):
        res = jmize.minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), eq=lambda x: x.sum() - total
        )
        return jnp.stack([res.par[0], res.f])

    want = [1 / n, 2 * (50 - target.sum()) / n]
    np.testing.assert_allclose(jax.jit(jax.jacrev(ends))(50.0), want, rtol=1e-5)
