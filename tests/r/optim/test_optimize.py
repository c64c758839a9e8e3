"""R's `optimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize


def test_a_minimum_within_the_interval_or_the_bounds():
    def f(x, a):
        return jnp.cosh(x - a)

    res = jmize.r.optimize(f, (4, 0, 1), args=(np.pi,))
    assert (res["minimum"], res.objective) == pytest.approx((np.pi, 1), abs=1e-4)
    assert res.maximum is None
    assert repr(res).startswith("OptimizeResult(minimum=3.14")
    errors = [
        2 - jmize.r.optimize(f, (0, 4), upper=2, tol=t, args=(3.0,)).minimum for t in (0.1, 1e-6)
    ]
    assert 0 < errors[1] < 1e-6 < errors[0] < 0.1


@pytest.mark.float32
def test_a_maximum_under_jit_and_vmap():
    def solve(a):
        return jmize.r.optimize(lambda x: x * (a - x), [0, a], maximum=True)

    res = jax.jit(jax.vmap(solve))(jnp.array([2.0, 6.0]))
    np.testing.assert_allclose([res.maximum, res.objective], [[1, 3], [1, 9]], rtol=1e-3)
    assert res.minimum is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 0}, "needs an interval"),
        ({"lower": 1, "upper": 0}, "lower < upper"),
        ({"interval": (0, np.inf)}, "finite"),
        ({"interval": (0, 1), "tol": 0}, "tol must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jmize.r.optimize(jnp.square, **options)
