"""Outside `jit` only the user's functions are compiled, and the results are those of `jit`."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.routes import choice
from jmize.routes.host import control, factorisations, handover, model
from jmize.routes.host.rules import from_jax
from tests.problems import START, Compilations, approx, rosenbrock, run_python, table

T = np.linspace(0, 4, 20)


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


def misfit(p, t):
    return jnp.sum((decay(p, t) - 3 * jnp.exp(-t) - 0.01 * jnp.sin(9 * t)) ** 2)


PAR = {"height": 1.0, "rate": 0.0}


def bounded_summary():
    res = jmize.minimize(misfit, PAR, args=(T,), lower={"rate": 0.0})
    return jmize.summary(misfit, res, (T,)), res.par, res.g, jmize.hessian(misfit, res, (T,))


def stepped():
    opt = jmize.Optimizer(rosenbrock, maximize=False, store_progress=True, max_iter=99)
    state = opt.step(opt.init(START))
    res = opt.run(state)
    return state.done, res.success, res.progress.f, res.state


def constrained():
    res = jmize.minimize(rosenbrock, START, eq=lambda x: x[0] - 0.5, ineq=lambda x: 1 - x @ x)
    return res, res.multipliers, res.violation


def fitted():
    fit = jmize.curve_fit(decay, T, 3 * np.exp(-T) + 0.01 * np.sin(9 * T), PAR)
    return fit, fit.stderr, fit.covariance


CALLS = {
    "summary": bounded_summary,
    "Optimizer": stepped,
    "constraints": constrained,
    "curve_fit": fitted,
    "batch": lambda: jmize.minimize_batch(rosenbrock, np.stack([START, -START])).best(),
    "optim": lambda: jmize.optim([-1.2, 1], rosenbrock, None, "L-BFGS-B", -2, hessian=True),
    "optimr": lambda: jmize.optimr([-1.2, 1], rosenbrock, method="Rvmmin", lower=-2),
    "mize": lambda: jmize.mize([-1.2, 1], {"fn": rosenbrock}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
@pytest.mark.parametrize("name", CALLS)
def test_nothing_else_is_compiled_and_numpy_is_silent(name, bits):
    jax.clear_caches()
    with Compilations() as compilations, np.errstate(all="raise"):
        text = repr(CALLS[name]())
    assert set(compilations.names) == {"jit(users_function)"}
    with Compilations() as compilations:
        assert repr(CALLS[name]()) == text
    assert compilations.count == 0


def test_another_model_or_another_length_of_data_is_not_traced_through_the_solver(monkeypatch):
    jmize.minimize(misfit, PAR, args=(T,))
    monkeypatch.setattr("jmize.routes.host.call.Trace", None)
    with Compilations() as compilations:
        assert jmize.minimize(misfit, PAR, args=(T[1:],)).success
        assert jmize.minimize(lambda p, t: jnp.cosh(misfit(p, t)), PAR, args=(T,)).success
    assert compilations.count == 2


def test_models_that_differ_in_their_aux_do_not_share_a_trace():
    for aux in (lambda x: x, lambda x: {"n": jnp.arange(3)}, lambda x: x[0] > 0):
        res = jmize.minimize(lambda x, aux=aux: (rosenbrock(x), aux(x)), START, has_aux=True)
        jax.tree.map(np.testing.assert_array_equal, res.aux, aux(res.par))


def test_results_have_the_types_and_the_status_that_jit_gives():
    def solve():
        par = {"x": START, "key": jax.random.key(0)}
        return jmize.minimize(lambda p: (rosenbrock(p["x"]), 1), par, has_aux=True, lower=-5.0)

    ours, compiled = solve(), jax.jit(solve)()
    assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, compiled)
    assert all(isinstance(leaf, jax.Array) and not leaf.committed for leaf in jax.tree.leaves(ours))
    assert ours.status == compiled.status
    assert ours.par["x"] == approx(compiled.par["x"])


def test_a_result_shares_no_memory_with_the_users_arrays():
    start = np.ones(64)
    res = jmize.minimize(lambda x: jnp.sum((x - 1) ** 2), start)
    start[:] = 5
    assert (res.par == 1).all()


def test_a_long_run_is_handed_over_and_repeats_bit_for_bit():
    def crawl():
        steep = lambda x: 1000 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2  # noqa: E731
        return jmize.minimize(steep, START, "SD", max_iter=10**6)

    with Compilations() as compilations:
        first = crawl()
    assert "jit(_some_trips)" in compilations.names
    assert first.success and first.iter > 30_000
    with Compilations() as compilations:
        again = crawl()
    assert compilations.count == 0
    jax.tree.map(np.testing.assert_array_equal, first, again)


@pytest.mark.parametrize("method", ["LBFGS", "NelderMead", "InteriorPoint"])
def test_a_run_goes_on_from_where_it_was_handed_over(method, monkeypatch):
    def solve():
        return jmize.minimize(rosenbrock, START, method, max_iter=8, **options)

    options = {"ineq": lambda x: 4 - x @ x} if method == "InteriorPoint" else {}
    whole = solve()
    monkeypatch.setattr(handover.Loop, "price", property(lambda _: 50.0, lambda *_: None), False)
    with Compilations() as compilations:
        handed = solve()
    assert "jit(_some_trips)" in compilations.names
    assert (handed.iter, handed.nf, handed.status) == (whole.iter, whole.nf, whole.status)
    assert handed.par == approx(whole.par, rel=1e-8)


def test_a_large_problem_is_compiled(monkeypatch):
    monkeypatch.setattr(choice, "LARGEST_ON_HOST", 100)
    with Compilations() as compilations:
        state = jmize.Optimizer(lambda x: x @ x, "BFGS").init(np.ones(11))  # Its matrix counts.
    assert state.f == 11
    assert "jit(_init)" in compilations.names


def test_python_code_is_called_plainly():
    seen = set()

    def note(value):
        seen.add((threading.current_thread(), np.geterr()["over"]))
        return value

    fn = jmize.from_numpy(lambda x: note(np.sum((x - 1) ** 2)))
    with Compilations() as compilations, np.errstate(over="raise"):
        res = jmize.minimize(fn, np.zeros(2), callback=lambda _: note(False))
        many = jmize.minimize_batch(fn, np.zeros((130, 1)), max_iter=1)
    assert res.success and many.par == approx(np.ones((130, 1)), abs=1e-3)
    assert (compilations.count, seen) == (0, {(threading.current_thread(), "raise")})


@pytest.mark.parametrize("delay", [0.05, 4.0], ids=["on the host", "handed over"])
def test_ctrl_c_stops_a_run_that_would_take_hours(delay):
    def endless(iterations):
        return jmize.minimize(rosenbrock, START, "SANN", max_iter=iterations)

    endless(1)
    timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            endless(2 * 10**9)
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert endless(3).iter == 3


def test_results_are_on_the_device_of_the_inputs():
    code = """
        import jax, jax.numpy as jnp, jmize

        second = jax.devices()[1]
        fn, data = lambda p, y: jnp.sum((p["a"] - y) ** 2), jax.device_put(jnp.arange(3.0), second)
        res = jmize.minimize(fn, {"a": 0.0}, args=(data,))
        many = jmize.minimize_batch(fn, {"a": jnp.zeros(3)}, args=(data,))
        fit = jmize.curve_fit(lambda p, x: p * x, jnp.arange(3.0), data, 2.0)
        matrix = jmize.covariance(fn, res, (data,))
        for leaf in jax.tree.leaves((res, res.par, res.success, matrix, many, fit, fit.stderr)):
            assert leaf.committed and leaf.devices() == {second}
        with jax.default_device(second):
            assert jmize.minimize(fn, {"a": 0.0}, args=(1.0,)).f.devices() == {second}
        with jax.transfer_guard("disallow"):
            res = jmize.minimize(fn, {"a": data}, args=(data,))
        print(res.success)
    """
    assert run_python(code, JAX_NUM_CPU_DEVICES="2") == "True\n"


def on_a_level(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def squared(t, y):
    return jmize.squares(lambda p: on_a_level(p, t) - y)


ON_LONG_DATA = {
    "curve_fit": (lambda t, y: jmize.curve_fit(on_a_level, t, y, jnp.ones(3), lower=-1), 1),
    "squares": (lambda t, y: jmize.minimize(squared(t, y), jnp.ones(3)), 0),
    "differences": (lambda t, y: jmize.minimize(squared(t, y), jnp.ones(3), gr="central"), 0),
    "values alone": (lambda t, y: jmize.minimize(squared(t, y), jnp.ones(3), "NelderMead"), 0),
}


@pytest.mark.parametrize("name", table(ON_LONG_DATA, "curve_fit"))
def test_data_on_an_accelerator_stay_there(name, monkeypatch):
    """Only the residuals that a fit returns are as long as the data."""
    (solve, copies), t = ON_LONG_DATA[name], jnp.linspace(0, 3, 50_000)
    y, fetched = 2 * jnp.exp(-t) + 0.01 * jnp.cos(900 * t), []
    here = solve(t, y)
    for module in (control, factorisations, model):
        monkeypatch.setattr(module, "from_jax", lambda a: fetched.append(a.size) or from_jax(a))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    there = solve(t, y)
    assert there.success
    np.testing.assert_allclose(there.par, here.par, atol=1e-6)
    assert 0 < sum(fetched) < (copies + 0.1) * y.size
