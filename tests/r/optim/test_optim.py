"""`optim`: the manual's examples, its controls and where it departs from R."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import START, Calls, approx, flb, rosenbrock, rosenbrock_gradient, wild
from tests.r.optim.test_recorded import swap_two, tour_length

HESSIAN = [[802, -400], [-400, 200]]


def test_the_manuals_smooth_examples_by_autodiff():
    res = jmize.optim([-1.2, 1], rosenbrock, method="BFGS", hessian=True)
    np.testing.assert_allclose(res.hessian, HESSIAN, rtol=1e-4)
    np.testing.assert_allclose(
        jmize.optim_hess([1, 1], rosenbrock, rosenbrock_gradient), HESSIAN, rtol=1e-15
    )
    boxed = jmize.optim([3] * 25, flb, None, "L-BFGS-B", [2] * 25, [4] * 25)
    np.testing.assert_allclose(boxed.par[22:], [2, 2.109093, 4], atol=1e-5)
    assert boxed.message.startswith("CONVERGENCE")


def test_the_manuals_wild_function():
    control = {"maxit": 20_000, "temp": 20, "parscale": 20}
    rough = jmize.optim(
        50, lambda x: wild([x]), method="SANN", control=control, key=jax.random.key(1)
    )
    polished = jmize.optim(rough.par, lambda x: wild([x]), method="BFGS")
    assert polished.value <= rough.value < 67.6
    assert polished.par == approx(-15.8, abs=0.4)


@pytest.mark.exhaustive
def test_the_manuals_tour(capfd):
    control = {"maxit": 30_000, "temp": 2000, "trace": True, "REPORT": 500}
    res = jmize.optim(
        [*range(1, 22), 1],
        tour_length,
        swap_two,
        "SANN",
        control=control,
        key=jax.random.PRNGKey(123),
    )
    jax.effects_barrier()
    assert res.value == tour_length(res.par) < 15_000
    assert len(capfd.readouterr().out.splitlines()) == 7


@pytest.mark.parametrize("method", ["Nelder", "BFGS", "CG", "L-BFGS-B", "SANN"])
def test_names_args_jit_and_vmap(method):
    def solve(a):
        return jmize.optim(
            {"z": 0, "b": 1},
            lambda p, a: (p["z"] - a) ** 2 + 3 * p["b"] ** 2,
            method=method,
            hessian=True,
            args=(a,),
            control={"parscale": [2, 1], "temp": 1},
        )

    res = jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(res.par["z"], [1, 2], atol=0.1 if method == "SANN" else 1e-3)
    np.testing.assert_allclose(np.asarray(res.hessian)[0], [[2, 0], [0, 6]])
    np.testing.assert_allclose(res.hessian["b"]["b"], 6)


def test_optim_inside_an_objective():
    def profile(x):
        return jmize.optim(
            0.0, lambda y: rosenbrock([x, y]), method="Brent", lower=-9, upper=9
        ).value

    assert jmize.optim(0.0, profile, method="Brent", lower=-2, upper=2).par == approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "counts", "message"),
    [("SANN", (1, None), None), ("CG", (1, 1), None), ("L-BFGS-B", (1, 0), "NOTHING TO DO")],
)
def test_no_parameters(method, counts, message):
    res = jmize.optim([], lambda x: 7.0, method=method)
    assert (res.value, res.counts, res.convergence, res.message) == (7, counts, 0, message)


@pytest.mark.parametrize("method", ["Nelder-Mead", "CG", "L-BFGS-B"])
def test_maxit_zero_returns_the_start_and_any_other_a_consistent_point(method):
    res = jmize.optim(START, rosenbrock, method=method, control={"maxit": 0})
    assert (res.par.tolist(), res.counts.function, res.convergence) == ([-1.2, 1], 0, 0)
    res = jmize.optim(START, rosenbrock, method=method, control={"maxit": 5})
    assert res.convergence == 1
    np.testing.assert_allclose(res.value, rosenbrock(res.par), rtol=1e-14)


def test_cg_honours_abstol():
    assert 3 < jmize.optim(START, rosenbrock, method="CG", control={"abstol": 5}).value <= 5


def test_differences_respect_scaled_and_equal_bounds():
    calls, lower, upper = Calls(), [0.3, -1], [0.3, 0.07]
    control = {"ndeps": [1e-3] * 2, "parscale": [3, 0.7]}
    res = jmize.optim(
        [0.3, 0], calls.of(rosenbrock), method="L-BFGS-B", lower=lower, upper=upper, control=control
    )
    np.testing.assert_allclose(res.par, [0.3, 0.07])
    assert np.all((calls.points >= lower) & (calls.points <= upper))


def test_optim_hess_differences_in_scaled_units():
    got = jmize.optim_hess(
        [1.0], lambda x: x[0] ** 4, lambda x: 4 * x**3, {"ndeps": [0.1], "parscale": [2]}
    )
    np.testing.assert_allclose(got, [[12 + 4 * 0.2**2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": -2}, "switching to L-BFGS-B"),
        ({"control": {"maxiter": 3}}, "Did you mean 'maxit'"),
        ({"control": {"trace": -1}}, "trace"),
        ({"method": "L-BFGS-B", "control": {"reltol": 1e-3}}, "factr and pgtol"),
        ({"method": "L-BFGS-B", "lower": 0}, "outside the bounds"),
        ({"par": [1], "fn": lambda x: x**2}, "One-dimensional"),
        (
            {
                "par": [1],
                "fn": lambda x: x - jnp.log(x),
                "method": "Brent",
                "lower": -1,
                "upper": 1.5,
            },
            "replaced by the largest",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_warnings(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        jmize.optim(**{"par": START, "fn": rosenbrock} | options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": {"parscale": [1]}}, "parscale must have length 2"),
        ({"control": {"ndeps": [1, 1, 1]}}, "ndeps must have length 2"),
        ({"gr": jnp.sum, "method": "BFGS"}, "gradient must have length 2"),
        ({"gr": lambda key, x: x[:1], "method": "SANN"}, "candidate must have length 2"),
        ({"par": [np.inf, 0]}, "par must be finite"),
        ({"fn": lambda x: jnp.log(x[0])}, "not finite at the initial"),
        (
            {"par": [0.9], "fn": lambda x: 10 * x - jnp.log(x), "method": "L-BFGS-B"},
            "needs finite values",
        ),
        (
            {"par": [1e-4], "fn": jnp.sqrt, "method": "BFGS", "control": {"ndeps": [1e-3]}},
            "finite-difference",
        ),
        ({"method": "CG", "control": {"type": 4}}, "type must be 1, 2 or 3"),
        ({"method": "SANN", "control": {"tmax": 0}}, "tmax"),
        ({"method": "BFGS", "control": {"REPORT": 0}}, "REPORT"),
        ({"method": "L-BFGS-B", "control": {"lmm": 0}}, "lmm"),
        ({"method": "L-BFGS-B", "control": {"factr": -1}}, "factr"),
        ({"method": "L-BFGS-B", "lower": 1, "upper": 0}, "exceeds its upper"),
        ({"method": "Brent", "lower": 0, "upper": 1}, "one parameter"),
        ({"par": [1], "method": "Brent"}, "finite bounds"),
        ({"method": "B"}, "ambiguous"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        jmize.optim(**{"par": START, "fn": rosenbrock} | options)


def test_a_fault_under_jit_is_a_code():
    assert (
        jax.jit(lambda x: jmize.optim(x, lambda x: jnp.log(x[0]), method="CG").convergence)(START)
        == 52
    )
