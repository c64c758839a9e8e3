"""Seeded property tests. Each program is compiled once and then fed random data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jmize
from benchmarks.robustness import SPECIAL
from jmize.methods.base import METHODS
from tests.problems import Calls, table

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def rough(x, c):
    """Wavy, scaled by c[0], and NaN beyond a wall."""
    smooth = jnp.sum((x - c[1:4]) ** 2) + c[4] * jnp.sum(jnp.sin(3 * x)) + (c[5] * x[0] * x[1]) ** 2
    return 10 ** (3 * c[0]) * smooth + 0 * jnp.log(c[6] ** 2 + 1 - x[2])


@functools.cache
def one_step(kind, **settings):
    method = jmize.SD(line_search=kind(c1=0.1, max_trials=80, **settings), first_trial=1.0)
    return jax.jit(
        lambda c: jmize.minimize(
            rough, jnp.zeros(3), method, args=(c,), max_iter=1, store_progress=True
        )
    )


@pytest.mark.parametrize(
    "kind",
    table(
        [jmize.MoreThuente, jmize.Rasmussen, jmize.Schmidt, jmize.HagerZhang, jmize.Backtracking],
        jmize.MoreThuente,
    ),
)
@quick
@given(seed=seeds)
def test_an_accepted_step_meets_the_conditions_of_its_search(kind, seed):
    c = np.random.default_rng(seed).uniform(-1, 1, 7)
    wolfe = {} if kind is jmize.Backtracking else {"c2": 0.3, "approx_armijo": False}
    res = one_step(kind, **wolfe)(c)
    f0, g0 = jax.value_and_grad(rough)(jnp.zeros(3), c)
    alpha, slope, first_slope = res.progress.alpha[1], -res.g @ g0, -g0 @ g0
    assert res.f <= f0 + 0.1 * alpha * first_slope
    assert alpha > 0
    walled = c[6] ** 2 + 1 - res.par[2] < 1e-3
    if wolfe and not walled:
        assert slope >= 0.3 * first_slope
        assert kind is jmize.HagerZhang or slope <= -0.3 * first_slope


@functools.cache
def budgeted(name):
    def fn(x, c):
        return rough(x, c), x

    return jax.jit(
        lambda c, limits: jmize.minimize(fn, jnp.zeros(3), name, args=(c,), has_aux=True, **limits)
    )


@pytest.mark.parametrize(
    "name", table(sorted(METHODS.keys() - SPECIAL | {"SANN"}), "SSBroyden", "NelderMead")
)
@quick
@given(
    seed=seeds,
    limits=st.fixed_dictionaries(
        {name: st.integers(2, 90) for name in ("max_iter", "max_fn", "max_gr", "max_fg")}
    ),
)
def test_a_run_ends_within_its_budgets_at_one_finite_point(name, seed, limits):
    c = np.random.default_rng(seed).normal(size=7)
    res = jax.device_get(budgeted(name)(c, limits))
    assert res.status != jmize.Status.RUNNING
    used = {"max_iter": res.iter, "max_fn": res.nf, "max_gr": res.ng, "max_fg": res.nf + res.ng}
    assert all(used[key] <= limit for key, limit in limits.items())
    assert np.isfinite(res.par).all()
    np.testing.assert_array_equal(res.aux, res.par)
    f, g = VALUE_AND_GRAD(res.par, c)
    scale = 10 ** (3 * c[0])
    np.testing.assert_allclose(res.f, f, rtol=1e-12, atol=1e-13 * scale)
    assert res.f <= VALUE_AND_GRAD(np.zeros(3), c)[0] + 1e-11 * scale
    if res.g is not None:
        np.testing.assert_allclose(res.g, g, atol=1e-11 * scale)


VALUE_AND_GRAD = jax.jit(jax.value_and_grad(rough))
EVALUATED = Calls()


def convex(x, design, target):
    return jnp.sum(jnp.logaddexp(design @ x - target, target - design @ x)) + x @ x / 20


@jax.jit
def bounded_solve(x, design, target, lower, upper):
    return jmize.minimize(
        EVALUATED.of(convex), x, "LBFGSB", args=(design, target), lower=lower, upper=upper
    )


@pytest.mark.exhaustive
@quick
@given(seed=seeds, n=st.sampled_from([2, 9, 90]))
def test_lbfgsb_agrees_with_scipy_and_stays_in_the_box(seed, n):
    random = np.random.default_rng(seed)
    data = random.normal(size=(n + 3, n)), 5 * random.normal(size=n + 3)
    lower = random.normal(size=n)
    upper = lower + random.choice([0, 0.1, 2, np.inf], n)
    lower[random.random(n) < 0.3] = -np.inf
    start = 3 * random.normal(size=n)

    EVALUATED.seen.clear()
    res = bounded_solve(start, *data, lower, upper)
    assert np.all((EVALUATED.points >= lower) & (EVALUATED.points <= upper))
    theirs = scipy.optimize.minimize(
        CONVEX,
        np.clip(start, lower, upper),
        data,
        "L-BFGS-B",
        True,
        bounds=np.c_[lower, upper],
        options={"ftol": 0, "gtol": 1e-9},
    )
    assert res.success
    assert res.f <= theirs.fun + 1e-10 * abs(theirs.fun)
    np.testing.assert_allclose(res.par, theirs.x, atol=1e-4)


CONVEX = jax.jit(jax.value_and_grad(convex))


@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.exhaustive
def test_lbfgsb_in_compact_form_follows_scipy_step_for_step(n):
    def fn(x, design, target):
        return jnp.sum((design @ x - target) ** 2) + jnp.sum(x**4)

    method, value_and_grad = jmize.LBFGSB(5, scale_first=False), jax.jit(jax.value_and_grad(fn))
    for seed in range(5):
        random = np.random.default_rng(seed)
        args = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=n)
        box = {"lower": -random.uniform(0, 1, n), "upper": random.uniform(0, 1, n)}
        ours = jmize.minimize(fn, np.zeros(n), method, args=args, max_iter=12, **box)
        theirs = scipy.optimize.minimize(
            lambda x, args=args: tuple(map(np.array, value_and_grad(x, *args))),
            np.zeros(n),
            jac=True,
            bounds=scipy.optimize.Bounds(*box.values()),
            options={"maxiter": 12, "maxcor": 5, "ftol": 0, "gtol": 0},
        )
        np.testing.assert_allclose(ours.par, theirs.x, atol=1e-9)
