"""Fits without a gradient. Objectives of two parameters on the host share their programs."""

import math

import numpy as np
import pytest

import jmize

BITS = [64, pytest.param(32, marks=pytest.mark.float32)]
METHODS = [None, "NelderMead"]
GRID = np.linspace(-5, 5, 41)
WOBBLE = np.sin(37 * GRID) / 100
OPEN = np.full(2, np.inf)


def solve(fn, start, method=None, lower=-OPEN, upper=OPEN, max_fn=10**5, boxed=True, **options):
    seen = []

    def logged(x):
        seen.append(x)
        with np.errstate(all="ignore"):
            return fn(x.astype(float))

    box = {"lower": np.array(lower, float), "upper": np.array(upper, float)}
    options |= box if boxed else {}
    res = jmize.minimize(
        jmize.from_numpy(logged), np.array(start, float), method, max_fn=max_fn, **options
    )
    assert len(seen) == res.nf <= max_fn
    lower, upper = (side.astype(res.par.dtype) for side in box.values())
    assert np.all((lower <= seen) & (seen <= upper))
    return res


def line(height, centre, width):
    def misfit(p):
        model = p[0] * np.exp(-((GRID + (centre - p[1]) / width) ** 2) / 2)
        return np.sum((model - height * np.exp(-(GRID**2) / 2)) ** 2)

    return misfit, [0.8 * height, centre - width / 2], [height, centre], [height, width]


def decay(height, time):
    def misfit(p):
        return np.sum((p[0] * np.exp(-(GRID + 5) * time / p[1]) - height * np.exp(-GRID - 5)) ** 2)

    return misfit, [height / 2, time * 1.7], [height, time], [height, time]


def trend(size):
    design, y = np.c_[np.ones(41), 50 + GRID], size * (3 + GRID + WOBBLE)
    best = np.linalg.lstsq(design, y)[0]
    return lambda p: np.sum((design @ p - y) ** 2), [0, 0], best, [size, size]


FITS = {
    "spectral line": line(1, 4861.3, 0.7),
    "line in metres": line(3e4, 589e-9, 2e-9),
    "fast decay": decay(5, 2e-8),
    "slow decay": decay(1e-6, 3e7),
    "large trend": trend(1e8),
    "small trend": trend(1e-8),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bits", BITS)
def test_units_do_not_matter(bits, method, name):
    fn, start, want, scale = FITS[name]
    res = solve(fn, start, method)
    assert res.success
    np.testing.assert_allclose((np.asarray(res.par) - want) / scale, 0, atol=2.0 ** (-bits / 4) * 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("digits", [1, 3, 6])
@pytest.mark.parametrize("least", [0, 40])
def test_a_rounded_output_is_followed_down(least, digits, method):
    res = solve(lambda x: round(least + np.sum((x - [1, -2]) ** 2), digits), [5, 5], method)
    assert res.f - least <= 3 * 10.0**-digits
    assert res.success or digits == 1


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_inside_a_float64_solve(method):
    res = solve(lambda x: 1 + np.sum(np.cosh(x.astype(np.float32) - 3)), [1, 0], method)
    assert res.success
    np.testing.assert_allclose(res.par, 3, atol=3e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_holds_wherever_it_runs_out(method):
    fn, start, *_ = FITS["small trend"]
    whole = solve(fn, start, method)
    for limit in np.linspace(9, whole.nf - 9, 12).astype(int):
        res = solve(fn, start, method, max_fn=limit)
        assert res.status == jmize.Status.MAX_FN or res.f == pytest.approx(whole.f, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("start", "lower", "upper", "want"),
    [
        ([5, 5], [0, 0], [5, 5], [1, 5]),
        ([0, 0], [0, 0], [5, 9], [1, 7]),
        ([2, 3], [2, 0], [2, 9], [2, 6.5]),
        ([0, 0], [-1e-9, 0], [1e-9, 1e9], [1e-9, 7.5]),
    ],
)
def test_a_start_on_a_bound(start, lower, upper, want, method):
    def fn(x):
        a, b = x - [1, 7]
        return a**2 + b**2 + a * b * (upper[1] > 5)

    res = solve(fn, start, method, lower, upper)
    assert res.success
    np.testing.assert_allclose(res.par, want, rtol=1e-6)


@pytest.mark.parametrize(
    ("fn", "least"),
    [
        (lambda x: np.sum(np.abs(x)), 0),
        (lambda x: abs(x[0]) + abs(x[1] - 1), 0),
        (lambda x: 3 + max(abs(x[0] - 2), 10 * abs(x[0] + x[1])), 3),
        (lambda x: x[0] ** 4 + (x[1] - 1) ** 2, 0),
        (lambda x: (x[0] - 1) ** 2, 0),
    ],
)
@pytest.mark.parametrize("bits", BITS)
def test_the_simplex_succeeds_at_kinks_and_flat_minima(bits, fn, least):
    res = solve(fn, [3, -4], "NelderMead")
    assert res.success
    assert res.f - least < 2.0 ** (-bits / 2) * (1 + least)


@pytest.mark.float32
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e4, 3e4, 1e5])
def test_a_valley_whose_slope_is_lost_in_rounding_is_no_success(size, method):
    """Residuals of about 1 are what is left of large values, so f has two or three digits."""
    t = np.linspace(100, 103, 41)
    y = size * np.exp(t / 10 - 10) + 100 * WOBBLE

    def fn(p):
        a, b, times = (np.asarray(v, np.float32) for v in (*p, t))
        return np.sum((a * np.exp(b * times) - y.astype(np.float32)) ** 2)

    res = solve(fn, [size / 3e4, 0.103], method)
    two_ulps = np.sum((y * t * 2 * np.spacing(np.float32(0.1))) ** 2)  # What they cost in the rate.
    assert not res.success or res.f < 1.02 * np.sum((100 * WOBBLE) ** 2) + two_ulps


@pytest.mark.exhaustive
def test_the_simplex_does_not_take_its_own_collapse_for_a_minimum():
    """McKinnon (1998) gives a start from which it contracts onto the origin, where f slopes."""

    def fn(x):
        return (360 if x[0] <= 0 else 6) * x[0] ** 2 + x[1] + x[1] ** 2

    corner = [(1 + math.sqrt(33)) / 8, (1 - math.sqrt(33)) / 8]
    method = jmize.NelderMead(np.array([[0, 0], corner, [1, 1]]), beta=0.5, gamma=2.0)
    res = solve(fn, [0, 0], method)
    assert res.success and res.f == pytest.approx(-0.25)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{"gr": "forward"}, {"gr": "backward"}, {"gr": "richardson"}, {"method": "TN", "boxed": False}],
)
def test_every_rule_and_every_product_measures_its_steps(options):
    for fn, start, want, scale in FITS.values():
        res = solve(fn, start, **options)
        assert res.success
        np.testing.assert_allclose((np.asarray(res.par) - want) / scale, 0, atol=1e-5)
