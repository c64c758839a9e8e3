"""Data, starts and bounds in the forms that people have them in. One evaluation shows most."""

import dataclasses
import math
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln

import jmize
from tests.problems import approx

FRAME = pd.DataFrame({"x": [1.0, 2, 4], "flag": [True, False, True], "town": list("abc")})
Y = pd.Series([3, 5, 9], dtype="Int64")
B = np.array([2.0, 0.5])
NAMED = pd.Series({"sd": 1.0, "mean": -1.0})


def first(fn, par, *args, **options):
    return jmize.Optimizer(fn, "NelderMead" if not options else None, **options).init(par, *args)


@pytest.mark.parametrize(
    "residuals",
    [
        lambda b, d, y: d[["x", "flag"]] @ b - y,
        lambda b, d, y: y - d.x * b[0] - b[1] * d["flag"],
        lambda b, d, y: jnp.dot(d.drop(columns="town"), b) - jnp.asarray(y),
        lambda b, d, y: b[0] * d["x"].values + b[1] * (d.town != "b") - y + 0 * gammaln(y + 1),
    ],
)
def test_tables_are_data(residuals):
    assert first(lambda *inputs: jnp.sum(residuals(*inputs) ** 2), B, FRAME, Y).f == approx(1.5)


def test_a_series_can_be_scanned_and_passed_to_a_jitted_function():
    @jax.jit
    def total(b, y):
        return jax.lax.scan(lambda sum, v: (sum + b[0] * v, None), 0.0, y)[0]

    assert first(total, B, Y).f == 34


def test_a_table_that_cannot_work_is_refused_by_name():
    with pytest.raises(TypeError, match=r"args\[1\] is a DataFrame.*to_numpy"):
        first(lambda b, _, d: d.assign(z=d.x * b[0]).z.sum(), B, 1, FRAME)
    with pytest.raises(TypeError, match="par is a Series, and must hold only numbers"):
        first(jnp.sum, FRAME.town)
    with pytest.raises(TypeError, match=r"par is a Series.*to_numpy"):
        first(lambda p: p.iloc[0], NAMED)


def test_a_batch_maps_over_a_table_or_shares_it():
    def batch(fn, data):
        starts = pd.DataFrame(np.zeros((3, 1)))
        return jmize.minimize_batch(fn, starts, "SANN", args=(data,), max_iter=0).f

    np.testing.assert_array_equal(batch(lambda x, y: jnp.sum(x + y), Y), [3, 5, 9])
    np.testing.assert_array_equal(batch(lambda x, d: jnp.sum(x + d["x"].values), FRAME), 7)


@pytest.mark.parametrize(
    "lower", [pd.Series({"mean": 3, "sd": None}), pd.Series({"mean": 3}), {"mean": 3}]
)
def test_a_series_is_a_start_and_bounds_find_their_labels(lower):
    np.testing.assert_array_equal(first(jnp.sum, NAMED, lower=lower).par, [1, 3])
    assert first(lambda p: p["sd"] * p["mean"], NAMED, lower=lower).par == {"mean": 3, "sd": 1}


def test_tables_without_labels_go_by_position():
    state = first(lambda p: jnp.sum(p["b"]), {"b": Y}, upper={"b": pd.Series([4, 4, np.inf])})
    np.testing.assert_array_equal(state.par["b"], [3, 4, 9])


class Line(NamedTuple):
    slope: float
    offset: float


def test_bounds_may_name_only_some_parameters_at_any_depth():
    def fn(p):
        return (p["line"].slope - 3) ** 2 + (p["line"].offset - 3) ** 2 + (p["sd"] - 3) ** 2

    start = {"line": Line(0.0, 0.0), "sd": 1.0}
    res = jmize.minimize(fn, start, upper={"line": {"slope": 2}}, fixed={"sd": True})
    assert jax.tree.leaves(res.par) == approx([2, 3, 1])


@pytest.mark.parametrize("start", [NAMED, dict(NAMED)])
@pytest.mark.parametrize("side", ["lower", "upper", "fixed"])
def test_an_unknown_name_is_an_error(side, start):
    with pytest.raises(ValueError, match=f"{side}: Unknown parameter 'men'. Did you mean 'mean'"):
        first(lambda p: sum(map(jnp.sum, jax.tree.leaves(p))), start, **{side: {"men": 1}})


@pytest.mark.float32
@pytest.mark.parametrize("big", [10**10, [10**10, 10**400], np.array([10**10, 10**12])])
def test_a_large_integer_is_a_number(big):
    assert first(jnp.sum, np.array([10**11, 1]), upper=big).par.tolist() == approx([1e10, 1])


@pytest.mark.float32
def test_a_large_integer_is_a_number_in_a_list_and_to_optim():
    assert first(jnp.sum, [10**10, 1]).f == approx(1e10)
    res = jmize.optim([1.0], lambda x: jnp.sum(x), None, "L-BFGS-B", 0, 10**10, {"maxit": 0})
    assert res.convergence in (0, 1)


def test_numpy_s_whole_numbers_give_shapes_and_masks():
    def fn(x, rows, mask):
        return jnp.sum(x.reshape(rows, -1)[mask])

    x, args = np.arange(4.0), (np.int64(2), np.array([False, True]))
    assert first(fn, x, *args).f == 5
    res = jmize.minimize_batch(fn, x[None], "SANN", args=args, in_axes=(0, None), max_iter=0)
    assert res.f == 5


@pytest.mark.parametrize(
    ("fn", "names"),
    [
        (lambda p: jnp.exp(p["a"]) * p["x"], "'a'"),
        (jax.jit(lambda p: p["a"] + p["b"][1] * p["x"]), r"'a', 'b\[1\]'"),
        (lambda p: jnp.ones(p["n"] + 1).sum() * (p["x"] - p["a"]), "'a'"),
        (lambda p: jnp.ones(p["n"]).sum() * p["x"] / (2 * p["n"]), None),
        (lambda p: sum(p["x"] for _ in range(p["n"])) * jnp.cos(p["b"][0]), r"'b\[0\]'"),
        (lambda p: jnp.take(jnp.ones(3), p["n"]) * p["a"] * p["x"], "'a'"),
        (lambda p: jax.lax.fori_loop(0, p["n"], lambda _, x: x * p["a"], p["x"]), "'a'"),
        (lambda p: math.exp(p["a"]) * p["b"][0] * p["x"], r"'b\[0\]'"),
        (lambda p: jnp.full(p["n"], p["a"]).sum() * p["x"], "'a'"),
        (lambda p: jnp.ones((p["n"], 2))[p["a"], 0] * p["x"], None),
        (lambda p: jnp.ones(3)[p["a"]] * p["x"], None),
        (lambda p: jnp.where(p["a"] == 0, p["x"], 1), None),
        (lambda p: p["x"] if p["n"] > 1 else 0.0, None),
        (lambda p: p["w"] @ jnp.ones(2) * p["x"], "'w'"),
        (lambda p: jnp.ones(3)[p["w"]].sum() * p["x"], None),
        (jmize.from_numpy(lambda p: p["x"]), None),
        (jmize.from_numpy(lambda p: np.ones(p["n"]).sum() * p["a"] * p["w"][0]), "'a', 'w'"),
    ],
)
def test_an_integer_in_par_is_refused_if_it_is_used_as_a_number(fn, names):
    start = {"a": 0, "b": [1, 1], "n": 2, "w": np.array([0, 0]), "x": 1.0}
    if names is None:
        assert jax.eval_shape(lambda: first(fn, start).par)["w"].dtype.kind == "i"
        return
    with pytest.raises(TypeError, match=f"an integer for {names}, which.*float"):
        jax.eval_shape(lambda: first(fn, start))


def normal(p):
    return jnp.log(p["sd"]) + (1 + (p["mean"] - 3) ** 2) / p["sd"] ** 2


@pytest.mark.parametrize(
    "call",
    [
        jax.jit(lambda start: jmize.minimize(normal, start)),
        lambda start: jmize.minimize_batch(normal, jax.tree.map(np.atleast_1d, start)),
        lambda start: jmize.hessian(normal, start),
        lambda start: jmize.minimize(lambda p: p["sd"] ** 2, start, eq=normal),
    ],
    ids=["jit", "batch", "hessian", "constraint"],
)
def test_an_integer_start_is_refused_at_every_door(call):
    with pytest.raises(TypeError, match="an integer for 'mean'"):
        call({"mean": 0, "sd": 1.0})


class Layer(equinox.Module):
    weights: jax.Array
    width: int
    calls: jax.Array
    offset: float

    def loss(self):
        return jnp.sum((self.weights / self.width - self.offset) ** 2) / (1 + self.calls)


def test_a_module_keeps_its_sizes_and_counters_but_not_a_start_of_zero():
    layer = Layer(jnp.ones(4), 4, jnp.zeros((), jnp.int32), 0.0)
    assert first(Layer.loss, layer).f == 0.25
    with pytest.raises(TypeError, match="an integer for 'offset', which"):
        first(Layer.loss, dataclasses.replace(layer, offset=0))


@pytest.mark.parametrize(
    ("start", "upper", "want"),
    [
        (pd.Series([9.0] * 3), pd.Series({2: 1}), [9, 9, 1]),
        (pd.Series([9.0] * 3), {2: 1, 0: 3, 1: 2}, [3, 2, 1]),
        (np.full(3, 9.0), pd.Series({2: 1}), [9, 9, 1]),
        ([9.0] * 3, pd.Series({2: 1}), [9, 9, 1]),
        (pd.Series(9.0, [10, 20, 30]), pd.Series({30: 1, 10: 2}), [2, 9, 1]),
        (pd.Series(9.0, [10, 20, 30]), pd.Series([1, 2, 3]), [1, 2, 3]),
        ({0: 9.0, 1: 9.0}, pd.Series({1: 1, 0: 2}), [2, 1]),
        (NAMED.to_xarray() + 9, pd.Series({"mean": 1, "sd": 2}).to_xarray(), [2, 1]),
        (np.full(3, 9.0), pd.Series({2: 1, 0: 3, 1: 2}), "by label or by position"),
        (pd.Series(9.0, [2, 0, 1]), pd.Series([1, 2, 3]), "by label or by position"),
        (np.full(3, 9.0), pd.Series([1]), "must have the length of par"),
        (np.full(3, 9.0), pd.Series({"a": 1}), "Unknown parameter 'a'"),
        (pd.DataFrame(np.ones((2, 2)), NAMED.index), NAMED, "Unknown parameter 'sd'"),
    ],
)
def test_bounds_follow_integer_labels_or_are_refused(start, upper, want):
    def clipped():
        par = first(lambda p: sum(map(jnp.sum, jax.tree.leaves(p))), start, upper=upper).par
        return np.ravel(jax.tree.leaves(par)).tolist()

    if isinstance(want, str):
        with pytest.raises(ValueError, match=want):
            clipped()
    else:
        assert clipped() == want


def test_a_callback_need_not_have_a_hash():
    @dataclasses.dataclass
    class Log:
        values: list

        def __call__(self, state):
            self.values.append(float(state.f))

    log = Log([])
    res = jmize.minimize(jnp.cosh, 1.0, callback=log)
    assert res.success and log.values[-1] == res.f
