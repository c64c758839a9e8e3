"""`curve_fit`: its estimates, its errors and its refusals."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jmize
from benchmarks import nist
from jmize import Status
from tests.problems import table


def times():
    return np.linspace(0.2, 6, 30)


def counts():
    return 800 * np.exp(-0.6 * times()) + 6 * np.cos(np.arange(30.0) ** 2)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t)


def by_scipy(t, y, **options):
    best, covariance = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, t, np), t, y, [700, 1], ftol=1e-14, xtol=1e-14, **options
    )
    return best, covariance


def check(fit, best, covariance, rtol=1e-5):
    assert fit.success, fit
    np.testing.assert_allclose(fit.par, best, rtol=rtol)
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=10 * rtol)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=20 * rtol)


@pytest.mark.parametrize("name", table(nist.PROBLEMS, "MGH10"))
def test_nist_to_six_digits(name):
    for run in nist.outcomes(name):
        assert run.success
        assert run.digits >= 6
        # Its residuals are at the rounding of its data, so float64 cannot give their scatter.
        assert run.error_digits >= (2 if name == "Lanczos1" else 4)


@pytest.mark.parametrize("absolute", table([False, True], False))
@pytest.mark.parametrize("kind", table(["vector", "matrix"], "vector"))
def test_sigma_means_what_it_does_in_scipy(kind, absolute):
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    sigma = 2 + times() if kind == "vector" else 30 * 0.5**lags
    fit = jmize.curve_fit(decay, times(), counts(), np.zeros(2), sigma, absolute)
    check(fit, *by_scipy(times(), counts(), sigma=sigma, absolute_sigma=absolute))
    assert fit.dof == 28


@pytest.mark.float32
def test_a_ragged_batch_in_raw_units_under_vmap():
    lengths, units = [30, 12, 5, 30, 30], np.array([1e-9, 1, 1e9, 1, 1])
    used = np.arange(30) < np.array(lengths)[:, None]
    t, y = np.where(used, times() * units[:, None], np.nan), np.where(used, counts(), np.nan)
    sigma = np.where(used, 1, np.inf)
    y[3, 4], sigma[4, 4] = np.nan, 0
    fits = jax.vmap(lambda *data: jmize.curve_fit(decay, *data))(
        t, y, np.column_stack([np.ones(5), 1 / units]), sigma
    )
    for k in range(3):
        best, covariance = by_scipy(times()[: lengths[k]], counts()[: lengths[k]])
        scale = np.array([1, 1 / units[k]])
        fit = jax.tree.map(lambda leaf, k=k: leaf[k], fits)
        check(fit, best * scale, covariance * np.outer(scale, scale), 1e-4)
        assert not fit.residuals[lengths[k] :].any()
    assert fits.status[3] == fits.status[4] == Status.FN_INF
    assert np.isnan(fits.stderr[3:]).all()


@pytest.mark.parametrize("loss", table(["huber", "soft_l1", "cauchy"], "huber"))
def test_a_robust_loss_has_scipys_minimum_and_honest_errors(loss):
    spoilt = counts() + 300 * (np.arange(30) % 11 == 4)
    fit = jmize.curve_fit(decay, times(), spoilt, np.array([700.0, 1]), loss=loss, scale=6)
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    want = scipy.optimize.least_squares(
        lambda p: decay(p, times(), np) - spoilt, [700, 1], loss=loss, f_scale=6, **tight
    )
    assert fit.success
    assert fit.f == pytest.approx(want.cost, rel=1e-10)
    np.testing.assert_allclose(fit.par, want.x, rtol=1e-6)
    clean = np.diag(by_scipy(times(), counts())[1]) ** 0.5
    assert np.all((fit.stderr > clean) & (fit.stderr < 2 * clean))


@pytest.mark.float32
def test_undetermined_held_and_bounded_parameters_in_a_table():
    frame = pd.DataFrame({"t": times(), "y": (5 + 6 * times() + np.cos(9 * times()) / 5)})

    def model(p, frame):
        t = frame["t"]
        return p["a"] * p["b"] * t + p["offset"] + p["held"] * t**3 + p["floor"] * t**2

    start = {"a": 1, "b": 1, "offset": 0, "held": 0, "floor": 1}
    fit = jmize.curve_fit(
        model, {"t": frame["t"]}, frame["y"], start, fixed={"held": True}, lower={"floor": 0.05}
    )
    assert fit.success
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert (fit.stderr["held"], np.isnan(fit.stderr["floor"])) == (0, True)
    covariance = np.polyfit(times(), frame["y"] - 0.05 * times() ** 2, 1, cov=True)[1]
    assert fit.stderr["offset"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)
    for words in ("not determined", "held", "on lower bound", "degrees of freedom 28"):
        assert words in repr(fit)
        assert words in fit._repr_html_()


@pytest.mark.exhaustive
def test_complex_data_are_two_real_ones():
    def impedance(p, w):
        return p[0] / (1 + 1j * w * p[1])

    def parts(z):
        return jnp.concatenate([z.real, z.imag])

    z = impedance([50, 0.8], times()) + np.exp(1j * np.arange(30.0) ** 2)
    real = jmize.curve_fit(lambda p, w: parts(impedance(p, w)), times(), parts(z), np.ones(2))
    check(jmize.curve_fit(impedance, times(), z, np.ones(2)), real.par, real.covariance, 1e-8)


def test_a_numpy_model_and_its_picture():
    matplotlib.use("Agg")
    model = jmize.from_numpy(lambda p, t: decay(p, t, np))
    fit = jmize.curve_fit(model, 1e-7 * times(), np.round(counts()).astype("i2"), [700, 10**7])
    best, covariance = by_scipy(times(), np.round(counts()))
    np.testing.assert_allclose(fit.par, best * [1, 1e7], rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5 * [1, 1e7], rtol=1e-4)

    above, below = jmize.plot.fit(fit, model, 1e-7 * times(), np.round(counts()))
    slopes = np.exp(-0.2 * best[1]) * np.array([1, -0.2 * best[0]])
    band = above.collections[-1].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == band[:, 0].min(), 1])
    assert width == pytest.approx(4 * (slopes @ covariance @ slopes) ** 0.5, rel=1e-3)
    np.testing.assert_allclose(below.lines[-1].get_ydata(), -fit.residuals)


@pytest.mark.exhaustive
def test_estimates_and_errors_have_derivatives_in_the_data():
    @jax.jit
    def outputs(y):
        fit = jmize.curve_fit(decay, times(), y, np.array([700.0, 1]))
        return jnp.concatenate([fit.par, fit.stderr])

    v = np.sin(np.arange(30.0))
    differences = (outputs(counts() + 1e-3 * v) - outputs(counts() - 1e-3 * v)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(counts()) @ v, differences, rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("points", "size"), [(30, 3), (4097, 3), (60, 26)])
def test_errors_on_exact_data_have_derivatives_beside_a_held_parameter(points, size):
    grid = np.linspace(0, 1, points)
    others = np.cos(np.pi * np.outer(grid, range(size)))

    def error(power):
        x, truth = grid * jnp.exp(power * grid), jnp.ones(size + 2)
        model = lambda p, x: p[0] * x + others @ p[2:] + p[1] * x**2  # noqa: E731
        held = np.arange(size + 2) == 1
        return jmize.curve_fit(model, x, model(truth, x), truth, 1.0, True, fixed=held).stderr[0]

    def by_projection(power):
        x, basis = grid * jnp.exp(power * grid), np.linalg.qr(others)[0]
        return 1 / jnp.linalg.norm(x - basis @ (basis.T @ x))

    def both(function):
        return (
            jax.jvp(jax.grad(function), (2.0,), (1.0,)) if points == 30 else jax.grad(function)(2.0)
        )

    np.testing.assert_allclose(jax.jit(lambda: both(error))(), both(by_projection), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_model_that_has_reverse_mode_only():
    import diffrax

    def model(p, t):
        term, at = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=t)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 6, 0.2, p[0], p[1], saveat=at, max_steps=32
        ).ys

    fit = jmize.curve_fit(model, times(), counts(), np.array([700.0, 1]))
    check(fit, *by_scipy(times(), counts()))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": np.r_[np.nan, np.ones(29)]}, ValueError, "y must be finite; got nan at index 0"),
        ({"y": np.ones(29)}, ValueError, "same length"),
        ({"y": np.ones((30, 1))}, ValueError, r"\(30, 1\)"),
        ({"y": []}, ValueError, "empty"),
        ({"sigma": np.arange(30)}, ValueError, "sigma must be positive"),
        ({"sigma": np.ones(3)}, ValueError, "shape of y"),
        ({"sigma": np.ones((30, 30))}, ValueError, "positive definite"),
        ({"loss": "hubber"}, ValueError, "Did you mean 'huber'"),
        ({"maximize": True}, TypeError, "takes no maximize"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jmize.curve_fit(decay, **{"x": times(), "y": counts(), "par0": np.ones(2)} | changes)
