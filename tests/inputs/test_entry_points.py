"""Labels, units, masks and time stamps in `args` meet the same rules at every entry point."""

import astropy.table
import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray

import jmize
from tests.problems import approx

pytestmark = [pytest.mark.float32, pytest.mark.filterwarnings("error::UserWarning")]

START = np.ones(1)
A = np.linspace(1, 2, 12)
STAMPS = 1.7e9 + 5 * np.arange(12.0)
LABELS = pd.Index(list("abcdefghijkl"))


def misfit(p, a, b):
    return jnp.sum((p * a - b) ** 2)


def stepped(fn, args):
    opt = jmize.Optimizer(fn)
    return opt.step(opt.init(START, A, A), *args)


DOORS = {
    "minimize": lambda fn, args: jmize.minimize(fn, START, args=args),
    "step": stepped,
    "batch": lambda fn, args: jmize.minimize_batch(fn, START[None], args=args, in_axes=(0, None)),
    "root": lambda fn, args: jmize.root(fn, START, args=args),
    "hessian": lambda fn, args: jmize.hessian(fn, START, args),
    "constraint": lambda fn, args: jmize.minimize(lambda p, *_: p[0], START, args=args, eq=fn),
    "optim": lambda fn, args: jmize.optim(START, fn, method="BFGS", args=args),
    "optimr": lambda fn, args: jmize.optimr(START, fn, method="Rvmmin", args=args),
}
SQUARE = xarray.DataArray(np.arange(4.0).reshape(2, 2), dims=("row", "column"))
FAULTS = {
    "shuffled": ((pd.Series(A), pd.Series(A)[::-1]), r"indexes of args\[0\] and args\[1\] differ"),
    "transposed": ((SQUARE, SQUARE.T), "would pair the dimension"),
    "lengths": ((A * u.km, A * u.m), r"args\[0\] \(km\), args\[1\] \(m\) disagree"),
    "degrees": ((A * u.deg, A), "radians"),
    "masked": ((A, np.ma.masked_greater(A, 1.5)), r"args\[1\] has masked entries"),
    "stamps": ((STAMPS, A), r"float32 rounds args\[0\].*origin"),
    "whole stamps": ((jnp.asarray(STAMPS.astype(np.int32)), A), r"float32 rounds args\[0\]"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("door", DOORS)
def test_what_jax_would_misread_is_refused(door, fault):
    args, words = FAULTS[fault]
    with pytest.raises(ValueError, match=words):
        DOORS[door](misfit, args)


def value(fn, *args, start=START, **options):
    return jmize.Optimizer(fn, "NelderMead", **options).init(start, *args).f


def test_time_stamps_in_a_closure_or_in_the_rows_of_a_batch():
    with pytest.raises(ValueError, match="float32 rounds an array that the function uses"):
        value(lambda p: misfit(p, 1.7e9 + 60 * np.arange(12.0), A))
    with pytest.raises(ValueError, match=r"float32 rounds args\[0\]"):
        jmize.minimize_batch(misfit, START[None], args=(STAMPS[None], A[None]))


@pytest.mark.parametrize("xp", [np, jnp])
def test_nearly_equal_numbers_are_not_time_stamps(xp):
    steps = xp.diff(xp.linspace(0, 3, 101))
    assert np.ptp(steps) > 0
    assert value(lambda p, steps: jnp.sum(p * steps), steps) == approx(3)
    assert value(lambda p: jnp.sum(p * steps)) == approx(3)


def test_a_state_that_has_settled_is_not_time_stamps():
    states = [300 - 0.01 * 0.7 ** jnp.arange(20.0)]
    states += [1 + 1e-7 * np.random.default_rng(seed).normal(size=6) for seed in range(20)]
    for state in map(jnp.asarray, states):
        assert value(lambda p, state: jnp.mean(p * state), state) == approx(state.mean())


def test_time_stamps_that_are_unused_or_stay_whole_do_no_harm():
    assert value(lambda p, t: p[0], jnp.asarray(1.7e9 + 60 * np.arange(12.0))) == 1
    assert value(lambda p, t: jnp.sum(p * (t - t[0])), jnp.asarray(STAMPS.astype(np.int32))) == 330


def test_a_warm_start_is_not_taken_for_time_stamps():
    multipliers = 1e4 + 1e-3 * np.arange(12.0), None
    state = jmize.Optimizer(jnp.sum, eq=lambda p: p - 1, multipliers=multipliers).init(A)
    assert state.f == approx(A.sum())


def test_args_follow_each_others_labels_and_those_of_the_start():
    a = pd.Series(A, LABELS)
    assert value(misfit, a, a[::-1]) == 0
    assert value(misfit, a.to_xarray(), a[::-1].to_xarray()) == 0
    assert value(lambda p, a: jnp.sum((p - a) ** 2), a[::-1], start=a) == 0
    frame = pd.DataFrame({"u": A, "v": 2 * A})
    assert value(lambda p, a, b: misfit(p, a.values, b.values), frame, frame[["v", "u"]]) == 0
    res = jmize.minimize_batch(misfit, np.ones(12), "SANN", args=(a, a[::-1]), max_iter=0)
    assert not res.f.any()


def test_clusters_and_the_bounds_of_optim_follow_their_labels():
    a, groups = pd.Series(A, LABELS), pd.Series(np.arange(12) // 5, LABELS)

    def variance(clusters):
        terms = lambda p, a: (p - a) ** 2  # noqa: E731
        fn = lambda p, a: terms(p, a).sum()  # noqa: E731
        return jmize.covariance(fn, np.full(1, 1.5), (a,), terms=terms, clusters=clusters)

    assert variance(groups.sample(frac=1, random_state=0)) == approx(variance(groups.to_numpy()))
    start, upper = pd.Series(0.0, [10, 20]), pd.Series({20: 1.0})
    res = jmize.optim(start, lambda p: jnp.sum((p - 9) ** 2), method="L-BFGS-B", upper=upper)
    assert res.par == approx([9, 1], abs=1e-3)


def test_two_samples_from_one_table_are_not_paired():
    assert value(misfit, pd.Series(A)[:6], pd.Series(A)[6:]) == approx(np.sum((A[:6] - A[6:]) ** 2))


@pytest.mark.parametrize(
    ("units", "agree"),
    [
        ((u.km, u.s, u.km / u.s), True),
        ((u.nm, u.Jy, u.rad), True),
        ((u.Mpc, u.km / u.s, u.kg), True),
        ((u.ABmag, u.mag, u.day), True),
        ((u.km, u.s, u.m / u.s), False),
        ((u.ms, u.Hz, u.V), False),
        ((u.cm, u.m**2, u.V), False),
        ((u.deg_C, u.K, u.V), False),
    ],
    ids=str,
)
def test_units_must_belong_to_one_system(units, agree):
    def total():
        return value(lambda p, *args: sum(jnp.sum(p * a) for a in args), *(A * v for v in units))

    if agree:
        assert total() == approx(3 * A.sum())
    else:
        with pytest.raises(ValueError, match="disagree"):
            total()


def test_the_start_and_its_bounds_have_units_too():
    with pytest.raises(ValueError, match=r"par \(m\), upper \(km\) disagree"):
        value(jnp.sum, start=START * u.m, upper=1 * u.km)
    with pytest.raises(ValueError, match=r"par \(m\), upper \(km\) disagree"):
        jmize.optim(START * u.m, jnp.sum, method="L-BFGS-B", upper=1 * u.km)
    with pytest.raises(ValueError, match=r"args\[0\] \(km\), par \(m\) disagree"):
        value(misfit, A * u.km, A, start=START * u.m)


@pytest.mark.parametrize("kind", [astropy.table.Table, astropy.table.QTable])
def test_only_the_columns_that_reach_jax_must_agree(kind):
    data = kind({"near": 1000 * A * u.m, "far": A * u.km, "angle": (A + 5) * u.deg})
    assert value(lambda p, d: misfit(p, d["near"].value, d["far"].to(u.m).value), data) == approx(0)
    with pytest.raises(ValueError, match=r"args\[0\]\['near'\] \(m\).*disagree"):
        value(lambda p, d: misfit(p, d["near"].value, d["far"].value), data)
