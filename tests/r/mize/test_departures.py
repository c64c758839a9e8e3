"""Where jmize's `mize` differs on purpose from the R package or its manual."""

import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.directions.conjugate import UPDATES, Products
from jmize.linesearch import Trial
from tests.problems import START, Calls, approx, rosenbrock, rosenbrock_gradient

GRADIENT = np.array([-215.6, -88.0])
CONSTANT = {"line_search": "const", "step0": 1e-4}


def bowl(x):
    return jnp.sum(jnp.array([1, 4]) * (x - 1) ** 2)


def alphas(par, fg, **options):
    return jmize.mize(par, fg, store_progress=True, **options).progress.alpha


@pytest.mark.parametrize("method", ["BFGS", "SR1"])
def test_quasi_newton_starts_from_a_positive_diagonal_of_hs(method):
    def first_step(hs):
        return jmize.mize(
            [0, 0],
            {"fn": bowl, "hs": lambda x: hs},
            method,
            line_search="const",
            step0=1,
            max_iter=1,
        ).last_par

    np.testing.assert_allclose(first_step(jnp.array([[2.0, 1], [1, 8]])), [1, 1])
    np.testing.assert_allclose(first_step(jnp.array([[2.0, 1], [1, -8]])), [2, 8])


def test_the_hz_plus_bound_uses_unsquared_norms():
    products = Products(
        *map(jnp.asarray, (1.0, -1e9, 0.0, 1.0, 0.0, 1.0, -1.0)), p_norm=4.0, old_norm=0.005
    )
    assert UPDATES["HZ+"](products) == -1 / (4 * 0.005)


def test_hz_first_step_at_the_origin_and_under_dbd():
    accept_first = {"line_search": "back", "step_down": 0.5, "step0": "hz", "max_iter": 1}
    assert alphas([0, 0], bowl, **accept_first)[1] == approx(1.01 * 0.01 * 5 / (2**2 + 8**2))
    dbd = {"method": "DBD", "step0": "hager", "step_up": 1, "max_iter": 1}
    assert alphas([0, 0], bowl, **dbd)[1] == approx(np.sqrt(2))
    assert alphas([3, 0], bowl, **dbd)[1] == approx(0.01 * 3 / 8 * np.sqrt(2))


def test_step0_governs_the_first_iteration():
    got = alphas(
        START,
        rosenbrock,
        method="SD",
        line_search="back",
        step0=1e-5,
        step_next_init=2e-5,
        max_iter=2,
    )
    assert got.tolist() == [0, 1e-5, 2e-5]


def test_the_quadratic_rule_falls_back_to_step0_when_f_did_not_fall():
    options = {
        "method": "MOM",
        "restart": "speed",
        "mom_schedule": 0.0,
        "line_search": "back",
        "step0": 0.01,
    }
    rows = jmize.mize([0, 0], bowl, **options, max_iter=12, store_progress=True).progress
    after_restart = np.flatnonzero(rows.step[1:-1] == 0) + 2
    assert after_restart.size
    assert np.all(rows.alpha[after_restart] == 0.01)


def test_hager_zhang_shrinks_after_its_first_secant_like_anywhere_else():
    line_search = jmize.HagerZhang(c2=0.1)
    search = line_search.start(Trial(*jnp.array([0.0, 0, -1])), jnp.array(4.0))
    asked = []
    for f, slope in [
        (5.0, 1.0),
        (3.0, -1.0),
        (2.0, -1.0),
        (-0.1, -0.5),
    ]:  # The second is on a hump.
        search = line_search.advance(search, Trial(search.alpha, jnp.array(f), jnp.array(slope)))
        asked.append(float(search.alpha))
        assert not search.done
    assert asked == [2, 1, 0.5, 0.75]


@pytest.mark.parametrize("search", ["Rasmussen", "Backtracking", "Bold Driver", "HZ"])
def test_a_search_out_of_budget_does_not_step_uphill_and_is_no_convergence(search):
    res = jmize.mize(START, rosenbrock, "SD", line_search=search, step0=1, ls_max_fn=1)
    assert res.last_par.tolist() == [-1.2, 1]
    assert (res.terminate.what, res.status, res.converged, res.nf) == (
        "step_tol",
        "failed",
        False,
        2,
    )


def test_a_budget_that_allows_no_trial_is_reported_as_the_budget():
    res = jmize.mize(START, rosenbrock, max_fg=3)
    assert (res.terminate.what, res.status) == ("max_fg", "budget_exhausted")


def test_step_down_is_not_clipped_and_its_trials_cost_no_gradient():
    options = {
        "method": "SD",
        "line_search": "back",
        "step_down": 0.9,
        "step0": 2e-3,
        "max_iter": 1,
    }
    res = jmize.mize(START, rosenbrock, **options, ls_max_gr=1, max_gr=2, store_progress=True)
    assert res.nf > 2
    assert res.progress.alpha[1] == approx(2e-3 * 0.9 ** (int(res.nf) - 2))


def test_bold_driver_starts_from_step0():
    assert alphas(
        START, rosenbrock, method="SD", line_search="bold", step0=1e-5, max_iter=2
    ).tolist() == approx([0, 1e-5, 1.1e-5])


def test_nesterov_momentum_for_any_method_with_linear_weight():
    options = {
        "mom_type": "nesterov",
        "mom_schedule": 0.5,
        "use_init_mom": True,
        "mom_linear_weight": True,
    }
    res = jmize.mize(START, rosenbrock, "CG", **options, **CONSTANT, restart="gr", max_iter=1)
    np.testing.assert_allclose(res.last_par, START - 1.5 * 0.5 * 1e-4 * GRADIENT)


def test_tn_watches_max_fg():
    res = jmize.mize(
        np.zeros(30), lambda x: jnp.sum(jnp.logspace(-9, -3, 30) * (x - 1) ** 2), "TN", max_fg=3
    )
    assert (res.terminate.what, res.nf + res.ng) == ("max_fg", 3)


def test_fn_inf_is_found_between_checks():
    res = jmize.mize(START, lambda x: rosenbrock(x) + jnp.log(x[0]), check_conv_every=50)
    assert (res.terminate.what, res.iter, res.status) == ("fn_inf", 1, "failed")


@pytest.mark.parametrize("method", ["L-BFGS", "SR1"])
def test_an_unusable_first_pair_is_skipped(method):
    res = jmize.mize(
        [0.1, 0.2],
        lambda x: jnp.sum(x**4 / 4 - x**2 / 2),
        method,
        line_search="back",
        step0=1,
        step_next_init=1,
    )
    assert res.f == approx(-0.5)


@pytest.mark.parametrize("search", ["Backtracking", "Schmidt"])
def test_non_finite_trials_are_survived_within_the_budget(search):
    def solve(limit):
        return jmize.mize(
            [0.9], lambda x: 10 * x[0] - jnp.log(x[0]), line_search=search, step0=1, ls_max_fn=limit
        )

    assert solve(20).par[0] == approx(0.1, abs=1e-4)
    assert (solve(2).nf, solve(2).par[0]) == (3, 0.9)


def test_a_zero_gradient_at_the_start_changes_nothing():
    res = jmize.mize([1, 1], bowl, step_tol=None, abs_tol=None, max_iter=3, grad_tol=None)
    assert (res.par.tolist(), res.f, res.terminate.what) == ([1, 1], 0, "max_iter")


def test_options_that_r_refuses_are_accepted():
    res = jmize.mize(
        START,
        rosenbrock,
        step_next_init="slope_ratio",
        c1=0.4,
        c2=0.4,
        restart="fn",
        max_iter=np.inf,
    )
    assert res.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"line_search": "const"}, "needs a number as step0"),
        ({"mom_schedule": "ramp", "mom_init": 0.1}, "needs mom_final"),
        ({"mom_schedule": "switch", "mom_init": 0.1, "mom_final": 0.2}, "needs mom_switch_iter"),
        ({"method": "TN", "preconditioner": "diagonal"}, "Unknown preconditioner"),
        ({"method": "TN", "tn_init": "random"}, "Unknown tn_init"),
    ],
)
def test_options_that_r_mishandles_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jmize.mize(START, rosenbrock, **options)


def test_the_start_and_a_late_final_value_take_part_in_the_best_point():
    climbing = {
        "method": "MOM",
        "mom_type": "nesterov",
        "use_init_mom": True,
        "mom_schedule": 1.0,
        "line_search": "back",
        "step0": 0.9,
    }
    assert jmize.mize([0.0], lambda x: (x[0] - 1) ** 2, **climbing, max_iter=1).par.tolist() == [0]
    res = jmize.mize(
        [0.0],
        lambda x: (x[0] - 1) ** 2,
        "SD",
        line_search="const",
        step0=1.5,
        check_conv_every=2,
        max_iter=3,
    )
    assert (res.f, res.last_f) == (16, 64)


def test_logging_does_not_change_a_choice_made_by_f_and_unknown_values_are_nan():
    gradients = Calls()
    options = {"abs_tol": None, "grad_tol": 1e-9, "max_iter": 8}
    logged = jmize.mize(
        START,
        {"fn": rosenbrock, "gr": gradients.of(rosenbrock_gradient)},
        **options,
        store_progress=True,
    )
    assert logged.f == logged.last_f == logged.progress.f[-1]
    assert np.isnan(logged.progress.f[0])
    assert len(gradients) == logged.ng
    assert logged.g2 == logged.g2n == approx(np.linalg.norm(rosenbrock_gradient(logged.par)))
    assert logged.ginf is logged.ginfn is None


def test_progress_shows_the_values_used():
    rows = jmize.mize(
        START,
        rosenbrock,
        "MOM",
        restart="speed",
        mom_schedule=0.25,
        **CONSTANT,
        max_iter=6,
        store_progress=True,
    ).progress
    assert (rows.alpha[0], rows.mu[0]) == (0, 0)
    assert rows.mu[rows.step == 0].tolist() == [0, 0.25]


def test_mize_init_overrides_limits_and_resets_everything():
    def check_after_a_step(opt):
        res = jmize.mize_step(opt, START, rosenbrock)
        return jmize.check_mize_convergence(
            jmize.mize_step_summary(res.opt, res.par, rosenbrock, START)
        )

    opt = jmize.make_mize(max_iter=50, step_tol=9.0)
    with pytest.raises(ValueError, match="not initialised"):
        jmize.mize_step(opt, START, rosenbrock)
    used = check_after_a_step(jmize.mize_init(opt, START, rosenbrock))
    assert used.terminate.what == "step_tol"
    again = jmize.mize_init(used, START, rosenbrock, max_iter=1, step_tol=0.0)
    assert (again.is_terminated, again.iter) == (False, 0)
    assert check_after_a_step(again).terminate.what == "max_iter"
