"""`multipliers=` takes a solve on from where another ended."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks.families.programmes import FAMILIES
from tests.problems import table

BITS = pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
LIMITS = {"eq": lambda w, _: {"all": w.sum() - 1}, "ineq": lambda w, _: 0.3 - w @ w, "lower": 0}


def income(w, returns):
    return returns @ w


def invest(start, returns, method=None, **more):
    return jmize.minimize(income, start, method, args=(returns,), maximize=True, **LIMITS, **more)


@BITS
@pytest.mark.parametrize(
    "name",
    table(
        [
            "linear, degenerate",
            "conic, redundant",
            "transport",
            "two charges",
            "chain",
            "packing",
            "pooling",
        ],
        "conic, redundant",
    ),
)
def test_an_answer_with_its_multipliers_is_done_at_once(name, bits):
    for seed in range(4):
        problem = FAMILIES[name](np.random.default_rng(seed))
        fn, eq, ineq = (lambda x, *a, k=k, p=problem: p.parts(x, *a)[k] for k in range(3))
        given = {"args": problem.args, "eq": eq, "ineq": ineq, "lower": problem.lower}
        first = jmize.minimize(fn, problem.start, **given)
        again = jmize.minimize(fn, first.par, multipliers=first.multipliers, **given)
        assert first.success and again.success
        assert again.iter == 1
        np.testing.assert_array_equal(again.par, first.par)


@pytest.mark.float32
@pytest.mark.parametrize("method", table([None, "AugmentedLagrangian"], None))
def test_a_nearby_problem_is_cheaper_and_any_other_is_still_solved(method):
    returns = np.arange(6.0)
    first = invest(np.zeros(6), returns, method)
    wrong = jax.tree.map(lambda y: y * np.nan, first.multipliers)
    for new, y in [
        (returns + 0.02 * returns**2, first.multipliers),
        (-returns, first.multipliers),
        (returns, wrong),
    ]:
        cold, warm = invest(np.zeros(6), new, method), invest(first.par, new, method, multipliers=y)
        assert warm.success
        np.testing.assert_allclose(warm.par, cold.par, atol=1e-3)
        assert warm.iter < cold.iter or new[1] <= 1


def test_a_batch_has_its_own_multipliers():
    returns = np.arange(6.0) * np.array([[1], [-2], [1e6]])
    given = {"args": (returns,), "maximize": True, **LIMITS}
    first = jmize.minimize_batch(income, np.zeros((3, 6)), **given)
    again = jmize.minimize_batch(income, first.par, multipliers=first.multipliers, **given)
    assert again.success.all()
    assert again.iter.tolist() == [1, 1, 1]


@pytest.mark.exhaustive
def test_a_scan_of_warm_solves_has_the_derivative_of_cold_ones():
    def total(shift, warm):
        def step(carry, returns):
            more = {"multipliers": carry[1]} if warm else {}
            res = invest(carry[0], returns + shift * jnp.arange(6.0) ** 2, **more)
            return (res.par, res.multipliers), res.par[-1]

        first = (cold := invest(jnp.zeros(6), jnp.arange(6.0) + shift)).par, cold.multipliers
        return jax.lax.scan(step, first, jnp.arange(6.0) * jnp.array([[1], [1.1], [2]]))[1].sum()

    slope = jax.jit(jax.grad(total), static_argnums=1)
    assert slope(0.01, True) == pytest.approx(float(slope(0.01, False)), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"multipliers": (1.0, None)}, "needs eq or ineq"),
        ({"eq": jnp.sum, "multipliers": 1.0}, r"a pair \(eq, ineq\)"),
        ({"eq": jnp.sum, "multipliers": (None, 1.0)}, r"a pair \(eq, ineq\)"),
        ({"eq": jnp.sin, "multipliers": (np.ones(3), None)}, r"\(2,\) for eq; got \(3,\)"),
        ({"eq": jnp.sum, "multipliers": (np.ones(3), None)}, "3 entries for 1 constraints"),
    ],
)
def test_bad_multipliers_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jmize.minimize(jnp.sum, jnp.ones(2), **options)
