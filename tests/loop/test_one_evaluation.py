"""A long function is compiled once however many loops call it, and gives what it gave before."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

import jmize
from jmize.tracing import sharing, staging
from jmize.tracing.jaxprs import equations
from jmize.tracing.sharing import shared, with_sharing


def long_map(x):
    """It holds one `atan`, by which its copies are counted."""
    x = jnp.arctan(x)
    for k in range(160):
        x = jnp.sin(x) + 1 / (k + 2)
    return x


def copies(function, *inputs):
    """Of a choice between platforms, only one branch is compiled."""

    def count(jaxpr):
        return sum(map(count_in, jaxpr.eqns))

    def count_in(equation):
        inner = [0, *map(count, core.jaxprs_in_params(equation.params))]
        gather = max if equation.params.get("branches_platforms") else sum
        return gather(inner) + (equation.primitive.name == "atan")

    return count(jax.make_jaxpr(function)(*inputs).jaxpr)


def call(x):
    return shared(long_map, x)


def nested_loops(x, trips):
    def outer(carry):
        i, a, b = carry
        inner = lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, call(c[1]) + b), (0, a))
        return i + 1, b, inner[1] - call(a)

    return lax.while_loop(lambda carry: carry[0] < trips, outer, (0, call(x), 2 * x))


def start_read_after_the_loop(x, trips):
    start = call(x)
    _, a, b = lax.while_loop(
        lambda c: c[0] < trips, lambda c: (c[0] + 1, call(c[1]), c[1] + c[2]), (0, start, start)
    )
    return start, a, b


def branches_in_a_loop(x, trips):
    def body(carry):
        i, x, key = carry
        key, own = jax.random.split(key)
        ways = [call, lambda x: x + jax.random.normal(own, x.shape), lambda x: call(call(-x))]
        return i + 1, lax.switch(i % 3, ways, x), key

    return lax.while_loop(lambda c: c[0] < trips, body, (0, x, jax.random.key(0)))[:2]


PROGRAMS = [nested_loops, start_read_after_the_loop, branches_in_a_loop]


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_program_keeps_its_results(program):
    x, before, after = jnp.array([0.3, -2.0]), jax.jit(program), jax.jit(with_sharing(program))
    assert copies(after, x, 0) == 1
    for trips in (0, 1, 5):
        chex.assert_trees_all_close(after(x, trips), before(x, trips), rtol=1e-13)


@pytest.mark.parametrize("outside", [False, True], ids=["vmap inside", "vmap outside"])
def test_lanes_may_end_at_different_times(outside):
    x, trips = jnp.array([0.3, -2.0, 1.0]), jnp.array([3, 0, 5])
    batch = jax.vmap(nested_loops)
    rewritten = jax.vmap(with_sharing(nested_loops)) if outside else with_sharing(batch)
    # JAX may batch a call that stands outside every loop apart from the rest.
    assert 1 <= copies(rewritten, x, trips) <= (1 if outside else 2)
    chex.assert_trees_all_close(rewritten(x, trips), batch(x, trips), rtol=1e-13)


def test_a_program_with_effects_is_left_alone():
    heard = []

    def program(x):
        jax.debug.callback(heard.append, x := call(x), ordered=True)
        return call(x)

    last = float(with_sharing(program)(1.0))
    jax.effects_barrier()
    assert last == pytest.approx(float(long_map(*heard)), rel=1e-13)


def test_a_loop_that_carries_much_is_left_alone():
    def loops(size):
        x = jax.ShapeDtypeStruct((size,), float)
        jaxpr = jax.make_jaxpr(with_sharing(nested_loops))(x, 3).jaxpr
        return sum(equation.primitive.name == "while" for equation in equations(jaxpr))

    assert (loops(10), loops(sharing.MOST_TO_COPY)) == (1, 2)


TIMES = np.linspace(0, 4e3, 24)
RATE, SIZE = 1e-3, 2.5e5


def decay_by_steps(par):
    """Twenty-four unrolled steps of a decay in raw units. Its one `atan` is of a constant 0."""
    level, path = par[0] + jnp.arctan(0 * lax.stop_gradient(par[1])), []
    for _ in TIMES:
        path.append(level)
        level = level * jnp.exp(-par[1] * TIMES[1])
    return jnp.stack(path)


def misfit(par, y):
    residuals = decay_by_steps(par) - y
    return jnp.sum(residuals**2), residuals


Y = SIZE * np.exp(-RATE * TIMES) * (1 + 0.01 * np.cos(TIMES))


def fit(y, **options):
    return jmize.minimize(misfit, jnp.zeros(2), args=(y,), has_aux=True, **options)


@pytest.fixture
def unshared(monkeypatch):
    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(sharing, "WORTH_SHARING", np.inf)
            staging.compiled.cache_clear()
            result = function()
        staging.compiled.cache_clear()
        return result

    return run


@pytest.mark.parametrize(
    "options",
    [{}, {"lower": 0, "max_fn": 500}, {"method": "LBFGS"}],
    ids=["default", "bounded", "LBFGS"],
)
def test_a_long_objective_is_in_a_solve_once_and_once_in_its_products(options):
    assert copies(lambda y: fit(y, **options).par, Y) == 2
    assert copies(lambda y: fit(y, survey=False, **options).par, Y) == 1


@pytest.mark.float32
def test_a_fit_in_raw_units_finds_the_same_point(unshared):
    res, before = fit(Y), unshared(lambda: fit(Y))
    assert res.success
    assert before.success
    np.testing.assert_allclose(res.par, before.par, rtol=1e-4)
    np.testing.assert_allclose(res.par, [SIZE, RATE], rtol=0.01)
    np.testing.assert_allclose(res.aux, misfit(res.par, Y)[1], atol=1e-6 * SIZE)


def test_a_batch_shares_its_objective_too():
    scales = np.array([1.0, 1e-6, 1e3])
    res = jax.vmap(fit)(scales[:, None] * Y)
    assert res.success.all()
    np.testing.assert_allclose(res.par[:, 0], scales * res.par[0, 0], rtol=1e-6)
    np.testing.assert_allclose(res.par[:, 1], res.par[0, 1], rtol=1e-6)
    assert copies(jax.vmap(lambda y: fit(y).par), scales[:, None] * Y) in (2, 3)
