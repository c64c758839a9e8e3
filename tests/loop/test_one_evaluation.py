"""The iterations hold one evaluation and the survey another, so XLA compiles few copies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmize

TIMES = np.linspace(0, 4e3, 24)
RATE, SIZE = 1e-3, 2.5e5
Y = SIZE * np.exp(-RATE * TIMES) * (1 + 0.01 * np.cos(TIMES))
SCALES = np.array([1.0, 1e-6, 1e3])


def misfit(par, y):
    """Of a decay in raw units, unrolled. Its one `atan`, of a constant 0, marks each copy."""
    level, path = par[0] + jnp.arctan(0 * lax.stop_gradient(par[1])), []
    for _ in TIMES:
        path.append(level)
        level = level * jnp.exp(-par[1] * TIMES[1])
    residuals = jnp.stack(path) - y
    return jnp.sum(residuals**2), residuals


def fit(y, **options):
    return jmize.minimize(misfit, jnp.zeros(2), args=(y,), has_aux=True, **options)


def copies(function, *inputs, platform="cpu"):
    """In the lowered program, with every call replaced by its body as XLA does."""
    traced = jax.jit(lambda *inputs: jax.tree.leaves(function(*inputs))).trace(*inputs)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    bodies = dict(part.split("@", 1)[1].split("(", 1) for part in text.split("func.func")[1:])

    def count(name):
        calls = [part.split("(", 1)[0] for part in bodies[name].split("call @")[1:]]
        return bodies[name].count("atan") + sum(count(call) for call in calls if call in bodies)

    return count("main")


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "options",
    [{}, {"lower": 0, "max_fn": 500}, {"method": "LBFGS"}],
    ids=["default", "bounded", "LBFGS"],
)
def test_the_objective_is_in_a_solve_once_and_in_its_survey_as_a_probe_and_a_product(
    options, platform
):
    assert copies(lambda y: fit(y, **options), Y, platform=platform) == 3
    assert copies(lambda y: fit(y, survey=False, **options), Y, platform=platform) == 1


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("survey", [False, True])
def test_so_it_is_in_a_batch(survey, platform):
    batch = jax.vmap(lambda y: fit(y, survey=survey))
    assert copies(batch, SCALES[:, None] * Y, platform=platform) == 1 + 2 * survey


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("survey", [False, True])
def test_so_it_is_in_a_step(survey, fresh):
    optimizer = jmize.Optimizer(misfit, "LBFGS", has_aux=True, survey=survey)
    state = optimizer.init(jnp.zeros(2), Y)
    assert copies(lambda state: optimizer.step(state, Y, fresh=fresh), state) == 1 + 2 * survey


@pytest.mark.float32
def test_a_compiled_fit_in_raw_units_finds_the_point_that_the_host_does():
    res, on_host = jax.jit(fit)(Y), fit(Y)
    assert res.success
    assert on_host.success
    np.testing.assert_allclose(res.par, on_host.par, rtol=1e-4)
    np.testing.assert_allclose(res.par, [SIZE, RATE], rtol=0.01)
    np.testing.assert_allclose(res.aux, misfit(res.par, Y)[1], atol=1e-6 * SIZE)


def test_a_batch_in_many_units_finds_one_curve():
    res = jax.vmap(fit)(SCALES[:, None] * Y)
    assert res.success.all()
    np.testing.assert_allclose(res.par[:, 0], SCALES * res.par[0, 0], rtol=1e-6)
    np.testing.assert_allclose(res.par[:, 1], res.par[0, 1], rtol=1e-6)
