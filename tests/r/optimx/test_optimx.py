"""`optimr`, `opm`, the checks, and where they depart from R."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import (
    START,
    Calls,
    approx,
    quadratic5,
    rosenbrock,
    rosenbrock_gradient,
    var_dim,
)

BOUNDED = ["Rvmmin", "ncg", "Rtnmin", "snewtm", "DFP", "SD", "lbfgsb3c"]


@pytest.mark.parametrize("method", BOUNDED)
def test_bounds_both_kinds_of_mask_and_parscale(method):
    calls, lower, upper = Calls(), [-2, 1.5, -9, 0.25, -3], [0.5, 4, 9, 0.25, 4]
    with pytest.warns(UserWarning, match="moved to the nearest"):
        res = jmize.optimr(
            [3, 2, 2, 0.25, 0],
            calls.of(quadratic5),
            method=method,
            lower=lower,
            upper=upper,
            bdmsk=[1, 1, 0, 1, 1],
            hessian=True,
            control={"parscale": [3, 0.7, 1, 2, 0.1]},
        )
    np.testing.assert_allclose(res.par, [0.5, 1.5, 2, 0.25, 1], atol=1e-5)
    np.testing.assert_allclose(res.hessian, np.diag([1, 3, 10, 30, 100]))
    assert res.status == ["U", "L", "M", "M", " "]
    assert np.all((calls.points >= lower) & (calls.points <= upper))


@pytest.mark.parametrize("method", ["Rcgmin", "snewton", "BFGS", "Nelder-Mead"])
def test_maximize_under_jit_and_vmap(method):
    def solve(a):
        return jmize.optimr(
            [0, 0],
            lambda x, a: 3 - jnp.sum((x - a) ** 2),
            method=method,
            args=(a,),
            control={"maximize": True},
        )

    res = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0, jnp.nan]))
    np.testing.assert_allclose(res.par[:2], [[1, 1], [2, 2]], atol=1e-3)
    np.testing.assert_allclose(res.value[:2], 3, atol=1e-6)
    assert res.convergence[2] == 20


def test_cases_that_r_gets_wrong():
    wide = jmize.optimr([np.pi] * 100, var_dim, method="Rvmmin", lower=-10, upper=10)
    assert wide.value < 1e-10
    assert jmize.optimr(START, rosenbrock, method="snewtm", upper=[0.5, None]).value == approx(0.25)
    assert jmize.optimr([-2, -2], rosenbrock, method="Rtnmin", lower=-2, upper=2).value < 1e-10


def test_snewton_never_climbs_and_reports_a_singular_hessian():
    def fn(x):
        return jnp.sum(x**4 / 4 - x**2 / 2)

    values = [
        jmize.optimr([0.3, 0.1], fn, method="snewton", control={"maxit": k}).value for k in range(6)
    ]
    assert np.all(np.diff(values) <= 0)
    assert jmize.optimr([0.0], lambda x: x[0] ** 3 - x[0], method="snewton").convergence == 9030


def test_rtnmin_honours_its_limits_and_counts_real_calls():
    values, gradients = Calls(), Calls()
    functions = values.of(rosenbrock), gradients.of(rosenbrock_gradient)
    res = jmize.optimr(START, *functions, method="Rtnmin", control={"maxit": 4})
    assert (res.convergence, res.counts) == (1, (len(values), len(gradients)))
    assert (
        jmize.optimr(START, *functions, method="Rtnmin", control={"maxfeval": 5}).convergence == 2
    )


def test_either_search_and_an_approximate_hessian():
    runs = [
        jmize.optimr(START, rosenbrock, method="DFP", control={"line_search": name, "maxit": 5})
        for name in ("back", "quad")
    ]
    assert runs[0].counts.function != runs[1].counts.function
    res = jmize.optimr(START, rosenbrock, hess="approx", method="snewtonm")
    assert res.value < 1e-20
    assert res.scounts.hessian > 0


def test_differences_where_autodiff_fails_and_their_step_at_zero():
    def looping(x):
        return jax.lax.while_loop(
            lambda s: s[1] < x[0] * 0 + 1,
            lambda s: (s[0] + jnp.sum((x - 1) ** 2), s[1] + 1),
            (0.0, 0),
        )[0]

    np.testing.assert_allclose(jmize.optimr([0, 0], looping, method="Rvmmin").par, 1, atol=1e-5)
    assert jmize.r.difference_gradient(0.0, jnp.square) == approx(1e-6)


@pytest.mark.parametrize("rule", ["grfwd", "grback", "grcentral", "grpracma", "grnd"])
def test_difference_rules_stay_inside(rule):
    calls, lower, upper = Calls(), [1, 0, 1, 1 - 1e-7], [2, 1, 1, 1]
    got = jmize.r.difference_gradient(
        [1] * 4, calls.of(lambda x: jnp.sum(x**3)), rule, lower, upper
    )
    np.testing.assert_allclose(got, [3, 3, 0, 3], atol=1e-5)
    assert np.all((calls.points >= lower) & (calls.points <= upper))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": 0}, "exceeds its upper"),
        ({"lower": [0, 0, 0]}, "lower must have length 2"),
        ({"lower": 0, "control": {"keepinputpar": True}}, "keepinputpar"),
        ({"method": "snewton", "bdmsk": [1, 0]}, "cannot use bounds or masks"),
        ({"gr": lambda x: x, "control": {"checkgrad": True}}, "does not agree"),
        ({"control": {"stepred": 0.1}}, "Did you mean 'stepredn'"),
        ({"method": "Rvmin"}, "Did you mean 'Rvmmin'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        jmize.optimr(**{"par": START, "fn": rosenbrock, "method": "ncg"} | options)


def test_the_checks():
    check = jmize.bmchk(
        [5, 0.5, 9, 0], lower=[0, 0, 0, 1], upper=[1, 1, 1, 1 + 1e-15], bdmsk=[1, 1, 0, 1]
    )
    assert (check.admissible, check.feasible, check.parchanged, check.maskadded, check.onbound) == (
        True,
        False,
        True,
        True,
        True,
    )
    np.testing.assert_allclose(check.bvec, [1, 0.5, 9, 1])
    assert check.bchar == ["U", " ", "M", "M"]
    assert not jmize.bmchk([0], 1, 0).admissible
    codes = [
        jmize.fnchk(START, fn).excode
        for fn in (rosenbrock, jnp.abs, lambda x: jnp.log(x[0]), lambda x: "a", lambda x: 1 / 0)
    ]
    assert codes == [0, -4, -1, -1, -1]
    assert jmize.grchk(START, rosenbrock, rosenbrock_gradient)
    assert not jmize.grchk(START, rosenbrock, lambda x: 1.001 * rosenbrock_gradient(x))
    assert jmize.hesschk([0] * 5, quadratic5, None, jax.hessian(quadratic5))
    assert not jmize.hesschk(START, rosenbrock, rosenbrock_gradient, lambda x: jnp.eye(2))
    np.testing.assert_allclose(
        jmize.scalechk([0, 1, 100, 1e9], 0, [1e5, 10, None, None], [1, 1, 1, 0]), [2, 4, True]
    )


def test_kktchk_on_a_bound_checks_the_sign_and_the_free_block():
    def fn(x):
        return (x[0] - 1) ** 2 - x[1] ** 2

    right, wrong = (
        jmize.kktchk([1, 2], fn, **box) for box in ({"upper": [9, 2]}, {"lower": [-9, 2]})
    )
    assert (right.kkt1, right.kkt2, right.hev.tolist(), wrong.kkt1) == (True, True, [2], False)
    assert not jmize.kktchk(
        [0, 0], lambda x: -1e-9 * jnp.sum(x**2), control={"kkt2chol": False}
    ).kkt2
    top = jmize.minimize(lambda p: -((p["a"] - 1) ** 2), {"a": 0.0}, maximize=True)
    assert jmize.kktchk(top, lambda p: -((p["a"] - 1) ** 2)).kkt2


def test_opm_runs_every_system_and_survives_a_failure():
    methods = ["ncg", "mize:CG", "LSR1", jmize.TN(), "mize:PHESS", "ncg"]
    with pytest.warns(UserWarning, match="duplicate"):
        table = jmize.opm(
            {"y": 0, "x": 0.1},
            lambda p: 1 - (p["y"] - 2) ** 2 - (p["x"] ** 2 - 1) ** 2,
            method=methods,
            control={"fnscale": -2},
        )
    assert list(table.columns) == [
        "y",
        "x",
        "value",
        "fevals",
        "gevals",
        "hevals",
        "convergence",
        "kkt1",
        "kkt2",
        "xtime",
    ]
    assert table["convergence"].tolist() == [0, 0, 0, 0, 9999]
    np.testing.assert_allclose(table[["y", "value"]][:4], [[2, 1]] * 4, atol=1e-3)
    assert table["kkt1"].tolist() == table["kkt2"].tolist() == [True] * 4 + [None]
    assert "positive definite" in table.attrs["details"]["mize:PHESS"]["message"]


def test_opm_uses_the_bounds_in_its_tests_and_drops_methods_without_them():
    with pytest.warns(UserWarning, match="Dropping BFGS"):
        table = jmize.opm(START, rosenbrock, method=["BFGS", "Rvmmin"], upper=[0.5, 9])
    assert (list(table.index), table["kkt1"].item()) == (["Rvmmin"], True)
    assert table.attrs["details"]["Rvmmin"]["status"] == ["U", " "]
    with (
        pytest.raises(ValueError, match="No method is left"),
        pytest.warns(UserWarning, match="Dropping"),
    ):
        jmize.opm(START, rosenbrock, upper=9)
    with pytest.raises(ValueError, match="Unknown method"):
        jmize.opm(START, rosenbrock, method=["nlminb"])
