"""mize's interface: the manual's examples, the stateful functions and the gradient check."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import START, Calls, Compilations, approx, rosenbrock, rosenbrock_gradient

FG = {"fn": rosenbrock, "gr": rosenbrock_gradient}
with_and_without_gr = pytest.mark.parametrize("fg", [FG, rosenbrock], ids=["gr", "autodiff"])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "L-BFGS"},
        {"method": "CG", "cg_update": "FR", "c2": 0.1},
        {"method": "MOM", "mom_schedule": 0.9},
        {"method": "MOM", "mom_type": "nesterov", "mom_schedule": 0.9},
        {"method": "MOM", "mom_type": "nesterov", "mom_schedule": 0.9, "restart": "fn"},
    ],
    ids=str,
)
def test_the_manuals_runs_with_and_without_gr(options):
    given, automatic = (
        jmize.mize([-1.2, 1], fg, **options, max_iter=10) for fg in (FG, rosenbrock)
    )
    assert (given.nf, given.ng) == (automatic.nf, automatic.ng)
    np.testing.assert_allclose(given.par, automatic.par, rtol=1e-6)
    for fg in (FG, rosenbrock):
        assert jmize.mize([-1.2, 1], fg, **options).f < 4


@with_and_without_gr
def test_the_manuals_loop_in_python_and_in_scan(fg):
    opt = jmize.mize_init(jmize.make_mize(method="L-BFGS"), START, fg)

    def step(carry, _):
        res = jmize.mize_step(*carry, fg)
        return (res.opt, res.par), res.f

    carry = step(step((opt, START), None)[0], None)[0]
    with Compilations() as compilations:
        for _ in range(4):
            carry, f = step(carry, None)
    assert compilations.count == 0
    (_, par), values = jax.lax.scan(step, (opt, START), length=6)
    whole = jmize.mize(START, fg, max_iter=6)
    np.testing.assert_allclose([carry[1], par], [whole.par] * 2, rtol=1e-9)
    np.testing.assert_allclose([f, values[-1]], whole.f, rtol=1e-9)


@with_and_without_gr
def test_summary_and_convergence_check(fg):
    par = START
    opt = jmize.make_mize(method="BFGS", par=par, fg=fg, max_iter=90, abs_tol=1e-3, rel_tol=None)
    assert not opt.is_terminated
    assert opt.terminate is None
    while not opt.is_terminated:
        old, res = par, jmize.mize_step(opt, par, fg)
        par, info = res.par, jmize.mize_step_summary(res.opt, res.par, fg, old)
        opt = jmize.check_mize_convergence(info)
    whole = jmize.mize(START, fg, "BFGS", max_iter=90, abs_tol=1e-3, rel_tol=None)
    assert (opt.terminate.what, opt.status, opt.converged) == ("abs_tol", "converged", True)
    assert (info.iter, info.nf, info.g2n, info.mu) == (whole.iter, whole.nf, None, None)
    assert info.step == approx(np.linalg.norm(par - old))
    assert opt.message == whole.message == "converged: abs_tol"


@with_and_without_gr
def test_constant_steps_evaluate_only_what_is_asked_for(fg):
    opt = jmize.make_mize(method="SD", line_search="const", step0=0.0001, par=START, fg=fg)
    res = jmize.mize_step(opt, START, fg)
    assert (res.f, res.g, res.nf, res.ng) == (None, None, 0, 1)
    plain = jmize.mize_step_summary(res.opt, res.par, fg)
    assert (plain.f, plain.step, plain.alpha) == (None, 0, 0.0001)
    forced = jmize.mize_step_summary(res.opt, res.par, fg, calc_fn=True, calc_gr=True)
    np.testing.assert_allclose(
        [forced.f, forced.ginfn], [rosenbrock(res.par), abs(rosenbrock_gradient(res.par)).max()]
    )
    assert jmize.mize_step(forced.opt, res.par, fg).ng == forced.ng == 2


def test_another_par_drops_the_cached_values():
    fg = {
        "fn": (values := Calls()).of(rosenbrock),
        "gr": (gradients := Calls()).of(rosenbrock_gradient),
    }
    first = jmize.mize_step(jmize.make_mize("SD", par=START, fg=fg), START, fg)
    seen = len(values)
    second = jmize.mize_step(first.opt, [0.0, 0.0], fg)
    assert values.points[seen].tolist() == gradients.points[seen].tolist() == [0, 0]
    assert (len(values), len(gradients)) == (second.nf, second.ng)
    assert second.f < 1


@pytest.mark.float32
def test_jit_vmap_float32_names_and_args():
    def solve(a, c2):
        return jmize.mize(
            {"y": 1, "x": -1.2}, lambda p, a: rosenbrock([p["x"] / a, p["y"]]), c2=c2, args=(a,)
        )

    res = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0]), jnp.array([0.9, 0.5]))
    chex.assert_trees_all_close(res.par, {"x": jnp.array([1.0, 2.0]), "y": jnp.ones(2)}, atol=1e-2)
    assert list(res.par) == ["y", "x"]
    assert list(res.status) == ["converged"] * 2


def test_verbose_prints_the_stored_rows(capfd):
    res = jmize.mize(START, FG, max_iter=5, log_every=2, verbose=True, store_progress=True)
    jax.effects_barrier()
    printed = [int(line.split()[1]) for line in capfd.readouterr().out.splitlines()]
    assert (
        printed
        == res.progress.iter.tolist()
        == list(res.progress.to_dataframe().index)
        == [0, 2, 4, 5]
    )


def test_a_schedule_of_two_arguments_and_a_block_hessian():
    res = jmize.mize(
        START,
        FG,
        "MOM",
        mom_schedule=lambda t, end: t / end,
        line_search="const",
        step0=1e-4,
        max_iter=4,
        store_progress=True,
    )
    assert res.progress.mu.tolist() == [0, 0, 0.5, 0.75, 1]
    block = jnp.array([[2.0, 1], [1, 3]])
    fg = {
        "fn": lambda x: jnp.sum((x.reshape(2, 2) @ block) * x.reshape(2, 2)) / 2,
        "hs": lambda x: block,
    }
    assert jmize.mize([1, 2, 3, 4], fg, "PHESS", line_search="const", step0=1, max_iter=1).f < 1e-28


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "N"}, ValueError, "ambiguous"),
        ({"memry": 3}, TypeError, "Did you mean 'memory'"),
        ({"c1": 0.5, "c2": 0.1}, ValueError, "c2 must be at least c1"),
        ({"nest_q": 2}, ValueError, "nest_q must be in"),
        ({"max_fn": -1}, ValueError, "max_fn must be in"),
        ({"verbose": True, "check_conv_every": None}, ValueError, "need a check_conv_every"),
        ({"fg": {"f": rosenbrock}}, ValueError, "Did you mean 'fn'"),
        ({"method": "PHESS", "par": [0, 1]}, ValueError, "positive definite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jmize.mize(**{"par": START, "fg": FG} | options)


@pytest.mark.parametrize(("method", "step"), [("central", 2 ** (-52 / 3)), ("forward", 2**-26)])
def test_gradient_check(method, step):
    fg = {
        "fn": rosenbrock,
        "gr": lambda x: rosenbrock_gradient(x) + jnp.array([0, 2]),
        "fg": jax.value_and_grad(rosenbrock),
    }
    check = jmize.check_mize_gradient(fg, START, method)
    np.testing.assert_allclose(check.step, [1.2 * step, step])
    np.testing.assert_allclose(check.error, [0, 2], atol=1e-4)
    assert check.max_rel_error == approx(2 / 88, rel=1e-4)
    assert check.worst_abs["index"] == check.worst_rel["index"] == 1
    assert check.fg_consistency.checked
    assert check.fg_consistency.gr.max_abs_error == approx(2)
    assert not jmize.check_mize_gradient(FG, START).fg_consistency.checked


@pytest.mark.parametrize(
    "change",
    [
        {"par": []},
        {"par": [np.nan, 1]},
        {"rel_eps": 0},
        {"abs_eps": -1},
        {"fg": lambda x: jnp.log(x[0])},
        {"fg": FG | {"gr": jnp.sum}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_gradient_check_refuses(change):
    with pytest.raises(ValueError, match="must"):
        jmize.check_mize_gradient(**{"fg": FG, "par": START} | change)


def test_mize_and_make_mize_differ_only_in_the_defaults_that_rs_do():
    whole, stepped = (inspect.signature(f).parameters for f in (jmize.mize, jmize.make_mize))
    shared = whole.keys() & stepped.keys()
    differing = {name for name in shared if whole[name].default != stepped[name].default}
    assert differing == {"par", "fg", "abs_tol", "step_tol"}
