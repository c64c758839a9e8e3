"""Errors and intervals in float32 and raw units, against statsmodels, MINOS and lmfit in float64.

The data sets are those that statsmodels ships.
"""

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm

import jmize

pytestmark = pytest.mark.float32

YEARS = np.arange(1990.0, 2025.0)
SALES = 5e4 + 300 * (YEARS - 2000) + 900 * np.random.default_rng(0).normal(size=YEARS.size)
DOSES = np.array([0.5, 1, 2, 3, 5, 8, 12, 20])
RATES = 200 * DOSES / (6 + DOSES) + np.array([6, -9, 11, -4, -12, 14, -8, 3])


def close(got, want, rtol=0.01):
    np.testing.assert_allclose(np.asarray(got, float), want, rtol=rtol)


def line(p, t):
    return p[0] + p[1] * t


def saturation(p, dose):
    return p["top"] * dose / (p["half"] + dose)


def logit_terms(b, x, y):
    return jnp.logaddexp(0, x @ b) - y * (x @ b)


def logit(b, x, y):
    return logit_terms(b, x, y).sum()


@pytest.fixture(scope="module")
def grades():
    data = sm.datasets.spector.load_pandas()
    return sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()


def test_a_logit_has_the_table_of_statsmodels(grades):
    want, res = sm.Logit(*grades[::-1]).fit(disp=0), jmize.minimize(logit, np.zeros(4), args=grades)
    table = jmize.summary(logit, res, grades)
    close(table.statistic, want.tvalues)
    close(table.p_value, want.pvalues, 0.02)
    close(table.aic, want.aic, 1e-5)
    assert np.isnan([table.bic, table.chi2]).all() and not table.notes
    want_pair = want.cov_params()[0, 1] / want.bse[:2].prod()
    close([table.correlation["par[0]", "par[1]"], table.correlation["par[1]"]["par[0]"]], want_pair)
    close(jmize.summary(logit, res, grades, terms=logit_terms).bic, want.bic, 1e-5)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_sandwich_and_clustered_errors(grades, traced):
    model, groups = sm.Logit(*grades[::-1]), 1000 - 7 * (np.arange(32) % 11)
    res = jmize.minimize(logit, np.zeros(4), args=grades)

    def covariance(clusters):
        return jmize.covariance(logit, res, grades, terms=logit_terms, clusters=clusters)

    covariance = jax.jit(covariance) if traced else covariance
    close(covariance(None), model.fit(disp=0, cov_type="HC0").cov_params())
    given = {"groups": groups, "use_correction": False}
    want = model.fit(disp=0, cov_type="cluster", cov_kwds=given).cov_params()
    close(covariance(groups if traced else groups.astype(str)), want)


def test_what_does_not_belong_to_the_fit_is_refused(grades):
    res, other = jmize.minimize(logit, np.zeros(4), args=grades), (grades[0], grades[1][::-1])
    for given, words in [
        ({"terms": lambda *a: logit_terms(*a) / 32}, "must add up to fn"),
        ({"terms": logit}, "for each observation"),
        ({"terms": logit_terms, "clusters": np.arange(31)}, "each of the 32 terms"),
        ({"terms": logit_terms, "clusters": np.zeros(32)}, "two different labels"),
        ({"clusters": np.arange(32)}, "needs terms"),
        ({"eq": lambda b, *_: b[0]}, "with which res was found"),
    ]:
        with pytest.raises(ValueError, match=words):
            jmize.summary(logit, res, grades, **given)
    table = jmize.summary(logit, res, other)
    assert "other data" in table.notes[0] and np.isnan(table.stderr).all()
    failed = jmize.minimize(logit, np.zeros(4), args=grades, max_iter=1)
    for analyse in (jmize.profile, jmize.propagate):
        with pytest.raises(ValueError, match="not the minimum of fn with these args"):
            analyse(logit, res, other, of=jnp.sum)
        with pytest.raises(ValueError, match="has failed"):
            analyse(logit, failed, grades, of=jnp.sum)
    traced = jax.jit(lambda res: jmize.propagate(logit, res, grades, of=jnp.sum)[1])
    assert np.isnan(traced(failed)) and traced(res) > 0


def test_a_redundant_column_is_named_and_the_rest_stand(grades):
    x, y = grades
    want, wide = sm.Logit(y, x).fit(disp=0).bse, np.column_stack([x, 1 - x[:, 3]])
    res = jmize.minimize(logit, np.zeros(5), args=(wide, y))
    table = jmize.summary(logit, res, (wide, y))
    close(table.stderr, [np.inf, *want[1:3], np.inf, np.inf])
    assert "par[0], par[3] and par[4]" in table.notes[0].replace(", par[4]", " and par[4]")
    errors = jmize.propagate(logit, res, (wide, y), of=lambda b: [b[3] - b[4], b[3]])[1]
    close(errors, [want[3], np.inf])


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_separation_is_named_and_its_interval_is_open(grades, unit):
    x, y = grades
    x = np.column_stack([x[:, :3], unit * (y == 1) * (np.arange(32) % 2)])
    res = jmize.minimize(logit, np.zeros(4), args=(x, y))
    table = jmize.summary(logit, res, (x, y))
    assert res.success and "par[3]" in " ".join(table.notes) and table.status[1] == "free"
    lower, upper = jmize.profile(logit, res, (x, y), of=lambda b: b[3])
    held = sm.Logit(y, x[:, :3], offset=float(lower) * x[:, 3]).fit(
        disp=0, method="bfgs", maxiter=999
    )
    close(2 * (-held.llf - res.f), scipy.stats.chi2.ppf(0.95, 1))
    assert upper == np.inf


def test_an_interval_is_open_along_a_curved_ridge():
    """Doses that do not saturate leave only the ratio of the two parameters known."""
    rates = 10 * DOSES - 0.02 * DOSES**2 + np.array([6, -9, 11, -4, -12, 14, -8, 3])
    fn = jmize.squares(lambda p: saturation(p, DOSES) - rates)
    lower, upper = jmize.profile(fn, jmize.minimize(fn, {"top": 100.0, "half": 1.0}, lower=0))
    assert 10 < lower["half"] < 100 and upper == {"top": np.inf, "half": np.inf}


def test_a_sum_of_squares_has_the_table_of_ordinary_least_squares():
    want, fn = (
        sm.OLS(SALES, sm.add_constant(YEARS)).fit(),
        jmize.squares(lambda p: line(p, YEARS) - SALES),
    )
    on_host = jmize.squares(jmize.from_numpy(lambda p: line(p, YEARS) - SALES))
    res, fit = jmize.minimize(fn, np.zeros(2)), jmize.curve_fit(line, YEARS, SALES, np.zeros(2))
    for table in (jmize.summary(fit), jmize.summary(fn, res), jmize.summary(on_host, res)):
        close(table.ci_upper - table.estimate, want.conf_int()[:, 1] - want.params)
        close(
            [table.chi2, table.dof, table.aic, table.bic], [want.ssr, 33, want.aic, want.bic], 1e-4
        )
        close(np.log(table.p_value), np.log(want.pvalues))
        assert "variance is estimated" in str(table) and "par[0] and par[1] -1.000" in str(table)
    band = want.get_prediction(sm.add_constant(YEARS)).se_mean
    close(fit.propagate(lambda p: {"at": line(p, YEARS)})[1]["at"], band)
    close(jmize.propagate(fn, res, of=lambda p: line(p, YEARS))[1], band)


def test_a_profile_is_that_of_minos(grades):
    minuit = iminuit.Minuit(lambda b: -sm.Logit(*grades[::-1]).loglike(b), np.zeros(4))
    minuit.errordef, minuit.tol = 0.5, 1e-5
    errors = minuit.migrad().minos(cl=0.9).merrors.values()
    res = jmize.minimize(logit, np.zeros(4), args=grades)
    ends = jmize.profile(logit, res, grades, level=0.9)
    close(np.array(ends) - res.par, [[e.lower for e in errors], [e.upper for e in errors]])


def test_a_profile_of_squares_is_that_of_lmfit():
    start = lmfit.create_params(top=100, half=1)
    fitter = lmfit.Minimizer(lambda p: saturation(p.valuesdict(), DOSES) - RATES, start)
    want = lmfit.conf_interval(fitter, fitter.minimize(), sigmas=[0.95])
    fn = jmize.squares(lambda p: saturation(p, DOSES) - RATES)
    ends = jmize.profile(fn, jmize.minimize(fn, {"top": 100.0, "half": 1.0}))
    for name, (lower, _, upper) in want.items():
        close([ends.lower[name], ends.upper[name]], [lower[1], upper[1]], 2e-3)


def multinomial(p, counts):
    return -counts @ jnp.log(p)


def test_shares_that_sum_to_one():
    counts = np.array([12.0, 4, 30, 54])
    given = {"args": (counts,), "eq": lambda p, _: p.sum() - 1}
    res, p = jmize.minimize(multinomial, np.full(4, 0.25), lower=1e-6, **given), counts / 100
    close(jmize.covariance(multinomial, res, **given), (np.diag(p) - np.outer(p, p)) / 100)
    with pytest.raises(ValueError, match="eq= and ineq="):
        jmize.covariance(multinomial, res, (counts,))
    for end in jmize.profile(multinomial, res, of=lambda p: p[1], **given):
        drop = scipy.stats.binom.logpmf(4, 100, 0.04) - scipy.stats.binom.logpmf(4, 100, end)
        close(2 * drop, scipy.stats.chi2.ppf(0.95, 1))


def test_a_curve_through_a_point_has_the_errors_of_the_reduced_model():
    held = jmize.curve_fit(line, YEARS, SALES, np.zeros(2), ineq=lambda p: line(p, 1990) - 48_500)
    want = sm.OLS(SALES - 48_500, YEARS - 1990).fit()
    close(held.stderr, want.bse * [1990, 1])
    assert held.dof == want.df_resid


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_an_automatic_scale_follows_the_units_and_ignores_outliers(loss):
    y = SALES + 3e4 * (np.arange(35) % 12 == 3)
    fits = [
        jmize.curve_fit(line, YEARS, y * u, np.zeros(2), loss=loss, scale="auto") for u in (1, 1e-5)
    ]
    close(fits[1].stderr * 1e5, fits[0].stderr)
    assert abs(fits[0].par[1] - 300) < 3 * fits[0].stderr[1] < 70
    if loss == "huber":
        want = sm.RLM(y, sm.add_constant(YEARS)).fit()
        close([fits[0].par[1], fits[0].stderr[1]], [want.params[1], want.bse[1]], 0.02)


def test_a_scale_that_has_no_errors_says_so():
    fit = jmize.curve_fit(line, YEARS - 2000, SALES, np.array([5e4, 300]), loss="cauchy", scale=10)
    assert fit.success and np.isnan(fit.stderr).all() and 'scale="auto"' in str(fit)
    with pytest.raises(ValueError, match="Only curve_fit"):
        jmize.squares(line, "huber", "auto")


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_robust_intervals_cover_at_any_scale(loss):
    t, rng = np.linspace(0, 10, 100), np.random.default_rng(0)
    ys = 5e4 + 300 * t + 300 * rng.standard_t(4, (2000, 100))

    def fit(y, scale):
        found = jmize.curve_fit(line, t, y, jnp.zeros(2), loss=loss, scale=scale)
        return found.par[1], found.stderr[1]

    fixed, auto = jax.jit(jax.vmap(fit, (0, None))), jax.jit(jax.vmap(lambda y: fit(y, "auto")))
    for slope, error in [*(fixed(ys, scale) for scale in (1.0, 100.0, 400.0)), auto(ys)]:
        known = np.isfinite(error)
        assert (
            known.mean() > 0.9
            and 0.93 < np.mean(abs(slope - 300)[known] < 1.96 * error[known]) < 0.985
        )


@pytest.mark.exhaustive
def test_profile_intervals_cover_under_vmap_and_stop_at_a_bound():
    def nll(p, y):
        mean = p["background"] + p["signal"] * jnp.exp(-(jnp.linspace(-3, 3, 20) ** 2))
        return jnp.sum(mean - y * jnp.log(mean))

    def interval(y):
        res = jmize.minimize(
            nll,
            {"background": 1.0, "signal": 1.0},
            args=(y,),
            lower={"background": 0.01, "signal": 0},
        )
        return jmize.profile(nll, res, (y,))

    counts = np.random.default_rng(0).poisson(
        5 + 4 * np.exp(-(np.linspace(-3, 3, 20) ** 2)), (2000, 20)
    )
    lower, upper = jax.jit(jax.vmap(interval))(1.0 * counts)
    assert 0.1 < np.mean(lower["signal"] == 0) < 0.5
    for name, truth in (("background", 5), ("signal", 4)):
        assert np.isfinite([lower[name], upper[name]]).all()
        assert np.mean((lower[name] < truth) & (truth < upper[name])) == pytest.approx(
            0.95, abs=0.015
        )


@pytest.mark.exhaustive
def test_the_derivative_of_an_interval_is_nan_rather_than_zero():
    def upper(count):
        def nll(rate):
            return rate - count * jnp.log(rate)

        res = jmize.minimize(nll, 1.0, lower=1e-3)
        return jmize.profile(nll, res).upper, *jmize.propagate(nll, res, of=jnp.log)

    close(jax.jacfwd(upper)(4.0), [np.nan, 0.25, np.nan])


@pytest.mark.exhaustive
def test_the_covariance_of_a_large_panel():
    rng, years = np.random.default_rng(0), np.arange(2012.0, 2020)
    y = rng.normal(size=(1100, 8)) + 0.1 * (years - 2015)

    def nll(b):
        return jnp.sum((b[1:, None] + b[0] * years - y) ** 2) / 2

    found, slope = (
        jmize.covariance(nll, jmize.minimize(nll, np.zeros(1101))),
        1 / (8800 * years.var()),
    )
    close([found[0, 0], found[5, 5]], [slope, 1 / 8 + years.mean() ** 2 * slope])


@pytest.mark.exhaustive
def test_the_pictures_of_a_profile_and_of_contours():
    fn = jmize.squares(lambda p: saturation(p, DOSES) - RATES)
    res = jmize.minimize(fn, {"top": 100.0, "half": 1.0})
    ends, ax = jmize.profile(fn, res), jmize.plot.profile(fn, res, "half")
    curve, height = ax.lines[0].get_xydata(), ax.lines[1].get_ydata()[0]
    close(np.interp([ends.lower["half"], ends.upper["half"]], *curve.T), height, 0.02)
    ax = jmize.plot.contours(fn, res, ("half", "top"), levels=[0.9])
    half, top = ax.collections[0].get_paths()[0].vertices.T
    values = [fn({"half": h, "top": t}) for h, t in zip(half, top, strict=True)]
    close(np.median(values), res.f * (1 + 2 / 6 * scipy.stats.f.ppf(0.9, 2, 6)), 0.05)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("half", "top")
