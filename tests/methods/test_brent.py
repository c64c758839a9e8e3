"""The objectives run on the host, so that one compiled program serves them all."""

import math

import numpy as np
import pytest

import jmize

BITS = [64, pytest.param(32, marks=pytest.mark.float32)]
BIG = float(np.finfo(np.float32).max)

# The function, the interval, the minimiser, and the error allowed in float32 and in float64.
CASES = {
    "far from 0": (lambda x: (x - 40000.25) ** 2, 39990, 40003, 40000.25, 0.02, 1e-10),
    "kink far from 0": (lambda x: abs(x + 777.7), -779, -771, -777.7, 1e-3, 1e-11),
    "tiny": (lambda x: math.cosh(x * 1e12 - 3), 0, 1e-11, 3e-12, 3e-15, 1e-18),
    "wide": (lambda x: 1 + (x - 2.5) ** 2, -1e12, 1e15, 2.5, 2e-3, 1e-7),
    "widest": (lambda x: math.log1p((x - 3) ** 2), -BIG, BIG, 3, 1e-5, 1e-13),
    "overflowing": (lambda x: np.exp(x) - 5 * x, -1e30, 1e20, math.log(5), 2e-3, 1e-7),
    "small in a wide one": (lambda x: math.log(x / 2e-9) ** 2, 1e-20, 1e9, 2e-9, 1e-14, 1e-22),
    "at zero": (abs, -1, 2, 0, 0, 0),
    "on a bound at zero": (lambda x: x, 0, 1, 0, 0, 0),
    "on a bound": (lambda x: -x, 1, 7, 7, 0, 0),
    "symmetric": (lambda x: (x - 0.5) ** 2, 0, 1, 0.5, 1e-6, 1e-15),
    "plateau above": (lambda x: min(50 * x - 1, 0), 0, 1, 0, 1e-8, 1e-16),
    "plateau below": (lambda x: min(9 - x, 3), 0, 7, 7, 0, 0),
    "well in a plain": (lambda x: 1 - math.exp(-((x - 71) ** 2)), 0, 100, 71, 1e-3, 1e-7),
    "well beside a slope": (lambda x: max(x - 8, 0) + min(abs(x - 1), 0.2), 0, 20, 1, 1e-6, 1e-14),
    "stairs": (lambda x: round(abs(x - 13.3)), 0, 100, 13.3, 0.5, 0.5),
    "infinite first": (lambda x: (x - 9.6) ** 2 if x > 9.5 else math.inf, 0, 10, 9.6, 1e-5, 1e-13),
    "NaN around": (lambda x: -np.sqrt(1 - (x - 80) ** 2), 0, 100, 80, 2e-3, 1e-7),
    "one point": (lambda x: x, 4, 4, 4, 0, 0),
}


def solve(fn, lower, upper):
    seen = []

    def logged(x):
        seen.append(x)
        with np.errstate(all="ignore"):
            return fn(np.float64(x))

    res = jmize.minimize(jmize.from_numpy(logged), 0.0, "Brent", lower=lower, upper=upper)
    assert len(seen) == res.nf
    assert res.par.dtype.type(lower) <= min(seen) and max(seen) <= res.par.dtype.type(upper)
    return res


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bits", BITS)
def test_it_finds_the_minimum_as_finely_as_the_dtype_can(bits, name):
    fn, lower, upper, want, *errors = CASES[name]
    res = solve(fn, lower, upper)
    assert res.success
    assert abs(float(res.par) - want) <= errors[bits == 64]
    assert res.nf < 400


def test_a_smooth_function_takes_few_evaluations():
    counts = [solve(lambda x, k=k: math.exp(x) - k * x, -1, 4).nf for k in range(1, 20)]
    assert np.median(counts) < 15 and max(counts) < 40


def test_a_well_too_narrow_to_find_is_no_success():
    assert not solve(lambda x: -math.exp(-((x - 7e8) ** 2)), 0, 1e9).success


def test_with_no_finite_value_it_says_so():
    res = solve(lambda x: math.inf, 0, 1)
    assert res.status == jmize.Status.FN_INF and "NaN or infinite" in res.message
