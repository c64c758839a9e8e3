"""JAX's NaN checker finds nothing of jmize's own, and still finds the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks.robustness import SPECIAL
from jmize.methods.base import METHODS


def fn(x, centre=1.0):
    return jnp.cosh(x - centre)


@pytest.mark.parametrize(
    "method",
    [
        name if name == "SD" else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in sorted(METHODS.keys() - SPECIAL | {"Brent", "SANN"})
    ],
)
def test_a_run_with_its_record(method):
    box = {"lower": -4.0, "upper": 5.0} if METHODS[method].supports_bounds else {}
    opt = jmize.Optimizer(fn, method, store_progress=True, max_iter=99, **box)
    with jax.debug_nans(True):
        res = opt.run(opt.init(3.0))
        rows = res.progress.trimmed()
    assert rows.f.min() == res.f
    assert np.isnan(rows.mu[0])
    assert np.isnan(res.progress.f[res.iter + 1 :]).all()


@pytest.mark.exhaustive
def test_derivatives_batches_and_the_r_record():
    def solution(centre):
        return jmize.minimize(fn, 3.0, "SD", args=(centre,), lower=-9.0).par

    with jax.debug_nans(True):
        assert jax.grad(solution)(1.0) == pytest.approx(1)
        assert jmize.minimize_batch(fn, jnp.zeros(3), "SD", store_progress=True).success.all()
        res = jmize.mize([3.0], {"fn": lambda x: fn(x[0])}, store_progress=True)
        assert res.progress.f[-1] == pytest.approx(1)


def test_a_nan_of_the_users_is_found():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jmize.Optimizer(jnp.log, "SD").init(-1.0)
