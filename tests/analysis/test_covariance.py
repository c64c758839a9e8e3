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
