"""The keywords of `minimize`, and the kinds of `par` that it takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from tests.problems import START, Calls, approx, rosenbrock, rosenbrock_gradient, run_python, table


@pytest.mark.parametrize(
    ("tolerance", "measure"),
    [
        ("abs_tol", lambda rows: abs(np.diff(rows.f))),
        ("rel_tol", lambda rows: abs(np.diff(rows.f)) / rows.f[1:]),
        ("grad_tol", lambda rows: rows.g2n[1:]),
        ("ginf_tol", lambda rows: rows.ginfn[1:]),
        ("step_tol", lambda rows: rows.step[1:]),
    ],
)
def test_a_run_stops_at_the_first_iterate_within_tolerance(tolerance, measure):
    res = jmize.minimize(
        lambda x: rosenbrock(x) + 2, START, "LBFGS", store_progress=True, **{tolerance: 1e-4}
    )
    values = measure(res.progress.trimmed())
    assert res.status == Status[tolerance.upper()]
    assert res.success
    assert values[-1] < 1e-4 < values[:-1].min()


def test_an_unreachable_tolerance_ends_at_precision():
    res = jmize.minimize(
        lambda x: jnp.sum(jnp.cosh(x * jnp.array([1.1, 2.3]) - 0.3) + x / 7), START, ginf_tol=1e-300
    )
    assert res.status in (Status.PRECISION, Status.GINF_TOL)
    assert abs(res.g).max() < 1e-14
    assert res.nf < 60


@pytest.mark.exhaustive
def test_a_kink_is_a_stall_not_a_success():
    res = jmize.minimize(
        lambda x: 100 * jnp.abs(x[0] - x[1] ** 2) + jnp.abs(x[1] - 3), START, "CG", abs_tol=1e-12
    )
    assert res.status == Status.STALLED or res.f < 1e-9  # The least is 0.


def test_max_iter_zero_returns_the_start():
    res = jmize.minimize(rosenbrock, START, max_iter=0)
    assert (res.status, res.iter, res.nf, res.par.tolist()) == (Status.MAX_ITER, 0, 1, [-1.2, 1])


def test_maximize_reports_the_users_own_values():
    def fn(x):
        return 5 - rosenbrock(x)

    res = jmize.minimize(
        fn, START, "Newton", maximize=True, hs=jax.hessian(fn), max_iter=4, store_progress=True
    )
    assert res.f == approx(fn(res.par)) == res.progress.f[4]
    np.testing.assert_allclose(res.g, jax.grad(fn)(res.par))
    np.testing.assert_allclose(res.par, jmize.minimize(rosenbrock, START, "Newton", max_iter=4).par)


@pytest.mark.parametrize("name", ["l-bfgs", "L_BFGS", "Lbfgs", jmize.LBFGS])
def test_a_method_by_name_or_class(name):
    assert repr(jmize.minimize(rosenbrock, START, name)).startswith(
        "Result(LBFGS, status=GINF_TOL, f="
    )


@pytest.mark.parametrize(
    ("size", "box", "name"),
    [
        (3, {}, "SSBroyden"),
        (1000, {}, "NewtonCG"),
        (1000, {"sparsity": False}, "LBFGS,"),
        (3, {"lower": -1}, "SSBroyden"),
        (1000, {"lower": -1, "sparsity": False}, "LBFGSB"),
    ],
)
def test_the_default_follows_the_size_and_the_box(size, box, name):
    assert name in repr(jmize.minimize(lambda x: jnp.sum(x**2), jnp.ones(size), **box))


@pytest.mark.parametrize(
    ("rule", "each"),
    [
        ("jvp", 1),
        ("forward", 9),
        ("richardson", 25),
        *(pytest.param(rule, 9, marks=pytest.mark.exhaustive) for rule in ("backward", "central")),
    ],
)
def test_named_gradient_rules(rule, each):
    calls = Calls()
    res = jmize.minimize(calls.of(rosenbrock), START, gr=rule)
    np.testing.assert_allclose(res.par, [1, 1], atol=1e-4)
    assert res.success
    assert len(calls) == res.nf
    assert each * res.ng <= res.nf <= 2 * each * res.ng


@pytest.mark.parametrize(
    "rule", table(["forward", "backward", "central", "richardson"], "richardson")
)
def test_differences_stay_in_the_box(rule):
    calls, lower, upper = Calls(), np.array([0, 0.5, 1 - 1e-9]), np.array([1, 0.5, 1])
    res = jmize.minimize(
        calls.of(lambda x: jnp.sum((x - 2) ** 2)), np.zeros(3), gr=rule, lower=lower, upper=upper
    )
    assert np.all((calls.points >= lower) & (calls.points <= upper))
    np.testing.assert_allclose(res.g, [-2, 0, -2], atol=1e-4)


def test_fg_alone_with_aux_and_args():
    def fg(x, scale, label):
        assert label == "text"
        return (scale * rosenbrock(x), x[0]), scale * rosenbrock_gradient(x)

    res = jmize.minimize(None, START, fg=fg, has_aux=True, args=(2.0, "text"))
    assert res.success
    assert res.aux == res.par[0] == approx(1)


@pytest.mark.parametrize("source", ["hvp", "autodiff", "differences"])
def test_tn_takes_products_from_the_best_source(source):
    products, gradients = Calls(), Calls()
    opaque = jmize.from_numpy(lambda x: 0.0, lambda x: np.asarray(rosenbrock_gradient(x))).gradient
    options = {
        "hvp": {"hvp": products.of(lambda x, v: jax.hessian(rosenbrock)(x) @ v)},
        "autodiff": {},
        "differences": {"gr": gradients.of(opaque)},
    }[source]
    res = jmize.minimize(
        rosenbrock, START, "TN", max_iter=3, **{"gr": gradients.of(rosenbrock_gradient)} | options
    )
    exact = jmize.minimize(rosenbrock, START, "TN", max_iter=3)
    error = abs(res.par - exact.par).max()
    assert 1e-13 < error < 1e-4 if source == "differences" else error < 1e-13
    assert len(products) + len(gradients) == res.ng == exact.ng
    assert (len(products) > 0) == (source == "hvp")


@pytest.mark.parametrize("form", ["tree", "matrix", "diagonal"])
def test_newton_takes_a_hessian_in_any_form(form):
    def fn(p):
        return jnp.sum(3 * (p["a"] - 1) ** 2) + (p["b"] + 2) ** 2

    hs = {
        "tree": jax.hessian(fn),
        "matrix": lambda p: np.diag([6.0, 6, 2]),
        "diagonal": lambda p: {"a": jnp.full(2, 6.0), "b": 2.0},
    }
    res = jmize.minimize(fn, {"a": jnp.zeros(2), "b": 0.0}, "Newton", hs=hs[form], max_iter=1)
    assert res.f < 1e-28


@pytest.mark.parametrize(
    ("par", "fn", "kind"),
    [
        ([0, 0], rosenbrock, list),
        ((-1.2, 1), rosenbrock, tuple),
        ([0, 0], lambda x: jnp.sum((x - 1) ** 2), jax.Array),
        (np.array([0, 0]), rosenbrock, jax.Array),
        (np.zeros((2, 1), np.float32), lambda x: jnp.sum((x - 1) ** 2), jax.Array),
        (0, lambda x: (x - 1) ** 2, jax.Array),
        (jnp.zeros(2, jnp.bfloat16), lambda x: jnp.sum((x - 1) ** 2), jax.Array),
    ],
)
def test_kinds_of_start(par, fn, kind):
    res = jmize.minimize(fn, par)
    assert isinstance(res.par, kind)
    assert np.shape(res.par) == np.shape(par)
    assert res.success
    np.testing.assert_allclose(np.asarray(res.par, float), 1, atol=1e-4)
    if hasattr(par, "dtype") and par.dtype != int:
        assert res.par.dtype == par.dtype


def test_a_complex_gradient_is_as_jax_grad_gives_it():
    def fn(z):
        return jnp.abs(z - (1 + 2j)) ** 2 + jnp.abs(z) ** 4

    res = jmize.minimize(fn, 1j, gr=jax.grad(fn), max_iter=2)
    assert res.f < fn(1j)
    np.testing.assert_allclose(res.g, jax.grad(fn)(res.par))


def test_bounds_on_trees():
    par = {"a": jnp.zeros(3), "b": {"c": 0.0, "d": jnp.full(2, 0.25)}, "n": 4}
    res = jmize.minimize(
        lambda p: jnp.sum((p["a"] - 2) ** 2) + (p["b"]["c"] + 3) ** 2 + jnp.sum(p["b"]["d"] ** 2),
        par,
        lower={"a": None, "b": -1, "n": None},
        upper={"a": [1, None, 1.5], "b": np.inf, "n": None},
        fixed={"a": False, "b": {"c": False, "d": jnp.array([True, False])}, "n": None},
    )
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(res.par)), [1, 2, 1.5, -1, 0.25, 0, 4], atol=1e-7
    )


def test_a_float64_bound_is_not_crossed_by_rounding_to_float32():
    res = jmize.minimize(lambda x: -x, jnp.float32(0), upper=np.float64(0.1))
    assert 0.1 - 1e-8 < float(res.par) <= 0.1


def test_the_result_of_a_method_that_climbs_is_its_best_iterate():
    method = jmize.Momentum(0.95, restart=None, line_search=jmize.Constant(0.1))
    res = jmize.minimize(lambda x: x**2, 1.0, method, max_iter=9, store_progress=True)
    assert res.f == res.progress.f.min() < res.state.f


def test_a_users_own_search_works_with_any_method():
    from jmize.linesearch import Search, pytree, select, sufficient_decrease

    @pytree
    class Tenths:
        c1: float = 1e-4

        def start(self, origin, alpha):
            return Search(origin=origin, best=origin, alpha=alpha, done=False)

        def advance(self, search, trial):
            enough = sufficient_decrease(search.origin, trial, self.c1)
            return search._replace(
                best=select(enough, trial, search.best), alpha=trial.alpha / 10, done=enough
            )

    for kind in (jmize.BFGS, jmize.TN, jmize.LBFGSB):
        np.testing.assert_allclose(
            jmize.minimize(rosenbrock, START, kind(line_search=Tenths())).par, 1, atol=1e-5
        )


def test_importing_and_solving_leave_the_configuration_alone():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        import jmize
        assert jmize.minimize(lambda x: (x - 1) ** 2, 0.0).par.dtype == "float32"
        assert jax.config.values == before
        assert not {"optax", "pandas", "matplotlib", "tqdm"} & sys.modules.keys()
        print("ok")
    """
    assert run_python(code) == "ok\n"


def test_strict_promotion_binds_the_objective_but_not_the_solver():
    def solve(a):
        return jmize.minimize(lambda x: jnp.sum(jnp.cosh(x - a)), jnp.zeros(2), upper=2.0).par[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.vmap(jax.value_and_grad(solve))(jnp.array([1.0, 3.0]))
        with pytest.raises(ValueError, match="rank_promotion"):
            jmize.minimize(lambda x: jnp.sum(x * jnp.ones((2, 2))), jnp.zeros(2))
    np.testing.assert_allclose([values, slopes], [[1, 2], [1, 0]], atol=1e-6)


def test_a_larger_budget_lets_a_fresh_run_go_on():
    short = jmize.Optimizer(rosenbrock, max_iter=5)
    state = short.run(short.init(START)).state
    assert short.run(state, fresh=True).nf == state.nf
    assert jmize.Optimizer(rosenbrock).run(state, fresh=True).success
