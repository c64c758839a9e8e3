"""Calls outside jit: never stale, and compiled only when the structure changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import Compilations, approx, run_python

TARGET = 1.0


def reads_a_global(x):
    return (x - TARGET) ** 2


def test_a_changed_global_is_seen(monkeypatch):
    for value in (1.0, 2.5, 3, np.float32(4), jnp.array(5.0)):
        monkeypatch.setitem(globals(), "TARGET", value)
        assert jmize.minimize(reads_a_global, 0.0).par == approx(value)


def test_an_array_changed_in_place_is_seen():
    target = np.ones(3)

    def fn(x):
        return jnp.sum((x - target) ** 2)

    opt = jmize.Optimizer(fn)
    state = opt.run(opt.init(np.zeros(3))).state
    target[:] = 2
    np.testing.assert_allclose(jmize.minimize(fn, np.zeros(3)).par, 2)
    np.testing.assert_allclose(opt.run(state, fresh=True).par, 2)


def in_custom_jvp(value):
    bent = jax.custom_jvp(lambda x: (x - 1) ** 2)
    bent.defjvp(lambda primals, tangents: (bent(*primals), value * tangents[0]))
    return bent


def in_custom_vjp(value):
    bent = jax.custom_vjp(lambda x: (x - 1) ** 2)
    bent.defvjp(lambda x: (bent(x), None), lambda _, g: (value * g,))
    return bent


@pytest.mark.parametrize(
    "make",
    [
        in_custom_jvp,
        in_custom_vjp,
        lambda value: jax.jit(lambda x: value * x),
        lambda value: lambda x: jax.lax.cond(x < 9, lambda: value * x, lambda: x),
        lambda value: lambda x: (x + 1) ** value,
        lambda value: lambda x: (x + 1) ** int(value),
    ],
)
def test_a_value_hidden_anywhere_is_seen(make):
    for value in (2.0, 3.0):
        assert jmize.minimize(make(value), 0.0, "SD", max_iter=0).g == approx(value)


def test_a_schedule_that_closes_over_a_changed_value_is_seen():
    setting = {}
    method = jmize.Momentum(
        lambda t: setting["mu"] + 0 * t, restart=None, line_search=jmize.Constant(0.1)
    )
    for setting["mu"] in (0.25, 0.5):
        assert (
            jmize.minimize(jnp.square, 1.0, method, max_iter=2, store_progress=True).progress.mu[2]
            == setting["mu"]
        )


def test_new_data_and_settings_do_not_compile_again():
    def solve(seed):
        random = np.random.default_rng(seed)
        matrix, scale, shift = (
            jnp.asarray(random.normal(size=(5, 3))),
            np.array(1.0 + seed),
            0.5 + seed,
        )
        method = jmize.LBFGS(line_search=jmize.MoreThuente(c2=0.5 + seed / 10))
        return jmize.minimize(
            lambda x: scale * jnp.sum(jax.nn.softplus(matrix @ x)) + jnp.sum((x - shift) ** 2),
            np.zeros(3),
            method,
            max_iter=50 + seed,
        )

    first = solve(0)
    with Compilations() as compilations:
        others = [solve(seed) for seed in (0, 1, 2)]
    assert compilations.count == 0
    assert [res.f == first.f for res in others] == [True, False, False]


def test_memory_stays_flat_over_a_thousand_solves():
    code = """
        import gc, resource, jax.numpy as jnp, numpy as np, jmize

        def resident():
            gc.collect()
            with open("/proc/self/statm") as statm:
                return int(statm.read().split()[1]) * resource.getpagesize()

        for i in range(1100):
            if i == 100:
                before = resident()
            data = jnp.asarray(np.full(50_000, i, "f4"))
            float(jmize.minimize(lambda x: jnp.mean((x - data) ** 2), 0.0, max_iter=2).par)
        print(resident() - before)
    """
    assert int(run_python(code)) < 20e6  # Keeping every closure would take 200 MB.
