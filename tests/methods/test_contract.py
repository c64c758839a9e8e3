"""What holds for every method and every search. A new method is covered once it has a name."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.methods.contract import EVERYTHING, KINDS, Setup, bowl, bowl_gradient
from tests.problems import Calls, table


@pytest.fixture
def setup(request):
    return Setup(request.param)


def for_everything(*quick):
    return pytest.mark.parametrize("setup", table(EVERYTHING, *quick), indirect=True)


def on_both_routes(*quick):
    """`make test` runs the `quick` ones."""
    cases = [
        pytest.param(
            name, jit, id=f"{name}-{route}", marks=() if is_quick else pytest.mark.exhaustive
        )
        for name in EVERYTHING
        for route, jit, is_quick in (
            ("host", lambda function: function, name in quick),
            ("compiled", jax.jit, name in quick),
        )
        if route == "host" or name in KINDS
    ]
    return pytest.mark.parametrize(("setup", "jit"), cases, indirect=["setup"])


@for_everything("SSBroyden")
def test_vmap_and_both_drivers_equal_a_loop(setup):
    centres = np.stack(
        [setup.centre, 2 * setup.centre, setup.start, np.full(setup.size, np.nan), -setup.centre]
    )

    def batch(**keywords):
        keywords |= {"args": (centres,), "in_axes": (None, 0), **setup.box}
        return jmize.minimize_batch(setup.fn, setup.start, setup.method, **keywords)

    def solve(centre):
        return jmize.minimize(setup.fn, setup.start, setup.method, args=(centre,), **setup.box)

    solve = jax.jit(solve) if setup.is_kind else solve
    alone, wide = [solve(centre) for centre in centres], batch(driver="wide", chunk_size=2)
    mapped, on_host = (jax.vmap(solve)(centres), batch()) if setup.is_kind else (wide, wide)
    assert jax.tree.map(jax.typeof, on_host) == jax.tree.map(jax.typeof, wide)
    assert on_host.status[3] == Status.FN_INF
    assert alone[3].status == mapped.status[3] == wide.status[3] == Status.FN_INF
    for i in (0, 1, 2, 4):
        setup.check_solved(alone[i], alone[i].par, centres[i], 1e-6)
        if setup.is_kind:
            assert (mapped.status[i], mapped.nf[i]) == (alone[i].status, alone[i].nf)
            np.testing.assert_allclose(mapped.par[i], alone[i].par, atol=1e-12)
        for res in (wide, on_host):
            assert res.success[i] == alone[i].success
            np.testing.assert_allclose(res.par[i], alone[i].par, atol=1e-6)


@pytest.mark.float32
@on_both_routes("SSBroyden", "LevenbergMarquardt", "InteriorPoint", "LBFGS-HagerZhang")
def test_float32_pytree_with_aux(setup, jit):
    def around(bowl):
        return lambda p: (bowl(jnp.append(p["a"], p["b"][0]), setup.centre), {"a": p["a"]})

    loss = around(bowl)

    par = {"a": jnp.float32(setup.start[0]), "b": [jnp.asarray(setup.start[1:])], "n": jnp.array(1)}
    fn = setup.objective(around)
    res = jit(lambda par: jmize.minimize(fn, par, setup.method, has_aux=True, **setup.box))(par)
    chex.assert_trees_all_equal_shapes_and_dtypes(res.par, par)
    setup.check_solved(res, np.append(res.par["a"], res.par["b"][0]), setup.centre, 5e-3)
    assert res.aux["a"] == res.par["a"]
    assert res.f.dtype == jnp.float32
    np.testing.assert_allclose(res.f, loss(res.par)[0], rtol=1e-6)


@on_both_routes("LBFGS", "RNewton", "SANN")
def test_step_is_traced_once_and_follows_minimize(setup, jit, tmp_path):
    fn = setup.objective(lambda bowl: lambda x: bowl(x, setup.centre))
    opt = jmize.Optimizer(fn, setup.method, max_iter=6, **setup.box)
    chex.clear_trace_counter()
    step = jit(chex.assert_max_traces(opt.step, n=1) if jit is jax.jit else opt.step)
    first = state = opt.init(setup.start)
    for _ in range(3):
        state = step(state)
    jmize.save_state(tmp_path / "state", state)
    resumed = jmize.load_state(tmp_path / "state", like=first)
    for _ in range(5):
        state, resumed = step(state), step(resumed)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    chex.assert_trees_all_equal(jax.tree.leaves(state), jax.tree.leaves(resumed))
    whole = jit(opt.run)(first)
    assert state.done
    assert (state.iter, state.nf, state.ng) == (whole.iter, whole.nf, whole.ng)
    np.testing.assert_allclose(state.par, whole.state.par, atol=1e-9)


@on_both_routes("SSBroyden", "TN", "Brent")
def test_counts_are_real_and_budgets_hold(setup, jit):
    values, gradients = Calls(), Calls()
    fn, gr = setup.objective(values.of), None if setup.is_squares else gradients.of(bowl_gradient)

    @jit
    def solve(limits):
        return jmize.minimize(
            fn, setup.start, setup.method, args=(setup.centre,), gr=gr, **limits, **setup.box
        )

    free = {"max_iter": 25, "max_fn": 1000, "max_gr": 1000, "max_fg": 1000}
    for name, limit in [
        ("max_iter", 25),
        ("max_fn", 3),
        ("max_fn", 7),
        ("max_gr", 4),
        ("max_fg", 9),
        ("max_fg", 10),
    ]:
        values.seen.clear()
        gradients.seen.clear()
        res = solve(free | {name: limit})
        # The first value of a sum of squares finds its scale, and has no gradient.
        assert (len(values), len(gradients) if gr else len(values) - 1) == (res.nf, res.ng)
        assert {
            "max_iter": res.iter,
            "max_fn": res.nf,
            "max_gr": res.ng,
            "max_fg": res.nf + res.ng,
        }[name] <= limit
        assert (
            res.success or res.status == Status[name.upper()] or (name == "max_gr" and res.ng == 0)
        )
        np.testing.assert_allclose(res.f, bowl(res.par, setup.centre), rtol=1e-14)
        if res.g is not None:
            np.testing.assert_allclose(res.g, bowl_gradient(res.par, setup.centre), atol=1e-13)


@for_everything("SSBroyden", "LBFGS", "LBFGSB")
def test_lowers_for_accelerators_without_the_host(setup):
    solve = jax.jit(
        lambda x: (
            jmize.minimize(
                setup.fn, x, setup.method, args=(setup.centre.astype("f4"),), **setup.box
            ).par
        )
    )
    module = jax.export.export(solve, platforms=("cuda", "tpu"))(
        setup.start.astype("f4")
    ).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "xla_cpu_small_call" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
