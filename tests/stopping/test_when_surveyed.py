"""When a survey is made, and what a run says without one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from jmize.tracing.jaxprs import equations
from tests.problems import rosenbrock

START = np.array([-1.2, 1])


def misfit(x, target):
    return jnp.sum(jnp.cosh(jnp.cumsum(x) - target))


def test_without_a_survey_only_a_tolerance_gives_success():
    met = jmize.minimize(rosenbrock, START, survey=False, ginf_tol=1e-6)
    assert met.status == Status.GINF_TOL
    unjudged = jmize.minimize(misfit, np.zeros(3), args=(np.arange(3.0),), survey=False)
    assert unjudged.status == Status.STALLED
    assert "survey" in unjudged.message
    np.testing.assert_allclose(unjudged.par, [0, 1, 1], atol=1e-6)


def test_every_front_can_do_without_a_survey():
    options, x = {"survey": False, "ginf_tol": 1e-7}, np.arange(5.0)
    assert jmize.minimize_batch(rosenbrock, np.stack([START, -START]), **options).success.all()
    opt = jmize.Optimizer(rosenbrock, **options)
    assert opt.run(opt.init(START)).success
    fit = jmize.curve_fit(lambda p, x: p[0] * x, x, 2 * x + np.cos(x), np.ones(1), **options)
    assert fit.success


def test_a_survey_that_is_switched_off_is_not_traced():
    def length(survey):
        traced = jax.make_jaxpr(lambda x: jmize.minimize(rosenbrock, x, survey=survey))(START)
        return len(list(equations(traced.jaxpr)))

    assert length(False) < length(True) / 2


@pytest.mark.parametrize("method", ["LBFGS", "NelderMead", jmize.BFGS()])
def test_a_result_names_its_method(method):
    name = method if isinstance(method, str) else "BFGS"
    assert jmize.minimize(rosenbrock, START, method, max_iter=2).method == name


def test_the_default_is_named_as_a_method_that_gives_the_same_run():
    res = jmize.minimize(rosenbrock, START)
    assert jmize.minimize(rosenbrock, START, res.method).nf == res.nf


def test_a_fresh_step_surveys_again_only_if_the_data_have_changed():
    opt, target = jmize.Optimizer(misfit), np.arange(6.0)
    state = opt.init(np.zeros(6), target)
    while not state.done:
        state = opt.step(state, target, fresh=False)
    again = opt.step(state, target)
    assert again.status == state.status == Status.GINF_TOL
    assert again.nf == state.nf + 1
    assert opt.step(again, target + 1).status == Status.RUNNING


@pytest.mark.exhaustive
@pytest.mark.float32
def test_a_routine_survey_does_not_end_a_run_that_is_still_falling():
    """A long chain, whose softest modes are beyond the survey's conjugate gradients."""
    n = 3000

    def energy(x):
        return n * jnp.sum(jnp.diff(x, prepend=0.0) ** 2) / 2 - x[-1]

    res = jmize.minimize(energy, jnp.zeros(n), "LBFGS")
    assert res.iter > 500
    assert not res.success or res.f < -0.499, res
