"""Named vectors, matrices and results read as they do in R."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jmize

START = {"mu": 0, "beta": 1}
HESSIAN = np.array([[2.0, 1], [1, 4]])


def fn(p):
    mu, beta = p["mu"] - 3, p["beta"]
    return mu**2 + mu * beta + 2 * beta**2


@pytest.fixture
def h():
    return jmize.optim_hess(START, fn)


def test_a_named_hessian_is_a_matrix(h):
    v = jnp.array([1.0, 2])
    uses = [
        lambda m: -m,
        lambda m: abs(1 - m / 2) + 2 * m - m**2 + 1 / m,
        lambda m: np.linalg.inv(-m),
        lambda m: jnp.linalg.inv(m),
        lambda m: jnp.sqrt(jnp.diag(m)),
        lambda m: jnp.asarray(m) * m,
        lambda m: v @ m @ v + np.ones(2) @ m + m @ m,
        lambda m: (m + m.T).diagonal().sum(),
        lambda m: m[0, 1] + m[1][1] + m[:, 0] + m[-1:],
        lambda m: (m > 1) & (m == HESSIAN),
        jax.jit(lambda m: jnp.linalg.solve(-m, v)),
    ]
    for use in uses:
        np.testing.assert_allclose(use(h), use(HESSIAN))


def test_a_named_hessian_keeps_its_names(h):
    assert h["beta"]["beta"] == h["beta", "beta"] == (-h)["mu"]["mu"] + 6 == 4
    assert h[:, "mu"].tolist() == [2, 1]
    assert h == {"mu": {"mu": 2, "beta": 1}, "beta": {"mu": 1, "beta": 4}}
    assert list(h) == list(pandas.DataFrame(h)) == ["mu", "beta"]
    assert repr(h).index("mu") < repr(h).index("beta")
    assert copy.deepcopy(h) == pickle.loads(pickle.dumps(h)) == h
    with pytest.raises(KeyError, match="sigma"):
        h["mu", "sigma"]


def test_a_series_is_a_named_vector():
    start, lower = pandas.Series(START), pandas.Series({"beta": 0.5, "mu": -9})
    res = jmize.optim(start, fn, method="L-BFGS-B", lower=lower)
    assert list(res.par) == ["mu", "beta"]
    assert repr(res).index("mu") < repr(res).index("beta")
    np.testing.assert_allclose(list(res.par.values()), [2.75, 0.5], atol=1e-5)
    assert jmize.bmchk(start, upper=pandas.Series({"beta": 0.5})).bchar == [" ", "U"]
    assert jmize.bmchk(start, bdmsk=pandas.Series({"beta": 0, "mu": 1})).bchar == [" ", "M"]
    assert jmize.bmchk(pandas.Series([3, 1], dtype=object), upper=2).bvec.tolist() == [2, 1]
    with pytest.raises(ValueError, match="labels of a Series must differ"):
        jmize.optim(pandas.Series([1.0, 2.0], ["a", "a"]), fn)
    with pytest.raises(ValueError, match="parscale must have the names of par"):
        jmize.optim(start, fn, control={"parscale": pandas.Series({"mu": 1, "b": 1})})


def test_reading_a_named_par_by_position_says_what_to_do():
    with pytest.raises(KeyError, match=r"read it by \['mu', 'beta'\]"):
        jmize.optim(START, lambda p: p[0])


def test_nested_names_and_those_in_args_keep_their_order():
    def weighted(p, weights):
        values = jnp.stack([*p["z"].values(), p["a"]])
        return jnp.stack(list(weights.values())) @ values**2 / 2

    par, weights = {"z": {"y": 0, "x": 0}, "a": 0}, {"c": 1.0, "b": 2.0, "a": 3.0}
    np.testing.assert_allclose(jmize.optim_hess(par, weighted, args=(weights,)), np.diag([1, 2, 3]))


def test_every_part_of_a_result_can_be_read_by_name():
    res = jmize.optimr(START, fn, method="Rvmmin")
    assert res["counts"]["function"] == res.counts[0] == res["scounts"]["function"] > 1
    assert res["scounts"]["hessian"] == jmize.fnchk(START, fn)["excode"] == 0
    assert jmize.scalechk([1, 100])["lpratio"] == pytest.approx(2)
    check = jmize.check_mize_gradient({"fn": fn, "fg": jax.value_and_grad(fn)}, START)
    assert check["fg_consistency"]["gr"]["max_abs_error"] == 0
    with pytest.raises(KeyError, match="count"):
        res.counts["count"]
