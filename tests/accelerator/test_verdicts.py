"""The scoreboard under `vmap` and as one kernel, held to the rates that a CPU has."""

import collections
import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks import programmes, scoreboard

pytestmark = [pytest.mark.float32, pytest.mark.filterwarnings("ignore")]

SEEDS = range(200, 206 if jax.default_backend() == "cpu" else 240)
FITS = [
    *(name for name in scoreboard.FAMILIES if name.startswith("ordinary")),
    *("non-negative, uncentred", "redundant dummies", "softmax", "censored Weibull"),
    *("spectrum of 2", "spectrum of 6", "two decays", "damped oscillation", "low rank, from zeros"),
]
PROGRAMMES = [
    *("linear, redundant", "quadratic, plain", "conic, infeasible", "dispatch", "portfolio"),
    *("two charges", "crate"),
]
FAMILIES = {
    name: functools.partial(scoreboard.trials, scoreboard.FAMILIES[name]) for name in FITS
} | {name: functools.partial(programmes.trials, scoreboard.PROGRAMMES[name]) for name in PROGRAMMES}


SMALL = [name for name in FITS if name.startswith("ordinary")]
SMALL += ["censored Weibull", "spectrum of 2", "two decays", "damped oscillation", "crate"]


def jobs(names, route):
    cases = [pytest.param(functools.partial(FAMILIES[n], SEEDS, 32, route), id=n) for n in names]
    return pytest.mark.parametrize("job", cases)


def check_rates(trials):
    counts = collections.Counter(kind for kind, _, _ in trials)
    assert counts["false success"] == 0, counts
    assert counts["solved"] >= 0.97 * len(SEEDS), counts


@jobs(FAMILIES, "vmap")
def test_no_success_is_false_and_failures_are_rare(outcome):
    check_rates(outcome)


def regressions(size):
    """With a design that the batch shares, `vmap` makes the model a product of two matrices."""
    rng = np.random.default_rng(size)
    design = np.c_[np.ones(200), rng.normal(size=(200, size - 1))].astype("f4")
    ys = (1000.3 + rng.normal(size=(256, size)) @ design.T + rng.normal(size=(256, 200))).astype(
        "f4"
    )

    def fit(y):
        found = jmize.curve_fit(lambda p, x: x @ p, design, y, jnp.zeros(size))
        return found.par[1], found

    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(ys)
    return fits, slopes, np.linalg.pinv(design.astype(float)), ys


@pytest.mark.parametrize("job", [functools.partial(regressions, size) for size in (6, 30)])
def test_a_model_with_a_matrix_product_has_the_right_estimates_and_derivatives(outcome):
    fits, slopes, inverse, ys = outcome
    assert fits.success.all()
    assert np.max(np.abs(fits.par - ys @ inverse.T) / fits.stderr) < 0.05
    assert np.max(np.abs(slopes - inverse[1])) < 1e-3 * np.max(np.abs(inverse[1]))


def roots(size):
    rng = np.random.default_rng(size)
    coupling = np.float32(rng.normal(size=(size, size)) / size)
    truth = np.float32(rng.uniform(0.5, 2, (256, size)))

    def solve(b):
        return jmize.root(lambda x: x**3 + x + coupling @ x - b, jnp.zeros(size))

    return jax.jit(jax.vmap(solve))(truth**3 + truth + truth @ coupling.T), truth


@pytest.mark.parametrize("job", [functools.partial(roots, size) for size in (3, 20)])
def test_a_batch_of_roots_is_found(outcome):
    res, truth = outcome
    assert res.success.all()
    np.testing.assert_allclose(res.par, truth, rtol=1e-5)


@pytest.mark.skipif(not importlib.util.find_spec("drjit"), reason="needs Dr.Jit")
@jobs(SMALL, "fused")
def test_one_kernel_has_the_same_rates(outcome):
    check_rates(outcome)
