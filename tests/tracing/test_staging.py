"""Calls outside jit: never stale, and compiled only when the structure changes."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmize
from tests.problems import START, Compilations, approx, rosenbrock, run_python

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


def in_defjvps(value, function=lambda x: (x - 1) ** 2):
    bent = jax.custom_jvp(function)
    bent.defjvps(lambda dx, *_: value * dx)
    return bent


def in_custom_gradient(value):
    return jax.custom_gradient(lambda x: ((x - 1) ** 2, lambda g: value * g))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "make",
    [
        in_custom_jvp,
        in_custom_vjp,
        in_defjvps,
        in_custom_gradient,
        lambda value: in_defjvps(value, jax.nn.relu.fun),
        lambda value: jax.jit(lambda x: value * x),
        lambda value: lambda x: jax.lax.cond(x < 9, lambda: value * x, lambda: x),
        lambda value: lambda x: (x + 1) ** value,
        lambda value: lambda x: (x + 1) ** int(value),
    ],
)
def test_a_value_hidden_anywhere_is_seen(make):
    for value in (2.0, 3.0):
        assert jmize.minimize(make(value), 0.0, "SD", max_iter=0).g == approx(value)


@pytest.mark.parametrize("make", [in_defjvps, in_custom_gradient])
@pytest.mark.parametrize("transform", [jax.vmap, jax.jit])
def test_a_corrected_rule_is_seen_under_a_transformation(make, transform):
    for value in (2.0, 3.0):
        opt = jmize.Optimizer(lambda x, bent=make(value): bent(x).sum(), "SD")  # noqa: B008
        assert transform(opt.init)(jnp.zeros(1)).g == approx(value)


def test_a_rule_within_a_rule_within_a_rule_is_seen():
    def cubic(third):
        def with_slope(function, slope):
            wrapped = jax.custom_jvp(function)
            wrapped.defjvps(lambda dx, _, x: slope(x) * dx)
            return wrapped

        second = with_slope(lambda x: x, lambda _: third)
        return with_slope(lambda x: x**3 / 6, with_slope(lambda x: x**2 / 2, second))

    for third in (1.0, 5.0):
        assert jax.jacfwd(lambda x, t=third: jmize.hessian(cubic(t), x))(1.0) == approx(third)


@pytest.mark.parametrize("inside", [False, True], ids=["around the call", "in the objective"])
def test_a_setting_that_changes_lowering_is_seen(inside):
    def draw(flag):
        with jax.threefry_partitionable(flag):
            return jax.random.uniform(jax.random.key(1), (4,))[2]

    assert draw(True) != draw(False)
    for flag in (True, False):
        with jax.threefry_partitionable(inside or flag):
            state = jmize.Optimizer(lambda x, flag=flag: x + draw(flag), "SD").init(0.0)
        assert state.f == draw(flag)


def distance(x, data):
    return jnp.mean((x - data) ** 2)


def jitted(data):
    return jax.jit(lambda x: distance(x, data))


def with_rule(data, kind):
    def slope(x):
        return 2 * jnp.mean(x - data)

    fn = kind(jitted(data))
    if kind is jax.custom_jvp:
        fn.defjvps(lambda dx, _, x: slope(x) * dx)
    else:
        fn.defvjp(lambda x: (fn(x), x), lambda x, g: (slope(x) * g,))
    return fn


def in_while(data):
    inner = jitted(data)
    shift = lambda: lax.while_loop(lambda s: s == 0, lambda _: inner(0.0), 0.0)  # noqa: E731
    return lambda x: distance(x, data) + shift() - jnp.mean(data**2)


CLOSURES = {
    "jit": jitted,
    "number in jit": lambda data: jitted(float(data[0])),
    "jit in jit": lambda data: jax.jit(lambda x, inner=jitted(data): inner(x) + 0),  # noqa: B008
    "scan": lambda data: lambda x: lax.map(jitted(data), x[None]).sum(),
    "cond": lambda data: lambda x: lax.cond(x < 9, jitted(data), jnp.sin, x),
    "while": in_while,
    "checkpoint": lambda data: jax.checkpoint(jitted(data)),
    "custom_jvp": lambda data: with_rule(data, jax.custom_jvp),
    "custom_vjp": lambda data: with_rule(data, jax.custom_vjp),
    "host": lambda data: jmize.from_numpy(lambda x: np.mean((x - np.asarray(data)) ** 2)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", CLOSURES.values(), ids=CLOSURES)
def test_new_data_in_a_closure_is_used_compiles_nothing_and_is_not_kept(make):
    first, second = jnp.full(7, 1.0), jnp.full(7, 3.0)
    state = jmize.Optimizer(make(first), "SD").init(0.0)
    with Compilations() as compilations:
        other = jmize.Optimizer(make(second), "SD").init(0.0)
    assert compilations.count == 0
    assert (state.f, state.g, other.f, other.g) == approx((1, -2, 9, -6))
    alive = [weakref.ref(first), weakref.ref(second)]
    del first, second
    for _ in range(3):  # JAX's weak caches let go one after another.
        gc.collect()
    assert [ref() for ref in alive] == [None, None]


def test_a_new_callback_compiles_nothing_and_is_not_kept():
    class Log(list):
        pass

    def logged():
        log = Log()
        jmize.minimize(rosenbrock, START, "SD", max_iter=2, callback=lambda s: log.append(s.iter))
        assert log == [1, 2]
        return weakref.ref(log)

    first = logged()
    with Compilations() as compilations:
        logged()
    gc.collect()
    assert (compilations.count, first()) == (0, None)


def test_a_repeated_vmap_with_a_rule_does_not_compile():
    init = jax.vmap(jmize.Optimizer(in_custom_vjp(2.0), "SD").init)
    init(starts := jnp.zeros(2))
    with Compilations() as compilations:
        init(starts)
    assert compilations.count == 0


def test_an_objective_may_read_a_ref():
    target = jax.new_ref(jnp.array([9.0, 1.0]))

    def solve(start, target=target):
        return jmize.minimize(lambda x: (x - target[1]) ** 2, start, "SD").par

    assert solve(0.0) == approx(1)
    target[1] = 4.0
    assert solve(0.0) == approx(4)
    assert jax.jit(jax.vmap(solve, (0, None)))(jnp.zeros(2), target) == approx(4)


def test_an_objective_that_writes_to_a_ref_is_refused():
    calls = jax.new_ref(jnp.array(0))

    def fn(x):
        calls[...] += 1
        return x**2

    with pytest.raises(TypeError, match="writes to a jax"):
        jmize.minimize(fn, 1.0, "SD")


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


@pytest.mark.exhaustive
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
