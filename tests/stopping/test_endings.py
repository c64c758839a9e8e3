"""Ends that look right and are not, or the reverse, in float32 and however the solve is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmize
from benchmarks import endings
from jmize import Status
from tests.problems import rosenbrock

pytestmark = pytest.mark.float32


def plainly(fn, start, **keywords):
    return jmize.minimize(fn, start, **keywords)


def in_jit(fn, start, **keywords):
    return jax.jit(lambda x: jmize.minimize(fn, x, **keywords))(start)


def in_vmap(fn, start, **keywords):
    batch = jax.vmap(lambda x: jmize.minimize(fn, x, **keywords))(np.stack([start, start]))
    return jax.tree.map(lambda a: a[1], batch)


def by_steps(fn, start, **keywords):
    opt = jmize.Optimizer(fn, **keywords)
    state, step = opt.init(start), jax.jit(opt.step)
    while not state.done:
        state = step(state)
    return opt.run(state)


WAYS = [plainly, *(pytest.param(w, marks=pytest.mark.exhaustive) for w in (in_vmap, by_steps))]
TARGET = np.linspace(1, 2, 130, dtype="f4")


def rank_one(p):
    return jnp.sum((jnp.outer(p[:130], p[130:]) - np.outer(TARGET, TARGET)) ** 2)


def three_layers(w):
    def output(w):
        return w[2] * jnp.tanh(w[1] * jnp.tanh(w[0] * np.linspace(-3, 3, 50)))

    return jnp.sum((output(w) - output([0.5, 2, 1.5])) ** 2)


def gate(p):
    return (jax.nn.sigmoid(p[0]) - 0.3) ** 2 + jnp.sum((p[1:] - 1) ** 2)


def decay(p):
    misfit = jnp.exp(-p[0] * TARGET) - jnp.exp(-TARGET)
    return jnp.sum(misfit**2) + jnp.sum((p[1:] - 1) ** 2)


# name: the objective, the start, the keywords, and a value that only the minimum is below.
IDLE = {
    "rank one": (rank_one, np.zeros(260, "f4"), {}, 1e-3),
    "three layers": (three_layers, np.zeros(3, "f4"), {}, 1e-2),
    "a cube": (lambda x: -jnp.prod(x), np.zeros(3, "f4"), {"lower": -1, "upper": 1}, -0.999),
    "a gate": (gate, np.r_[200, np.zeros(300)].astype("f4"), {}, 1e-6),
    "a rate": (decay, np.r_[500, np.zeros(300)].astype("f4"), {}, 1e-6),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", IDLE)
def test_idle_parameters_are_moved(name, way):
    fn, start, keywords, least = IDLE[name]
    res = way(fn, start, **keywords)
    assert res.success and res.f < least


@pytest.mark.parametrize("way", WAYS)
def test_an_excursion_that_ends_no_lower_leaves_no_trace(way):
    res = way(lambda p: 1 + (p[0] - 2) ** 2 + (p[1] * p[2]) ** 2, np.zeros(3, "f4"))
    assert res.success and res.f == 1
    np.testing.assert_allclose(res.par, [2, 0, 0], atol=1e-3)


def test_a_budget_that_cuts_an_excursion_short_is_no_success():
    def fn(x):
        return (jnp.prod(x) - 1) ** 2

    for most in range(1, 200, 7):
        res = jmize.minimize(fn, np.zeros(3), max_fn=most)
        assert (
            res.nf <= most and res.f <= 1 and res.f == pytest.approx(float(fn(res.par)), abs=1e-6)
        )
        assert res.status == Status.MAX_FN or (res.success and res.f < 1e-5)
    assert res.success


@pytest.mark.exhaustive
def test_an_amplitude_of_zero_leaves_its_lifetime_unused():
    t = np.linspace(0, 10, 32, dtype="f4")

    def loss(p, counts):
        rate = p[0] * jnp.exp(-t / p[1]) + p[2]
        return jnp.sum(rate - counts * jnp.log(rate))

    def fit(counts):
        lower = np.array([0, 0.1, 1e-4])
        return jmize.minimize(loss, np.array([2.5, 2, 0.9]), args=(counts,), lower=lower)

    res = jax.jit(jax.vmap(fit))(np.random.default_rng(7).poisson(2, (500, 32)).astype("f4"))
    unused = np.asarray(res.par[:, 0] == 0)
    assert unused.sum() > 50 and res.success[unused].all()


PLACES = np.linspace(-3, 3, 40, dtype="f4")


def peak(p):
    return p[0] * jnp.exp(-((PLACES - p[1]) ** 2))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("height", [1e-19, 1e33])
def test_squares_of_any_size_are_fitted(height, way):
    y = np.asarray(peak(np.float32([2 * height, 0.5])))
    res = way(jmize.squares(lambda p: peak(p) - y), np.float32([height, 0]))
    assert res.success
    np.testing.assert_allclose(res.par, [2 * height, 0.5], rtol=1e-4)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("start", [(1e-19, 0), (1e-19, 1), (1e-25, 0), (0, 0)])
def test_a_sum_that_underflows_is_no_success(start, way):
    y = np.asarray(peak(np.float32([2 * start[0] or 1e-22, 0.5])))
    res = way(lambda p: jnp.sum((peak(p) - y) ** 2), np.float32(start))
    assert res.status == Status.STALLED and "underflow" in res.message


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("constant", [1e7, -1e9])
def test_a_constant_does_not_hide_a_slope(constant, way):
    res = way(lambda x: constant + rosenbrock(x), np.float32([-1.2, 1]))
    assert res.success
    np.testing.assert_allclose(res.par, 1, atol=0.1)


def test_a_pit_that_cancellation_digs_is_no_minimum():
    def loss(p, y):
        mean, r, gammaln = p[0], 1 / p[1], jax.scipy.special.gammaln
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))

    for seed in range(500, 530):
        y = np.random.default_rng(seed).binomial(30, 0.3, 300) * 1.0
        res = jmize.minimize(loss, np.ones(2), args=(y,), lower=1e-6)
        mean, a = np.asarray(res.par, float)
        found = stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)).sum()
        assert not res.success or stats.poisson.logpmf(y, y.mean()).sum() - found < 0.1


@pytest.mark.parametrize("size", [3, 100])
def test_a_wrong_gradient_that_presses_on_a_bound_is_no_success(size):
    def gradient(x):
        return (2 * (x - 1)).at[1].set(5)

    res = jmize.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(size), gr=gradient, lower=0)
    assert "gradient disagrees" in res.message


def test_the_error_of_a_difference_does_not_hold_a_summit_on_its_bound():
    fn = jmize.from_numpy(lambda p: (p[0] - 1) ** 2 + np.cos(p[1]) + p[1] ** 3 / 100)
    res = jmize.minimize(fn, np.zeros(2), gr="forward", lower=0)
    assert res.success and res.f < -0.7


def test_a_simplex_does_not_vouch_for_a_corner():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 5)), rng.normal(size=60)
    res = jmize.minimize(lambda b: jnp.sum(jnp.abs(x @ b - y)), np.zeros(5), "NelderMead")
    assert res.status == Status.STALLED


@pytest.mark.parametrize("way", [plainly, in_jit])
@pytest.mark.parametrize("kind", ["a sum", "squares"])
def test_forward_mode_is_found(kind, way):
    def misfit(p):
        first = 0, jnp.ones_like(p)
        _, cube = jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * p), first)
        return cube - np.float32([8, 27])

    fn = jmize.squares(misfit) if kind == "squares" else lambda p: jnp.sum(misfit(p) ** 2)
    res = way(fn, np.ones(2, "f4"))
    assert res.success
    np.testing.assert_allclose(res.par, [2, 3], rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["softmax, 650", "deblurring, 64 by 64", "network, 369", "lasso, 2,000"]
)
def test_the_end_costs_no_more_than_a_few_runs(name):
    for reached, total, success in endings.costs(name, range(100, 102)):
        assert success and total <= 10 * reached


@pytest.mark.exhaustive
def test_a_network_is_fitted_by_its_stored_jacobian():
    residuals, start, error = endings.poisson(100)
    res = jmize.minimize(jmize.squares(residuals), start, max_iter=40)
    assert start.size == 1185 and error(res.par) < 1e-3
    assert res.ng == res.nf - 1  # A step by conjugate gradients takes hundreds of products.
