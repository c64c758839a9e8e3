"""`curve_fit(loss="poisson")`: the maximum likelihood of counts, with its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import statsmodels.api as sm

import jmize
from jmize import Status
from jmize.fitting.counts import deviance_residuals
from tests.problems import approx, table

T = np.linspace(0, 10, 40)


def decay(p, t, xp=jnp):
    return xp.exp(p[0] - p[1] * t)


def counts_of(total, seed=0):
    return np.random.default_rng(seed).poisson(total * np.exp(-T / 2) / np.exp(-T / 2).sum())


def by_glm(counts, t=T):
    return sm.GLM(counts, np.column_stack([t**0, -t]), sm.families.Poisson()).fit(tol=1e-13)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_residuals_keep_their_digits_where_the_deviance_cancels(dtype):
    counts = np.array([1, 7, 1e6], dtype)[:, None]
    shares = np.geomspace(1e-6, 0.99, 60)
    mean = (counts * np.concatenate([1 - shares, 1 + 50 * shares])).astype(dtype)
    u = (np.longdouble(mean) - counts) / counts
    series = sum((-u) ** k / k for k in range(2, 40))
    right = np.sign(u) * np.sqrt(2 * counts * np.where(abs(u) < 0.3, series, u - np.log1p(u)))
    found = deviance_residuals(jnp, jnp.asarray(mean), jnp.asarray(counts))
    np.testing.assert_allclose(found, right.astype(dtype), rtol=16 * np.finfo(dtype).eps)
    assert deviance_residuals(np, np.array([0.0, 3.0]), np.array([0.0, 3.0])) == approx(
        [0, 0], abs=1e-15
    )


WAYS = {
    "plain": lambda fit, y: fit(decay, y),
    "jit": lambda fit, y: jax.jit(lambda y: fit(decay, y))(y),
    "NumPy": lambda fit, y: fit(jmize.from_numpy(lambda p, t: decay(p, t, np)), y),
}


@pytest.mark.float32
@pytest.mark.parametrize("way", table(WAYS, "plain", "jit"))
def test_estimates_errors_and_deviance_are_those_of_a_poisson_regression(way):
    def fit(model, y):
        return jmize.curve_fit(model, T, y, jnp.zeros(2), loss="poisson")

    for total in (12, 300, 1e7):
        ours, theirs = WAYS[way](fit, y := counts_of(total)), by_glm(y)
        assert ours.success
        assert ours.dof == 38
        assert np.all(np.abs(ours.par - theirs.params) < 0.02 * theirs.bse)
        np.testing.assert_allclose(ours.stderr, theirs.bse, rtol=5e-3)
        np.testing.assert_allclose(ours.residuals, -theirs.resid_deviance, atol=0.02)
        assert 2 * ours.f == approx(theirs.deviance, rel=2e-3)


@pytest.mark.float32
def test_a_batch_of_faint_spots_reaches_its_optima_and_covers_the_truth():
    """Most pixels count nothing, the wings underflow, and many backgrounds end on their bound."""
    x, truth = np.arange(-14, 15, dtype="f4"), np.array([20, 0.3, 1, 0.03])

    def spot(p, x):
        return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]

    def fit(y):
        start, lower = jnp.array([y.max(), 0, 1.5, 1]), np.array([0, -5, 0.2, 0])
        return jmize.curve_fit(spot, x, y, start, lower=lower, loss="poisson")

    ys = np.random.default_rng(0).poisson(spot(truth, x), (400, x.size))
    fits = jmize.vmap(fit, fuse=True)(ys)
    assert fits.success.all()
    assert 0.2 < np.mean(fits.par[:, 3] == 0) < 0.8
    means = np.float64(jax.vmap(spot, (0, None))(fits.par, x))
    np.testing.assert_allclose(means.sum(1), ys.sum(1), rtol=2e-3)  # As at any maximum.
    np.testing.assert_allclose(fits.f, scipy.special.kl_div(ys, means).sum(1), rtol=1e-4)
    assert 0.91 < np.mean(np.abs(fits.par[:, 1] - truth[1]) < 1.96 * fits.stderr[:, 1]) < 0.98


def test_gaps_are_left_out_and_the_estimates_have_derivatives():
    y, kept = counts_of(300).astype(float), np.arange(40) % 7 != 3

    def rate(y):
        options = {"loss": "poisson", "nan_policy": "omit"}
        return jmize.curve_fit(decay, T, jnp.where(kept, y, np.nan), jnp.zeros(2), **options).par[1]

    value, slopes = jax.jit(jax.value_and_grad(rate))(y)
    theirs = by_glm(y[kept], T[kept])
    assert value == approx(theirs.params[1], rel=1e-7)
    right = kept * (np.column_stack([T**0, -T]) @ theirs.cov_params()[1])
    assert (y[kept] == 0).any()
    np.testing.assert_allclose(slopes, right, rtol=1e-5, atol=1e-12)


def test_what_is_no_count_is_refused():
    def fit(y, start=(0.0, 0.0), model=decay, **options):
        return jmize.curve_fit(model, T, y, jnp.array(start), loss="poisson", **options)

    y = counts_of(300)
    with pytest.raises(ValueError, match=r"negative; got -1\.0 at index"):
        fit(y - 1)
    with pytest.raises(TypeError, match="complex"):
        fit(y + 0j)
    for options in ({"sigma": 2.0}, {"scale": "auto"}, {"scale": 3.0}):
        with pytest.raises(ValueError, match="no sigma or scale"):
            fit(y, **options)
    assert jax.jit(fit)(y - 1).status == Status.FN_INF
    assert fit(y, model=lambda p, t: p[0] - p[1] * t, start=(5.0, 1.0)).status == Status.FN_INF
