"""Data as people hold them: with gaps, masks, labels and units, and in any size."""

import collections

import astropy.table
import astropy.units as u
import astropy.utils.masked
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars
import pytest
import xarray

import jmize
from tests.problems import approx, table

pytestmark = [pytest.mark.float32, pytest.mark.filterwarnings("error::UserWarning")]

T = np.linspace(1, 5, 24)
Y = 3 + 2 * T + 0.1 * np.cos(np.arange(24.0) ** 2)
GONE = np.arange(24) % 5 == 0


def line(p, x):
    return p[0] + p[1] * x


def agrees(fit, x=T, y=Y, units=1):
    """With NumPy's straight line through the points."""
    best, covariance = np.polyfit(x, y, 1, cov=True)
    assert fit.success, fit
    assert fit.dof == len(y) - 2
    np.testing.assert_allclose(np.divide(fit.par, units), best[::-1], rtol=1e-4)
    np.testing.assert_allclose(np.divide(fit.stderr, units), np.diag(covariance)[::-1] ** 0.5, 2e-3)


MODELS = {"jax": line, "numpy": jmize.from_numpy(line)}
COLUMNS = {
    "index": pd.Index,
    "polars": polars.Series,
    "xarray": lambda values: xarray.DataArray(values, dims="row"),
    "big-endian": lambda values: values.astype(">f8"),
    "astropy": lambda values: astropy.table.Column(values.astype(">f4")),
    "unmasked": np.ma.array,
}
TABLES = {
    "pandas": pd.DataFrame,
    "polars": polars.DataFrame,
    "xarray": lambda columns: xarray.Dataset({k: ("row", v) for k, v in columns.items()}),
    "astropy": astropy.table.Table,
    "records": lambda columns: np.rec.fromarrays(
        [v.astype(v.dtype.newbyteorder(">")) for v in columns.values()], names=list(columns)
    ),
    "dict": dict,
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns_of_other_libraries(kind):
    x, y, sigma, start = map(COLUMNS[kind], (T, Y, np.ones(24), np.zeros(2)))
    for model in MODELS.values():
        agrees(jmize.curve_fit(model, x, y, start, sigma))
    fn, best = lambda p, x, y: jnp.sum((line(p, x) - y) ** 2), np.polyfit(T, Y, 1)[::-1]
    assert jmize.minimize(fn, start, args=(x, y), lower=start).par == approx(best, rel=1e-3)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("unit", [1, 10**10])
def test_tables_with_integers_of_any_size(kind, unit):
    counts = unit * np.arange(1, 25)
    frame = TABLES[kind]({"counts": counts, "other": T})
    fit = jmize.curve_fit(lambda p, d: line(p, d["counts"]), frame, Y, np.zeros(2))
    agrees(fit, counts / unit, units=[1, 1 / unit])


Row = collections.namedtuple("Row", "size")


@pytest.mark.parametrize("door", table(["minimize", "batch", "step", "series", "row"], "minimize"))
def test_large_integers_in_args(door):
    sizes = np.array([3, 5, 13]) * 10**9

    def fn(p, sizes, unit):
        return jnp.sum((p - getattr(sizes, "size" if door == "row" else "T") / unit) ** 2)

    args = {"series": pd.Series(sizes), "row": Row(sizes)}.get(door, sizes), 10**10
    if door == "batch":
        res = jmize.minimize_batch(fn, 0.0, args=(sizes[None], 10**10), in_axes=(None, 0, None))
    elif door == "step":
        res = (opt := jmize.Optimizer(fn)).run(opt.init(0.0, *args), *args)
    else:
        res = jmize.minimize(fn, 0.0, args=args)
    assert res.par.ravel() == approx([0.7], rel=1e-4)


def test_a_large_seed_stays_whole():
    def fn(p, seed):
        return (p - jax.random.uniform(jax.random.key(seed))) ** 2

    assert jmize.minimize(fn, 0.0, args=(np.int64(2**40 + 1),)).success


DAYS = 2_460_000 + np.random.default_rng(0).uniform(0, 800, 200)
STAMPS = {
    "days": (DAYS, 0.71),
    "seconds": (1_750_000_000 + 20 * np.arange(200), 333),
    "milliseconds": (1_750_000_000_000 + 7 * np.arange(200), 100),
}


@pytest.mark.parametrize("name", STAMPS)
def test_time_stamps_are_exact_if_the_model_takes_out_an_origin(name):
    t, period = STAMPS[name]
    y = 0.4 * np.sin((t - t[0]) / period)
    fit = jmize.curve_fit(lambda p, t: p * jnp.sin((t - t[0]) / period), t, y, 1.0)
    assert fit.success
    assert fit.par == approx(0.4, rel=1e-4)


@pytest.mark.parametrize("name", STAMPS)
@pytest.mark.parametrize("form", ["vector", "rows", "columns", "table", "jax"])
def test_time_stamps_that_reach_jax_are_refused(name, form):
    t, other = STAMPS[name][0], np.linspace(0, 1e13, 200)
    x, pick = {
        "vector": (t, lambda x: x),
        "rows": (np.stack([other, t]), lambda x: x[1]),
        "columns": (np.stack([other, t], 1), lambda x: x[:, 1]),
        "table": (pd.DataFrame({"a": other, "t": t}), lambda x: x["t"]),
        "jax": (jnp.asarray(t, float), lambda x: x),
    }[form]
    if form == "jax" and name == "milliseconds":  # They are all one number by now.
        x = jnp.asarray(1000.0 * (t - t[0]) + t[0])
    with pytest.raises(ValueError, match=r"float32 rounds x.* origin"):
        jmize.curve_fit(lambda p, x: jnp.sin(p - pick(x)), x, np.sin(other), 0.0, max_iter=1)


@pytest.mark.parametrize("name", STAMPS)
@pytest.mark.parametrize("transform", table(["vmap", "jit", "fused"], "vmap"))
def test_traced_time_stamps_fail(name, transform):
    t = STAMPS[name][0] * 1.0
    t = np.sort(t[0] + (t - t[0]) * {"days": 0.5, "seconds": 1, "milliseconds": 1000}[name])
    y, rows = np.linspace(20, 26, 200), np.stack([t, t - t[0]])

    def succeeds(t):
        return jmize.curve_fit(lambda p, t: p[0] + p[1] * (t - t[0]), t, y, np.zeros(2)).success

    mapped = {"vmap": jax.vmap, "jit": lambda f: jax.jit(jax.vmap(f)), "fused": jmize.vmap}
    assert mapped[transform](succeeds)(rows).tolist() == [False, True]


def test_a_long_record_whose_time_stamps_merge_is_refused():
    t = 1.7e9 + 60 * np.arange(200_000)
    with pytest.raises(ValueError, match="float32 rounds x"):
        jmize.curve_fit(line, t, np.zeros(t.size), np.zeros(2))


def test_a_smooth_y_far_from_zero_is_judged_by_its_range():
    t = np.arange(1000.0)
    assert jmize.curve_fit(line, t, 1e5 + t / 100, np.zeros(2)).par == approx([1e5, 0.01], rel=1e-3)
    with pytest.raises(ValueError, match="float32 rounds y"):
        jmize.curve_fit(line, t, 1e9 + t / 100, np.zeros(2))


def test_ordinary_data_are_not_taken_for_time_stamps():
    random = np.random.default_rng(0)
    for x in (
        np.linspace(0, 1, 10**5),
        random.uniform(20, 30, 10**5),
        np.arange(1990, 2025),
        1990 + np.arange(420) / 12,
        np.linspace(6540, 6590, 300),
        10**6 + np.arange(50.0),
        2020 + np.arange(365) / 365,
        random.uniform(2000, 2020, 5000),
        np.linspace(6540, 6590, 5000),
    ):
        pressure = 101_325 + 5 * random.normal(size=x.size)
        jmize.curve_fit(line, x, pressure, np.zeros(2), max_iter=1)
        jmize.curve_fit(line, jnp.asarray(x), pressure, np.zeros(2), max_iter=1)


def peak(p, x, xp=jnp):
    return p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2))


PEAK = peak([2, 3.1, 0.7], T, np) + 0.05 * np.cos(np.arange(24.0) ** 2)


@pytest.mark.parametrize("size", table([1e-28, 1e-19, 1e-14, 1e14, 1e19, 1e30], 1e-19, 1e19))
@pytest.mark.parametrize("how", table(["jax", "numpy", "huber", "zeros", "vmap"], "jax"))
def test_the_size_of_the_data_does_not_matter(size, how):
    model = jmize.from_numpy(lambda p, x: peak(p, x, np)) if how == "numpy" else peak

    def fitted(size):
        options = {"loss": "huber", "scale": 0.04 * size} if how == "huber" else {}
        start = jnp.array([size * (how != "zeros"), 2.8, 1])
        return jmize.curve_fit(model, T, size * PEAK, start, **options)

    want = fitted(1.0)
    got = jax.vmap(fitted)(np.array([size])).best() if how == "vmap" else fitted(size)
    assert got.success
    np.testing.assert_allclose(got.par / np.array([size, 1, 1]), want.par, rtol=2e-4)
    np.testing.assert_allclose(got.stderr / np.array([size, 1, 1]), want.stderr, rtol=5e-3)


def test_a_scaled_fit_speaks_in_the_users_units():
    seen, y, start = [], 1e-14 * PEAK, np.array([1e-14, 2.8, 1])
    fit = jmize.curve_fit(peak, T, y, start, store_progress=True, callback=seen.append, max_iter=2)
    f, g = jax.value_and_grad(lambda p: jnp.sum((peak(p, T) - y) ** 2) / 2)(fit.par)
    np.testing.assert_allclose([fit.f, seen[-1].f, fit.progress.f[2]], f, rtol=1e-4)
    np.testing.assert_allclose(fit.g, g, rtol=1e-2)
    assert jmize.curve_fit(peak, T, y, start, abs_tol=1e-29).status == jmize.Status.ABS_TOL


@pytest.mark.parametrize("size", table([1e-24, 1e-19, 1e-17, 1e19, 1e24], 1e-19, 1e19))
@pytest.mark.parametrize("how", table(["jax", "numpy", "batch"], "jax"))
def test_squares_of_any_size_outside_jit(size, how):
    def residuals(p, y):
        return peak(p, T, np if how == "numpy" else jnp) - y

    fn = jmize.squares(jmize.from_numpy(residuals) if how == "numpy" else residuals)
    start, units = np.array([size, 2.8, 1]), np.array([size, 1, 1])
    if how == "batch":
        res = jmize.minimize_batch(fn, start[None], args=(size * PEAK[None],)).best()
    else:
        res = jmize.minimize(fn, start, args=(size * PEAK,))
    assert res.success
    want = jmize.minimize(fn, start / units, args=(PEAK,))
    np.testing.assert_allclose(res.par / units, want.par, rtol=2e-4)


def test_one_tiny_parameter_is_placed_by_its_slopes():
    res = jmize.minimize(lambda p: jnp.sum((p - 1e-22 * PEAK) ** 2), 0.0)
    assert res.success and res.par == pytest.approx(1e-22 * PEAK.mean(), rel=1e-4, abs=0)


def test_data_beyond_float32_are_refused():
    for size in (1e-44, 1e40):
        with pytest.raises(ValueError, match="float64"):
            jmize.curve_fit(line, T, size * Y, np.zeros(2))


def test_a_model_whose_constant_underflows_fails():
    fit = jmize.curve_fit(lambda p, x: 1e-50 * (1e30 * x) * p[0] ** p[1], T, 1e-9 * Y, np.ones(2))
    assert not fit.success
    assert "no parameter has any effect" in fit.message
    assert "float64" in fit.message


def test_a_jump_is_an_effect():
    for start in (2.0, 3.0):
        fit = jmize.curve_fit(lambda p, x: jnp.where(x < p, 6.0, 12), T, Y, start)
        assert fit.success
        assert abs(fit.par - 3) < 0.2


MASKS = {
    "numpy": lambda values: np.ma.array(np.where(GONE, -999, values), mask=GONE),
    "astropy": lambda values: astropy.utils.masked.Masked(np.where(GONE, 0, values), GONE),
    "column": lambda values: astropy.table.MaskedColumn(np.where(GONE, 99, values), mask=GONE),
    "nan": lambda values: np.where(GONE, np.nan, values),
    "nullable": lambda values: pd.Series(values, dtype="Float64").mask(GONE),
}


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["x", "y", "sigma"])
def test_gaps_are_left_out(kind, model, name):
    data = {"x": T, "y": Y, "sigma": np.ones(24)}
    data[name] = MASKS[kind](data[name])
    policy = "omit" if kind in ("nan", "nullable") else "raise"
    fit = jmize.curve_fit(MODELS[model], par0=np.zeros(2), nan_policy=policy, **data)
    agrees(fit, T[~GONE], Y[~GONE])
    assert not fit.residuals[GONE].any()


@pytest.mark.parametrize("form", ["rows", "columns", "table", "masked table"])
def test_a_gap_in_one_of_several_columns(form):
    t, ones = MASKS["nan"](T), np.ones(24)
    x, model = {
        "rows": (np.stack([ones, t]), lambda p, x: p @ x),
        "columns": (np.stack([ones, t], 1), lambda p, x: x @ p),
        "table": (pd.DataFrame({"t": t, "name": "a"}), lambda p, d: line(p, d["t"])),
        "masked table": (
            astropy.table.Table({"t": MASKS["column"](T)}),
            lambda p, d: line(p, d["t"]),
        ),
    }[form]
    agrees(jmize.curve_fit(model, x, Y, np.zeros(2), nan_policy="omit"), T[~GONE], Y[~GONE])


@pytest.mark.exhaustive
@pytest.mark.parametrize("traced", [False, True])
def test_gaps_under_a_covariance_matrix(traced):
    sigma = 0.6 ** abs(np.subtract.outer(np.arange(24), np.arange(24)))

    def fitted(x, y):
        return jmize.curve_fit(line, x, y, np.zeros(2), sigma, nan_policy="omit")

    x, y = np.where(GONE & (T < 3), np.nan, T), np.where(GONE & (T > 3), np.nan, Y)
    got = (jax.jit(fitted) if traced else fitted)(x, y)
    want = jmize.curve_fit(line, T[~GONE], Y[~GONE], np.zeros(2), sigma[~GONE][:, ~GONE])
    assert got.dof == want.dof
    np.testing.assert_allclose([got.par, got.stderr], [want.par, want.stderr], rtol=1e-3)


@pytest.mark.parametrize("kind", ["numpy", "astropy"])
def test_what_numpy_code_masks_is_left_out(kind):
    x = MASKS[kind](T)
    fit = jmize.curve_fit(jmize.from_numpy(lambda p, _: line(p, x)), None, Y, np.zeros(2))
    agrees(fit, T[~GONE], Y[~GONE])
    fn = jmize.squares(jmize.from_numpy(lambda p, x: line(p, x) - Y))
    assert jmize.minimize(fn, np.zeros(2), args=(x,)).par == approx(fit.par, rel=1e-4)
    with pytest.raises(ValueError, match=r"args\[0\] has masked entries"):
        jmize.minimize(lambda p, x: jnp.sum((p - x) ** 2), 0.0, args=(x,))


def test_a_fit_cannot_gain_by_masking_points_outside_its_domain():
    model = jmize.from_numpy(lambda p, x: p[0] * np.sqrt(x - p[1]))
    with np.errstate(invalid="ignore"):
        fit = jmize.curve_fit(model, MASKS["numpy"](T), np.maximum(T - 3, 0), [1.0, 0.0])
    assert fit.par[1] <= T[~GONE].min() * (1 + 1e-6)
    assert fit.dof >= 17  # Each point that was masked would take one off.


@pytest.mark.exhaustive
def test_a_numpy_model_of_tiny_data_under_vmap():
    def fitted(y):
        return jmize.curve_fit(MODELS["numpy"], T, y, np.zeros(2))

    agrees(jax.vmap(fitted)(1e-19 * Y[None]).best(), units=1e-19)


@pytest.mark.parametrize("function", [np.log, np.ma.sqrt, lambda v: v**0.5])
def test_squares_cannot_gain_by_masking_points_either(function):
    y = np.ma.array(function(2 * T), mask=GONE)
    fn = jmize.squares(jmize.from_numpy(lambda p, y: function(p[0] + p[1] * np.ma.array(T)) - y))
    with np.errstate(all="ignore"):
        res = jmize.minimize(fn, np.array([100.0, 100]), args=(y,))
        assert res.success and res.par == approx([0, 2], abs=1e-3)
        with pytest.raises(ValueError, match="masked residuals change with par"):
            jmize.minimize(fn, np.array([-3.0, 2]), args=(y,))


def test_each_problem_of_a_batch_has_gaps_of_its_own():
    y = np.ma.array([Y, Y], mask=[GONE, GONE[::-1]])
    fn = jmize.squares(jmize.from_numpy(lambda p, y: line(p, T) - y))
    res = jmize.minimize_batch(fn, np.zeros((2, 2)), args=(y,))
    for par, used in zip(res.par, ~y.mask, strict=True):
        assert par == approx(np.polyfit(T[used], Y[used], 1)[::-1], rel=1e-3)


def test_masked_residuals_are_no_degrees_of_freedom():
    fn = jmize.squares(jmize.from_numpy(lambda p: line(p, T) - MASKS["numpy"](Y)))
    found = jmize.summary(fn, jmize.minimize(fn, np.zeros(2)))
    want = jmize.curve_fit(line, T[~GONE], Y[~GONE], np.zeros(2))
    assert found.dof == want.dof and found.stderr == approx(want.stderr, rel=1e-2)


SHUFFLE = np.random.default_rng(0).permutation(24)
LABELLED = {
    "pandas": lambda values, labels: pd.Series(values, labels),
    "xarray": lambda values, labels: xarray.DataArray(values, {"row": labels}),
}


@pytest.mark.parametrize("kind", LABELLED)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["x", "y", "sigma"])
def test_rows_are_paired_by_their_labels(kind, model, name):
    want = jmize.curve_fit(line, T, Y, np.zeros(2), T)
    data = {k: LABELLED[kind](v, DATES) for k, v in {"x": T, "y": Y, "sigma": T}.items()}
    data[name] = LABELLED[kind](np.asarray(data[name])[SHUFFLE], DATES[SHUFFLE])
    fit = jmize.curve_fit(MODELS[model], par0=np.zeros(2), **data)
    np.testing.assert_allclose([fit.par, fit.stderr], [want.par, want.stderr], rtol=2e-3)


def test_tables_args_sets_and_results_follow_the_labels_too():
    t, y = pd.Series(T, DATES).iloc[SHUFFLE], pd.Series(Y, DATES)
    agrees(jmize.curve_fit(lambda p, d: line(p, d["t"]), t.to_frame("t"), y, np.zeros(2)))
    agrees(jmize.curve_fit(lambda p, _, t: line(p, t), None, y, np.zeros(2), args=(t,)))
    agrees(jmize.curve_fit(jmize.from_numpy(lambda p, _: line(p, t)), None, y, np.zeros(2)))
    agrees(jmize.curve_fit(lambda p, x: {"a": line(p, x["a"])}, {"a": t}, {"a": y}, np.zeros(2)))
    covariance = pd.DataFrame(np.diag(T**2), DATES, DATES).iloc[SHUFFLE, SHUFFLE[::-1]]
    want = jmize.curve_fit(line, T, Y, np.zeros(2), T)
    assert jmize.curve_fit(line, t, y, np.zeros(2), covariance).par == approx(want.par, rel=1e-4)


@pytest.mark.parametrize("kind", LABELLED)
@pytest.mark.parametrize("labels", [SHUFFLE, np.arange(1, 25), SHUFFLE // 2])
def test_rows_that_could_be_paired_either_way_are_refused(kind, labels):
    with pytest.raises(ValueError, match=r"indexes of y and x differ.*align.*to_numpy"):
        jmize.curve_fit(line, LABELLED[kind](T, labels), pd.Series(Y), np.zeros(2))


def test_rows_that_share_no_label_go_by_position():
    agrees(jmize.curve_fit(line, pd.Series(T, DATES), pd.Series(Y), np.zeros(2)))


IMAGE, SPREAD = np.arange(9.0).reshape(3, 3), np.array([1.0, 4, 9])
FRAME = pd.DataFrame(IMAGE, list("abc"), list("uvw"))
BY_ROW = pd.DataFrame(np.outer(SPREAD, [1, 2, 3]), FRAME.index, FRAME.columns)
PIXELS = xarray.DataArray(IMAGE, dims=("row", "column"))


@pytest.mark.parametrize(
    ("y", "sigma", "plain"),
    [
        (PIXELS, xarray.DataArray(SPREAD, dims="row"), SPREAD[:, None]),
        (PIXELS, xarray.DataArray(SPREAD, dims="column"), SPREAD),
        (PIXELS, xarray.DataArray(BY_ROW.values, dims=PIXELS.dims).T, BY_ROW.values),
        (FRAME, pd.Series(SPREAD, FRAME.index)[::-1], SPREAD[:, None]),
        (FRAME, pd.Series(SPREAD, FRAME.columns)[::-1], SPREAD),
        (FRAME, BY_ROW[["w", "u", "v"]], BY_ROW.values),
        (FRAME, BY_ROW.T, BY_ROW.values),
        (FRAME, BY_ROW.add_suffix("_error"), BY_ROW.values),
    ],
)
def test_sigma_finds_its_axes_in_an_image(y, sigma, plain):
    fit = jmize.curve_fit(lambda p, _: p, None, y, 0.0, sigma)
    assert fit.par == approx(np.average(IMAGE, weights=np.ones((3, 3)) / plain**2), rel=1e-5)


def test_axes_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ValueError, match="both the rows and the columns"):
        jmize.curve_fit(lambda p, _: p, None, pd.DataFrame(IMAGE), 0.0, pd.Series(SPREAD))
    for x in (PIXELS.T, PIXELS[:, 0]):
        with pytest.raises(ValueError, match=r"dimension 'row' of x|'column' of y.*broadcast"):
            jmize.curve_fit(lambda p, x: p * x, x, PIXELS, 0.0)


@pytest.mark.parametrize(
    ("unit", "sigma"),
    [
        (u.Jy, 100 * u.mJy),
        (u.one, 10 * u.percent),
        (u.percent, 0.001 * u.one),
        (u.deg, 360 * u.arcsec),
        (u.ABmag, 0.1 * u.mag),
        (u.ABmag, 100 * u.mmag),
        (u.ABmag, 0.1 * u.mag()),
        (u.m, 100 * np.eye(24) * u.cm**2),
        (u.ABmag, 0.01 * np.eye(24) * u.mag**2),
    ],
    ids=str,
)
def test_sigma_is_converted_to_the_unit_of_the_residuals(unit, sigma):
    want = jmize.curve_fit(line, T, Y, np.zeros(2), 0.1, True)
    fit = jmize.curve_fit(line, T * u.s, Y * unit, np.zeros(2), sigma, True)
    assert fit.stderr == approx(want.stderr, rel=1e-4)


def test_rows_and_scales_are_converted_too():
    def twice(p, x):
        return jnp.stack([line(p, x)] * 2)

    got = jmize.curve_fit(twice, T, [Y * u.m, Y / 1000 * u.km], np.zeros(2), [10 * u.cm] * 24, True)
    want = jmize.curve_fit(twice, T, [Y, Y], np.zeros(2), 0.1, True)
    np.testing.assert_allclose([got.par, got.stderr], [want.par, want.stderr], rtol=1e-4)
    t, y = pd.Series(T, DATES), pd.Series(Y, DATES)
    assert jmize.curve_fit(twice, t[::-1], [y, y[::-1]], np.zeros(2)).par == approx(
        want.par, rel=1e-4
    )
    got = jmize.curve_fit(line, T, Y * u.m, np.zeros(2), loss="huber", scale=5 * u.cm)
    assert got.par == approx(jmize.curve_fit(line, T, Y, np.zeros(2), loss="huber", scale=0.05).par)


def test_a_numpy_model_may_use_any_units():
    model = jmize.from_numpy(lambda p, t: line(p, t.to_value(u.s)) * 1000 * u.mJy)
    agrees(jmize.curve_fit(model, T / 60 * u.min, Y * u.Jy, np.zeros(2)))


@pytest.mark.parametrize(
    ("x", "y", "sigma", "words"),
    [
        (T * u.km, Y * u.m, None, r"y \(m\), x \(km\) disagree"),
        (T * u.deg, Y, None, "x has the unit deg.*radians"),
        (T, Y, 1 * u.percent, "sigma has the unit %"),
        (T, Y * u.m, 1 * u.s, "not convertible"),
        (T, {"a": Y * u.km, "b": Y * u.m}, None, "disagree"),
    ],
)
def test_units_that_jax_would_mix_are_refused(x, y, sigma, words):
    with pytest.raises(ValueError, match=words):
        jmize.curve_fit(line, x, y, np.zeros(2), sigma)


DATES = pd.date_range("2025-01-01", periods=24)


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        DATES.to_numpy(),
        pd.Series(DATES - DATES[0]),
        list(DATES.date),
        DATES.tz_localize("UTC"),
    ],
    ids=["index", "array", "durations", "list", "zoned"],
)
def test_dates_are_told_how_to_become_numbers(x):
    for model in MODELS.values():
        with pytest.raises(Exception, match="Subtract an origin"):
            jmize.curve_fit(model, x, Y, np.zeros(2))
    with pytest.raises(TypeError, match="Subtract an origin"):
        jmize.minimize(lambda p, x: jnp.sum(p * jnp.asarray(x)), 0.0, args=(x,))


def test_a_model_may_turn_dates_into_numbers_itself():
    def model(p, dates):
        return line(p, (dates - dates[0]) / np.timedelta64(1, "D"))

    agrees(jmize.curve_fit(model, DATES.to_numpy(), Y, np.zeros(2)), np.arange(24))


@pytest.mark.parametrize("kind", [dict, list])
@pytest.mark.parametrize("how", table(["jax", "numpy", "jit", "matrix"], "jax", "numpy"))
def test_a_global_fit_is_that_of_the_joined_data(kind, how):
    def held(first, second):
        return {"warm": first, "cold": second} if kind is dict else [first, second]

    def model(p, x):
        first, second = (x["warm"], x["cold"]) if kind is dict else x
        return held(p[0] + p[2] * first, p[1] + p[2] * second)

    def fitted(y):
        sigma = held(0.01 * np.eye(9) if how == "matrix" else 0.1, np.full(15, 0.3))
        wrapped = jmize.from_numpy(model) if how == "numpy" else model
        return jmize.curve_fit(
            wrapped, held(T[:9], T[9:]), y, np.zeros(3), sigma, nan_policy="omit"
        )

    y, is_first = np.where(GONE, np.nan, Y), np.arange(24) < 9
    got = (jax.jit(fitted) if how == "jit" else fitted)(held(y[:9], y[9:]))
    want = jmize.curve_fit(
        lambda p, t: jnp.where(is_first, p[0], p[1]) + p[2] * t,
        *(T, y, np.zeros(3), np.where(is_first, 0.1, 0.3)),
        nan_policy="omit",
    )
    assert got.success
    assert got.dof == want.dof == 16
    np.testing.assert_allclose([got.par, got.stderr], [want.par, want.stderr], rtol=2e-3)
    second = got.residuals["cold" if kind is dict else 1]
    np.testing.assert_allclose(second, want.residuals[9:], atol=1e-3)


@pytest.mark.parametrize(
    ("result", "sigma", "words"),
    [
        ({"a": T}, None, "entry for each data set"),
        ({"a": T, "b": T}, None, r"y\['b'\] has shape \(5,\)"),
        ({"a": T, "b": T[:5]}, {"a": 1}, "sigma must be a dict"),
    ],
)
def test_data_sets_that_do_not_match(result, sigma, words):
    with pytest.raises(ValueError, match=words):
        model = lambda p, _: jax.tree.map(lambda t: p * t, result)  # noqa: E731
        jmize.curve_fit(model, None, {"a": Y, "b": Y[:5]}, 1.0, sigma)
