"""`rnewton`'s controls, and where it departs from minic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import START, Calls, approx, rosenbrock, rosenbrock_gradient, wood

WOOD = [-3, -1, -3, -1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("dense", ["BFGS", "SR1", "PSB"])
def test_a_dense_model_starts_as_its_limited_twin(dense):
    runs = [
        jmize.rnewton(WOOD, wood, method=name, return_hess=True, control={"maxit": 1, "mu0": 900})
        for name in (dense, "L" + dense)
    ]
    np.testing.assert_allclose(runs[0].par, runs[1].par, rtol=1e-9)
    np.testing.assert_allclose(runs[0].hess, runs[1].hess, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("method", ["BFGS", "SR1"])
def test_dense_models_solve_rosenbrock(method):
    assert jmize.rnewton(START, rosenbrock, method=method).objective < 1e-6


def test_m_is_the_number_of_pairs():
    res = jmize.rnewton(
        np.zeros(9),
        lambda x: jnp.sum(jnp.arange(1, 10) * (x - 1) ** 2),
        return_hess=True,
        control={"m": 2, "maxit": 6},
    )
    values = np.linalg.eigvalsh(res.hess)
    assert np.sum(np.isclose(values, np.median(values))) == 9 - 4


def test_a_rejection_leaves_the_model_alone_unless_grad_reject_learns_from_it():
    def run(maxit, learn):
        gradients = Calls()
        control = {"maxit": maxit, "grad.reject": learn, "c1": 1, "c2": 1, "mu0": 0}
        return jmize.rnewton(
            [0.0],
            lambda x: x[0] ** 4 - 40 * x[0],
            gradients.of(lambda x: 4 * x**3 - 40),
            return_hess=True,
            control=control,
        ), gradients

    (first, _), (second, _), (learnt, gradients) = run(1, False), run(2, False), run(1, True)
    assert first.par == second.par == learnt.par
    assert first.hess == second.hess != learnt.hess
    assert (first.evalg, learnt.evalg) == (1, 2)
    assert gradients.points[-1] != learnt.par


def test_lsr1_leaves_out_a_singular_pair():
    assert jmize.rnewton([5.0], lambda x: jnp.cosh(x[0] - 1), method="LSR1").par[0] == approx(
        1, abs=1e-3
    )


def test_an_indefinite_exact_hessian_is_rejected_untried_and_counts_towards_max_reject():
    def run(control):
        return jmize.rnewton(
            [0.0, 1e-3],
            lambda x: (x[0] - 1) ** 2 + 9 * jnp.cos(x[1]),
            quasi=False,
            control={"mu0": 1e-3} | control,
        )

    assert (run({"max.reject": 2}).info, run({"max.reject": 2}).iterations) == (2, 3)
    assert run({}).objective == approx(-9)


def test_tol_obj_is_relative_and_the_last_iteration_gives_its_real_reason():
    def run(offset, maxit):
        return jmize.rnewton(
            START, lambda x, c: rosenbrock(x) + c, control={"maxit": maxit}, args=(offset,)
        )

    plain, lifted = run(0.0, 1000), run(1e6, 1000)
    assert lifted.info == plain.info == run(0.0, int(plain.iterations)).info == 3
    assert lifted.iterations < plain.iterations


def test_nan_in_the_opening_search_shortens_it():
    assert jmize.rnewton([0.9], lambda x: 10 * x[0] - jnp.log(x[0])).par[0] == approx(0.1, abs=1e-3)


def test_names_vmap_and_verbose(capfd):
    res = jax.vmap(
        lambda a: jmize.rnewton({"b": 0, "a": 0}, lambda p: (p["a"] - a) ** 2 + p["b"] ** 2)
    )(jnp.array([0.0, 2.0]))
    np.testing.assert_allclose(res.par["a"], [0, 2], atol=1e-3)
    jmize.rnewton(
        START, rosenbrock, rosenbrock_gradient, verbose=True, control={"maxit": 9, "report_iter": 4}
    )
    jax.effects_barrier()
    assert [line.split()[1] for line in capfd.readouterr().out.splitlines()] == ["4", "8"]


@pytest.mark.parametrize(
    "control",
    [
        {"sigma2": 1},
        {"sigma1": 2},
        {"m": 0},
        {"mu0": -1},
        {"c1": 0.5, "c2": 0.1},
        {"pmin": 2},
        {"tolg": 1},
    ],
    ids=str,
)
def test_bad_controls(control):
    with pytest.raises(ValueError, match=list(control)[-1]):
        jmize.rnewton(START, rosenbrock, control=control)
