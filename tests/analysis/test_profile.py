"""Profiles of a `Fit`, and of quantities that have a pole."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jmize
from tests.problems import approx, table

pytestmark = pytest.mark.float32

X = np.linspace(1, 5, 12)
Y = 2 * X + np.sin(7 * X)


def line(p, x):
    return p[0] * x + p[1]


FITS = {
    "plain": {},
    "absolute": {"sigma": 0.5, "absolute_sigma": True},
    "gaps": {"sigma": np.where(X < 2, np.inf, X)},
    "held": {"fixed": [False, True]},
    "numpy": {"model": jmize.from_numpy(line)},
    "tiny": {"y": 1e-10 * Y},
    "long": {"x": np.tile(X, 30), "y": np.tile(Y, 30)},
}


@pytest.mark.parametrize("name", table(FITS, "plain", "absolute", "gaps"))
def test_a_straight_line_has_the_intervals_of_its_table(name):
    fit = jmize.curve_fit(**{"model": line, "x": X, "y": Y, "par0": np.zeros(2)} | FITS[name])
    ends, want = jmize.profile(fit), jmize.summary(fit)
    wanted = [want.ci_lower[0], want.ci_upper[0]]
    assert [ends.lower[0], ends.upper[0]] == approx(wanted, abs=0.01 * want.stderr[0])


def test_counts_have_the_intervals_of_their_likelihood():
    fit = jmize.curve_fit(lambda p, _: p, None, [1, 0, 3, 0], 1.0, loss="poisson", lower=0)
    assert np.multiply(4, jmize.profile(fit)) == approx([1.24, 9.29], abs=0.01)


@pytest.mark.exhaustive
def test_a_fit_is_profiled_within_its_transformation():
    def fitted(sigma):
        return jmize.curve_fit(line, X, Y, np.zeros(2), sigma)

    sigma = FITS["gaps"]["sigma"]
    ends = jax.jit(lambda sigma: jmize.profile(fitted(sigma)))(sigma)
    assert np.ravel(ends) == approx(np.ravel(jmize.profile(fitted(sigma))), rel=1e-3)


def test_a_fit_without_its_data_says_what_to_do():
    fit = jmize.curve_fit(lambda p, x: line(p, x), X, Y, np.zeros(2))
    for bare in (jax.tree.map(lambda leaf: leaf, fit), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(TypeError, match=r"squares\(residuals\)"):
            jmize.profile(bare)
    with pytest.raises(TypeError, match=r"profile\(fit\)"):
        jmize.profile(line, fit, X)


def normal(p, mean):
    return jnp.sum((p - mean) ** 2) / 2


QUANTITIES = {
    "inverse": lambda p: 1 / p[1],
    "negative": lambda p: -3e5 / p[1],
    "ratio": lambda p: p[0] / p[1],
    "square": lambda p: 1 / p[1] ** 2,
}


@pytest.mark.parametrize("denominator", table([0.3, 1.0, -1.0, 1.8], 1.0))
@pytest.mark.parametrize("name", table(QUANTITIES, "inverse", "ratio"))
def test_a_quantity_with_a_pole_in_the_region_is_unbounded(name, denominator):
    mean = jnp.array([5, denominator])
    res = jmize.minimize(normal, jnp.zeros(2), args=(mean,))
    lower, upper = jmize.profile(normal, res, (mean,), of=QUANTITIES[name])
    least = (abs(denominator) + 1.96) ** -2 if name == "square" else -np.inf
    assert [lower, upper] == approx([least, np.inf], rel=1e-2)


def test_a_ratio_whose_denominator_is_clear_of_zero_has_fiellers_interval():
    mean, z = jnp.array([5.0, 3]), scipy.stats.norm.ppf(0.975)
    res = jmize.minimize(normal, jnp.zeros(2), args=(mean,))
    ends = jmize.profile(normal, res, (mean,), of=QUANTITIES["ratio"])
    assert list(ends) == approx(np.sort(np.roots([9 - z * z, -30, 25 - z * z])), rel=1e-3)
