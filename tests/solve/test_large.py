"""Large problems: the pattern is found, used, and never believed."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jmize
from benchmarks import scoreboard
from benchmarks.families import large
from jmize import Status
from jmize.stopping.survey import conjugate
from tests.problems import table

SIZE = 300
Y = np.sin(np.linspace(0, 6, SIZE)) + 0.1 * np.random.default_rng(0).normal(size=SIZE)
SECOND = np.diff(np.eye(SIZE), 2, axis=0)


def rough(x, y, stiffness):
    return jnp.sum((x - y) ** 2) + stiffness * jnp.sum(jnp.diff(x, 2) ** 2)


def smoothed(y, stiffness):
    return np.linalg.solve(np.eye(SIZE) + stiffness * SECOND.T @ SECOND, y)


@pytest.mark.parametrize(
    "name", table(list(large.FAMILIES), "large: crossed effects", "large: positive smoother")
)
def test_a_family_is_solved_in_float32(name):
    for seed in (100, 101):
        [(outcome, gap, res)] = scoreboard.trials(large.FAMILIES[name], [seed], 32, "host")
        assert outcome == "solved", (seed, gap, res)


@pytest.mark.float32
def test_a_stiff_smoother_and_its_derivative_under_jit_and_vmap():
    def fit(stiffness):
        res = jmize.minimize(rough, jnp.zeros(SIZE), args=(Y, stiffness))
        return res.par, res

    stiffness = jnp.array([1e2, 3e4])
    slopes, res = jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(stiffness)
    assert res.method == "NewtonCG" and res.success.all() and res.iter.max() < 6
    for k, one in enumerate(stiffness.tolist()):
        np.testing.assert_allclose(res.par[k], x := smoothed(Y, one), atol=1e-4)
        want = -smoothed(SECOND.T @ SECOND @ x, one)
        np.testing.assert_allclose(slopes[k], want, atol=0.01 * abs(want).max())


@pytest.mark.exhaustive
@pytest.mark.float32
def test_a_flat_direction_spoils_only_the_derivatives_that_it_enters():
    def heights(rises):
        return jmize.minimize(lambda h: jnp.sum((jnp.diff(h) - rises) ** 2), jnp.zeros(SIZE)).par

    span = jax.grad(lambda rises: (h := heights(rises))[-1] - h[0])(Y[1:])
    np.testing.assert_allclose(span, 1, atol=0.02)
    assert np.isnan(jax.grad(lambda rises: heights(rises)[0])(Y[1:])).all()


def test_the_survey_of_a_network_does_not_probe_every_flat_axis():
    """It has 304 weights for 64 points, and a survey comes after 500 iterations."""
    times = np.linspace(0, 1, 64)

    def loss(w):
        def u(t):
            return jnp.tanh(jnp.tanh(t * w[0] + w[1]) @ w[3:] / 4) @ w[2]

        return jnp.mean((jax.vmap(jax.grad(jax.grad(u)))(times) + 9 * jnp.sin(3 * times)) ** 2)

    res = jmize.minimize(loss, np.random.default_rng(0).normal(size=(19, 16)), max_iter=510)
    assert res.method == "SSBroyden" and res.nf < res.ng < 3000, res


def test_a_wrong_pattern_costs_only_products():
    right = jmize.minimize(rough, 0 * Y, args=(Y, 10.0))
    wrong = jmize.minimize(rough, 0 * Y, args=(Y, 10.0), sparsity=jmize.sparsity(jnp.std, Y))
    diagonal = jmize.sparsity(lambda x: x @ x, Y)
    poor = jmize.minimize(rough, 0 * Y, args=(Y, 10.0), sparsity=diagonal)
    assert (wrong.method, poor.method) == ("LBFGS", "NewtonCG") and poor.ng > right.ng
    for res in (right, wrong, poor):
        assert res.success
        np.testing.assert_allclose(res.par, smoothed(Y, 10), atol=1e-6)


def method_for(fn, *args, **more):
    return jax.eval_shape(lambda: jmize.Optimizer(fn, **more).init(0 * Y, *args))._frame.method


def test_what_is_not_probed_or_not_sparse_keeps_its_method():
    calls = []

    def talks(x):
        jax.debug.callback(lambda: calls.append(1))
        return rough(x, Y, 1.0)

    def layers(x):
        return jnp.sum(jnp.tanh(np.ones((500, 15)) @ x.reshape(15, 20)) @ x[:20]) ** 2

    assert method_for(rough, Y, 1.0) == "NewtonCG"
    assert method_for(rough, Y, 1.0, sparsity=False) == "LBFGS"
    assert method_for(talks) == "LBFGS" and not calls
    assert method_for(jnp.std) == "LBFGS"
    assert method_for(layers) == "SSBroyden"
    assert method_for(layers, lower=0) == "NewtonCG"


@pytest.mark.float32
def test_a_logit_that_saturates_beside_its_start_is_still_seen_to_be_dense():
    one = large.FAMILIES["large: 300 columns, bounded"](np.random.default_rng(1))
    res = jmize.minimize(one.fn, one.start, args=one.args, lower=one.lower)
    assert res.success and res.ng <= 5 * one.start.size


def test_traced_indices_need_the_pattern_beforehand():
    order = np.random.default_rng(0).permutation(SIZE)

    def fn(x, order):
        return rough(x[order], Y, 100.0)

    def solve(order, pattern):
        return jmize.minimize(fn, jnp.zeros(SIZE), args=(order,), sparsity=pattern)

    assert jax.eval_shape(solve, order, None).method == "LBFGS"
    assert method_for(fn, order) == "LBFGS"  # The next step may bring other indices.
    pattern = jmize.sparsity(fn, 0 * Y, (order,))
    assert pattern == jmize.sparsity(fn, Y, (order.copy(),))
    res = jax.jit(solve, static_argnums=1)(order, pattern)
    assert res.success and res.method == "NewtonCG"
    np.testing.assert_allclose(res.par[order], smoothed(Y, 100), atol=1e-8)


def test_bad_patterns_are_named():
    with pytest.raises(TypeError, match=r"jmize\.sparsity"):
        jmize.minimize(jnp.std, Y, sparsity=np.eye(SIZE))
    with pytest.raises(ValueError, match=r"300 parameters and 0 constraints; got Sparsity\(299"):
        jmize.minimize(jnp.std, Y, sparsity=jmize.sparsity(jnp.sum, Y[1:]))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: jmize.sparsity(rough, Y, (y, 1.0)))(Y)


def test_a_saddle_among_many_parameters_is_left():
    def fn(x):
        return jnp.sum(jnp.diff(x) ** 2) + (x[150] ** 2 - 1) ** 2

    res = jmize.minimize(fn, np.zeros(SIZE))
    assert res.success and res.f < 1e-12


@pytest.mark.float32
def test_what_float32_cannot_resolve_is_no_success():
    """A cubic in calendar years, with an intercept for each of 300 groups."""
    rng, years = np.random.default_rng(0), np.arange(1990.0, 2020)
    y = rng.normal(size=(SIZE, 30)) + ((years - 2005) / 9) ** 3
    powers = jnp.asarray(years[:, None] ** np.arange(1, 4))
    res = jmize.minimize(lambda b: jnp.sum((b[3:, None] + powers @ b[:3] - y) ** 2), jnp.zeros(303))
    assert res.status == Status.STALLED and "rounding hides" in res.message


@pytest.mark.float32
def test_without_a_factor_conjugate_gradients_converge_or_say_so(monkeypatch):
    def solve():
        opt = jmize.Optimizer(rough, sparsity=False)
        return jax.jit(lambda x: opt.run(opt.init(x, Y, 1e6), Y, 1e6))(smoothed(Y, 1e6))

    res = solve()
    assert res.success and res.ng < 400
    monkeypatch.setattr(conjugate, "MOST_DIRECTIONS", 20)
    jmize.tracing.staging.compiled.cache_clear()
    assert "conjugate gradients did not converge" in solve().message
    jmize.tracing.staging.compiled.cache_clear()


def test_budgets_hold():
    for most in (3, 8, 12, 20):
        res = jmize.minimize(rough, 0 * Y, args=(Y, 10.0), lower=0, max_gr=most)
        assert res.ng <= most and (res.success or res.status == Status.MAX_GR)


@pytest.mark.parametrize(
    ("more", "method"),
    [
        ({}, "LBFGS"),
        ({"lower": 0}, "LBFGSB"),
        pytest.param(
            {"ineq": lambda x, *_: jnp.stack([x, x + 1, 2 - x])},
            "AugmentedLagrangian",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_a_stored_state_keeps_the_method_that_it_began_with(more, method, tmp_path):
    """With `sparsity=False` the defaults are those of the earlier releases."""
    old, new = jmize.Optimizer(rough, sparsity=False, **more), jmize.Optimizer(rough, **more)
    state, like = old.step(old.init(0 * Y, Y, 1.0), Y, 1.0), new.init(0 * Y, Y, 1.0)
    jmize.save_state(tmp_path / "file", state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "folder", state)
    want = new.run(like, Y, 1.0)
    for name in ("file", "folder"):
        res = new.run(jmize.load_state(tmp_path / name, like), Y, 1.0)
        assert res.success and res.method == method != want.method
        np.testing.assert_allclose(res.par, want.par, atol=1e-5)
