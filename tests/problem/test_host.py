import math

import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jmize
from tests.problems import START, Compilations, approx


@pytest.mark.parametrize("gr", [None, rosen_der])
@pytest.mark.parametrize("method", ["LBFGS", "TN", "Newton", "NelderMead"])
def test_any_method_with_honest_counts(method, gr):
    values = []

    def fn(x):
        assert type(x) is np.ndarray
        values.append(x)
        return rosen(x)

    res = jmize.minimize(jmize.from_numpy(fn, gr), START, method)
    assert res.success
    np.testing.assert_allclose(res.par, 1, atol=1e-5)
    assert len(values) == res.nf


def test_trees_args_and_vmap():
    fn = jmize.from_numpy(lambda p, target, name: math.cosh(p[name] - target) + np.sum(p["b"] ** 2))
    res = jax.vmap(
        lambda target: jmize.minimize(fn, {"a": 0.0, "b": np.ones(2)}, args=(target, "a"))
    )(np.array([1.0, 2]))
    np.testing.assert_allclose(res.par["a"], [1, 2], atol=1e-5)


def test_a_repeat_does_not_compile_and_sees_new_data():
    target = [1.0]
    fn = jmize.from_numpy(lambda x: (x - target[0]) ** 2)
    jmize.minimize(fn, 0.0)
    target[0] = 2.0
    with Compilations() as compilations:
        res = jmize.minimize(fn, 0.0)
    assert compilations.count == 0
    assert res.par == approx(2)


def test_the_r_interfaces_take_it_too():
    fn = jmize.from_numpy(rosen)
    for res in (
        jmize.mize(START, fn),
        jmize.optim(START, fn, method="BFGS"),
        jmize.optimr(START, fn, method="Rvmmin"),
    ):
        np.testing.assert_allclose(res.par, 1, atol=2e-3)
