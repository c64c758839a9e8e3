"""Sums of squares of every shape."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmize
from benchmarks import fits
from tests.problems import Calls, table

# name: four residuals in three parameters, a start, and the least f.
KINDS = {
    "valley": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] - 3, 0], [-1.2, 1, 0], 0),
    "rank-deficient": (lambda x: [x.sum() - k for k in range(4)], [0, 0, 0], 2.5),
    "one residual": (lambda x: [x @ x - 4, 0, 0, 0], [1, 0, 3], 0),
    "no slope at the start": (lambda x: [x[0] * x[1] - 6, x[2], 1, 0], [0, 0, 0], 0.5),
    # Gauss-Newton steps alone move away from this minimum (Fletcher 1987, section 6.1).
    "large residuals": (lambda x: [x[0] + 1, -3 * x[0] ** 2 + x[0] - 1, x[1], x[2]], [1, 1, 1], 1),
    "NaN outside": (lambda x: [jnp.log(x[0]) + 5, x[1] - 1, x[2], 1], [1, 0, 0], 0.5),
}


@functools.cache
def solver():
    branches = [lambda x, f=row[0]: jnp.array(f(x), x.dtype) for row in KINDS.values()]
    fn = jmize.squares(lambda x, index, units: jax.lax.switch(index, branches, x / units))
    return jax.jit(lambda x, *args: jmize.minimize(fn, x, args=args))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
def test_each_kind_is_solved_in_any_units(bits, name):
    _, start, least = KINDS[name]
    for units in ([1, 1, 1], [1e-9, 1e9, 1], [1e9, 1, 1e-9]):
        units = np.array(units, f"float{bits}")
        res = solver()(np.array(start, units.dtype) * units, list(KINDS).index(name), units)
        assert res.success, (units, res)
        assert res.f == pytest.approx(least, abs=2.0 ** (-bits / 2))
        assert "LevenbergMarquardt" in repr(res)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("rows", "n"), [(80, 40), (9000, 6), (60_001, 3), (900, 600)])
def test_many_rows_or_columns_within_bounds(rows, n):
    """The last is too large for the Jacobian to be factored."""
    rng = np.random.default_rng(0)
    a, b, units = rng.normal(size=(rows, n)), rng.normal(size=rows), 10 ** rng.uniform(-4, 4, n)
    res = jmize.minimize(
        jmize.squares(lambda x, a, b: a @ x - b), np.zeros(n), args=(a * units, b), lower=0
    )
    assert res.success
    np.testing.assert_allclose(res.par * units, scipy.optimize.nnls(a, b)[0], atol=1e-6)


@pytest.mark.exhaustive
def test_counts_are_real_and_a_budget_holds():
    calls = Calls()
    fn = jmize.squares(calls.of(KINDS["valley"][0]))
    solve = jax.jit(lambda most: jmize.minimize(fn, np.array([-1.2, 1, 0]), max_fn=most))
    for most in (3, 7, 1000):
        calls.seen.clear()
        res = solve(most)
        assert len(calls) == res.nf <= most
        assert res.success == (most == 1000)


@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
@pytest.mark.parametrize("family", table(fits.CURVES))
def test_curves_in_raw_units(family, bits):
    outcomes, _, lines = fits.score("curve_fit", bits, range(20), [family])
    assert +outcomes == {"solved": 20}, lines


def test_any_other_objective_is_refused():
    with pytest.raises(TypeError, match=r"pass jmize\.squares"):
        jmize.minimize(jnp.sum, jnp.ones(2), "LevenbergMarquardt")
