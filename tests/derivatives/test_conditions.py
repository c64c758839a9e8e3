"""The derivatives of roots and fixed points are right, or NaN where there are none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize

pytestmark = pytest.mark.float32


def as_root(update, start):
    return jmize.root(lambda x: update(x) - x, start)


def as_fixed_point(update, start):
    return jmize.fixed_point(update, start, max_iter=100)


@pytest.mark.parametrize(
    "solve", [as_root, pytest.param(as_fixed_point, marks=pytest.mark.exhaustive)]
)
def test_a_failure_that_is_masked_leaves_the_gradient_of_the_rest(solve):
    """The second has no solution, and the last two are NaN with slopes that are NaN."""
    shifts, marks = np.float32([0, 9, 0, 0]), np.float32([4, 1, -1, np.nan])

    def total(k, is_masked):
        def one(shift, mark):
            return solve(lambda x: jnp.sqrt(k * mark) + shift * (x * x + 1), 0.0)

        res = jax.vmap(one)(shifts, marks)
        return jnp.where(res.success | ~is_masked, res.par, 0).sum()

    slope = jax.jit(jax.grad(total))
    assert slope(1.0, True) == pytest.approx(1)
    assert np.isnan(slope(1.0, False))


@pytest.mark.exhaustive
@pytest.mark.parametrize("solve", [as_root, as_fixed_point])
def test_second_derivatives_and_a_rule_for_reverse_mode_alone(solve):
    halved = jax.custom_vjp(lambda x: x / 2)
    halved.defvjp(lambda x: (x / 2, None), lambda _, y: (y / 2,))

    def smooth(k):
        return solve(lambda x: k * x + 1, 0.0).par

    def with_rule(k):
        return solve(lambda x: halved(k * x) + 1, 0.0).par

    assert jax.jit(jax.hessian(smooth))(0.5) == pytest.approx(16, rel=1e-3)
    slopes = jax.vmap(jax.grad(with_rule))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes, [0.5, 2], rtol=1e-3)


@pytest.mark.exhaustive
def test_fixed_entries_more_equations_and_a_root_with_no_derivative():
    def held(k):
        sides = {"lower": jnp.array([-9, k]), "upper": jnp.array([9, k])}
        return jmize.root(lambda x: x[0] - x[1] ** 2, jnp.ones(2), **sides).par

    def twice(k, gap):
        return jmize.root(lambda x: [x - k, 2 * x - 2 * k + gap], 0.0).par

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(held))(2.0), [4, 1], rtol=1e-5)
        assert jax.jit(mode(twice))(2.0, 0.0) == pytest.approx(1)
        assert np.isnan(jax.jit(mode(lambda k: jmize.root(lambda x: x * x - k, 0.0).par))(0.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "sparsity"), [(120, None), (2600, False)])
def test_a_band_and_products_alone_give_the_same_derivative(size, sparsity):
    """The matrix is not symmetric, and it is cyclic."""
    b = np.float32(np.random.default_rng(0).normal(size=size))

    def first(b):
        return jmize.root(lambda x: 2 * x - jnp.roll(x, 1) - b, 0 * b, sparsity=sparsity).par[0]

    want = 0.5 ** ((-np.arange(size)) % size + 1)
    np.testing.assert_allclose(jax.jit(jax.grad(first))(b), want, atol=1e-4)
