"""Problems on which a constrained solve has made a wrong claim, or has failed to stop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks import programmes
from benchmarks.families.programmes import FAMILIES
from jmize import Status
from tests.problems import table

BITS = pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
BOTH = pytest.mark.parametrize("method", table([None, "AugmentedLagrangian"], None))
QUICK = "dispatch", "two charges", "linear, degenerate", "linear, redundant", "swing"


@pytest.mark.parametrize(
    ("bits", "name"),
    [
        pytest.param(
            bits, name, marks=[] if bits == 32 and name in QUICK else pytest.mark.exhaustive
        )
        for bits in (32, 64)
        for name in FAMILIES
        if bits == 32 or name in QUICK
    ],
)
def test_a_family_is_solved_in_any_units(bits, name):
    for seed in range(100, 104):
        [(outcome, gap, res)] = programmes.trials(FAMILIES[name], [seed], bits, "host")
        assert outcome == "solved", (seed, gap, res)
        assert res.iter < 100


def _solved_from(name, seed, start, method=None, unit=1.0, **more):
    """The result, and how far it is from a solution. All parameters share a `unit`."""
    rng = np.random.default_rng(seed)
    problem = FAMILIES[name](rng)
    fn, eq, ineq = (lambda x, args, i=i: problem.parts(x / unit, *args)[i] for i in range(3))
    par = unit * problem.start + start * rng.uniform(0, 1, problem.start.size)
    given = {"eq": eq, "ineq": ineq, "lower": unit * problem.lower, **more}
    res = jmize.minimize(fn, par, method, args=(problem.args,), **given)
    with jax.enable_x64(True):
        return res, programmes.gap_at(problem, np.asarray(res.par, float) / unit)[0]


@pytest.mark.float32
@pytest.mark.parametrize("name", table(["swing", "eigenvector", "Procrustes", "isotonic"], "swing"))
def test_a_start_near_zeros_is_as_good_as_zeros(name):
    for seed, start in enumerate([1e-3, 1e-3, 1e-7, 1e-7, 1e-15, 1e-15]):
        res, gap = _solved_from(name, seed, start)
        assert res.success and gap < 1e-3 and res.iter < 100, (seed, res)


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "least"), [("chain", 1e-15), ("pooling", 1e-9)])
def test_a_slope_of_next_to_nothing_leads_to_no_false_success(name, least):
    runs = [_solved_from(name, seed, (1e-7, least)[seed % 2]) for seed in range(16)]
    assert all(gap < 1e-3 for res, gap in runs if res.success)
    assert sum(bool(res.success) for res, _ in runs) >= 12


@pytest.mark.float32
@pytest.mark.parametrize("upper", [1e10, 1e20])
def test_a_bound_that_stands_for_none_changes_nothing(upper):
    res, gap = _solved_from("linear, degenerate", 0, 0, upper=upper)
    assert res.success and gap < 1e-3 and res.iter < 40


@pytest.mark.float32
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "method", "start", "unit"),
    [
        ("conic, plain", None, 0, 1e-13),
        ("isotonic", None, 1, 1e-13),
        ("portfolio", None, 1, 1e-9),
        ("portfolio", "AugmentedLagrangian", 1e3, 1),
        ("Procrustes", "AugmentedLagrangian", 1e3, 1),
        ("transport", "AugmentedLagrangian", 1e7, 1),
    ],
)
def test_a_start_that_is_far_too_large_is_forgotten(name, method, start, unit):
    for seed in range(3):
        res, gap = _solved_from(name, seed, start, method, unit)
        assert res.success and gap < 1e-3, (seed, res)


@pytest.mark.float32
@pytest.mark.exhaustive
@BOTH
def test_a_distant_start_does_not_excuse_a_violation(method):
    for seed in range(4):
        assert not _solved_from("quadratic, infeasible", seed, 1e7, method)[0].success


@BITS
@BOTH
def test_a_distant_limit_is_neither_infeasible_nor_unbounded(bits, method):
    for size in (2e7, 3e11, 1e13, 5e14, 1e16):
        for kind in ("eq", "ineq"):
            limit = {kind: lambda x, size: size - x @ jnp.array([1.0, 2, 4])}
            res = jmize.minimize(
                lambda x, _: -x.sum(), jnp.zeros(3), method, args=(size,), lower=0, **limit
            )
            assert res.success, (size, kind, res)
            np.testing.assert_allclose(res.par / size, [1, 0, 0], atol=1e-4)


@BITS
def test_a_run_that_lands_on_a_distant_limit_is_not_unbounded(bits):
    """At these sizes it does so just as it has gone far enough to try a leap."""
    for size in np.logspace(12, 14, 7):
        limit = {"ineq": lambda x, size: size - x[0] - 2 * x[1], "args": (size,), "lower": 0}
        res = jmize.minimize(lambda x, _: -x.sum(), jnp.zeros(2), **limit)
        assert res.success and res.f == pytest.approx(-size, rel=1e-4), (size, res)


@pytest.mark.parametrize(("seed", "lane"), [(0, 459), (2, 232)])
def test_a_bound_that_hardly_pushes_leaves_the_constraints_met(seed, lane):
    """Of 6,144 random portfolios, these two have an asset that is all but worth buying."""
    rng = np.random.default_rng(seed)
    loadings = 0.1 * rng.normal(size=(1024, 20, 4))[lane]
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, (1024, 20))[lane])
    returns = rng.uniform(0.02, 0.12, (1024, 20))[lane]
    limits = {"eq": lambda w: w.sum() - 1, "ineq": lambda w: 1.5 * risk.mean() - w @ risk @ w}
    res = jmize.minimize(lambda w: -returns @ w, np.full(20, 0.05), lower=0, **limits)
    assert res.success and res.iter < 40 and res.violation < 1e-14, res


@BITS
def test_an_inflection_or_a_level_summit_within_the_constraints_is_left(bits):
    def solve(power, sign):
        fn = lambda x: 1 + sign * (x[0] - x[1]) ** power + (x[0] - x[1]) ** 6  # noqa: E731
        return jmize.minimize(fn, jnp.ones(2), eq=lambda x: x.sum() - 2)

    for power, sign, least in [(3, 1, 3 / 4), (3, -1, 3 / 4), (4, -1, 23 / 27)]:
        res = solve(power, sign)
        assert res.success
        assert res.f == pytest.approx(least, abs=1e-5)


@BITS
def test_an_exact_fit_on_constraints_that_do_not_push(bits):
    for seed in range(5):
        y = 100 + np.sort(np.random.default_rng(seed).integers(0, 4, 8)) / 3
        res = jmize.minimize(
            lambda x, y: jnp.sum((x - y) ** 2),
            jnp.zeros(8),
            args=(y,),
            ineq=lambda x, _: jnp.diff(x),
        )
        assert res.success
        np.testing.assert_allclose(res.par, y, rtol=1e-5)


@pytest.mark.float32
@BOTH
def test_a_constraint_is_met_to_its_measured_noise(method):
    """A large term that cancels leaves steps of 2⁻¹⁴ in the constraint, which skip over 0."""

    def total(x, large):
        return (x.sum() + large) - large - 1.00003

    res = jmize.minimize(
        lambda x, _: jnp.sum((x - jnp.arange(3)) ** 2),
        jnp.zeros(3),
        method,
        args=(jnp.float32(1e3),),
        eq=total,
    )
    assert res.success
    assert 1e-5 < res.violation < 2e-4
    np.testing.assert_allclose(res.par, np.arange(3) - 2 / 3, atol=1e-3)


@BITS
@pytest.mark.parametrize("kink", [lambda u: jnp.abs(u).sum(), lambda u: 6 * jnp.abs(u).max()])
def test_a_kink_in_a_constraint_is_soon_named(bits, kink):
    variances, held = np.linspace(1, 4, 10), np.full(10, 0.1)
    limits = {"eq": lambda w: w.sum() - 1, "ineq": lambda w: 0.2 - kink(w - held), "lower": 0}
    res = jmize.minimize(lambda w: variances @ w**2, held, **limits)
    assert res.status == Status.STALLED
    assert res.iter < 400
    assert res.violation < 1e-4
    assert "kink" in res.message and "t - u >= 0" in res.message


@BOTH
def test_a_wrong_gradient_is_named_even_at_a_vertex(method):
    def solve(believed):
        limits = {"ineq": lambda x, _: jnp.array([7 - x.sum(), 10 - x[0] - 2 * x[1]]), "lower": 0}
        return jmize.minimize(
            lambda x, _: -3 * x[0] - 4 * x[1],
            jnp.zeros(2),
            method,
            args=(believed,),
            gr=lambda _, g: g,
            **limits,
        )

    assert solve(np.array([-3.0, -4])).success
    for believed in ([-3.0, -4.4], [-5.0, -4], [-3.0, 4]):
        assert "gradient disagrees" in solve(np.array(believed)).message


@BOTH
def test_a_spent_budget_names_the_method_and_the_way_on(method):
    res = jmize.minimize(jnp.sum, jnp.zeros(2), method, ineq=lambda x: 1 - x @ x, max_iter=1)
    assert res.status == Status.MAX_ITER
    assert res.method in res.message and "raise the limit" in res.message


def test_no_budget_turns_a_survey_that_it_cuts_short_into_a_stall():
    def solve(most):
        return jmize.minimize(
            lambda x: jnp.cosh(x).sum(), jnp.arange(3.0), eq=lambda x: x.sum() - 1, max_fn=most
        )

    whole = int(solve(1000).nf)
    assert {int(solve(most).status) for most in range(2, whole)} == {Status.MAX_FN}


def test_without_a_survey_only_a_tolerance_is_a_success():
    def solve(**more):
        return jmize.minimize(jnp.sum, jnp.zeros(2), ineq=lambda x: 2 - x @ x, survey=False, **more)

    assert solve(ginf_tol=1e-6).success
    res = solve()
    assert "survey=False" in res.message
    np.testing.assert_allclose(res.par, -1)


@pytest.mark.float32
def test_the_plan_of_a_linear_programme_does_not_move_with_prices_in_any_units():
    use, stock = jnp.array([[2.0, 1], [1, 3]]), jnp.array([100.0, 80])

    @jax.jit
    @jax.jacfwd
    def slopes(logs, size, units, ridge):
        price, limit = jnp.array([3, 4]) * jnp.exp(logs[:2]), stock * jnp.exp(logs[2:])
        res = jmize.minimize(
            lambda x: size * (ridge * jnp.sum((x / units) ** 2) - price @ (x / units)),
            jnp.zeros(2),
            ineq=lambda x: limit - use @ (x / units),
            lower=0,
        )
        return res.par / units

    want = np.column_stack([np.zeros((2, 2)), np.linalg.inv(use) * stock])
    for seed in range(30):
        rng = np.random.default_rng(seed)
        got = slopes(
            jnp.zeros(4), 10 ** rng.uniform(-10, 10), 10 ** rng.uniform(-4, 4, 2), 1e-9 * (seed % 2)
        )
        np.testing.assert_allclose(got, want, atol=1e-2)


@BITS
@pytest.mark.parametrize("start", ["zeros", "last", "warm"])
def test_a_constraint_whose_own_terms_cancel_does_not_set_the_scale(bits, start):
    """At its limit the room that a speed has is rounding, and so are the pushes."""

    def room(u, speed):
        return (speed + 0.2 * jnp.cumsum(u)) + 0.7

    for ulps in (-2, -1, 0, 1, 3):
        speed = jnp.asarray(-0.7 * (1 + ulps * np.finfo(f"float{bits}").eps))
        want = np.array([0, 0, 0, 1.0])
        given = {"args": (speed,), "ineq": room}
        fn = lambda u, _: 100 + jnp.sum((u - jnp.array([-3, -2, -1, 1])) ** 2)  # noqa: E731
        res = jmize.minimize(fn, jnp.zeros(4), **given)
        if start != "zeros":
            more = {"multipliers": res.multipliers} if start == "warm" else {}
            res = jmize.minimize(fn, res.par, **given, **more)
        assert res.success, (ulps, res)
        np.testing.assert_allclose(res.par, want, atol=1e-3)
