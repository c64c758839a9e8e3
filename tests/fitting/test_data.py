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
def test_time_stamps_that_reach_jax_are_named(name, form):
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
    with pytest.warns(UserWarning, match="float32 rounds x.* origin"):
        jmize.curve_fit(lambda p, x: jnp.sin(p - pick(x)), x, np.sin(other), 0.0, max_iter=1)


@pytest.mark.parametrize("door", ["args", "closure", "batch"])
def test_time_stamps_in_an_objective(door):
    t = np.sort(DAYS)

    def fn(p, t=t):
        return jnp.sum(jnp.sin(p - t))

    with pytest.warns(UserWarning, match="float32 rounds") as caught:
        if door == "batch":
            jmize.minimize_batch(fn, np.zeros(2), args=(np.stack([t, t]),), max_iter=1)
        else:
            jmize.minimize(fn, 0.0, args=(t,) * (door == "args"), max_iter=1)
    assert len(caught) == 1


def test_ordinary_data_get_no_warning():
    random = np.random.default_rng(0)
    for x in (
        np.linspace(0, 1, 10**5),
        random.uniform(20, 30, 10**5),
        np.arange(1990, 2025),
        1990 + np.arange(420) / 12,
        np.linspace(6540, 6590, 300),
        10**6 + np.arange(50.0),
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


def test_tiny_data_that_the_user_squares_get_a_warning():
    with pytest.warns(UserWarning, match="underflow"):
        jmize.minimize(lambda p: jnp.sum((p - 1e-22 * PEAK) ** 2), 0.0)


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
    assert fit.dof == 17


@pytest.mark.exhaustive
def test_a_numpy_model_of_tiny_data_under_vmap():
    def fitted(y):
        return jmize.curve_fit(MODELS["numpy"], T, y, np.zeros(2))

    agrees(jax.vmap(fitted)(1e-19 * Y[None]).best(), units=1e-19)


def test_rows_that_are_paired_against_their_labels():
    x, y = pd.Series(T), pd.Series(Y)
    with pytest.warns(UserWarning, match="indexes of x and y differ"):
        jmize.curve_fit(line, x, y[::-1], np.zeros(2))
    with pytest.warns(UserWarning, match=r"indexes of x\['t'\] and sigma differ"):
        jmize.curve_fit(lambda p, d: line(p, d["t"]), x.to_frame("t"), y, np.zeros(2), y[::-1])
    with pytest.warns(UserWarning, match=r"args\[0\] and args\[1\] differ"):
        jmize.minimize(lambda p, x, y: jnp.sum((p * x - y) ** 2), 0.0, args=(x, y[::-1]))
    agrees(jmize.curve_fit(line, x[::-1], y[::-1], np.zeros(2)))


def test_units_are_converted_or_named():
    sigma = 100 * np.ones(24) * u.mJy
    want = jmize.curve_fit(line, T, Y, np.zeros(2), 0.1, True)
    with pytest.warns(UserWarning, match=r"units of x \(s\), y \(Jy\) are dropped"):
        fit = jmize.curve_fit(line, T * u.s, Y * u.Jy, np.zeros(2), sigma, True)
    assert fit.stderr == approx(want.stderr, rel=1e-4)
    model = jmize.from_numpy(lambda p, t: line(p, t.to_value(u.s)) * 1000 * u.mJy)
    fit = jmize.curve_fit(model, T / 60 * u.min, Y * u.Jy, np.zeros(2), sigma, True)
    np.testing.assert_allclose([fit.par, fit.stderr], [want.par, want.stderr], rtol=1e-3)
    with pytest.warns(UserWarning, match=r"units of args\[0\] \(m\)"):
        jmize.minimize(lambda p, x: jnp.sum((p - x) ** 2), 0.0, args=(T * u.m,))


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
