"""The contract of every method, in float32: under `vmap`, alone, and a step at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from jmize.methods.base import METHODS
from tests.methods.contract import EVERYTHING, Setup, bowl, bowl_gradient

pytestmark = pytest.mark.float32

AMPLE, SCANT, STEPS = 10**6, 7, 4


def jobs(function, names):
    cases = [pytest.param(functools.partial(function, Setup(n)), id=n) for n in names]
    return pytest.mark.parametrize("job", cases)


def mapped(setup):
    """Problem 3 is NaN, and the last has too small a budget."""
    factors = np.float32([1, 2, -1, np.nan, 0.5, 1])
    centres, budgets = factors[:, None] * np.float32(setup.centre), [AMPLE] * 5 + [SCANT]

    def solve(centre, budget):
        options = {"args": (centre,), "max_fn": budget, **setup.box}
        return jmize.minimize(setup.fn, setup.start, setup.method, **options)

    return setup, centres, jax.jit(jax.vmap(solve))(centres, jnp.array(budgets))


@jobs(mapped, EVERYTHING)
def test_each_problem_of_a_batch_gets_its_own_answer_and_status(outcome):
    setup, centres, batch = outcome
    assert batch.status[3] == Status.FN_INF
    assert batch.nf[5] <= SCANT
    for i in (0, 1, 2, 4, 5):
        res = jax.tree.map(lambda leaf, i=i: leaf[i], jax.device_get(batch))
        if i < 5 or res.status != Status.MAX_FN:
            setup.check_solved(res, res.par, centres[i], 5e-3)
        np.testing.assert_allclose(res.f, bowl(res.par, centres[i]), rtol=1e-6)
        if res.g is not None:
            np.testing.assert_allclose(res.g, bowl_gradient(res.par, centres[i]), atol=1e-5)


def stepped(setup):
    opt = jmize.Optimizer(setup.fn, setup.method, max_iter=STEPS, **setup.box)

    @jax.jit
    def both(centre):
        first = opt.init(setup.start, centre)
        last = jax.lax.fori_loop(0, STEPS, lambda _, s: opt.step(s, centre, fresh=False), first)
        return first, last, opt.run(first, centre, fresh=False).state

    return both(np.float32(setup.centre))


@jobs(stepped, METHODS)
def test_steps_in_a_jitted_loop_follow_a_whole_run(outcome):
    first, last, whole = outcome
    assert jax.tree.map(jax.typeof, last) == jax.tree.map(jax.typeof, first)
    assert last.done
    assert last.iter == whole.iter > 0
    np.testing.assert_allclose(last.par, whole.par, atol=1e-3)
