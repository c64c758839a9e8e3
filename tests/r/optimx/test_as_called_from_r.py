"""optimx's order of arguments, its controls, its failures and its solvers by name."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.r.optimx.control import WITHOUT_EFFECT
from tests.problems import ROOT, START, rosenbrock, rosenbrock_gradient

FREE = (-math.inf, math.inf)
NO_KKT = {"kkt": False}


def test_optimr_in_either_order():
    head = (START, rosenbrock, None, None, "Rvmmin", *FREE)
    plain = jmize.optimr(*head, False)
    assert plain.value < 1e-20
    assert plain.hessian is None
    short = jmize.optimr(*head, True, {"maxit": 2})
    assert (short.convergence, short.hessian.shape) == (1, (2, 2))
    assert jmize.optimr(*head, [1, 0], False).status == [" ", "M"]
    with pytest.raises(TypeError, match="hessian= or bdmsk="):
        jmize.optimr(*head, 0)
    with pytest.raises(TypeError, match="args="):
        jmize.optimr(*head, False, {}, 1.0)


@pytest.mark.parametrize(
    "tail",
    [
        (-2, [0.5, 2], ["Rvmmin"], False, NO_KKT),
        (np.array([-2, -2]), [0.5, 2], "Rvmmin", False, NO_KKT),
        ("Rvmmin", -2, [0.5, 2], False, NO_KKT),
        (["Rvmmin"], -2, [0.5, 2], None, False, NO_KKT),
    ],
)
def test_opm_in_either_order(tail):
    row = jmize.opm(START, rosenbrock, None, None, *tail).loc["Rvmmin"]
    assert (row["value"], row["kkt1"]) == (pytest.approx(0.25), None)


def test_the_checks_take_rs_trace_and_dowarn_by_position():
    def nearly(x):
        return 1.001 * rosenbrock_gradient(x)

    assert not jmize.grchk(START, rosenbrock, nearly, 1)
    assert jmize.grchk(START, rosenbrock, nearly, 0, 0.1)
    assert jmize.grchk(START, rosenbrock, nearly, 0.1)
    assert jmize.hesschk(START, rosenbrock, None, jax.hessian(rosenbrock), 0)
    assert not jmize.scalechk([1, 100], None, None, None, True).rescale


def gamma_likelihood(p):
    return 410 * p[1] - 120.5 * (p[0] - 1) - 100 * (p[0] * jnp.log(p[1]) - jax.lax.lgamma(p[0]))


def test_a_failed_lbfgsb_returns_no_point():
    res = jmize.optimr([1.0, 1.0], gamma_likelihood, method="L-BFGS-B")
    assert (res.convergence, res.value) == (9999, np.finfo(float).max / 2)
    assert np.isnan(res.par).all()
    row = jmize.opm([1.0, 1.0], gamma_likelihood, method="L-BFGS-B").iloc[0]
    assert (row["convergence"], row["kkt1"], math.isnan(row["p1"])) == (9999, None, True)


@pytest.mark.float32
def test_under_jit_a_failed_optim_returns_its_last_finite_point():
    res = jax.jit(lambda p: jmize.optim(p, gamma_likelihood, method="L-BFGS-B"))(jnp.ones(2))
    assert res.convergence == 52
    np.testing.assert_allclose(res.value, gamma_likelihood(res.par), rtol=1e-5, equal_nan=False)


def test_follow_on_starts_each_method_where_the_last_one_ended():
    control = {"maxit": 5, "kkt": False}
    table = jmize.opm(
        START, rosenbrock, method=["Rvm", "nvm"], control=control | {"follow.on": True}
    )
    first = table.iloc[0, :2].astype(float).to_numpy()
    second = jmize.optimr(first, rosenbrock, method="nvm", control=control)
    assert table["value"].iloc[1] == second.value < table["value"].iloc[0]


@pytest.mark.exhaustive
def test_starttests():
    def run(front=jmize.optimr, par=START, **functions):
        return front(par, rosenbrock, **functions, method="nvm", control={"starttests": True})

    with pytest.raises(ValueError, match="gr does not agree"):
        run(jmize.opm, gr=lambda x: x)
    with pytest.raises(ValueError, match="hess does not agree"):
        run(hess=lambda x: jnp.eye(2))
    with pytest.warns(UserWarning, match="parscale"):
        assert run(par=[1e-5, 1]).value < 1e-20


def test_controls_without_effect_are_accepted_and_explained():
    manual = (ROOT / "docs/from-r.md").read_text()
    names = [name.replace("_", ".") for name in WITHOUT_EFFECT]
    assert [name for name in names if f"`{name}`" not in manual] == []
    res = jmize.optimr(START, rosenbrock, method="Rvmmin", control=dict.fromkeys(names, 1))
    assert res.counts == jmize.optimr(START, rosenbrock, method="Rvmmin").counts


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("control", "rule"),
    [({"defgrapprox": "grback"}, "grback"), ({"usenumDeriv": True}, "grnd")],
)
def test_controls_that_choose_the_differences(control, rule):
    host = jmize.from_numpy(rosenbrock)
    np.testing.assert_array_equal(
        jmize.kktchk(START, host, control=control).ngatend,
        jmize.kktchk(START, host, rule).ngatend,
    )


@pytest.mark.exhaustive
def test_opm_gives_a_host_function_and_its_scales_to_every_system():
    host = jmize.from_numpy(lambda p: -np.sum((np.array(list(p.values())) - [1, 200]) ** 2))
    control = {"maximize": True, "parscale": [1, 100], "kkt": False}
    methods = ["mize:BFGS", "rnewton:BFGS", jmize.BFGS()]
    table = jmize.opm({"z": 0, "a": 0}, host, "grcentral", method=methods, control=control)
    assert table["convergence"].tolist() == [0, 0, 0]
    np.testing.assert_allclose(table[["z", "a"]], [[1, 200]] * 3, rtol=1e-3)


def test_rvmmin_and_rcgmin_have_their_own_limits_and_rs_mask_codes():
    res = jmize.r.Rvmmin(START, rosenbrock, None, -2, [0.5, 2])
    assert (res.value, res["bdmsk"].tolist()) == (pytest.approx(0.25), [-1, 1])
    slow = jmize.r.Rvmmin(START, rosenbrock, control={"stepredn": 0.999})
    assert (slow.convergence, slow.counts.function) == (1, 3000 + 10 * 2 + 1)
    res = jmize.r.Rcgmin([3, 1, 5], lambda x: x @ x, None, [-9, 0.5, -9], 9, [1, 1, 0])
    np.testing.assert_allclose(res.par, [0, 0.5, 5], atol=1e-6)
    assert res.bdmsk.tolist() == [1, -3, 0]


def test_tn_takes_the_value_with_its_gradient():
    res = jmize.r.tn(START, lambda x: (rosenbrock(x), rosenbrock_gradient(x)))
    same = jmize.optimr(START, rosenbrock, rosenbrock_gradient, method="Rtnmin")
    assert (res.ierror, res.f, res["nfngr"]) == (0, same.value, same.counts.gradient)
    np.testing.assert_allclose(res.xstar, 1, atol=1e-4)
    np.testing.assert_allclose(res.g, rosenbrock_gradient(res.xstar), atol=1e-12)


@pytest.mark.exhaustive
def test_tnbc_takes_both_from_the_host():
    both = jmize.from_numpy(lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)))
    np.testing.assert_allclose(jmize.r.tnbc([0, 0], both, 0, [1, 5]).xstar, [1, 2], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.float32
def test_tnbc_under_jit_and_vmap():
    def solve(a):
        return jmize.r.tnbc([0, 0], lambda x, a: jnp.sum((x - a) ** 2), 0, [1, 5], args=(a,))

    res = jax.jit(jax.vmap(solve))(jnp.array([2, jnp.nan]))
    np.testing.assert_allclose([res.xstar[0], res.g[0]], [[1, 2], [-2, 0]], atol=1e-3)
    assert res.ierror.tolist() == [0, -1]
