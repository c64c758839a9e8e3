"""NumPy functions in the R interfaces: the order of names, and derivatives wrapped on their own."""

import numpy as np
import pytest

import jmize

START = {"slope": 0.0, "intercept": 0.0}
BEST, WEIGHTS = np.array([10.0, 20.0]), np.array([1.0, 3.0])


def fn(p):
    return np.sum(WEIGHTS * (np.array(list(p.values())) - BEST) ** 2)


def gr(p):
    return 2 * WEIGHTS * (np.array(list(p.values())) - BEST)


def gr_by_name(p):
    return dict(sorted(zip(p, gr(p), strict=True)))


def hess(p):
    return np.diag(2 * WEIGHTS)


def assert_solved(par):
    assert list(par) == list(START)
    np.testing.assert_allclose(list(par.values()), BEST, rtol=1e-4)


@pytest.mark.parametrize("gradient", [gr, gr_by_name])
def test_names_keep_their_order_in_the_function_its_gradient_and_the_hessian(gradient):
    res = jmize.optim(START, jmize.from_numpy(fn, gradient), method="BFGS", hessian=True)
    assert_solved(res.par)
    np.testing.assert_allclose(res.hessian, hess(START), atol=1e-4)


def test_names_in_args_keep_their_order():
    def distance(x, target):
        return np.sum((x - list(target.values())) ** 2)

    res = jmize.optim([0, 0], jmize.from_numpy(distance), args=({"z": 1.0, "a": np.array(2.0)},))
    np.testing.assert_allclose(res.par, [1, 2], atol=1e-3)


def test_derivatives_wrapped_on_their_own():
    f, g, h = map(jmize.from_numpy, (fn, gr, hess))
    assert_solved(jmize.optimr(START, f, g, h, "snewton").par)
    assert jmize.grchk(START, f, g)
    both = jmize.from_numpy(lambda p: {"fn": fn(p), "gr": gr(p)})
    diagonal = jmize.from_numpy(lambda p: 2 * WEIGHTS)
    res = jmize.mize(START, {"fn": f, "fg": both, "hs": diagonal}, "Newton", step0=1, max_iter=1)
    assert_solved(res.par)
    with pytest.raises(TypeError, match=r"from_numpy\(gr\)"):
        jmize.optim(START, f, jmize.from_numpy(fn, gr), "BFGS")


def test_minimize_takes_a_gradient_wrapped_on_its_own():
    f, g = jmize.from_numpy(lambda x: np.cosh(x - 2)), jmize.from_numpy(lambda x: np.sinh(x - 2))
    np.testing.assert_allclose(jmize.minimize(f, 0.0, gr=g).par, 2, atol=1e-6)
