"""The interior-point method on problems that are too large for its matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmize
from jmize import Status

BITS = pytest.mark.parametrize(
    "bits",
    [
        pytest.param(32, marks=pytest.mark.float32),
        pytest.param(64, marks=pytest.mark.exhaustive),
    ],
)


def is_sparse(res):
    return res.method == "InteriorPoint" and res.state._run.point.derivatives is None


def rising(y, **more):
    def distance(x, y):
        return jnp.sum((x - y) ** 2) / 2

    return jmize.minimize(distance, y, args=(y,), ineq=lambda x, _: jnp.diff(x), **more)


@BITS
def test_isotonic_regression_in_any_units(bits):
    for seed, (level, unit) in enumerate([(1000, 1), (0, 1e-3), (-5e4, 100)]):
        y = level + unit * (
            np.linspace(0, 300, 600) + np.random.default_rng(seed).normal(0, 30, 600)
        )
        res = rising(y)
        assert res.success and is_sparse(res) and res.iter < 50
        least = np.sum((scipy.optimize.isotonic_regression(y).x - y) ** 2) / 2
        assert res.f == pytest.approx(least, rel=1e-3 if bits == 32 else 1e-9)


def steer(goal, steps, **more):
    """A cart with drag, whose push is limited. Its places and speeds are parameters too."""

    def defects(p, _):
        place, speed = (jnp.append(0, p[name][:-1]) for name in ("place", "speed"))
        change = p["push"] - 0.3 * jnp.sin(speed)
        return p["place"] - place - 4 / steps * speed, p["speed"] - speed - 4 / steps * change

    def cost(p, goal):
        return jnp.mean(p["push"] ** 2) + 10 * ((p["place"][-1] - goal) ** 2 + p["speed"][-1] ** 2)

    start = dict.fromkeys(("place", "speed", "push"), jnp.zeros(steps))
    box = {"lower": {"push": -1}, "upper": {"push": 1}}
    return jmize.minimize(cost, start, args=(goal,), eq=defects, **box, **more)


@pytest.mark.exhaustive
@BITS
def test_a_long_trajectory_takes_no_more_iterations_than_a_short_one(bits):
    for goal in (3.0, 2.9, 3.1):
        short, long = steer(goal, 100), steer(goal, 1000)
        assert long.success and is_sparse(long) and not is_sparse(short)
        assert long.iter <= short.iter + 10
        assert long.f == pytest.approx(float(short.f), rel=0.01)


@pytest.mark.exhaustive
def test_a_batch_of_trajectories_and_their_derivatives():
    def effort(goal):
        return jnp.mean(steer(goal, 210).par["push"] ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(effort)))(jnp.array([2.999, 3, 3.001]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, rtol=1e-2)


@pytest.mark.exhaustive
@BITS
def test_a_constraint_on_all_the_parameters(bits):
    """Neyman's allocation of a budget."""
    rng = np.random.default_rng(0)
    a, cost = 10 ** rng.uniform(2, 6, 1500), rng.uniform(5, 50, 1500)
    budget = 100 * cost.sum()
    given = {"eq": lambda x: cost @ x - budget, "lower": 1e-3}
    res = jmize.minimize(lambda x: jnp.sum(a / x), np.full(1500, 50.0), **given)
    assert res.success and is_sparse(res)
    assert res.f == pytest.approx(np.sqrt(a * cost).sum() ** 2 / budget, rel=1e-5)


@pytest.mark.exhaustive
@BITS
def test_a_summit_is_left(bits):
    """Unit vectors that would all turn over, from where they point the wrong way."""
    start = np.tile([0.0, 1], (400, 1))
    res = jmize.minimize(lambda v: v[:, 1].sum(), start, eq=lambda v: jnp.sum(v * v, axis=1) - 1)
    assert res.success and is_sparse(res)
    np.testing.assert_allclose(res.par, -start, atol=0.02)


@pytest.mark.exhaustive
@BITS
def test_no_feasible_point_and_no_bound_are_named(bits):
    def solve(sign, last):
        def steps(x, *_):
            return jnp.diff(x) - 1

        upper = np.append(np.full(599, np.inf), last)
        return jmize.minimize(
            jnp.vdot, np.zeros(600), args=(np.full(600, sign),), ineq=steps, lower=0, upper=upper
        )

    narrow = solve(1.0, 599.5)  # Float32 may fail to land on all 600 constraints, and says so.
    assert narrow.status in (Status.PRECISION, *[Status.STALLED] * (bits == 32))
    assert not narrow.success or narrow.f == pytest.approx(599 * 300)
    assert solve(1.0, 500).status == Status.INFEASIBLE
    assert solve(-1.0, np.inf).status == Status.FN_INF


@pytest.mark.exhaustive
def test_a_wrong_pattern_gives_no_false_success():
    y = np.random.default_rng(0).normal(size=600)
    wrong = jmize.sparsity(jnp.sum, y, ineq=lambda x: x[1:])
    res = rising(y, sparsity=wrong, max_iter=40)
    least = np.sum((scipy.optimize.isotonic_regression(y).x - y) ** 2) / 2
    assert not res.success or res.f == pytest.approx(least)
