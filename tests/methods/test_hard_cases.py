"""Small problems of the kinds on which optimizers go wrong, for every method that they apply to."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from benchmarks.robustness import SPECIAL
from jmize import Status
from jmize.methods.base import METHODS
from tests.methods.contract import FAINT_PENALTY
from tests.problems import START, Calls, approx, rosenbrock, table

# The others are for special kinds of problem, or have no notion of convergence.
KINDS = METHODS | {"l1": jmize.SSBroyden}
LOCAL = sorted(KINDS.keys() - SPECIAL)
GRADIENT = [name for name in LOCAL if KINDS[name].uses_gradient]
BOUNDED = [name for name in LOCAL if KINDS[name].supports_bounds]
SEARCHING = [name for name in LOCAL if hasattr(METHODS.get(name), "line_search")]
# First-order methods need hundreds of thousands of iterations in Rosenbrock's valley.
PATIENT = {"max_iter": 1_000_000}


def minimize(fn, par, method=None, **options):
    """The name "l1" stands for the default with a penalty on each real parameter."""
    if method == "l1":
        weights = jax.tree.map(lambda leaf: FAINT_PENALTY * (not np.iscomplexobj(leaf)), par)
        method, options["l1"] = None, weights
    return jmize.minimize(fn, par, method, **options)


def solved(res, x, f=None, atol=1e-3):
    assert res.success, res
    np.testing.assert_allclose(res.par, x, atol=atol)
    if f is not None:
        assert res.f == approx(f, abs=1e-5)


def switched(method, objectives, **options):
    """One compiled solve for several objectives of one size."""
    return jax.jit(
        lambda i, x: minimize(lambda x: jax.lax.switch(i, objectives, x), x, method, **options)
    )


def walled(x):
    return jnp.where(jnp.sum(x**2) < 0.25, 50 * ((x[0] - 0.2) ** 2 + (x[1] + 0.1) ** 2), jnp.inf)


PLANAR = {
    "S1": lambda x: (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2 - 13,
    "S2": lambda x: jnp.sum((x - 3) ** 2),
    "N1a": lambda x: jnp.sum(x**2) + jnp.nan,
    "N1b": lambda x: jnp.sqrt(jnp.sum(x**2)) + jnp.sum((x - 1) ** 2),
    "N3": walled,
    "L1": lambda x: 1e12 * ((x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2),
    "M2a": lambda x: -jnp.exp(-(x[0] ** 2 + 2 * x[1] ** 2) / 2),
    "tiny": lambda x: 1e-12 * rosenbrock(x),
    "huge": lambda x: 1e12 * rosenbrock(x),
    "tiny offset": lambda x: 1e-12 * (rosenbrock(x) + 1),
    "huge offset": lambda x: 1e12 * (rosenbrock(x) + 1),
    "linear": lambda x: x[0] - 2 * x[1],
    "concave": lambda x: -jnp.sum(x**2),
    "trough": lambda x: x[0] ** 2 - x[1],
}


@pytest.fixture(scope="module", params=table(LOCAL, "SSBroyden", "NelderMead"))
def planar(request):
    solve = switched(request.param, list(PLANAR.values()), **PATIENT)

    def run(name, start):
        return solve(list(PLANAR).index(name), jnp.asarray(start, float))

    jax.config.update("jax_enable_x64", True)
    run.method = request.param
    return run


def test_s1_zero_and_negative_values_do_not_stop_a_run(planar):
    solved(planar("S1", [0, 0]), [1, -2], -13)


def test_s2_start_at_the_minimum(planar):
    res = planar("S2", [3, 3])
    solved(res, [3, 3], 0, atol=0)
    is_level = planar.method in GRADIENT and planar.method != "l1"  # A penalty has a slope.
    assert res.iter == 0 or not is_level


def test_n1_non_finite_start(planar):
    cases = [("N1a", Status.FN_INF)] + [("N1b", Status.GR_INF)] * (planar.method in GRADIENT)
    for name, status in cases:
        res = planar(name, [0, 0])
        assert (res.status, res.iter, res.nf) == (status, 0, 1)
        assert not res.success
        assert not res.par.any()


def test_n3_infinite_wall(planar):
    solved(planar("N3", [-0.1, 0.1]), [0.2, -0.1], 0)


def test_l1_huge_scale(planar):
    solved(planar("L1", [0, 0]), [1, 2])


def test_m2_indefinite_hessian(planar):
    solved(planar("M2a", [2, 1]), [0, 0], -1)


@pytest.mark.parametrize("name", ["tiny", "huge", "tiny offset", "huge offset"])
def test_scale_of_f_neither_ends_a_run_nor_loses_the_solution(planar, name):
    solved(planar(name, START), [1, 1])


@pytest.mark.parametrize("name", ["linear", "concave", "trough"])
def test_no_lower_bound_ends_quickly_and_says_so(planar, name):
    res = planar(name, [0.5, 0.5])
    assert not res.success
    assert np.all(np.isfinite(res.par))
    # Methods that zigzag across the trough descend it too slowly to tell that it has no end.
    if name != "trough" or planar.method in ("BFGS", "LBFGS", "LBFGSB", "NelderMead"):
        assert "unbounded" in res.message
        assert res.nf < 2000


def test_s2_further_steps_change_nothing():
    opt = jmize.Optimizer(PLANAR["S2"], "LBFGS")
    for fresh in (False, True):
        state = opt.init(jnp.array([3.0, 3.0]))
        for _ in range(50):
            state = opt.step(state, fresh=fresh)
        assert (state.par.tolist(), state.iter) == ([3, 3], 0)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("method", table([*LOCAL, "SANN"], "SSBroyden"))
def test_s3_t3_fields_belong_to_one_point(method):
    solve = jax.jit(
        lambda n: minimize(
            lambda x: (rosenbrock(x), {"x": x}), START, method, has_aux=True, max_iter=n
        )
    )
    for limit in range(1, 13):
        res = solve(limit)
        assert (res.status, res.iter, res.success) == (Status.MAX_ITER, limit, False)
        np.testing.assert_array_equal(res.aux["x"], res.par)
        assert res.f == approx(rosenbrock(res.par), rel=1e-12)
        assert res.f <= 24.2
        if res.g is not None:
            np.testing.assert_allclose(res.g, jax.grad(rosenbrock)(res.par), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("method", table(LOCAL, "SSBroyden"))
def test_n2_m2_one_parameter(method):
    solve = switched(
        method, [lambda x: 10 * x - jnp.log(x), lambda x: x**4 / 4 - x, lambda x: -jnp.log(x)]
    )
    solved(solve(0, 0.9), 0.1, 1 + np.log(10))
    solved(solve(1, 0.0), 1, -0.75)
    # The gradient of this one tends to zero, though it has no minimum.
    res = solve(2, 1.0)
    if method == "l1":  # The penalty gives it one.
        assert res.par == approx(1 / FAINT_PENALTY, rel=1e-3)
    assert res.success == (method == "l1")


@pytest.mark.parametrize("method", table(GRADIENT, "SSBroyden"))
def test_l2_a_tiny_tolerance_is_honoured(method):
    res = minimize(PLANAR["tiny"], START, method, ginf_tol=1e-20, **PATIENT)
    solved(res, [1, 1])
    assert res.status == Status.GINF_TOL
    assert abs(res.g).max() <= 1e-20


@pytest.mark.parametrize("name", table(SEARCHING, "LBFGS"))
def test_l3_negative_curvature_under_backtracking(name):
    method = KINDS[name](line_search=jmize.Backtracking(step_down=0.5))
    res = minimize(
        lambda x: jnp.sum(x**4 / 4 - x**2 / 2), jnp.array([0.1, 0.2]), method, store_progress=True
    )
    solved(res, np.sign(res.par), -0.5)
    assert not method.monotone or np.all(np.diff(res.progress.trimmed().f) <= 0)


def raised_valley(x):
    return 1 + (1.7 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.float32
@pytest.mark.parametrize("method", table(LOCAL, "SSBroyden"))
def test_p1_float32(method):
    res = minimize(raised_valley, jnp.array([-1.2, 1.0]), method, **PATIENT)
    assert res.par.dtype == res.f.dtype == jnp.float32
    np.testing.assert_allclose(res.par, [1.7, 2.89], atol=1e-2)
    # DBD makes no line search, which is what shows that a direction has nothing left to give.
    assert res.success or (method == "DBD" and res.status == Status.STALLED)


@pytest.mark.float32
@pytest.mark.parametrize("method", table(["SSBroyden", "BFGS", "LBFGS", "CG"], "SSBroyden"))
@pytest.mark.exhaustive
def test_p1_does_not_depend_on_lucky_rounding(method):
    """A few of these starts leave a matrix indefinite, or a tight search without an exact step."""
    starts = np.random.default_rng(0).normal([-1.2, 1.0], 0.01, (500, 2))
    res = jmize.minimize_batch(raised_valley, starts, method)
    assert res.success.all()
    assert abs(res.par - np.array([1.7, 2.89])).max() < 1e-2
    assert res.nf.max() < 3 * np.median(res.nf)


@pytest.mark.parametrize("method", table(LOCAL, "SSBroyden"))
def test_p2_float32_parameters_with_a_float64_value(method):
    w, c = jnp.array([1.0, 10.0]), jnp.array([0.1, 0.7])
    res = minimize(lambda x: jnp.sum(w * (x - c) ** 2), jnp.zeros(2, jnp.float32), method)
    solved(res, c)
    assert res.par.dtype == jnp.float32


@pytest.mark.parametrize("method", table(BOUNDED, "SSBroyden", "LBFGSB"))
def test_b1_b2_b3_the_box_is_never_left(method):
    objectives = [
        lambda x: 2 * x[0] - x[2],
        lambda x: jnp.sum(x**1.5 + jnp.array([1, -1.5, -6]) * x),
        lambda x: jnp.sum((x - jnp.array([1, 2, 3])) ** 2) + x[0] * x[1],
    ]
    calls, inf = Calls(), np.inf

    @jax.jit
    def solve(i, x, lower, upper):
        return minimize(
            calls.of(lambda x: jax.lax.switch(i, objectives, x)),
            x,
            method,
            lower=lower,
            upper=upper,
        )

    for i, start, lower, upper, x, f in [
        (0, [-1, 0.5, 0], [-1] * 3, [2] * 3, [-1, 0.5, 2], -4),
        (1, [2, 2, 2], [0] * 3, [4] * 3, [0, 1, 4], -16.5),
        (2, [0, 0, 0], [0.5, -inf, 4], [0.5, inf, inf], [0.5, 1.75, 4], 2.1875),
    ]:
        calls.seen.clear()
        res = solve(i, *np.array([start, lower, upper], float))
        if i == 0 and method not in GRADIENT:  # A simplex drifts in the parameter that is unused.
            x[1] = res.par[1]
        if i == 0 and method == "l1":  # A penalty takes it to 0.
            x[1] = 0
        solved(res, x, f)
        assert np.all((calls.points >= lower) & (calls.points <= upper))

    calls.seen.clear()
    lower, upper = np.array([0.0, 2, 0]), np.ones(3)
    assert solve(2, np.zeros(3), lower, upper).status == Status.BAD_BOUNDS
    assert len(calls) == 0
    with pytest.raises(ValueError, match="lower bound exceeds its upper bound"):
        minimize(objectives[2], np.zeros(3), method, lower=lower, upper=upper)


@pytest.mark.parametrize("method", table(LOCAL, "SSBroyden"))
def test_t1_t2_mixed_tree_with_complex_leaves(method):
    def fn(p):
        residuals = jnp.stack([p["z"][0] - (1 + 2j), p["z"][1] - 1j * p["z"][0]])
        squares = jnp.sum(jnp.real(residuals * jnp.conj(residuals)))
        return (
            jnp.sum((p["w"] - jnp.arange(5.0)[p["n"]]) ** 2)
            + (p["act"](p["b"]) - 0.5) ** 2
            + squares
        )

    par = {
        "w": jnp.zeros(2),
        "b": jnp.array(0.0),
        "n": jnp.array(3),
        "act": jnp.tanh,
        "skip": None,
        "z": jnp.zeros(2, complex),
    }
    res = minimize(fn, par, method)
    assert res.success
    want = {"w": np.array([3.0, 3]), "b": np.arctanh(0.5), "z": np.array([1 + 2j, -2 + 1j])}
    chex.assert_trees_all_close({name: res.par[name] for name in want}, want, atol=1e-3)
    assert (res.par["act"], res.par["skip"], res.par["n"], res.par["n"].dtype) == (
        jnp.tanh,
        None,
        3,
        par["n"].dtype,
    )


@pytest.mark.parametrize("method", table(LOCAL, "SSBroyden"))
def test_j1_each_member_of_a_batch_has_its_own_fate(method):
    def solve(a):
        return minimize(
            lambda x: (x[0] - a) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
            jnp.zeros(2),
            method,
            **PATIENT,
        )

    res = jax.vmap(solve)(jnp.array([1, 2, jnp.nan, 0]))
    assert res.success.tolist() == [True, True, False, True]
    np.testing.assert_allclose(res.par, [[1, 1], [2, 4], [0, 0], [0, 0]], atol=1e-3)
    assert (res.status[2], res.iter[2]) == (Status.FN_INF, 0)
    assert res.iter[3] == 0 or method not in GRADIENT


def test_j2_a_state_survives_numpy():
    opt = jmize.Optimizer(rosenbrock, "LBFGS")
    chex.clear_trace_counter()
    step, states = jax.jit(chex.assert_max_traces(opt.step, n=1)), [opt.init(START)]
    for _ in range(10):
        states.append(step(states[-1]))
    resumed = jax.tree.map(np.asarray, states[5])
    for _ in range(5):
        resumed = step(resumed)
    np.testing.assert_array_equal(resumed.par, states[10].par)


@pytest.mark.parametrize("method", table([*LOCAL, "Brent"], "SSBroyden"))
def test_j3_derivatives_of_the_solution(method):
    box = {"lower": -1, "upper": 3} if method == "Brent" else {}

    def closed_over(theta):
        return minimize(lambda x: jnp.exp(x) - theta * x, 0.0, method, **box).par

    (x, first), (_, second) = jax.jit(
        lambda theta: jax.jvp(jax.value_and_grad(closed_over), (theta,), (1.0,))
    )(2.0)
    np.testing.assert_allclose([x, first, second], [np.log(2), 0.5, -0.25], atol=1e-4)


@pytest.mark.exhaustive
def test_j3_as_an_argument_in_both_modes():
    def solution(theta):
        return minimize(lambda x, t: jnp.exp(x) - t * x, 0.0, "LBFGS", args=(theta,)).par

    got = [jax.grad(solution)(2.0), jax.jacfwd(solution)(2.0), jax.grad(jax.grad(solution))(2.0)]
    np.testing.assert_allclose(got, [0.5, 0.5, -0.25], atol=1e-6)


def test_m1_a_flat_simplex_is_not_convergence():
    solved(minimize(lambda x: (x - 0.5) ** 2, 0.0, jmize.NelderMead(simplex=[0.0, 1.0])), 0.5, 0)
    solved(
        minimize(lambda x: jnp.sum((x - jnp.array([1, -2, 3])) ** 2), jnp.zeros(3), "Nelder-Mead"),
        [1, -2, 3],
        0,
    )


WRONG_GRADIENTS = [
    lambda x: -jax.grad(rosenbrock)(x),
    lambda x: jax.grad(rosenbrock)(x)[::-1],
    lambda x: jax.grad(rosenbrock)(x) + 5,
    lambda x: jax.grad(rosenbrock)(x) * jnp.array([1, 0]),
    lambda x: x - jnp.array([0.5, 0.3]),
    jnp.zeros_like,
]


@pytest.mark.parametrize("method", table(GRADIENT, "SSBroyden"))
def test_a_wrong_gradient_is_no_success_and_is_named(method):
    solve = jax.jit(
        lambda i: minimize(
            rosenbrock, START, method, gr=lambda x: jax.lax.switch(i, WRONG_GRADIENTS, x)
        )
    )
    for i in range(len(WRONG_GRADIENTS)):
        res = solve(i)
        assert not res.success, (i, res)
        assert "gradient disagrees" in res.message, (i, res)
        assert res.nf < (3000 if KINDS[method]().monotone else 30_000), (i, res)


@pytest.mark.parametrize(
    "method", [jmize.Marquardt(), jmize.RNewton("exact")], ids=["Marquardt", "RNewton"]
)
def test_a_gradient_blind_to_a_parameter_does_not_leave_a_run_creeping(method):
    solve = jax.jit(lambda x: minimize(rosenbrock, x, method, gr=WRONG_GRADIENTS[3]))
    for nudge in np.linspace(0, 1e-3, 20):
        res = solve(START + nudge)
        assert "gradient disagrees" in res.message
        assert res.nf < 500


def test_probes_let_a_long_run_on_a_slightly_wrong_gradient_go_on():
    weights = jnp.append(jnp.logspace(0, 4, 30), 0)
    error = 1 + 0.05 * jnp.cos(jnp.arange(31))
    res = minimize(
        lambda x: jnp.sum(weights * x**2),
        jnp.ones(31),
        "LBFGS",
        gr=lambda x: 2 * weights * x * error,
        ginf_tol=1e-6,
    )
    assert res.success
    assert res.iter > 200


@pytest.mark.float32
@pytest.mark.exhaustive
def test_close_fits_in_float32_succeed_though_rounding_keeps_the_gradient_up():
    random = np.random.default_rng(0)
    features = random.normal(size=(100, 40, 6)) * np.logspace(0, 2, 6)
    truth = random.normal(size=(100, 6))
    y = np.einsum("bij,bj->bi", features, truth) + 1e-3 * random.normal(size=(100, 40))
    res = jmize.minimize_batch(
        lambda w, features, y: jnp.mean((features @ w - y) ** 2),
        jnp.zeros((100, 6)),
        args=(features, y),
    )
    assert res.success.all()
    np.testing.assert_allclose(res.par, truth, atol=2e-3)


@pytest.mark.parametrize("method", [None, "LBFGS"])
def test_a_large_constant_in_f_does_not_end_a_run_early(method):
    res = minimize(lambda x: rosenbrock(x) + 1e12, START, method)
    assert res.success
    assert rosenbrock(res.par) <= 10 * np.spacing(1e12)


@pytest.mark.float32
def test_nelder_mead_follows_a_slope_that_shows_only_in_the_last_digits():
    res = minimize(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2) ** 2, jnp.ones(2), "NelderMead")
    assert res.success
    np.testing.assert_allclose(res.par, [1e6, 2], atol=0.5)


def test_a_search_that_starts_within_the_rounding_of_f_goes_on_to_a_distant_minimum():
    opt = jmize.Optimizer(lambda x: 1e3 + 1e-4 * (x - 1) ** 2, jmize.LBFGS(first_trial=1e-3))
    assert abs(opt.step(opt.init(0.0)).par - 1) <= 0.9
