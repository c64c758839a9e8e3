"""`root` succeeds at a root, in any units, and nowhere else."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmize
from benchmarks import equations
from jmize import Status
from jmize.tracing import jaxprs
from jmize.tracing.jaxprs import entries
from tests.problems import run_python

pytestmark = pytest.mark.float32


def reach(angles, target):
    """A planar arm with two links of length 1."""
    return {"x": jnp.cos(angles).sum() - target[0], "y": jnp.sin(angles).sum() - target[1]}


@pytest.mark.parametrize("start", [(0.0, 0.0), (0.3, 1.2)])
def test_equations_and_parameters_in_any_units(start):
    for seed in range(8):
        rows, columns = 10 ** np.random.default_rng(seed).uniform(-9, 9, (2, 2))

        def scaled(x, rows, columns):
            return rows * jnp.stack(list(reach(x / columns, (0.9, 1.1)).values()))

        res = jmize.root(scaled, columns * start, args=(rows, columns))
        assert res.success, (seed, res)
        np.testing.assert_allclose(res.residuals / rows, 0, atol=1e-4)


@pytest.mark.parametrize("start", [10, 100])
def test_inconsistent_equations_do_not_run_off_to_where_they_are_rounding(start):
    def dependent(x, matrix, b, shares):
        return jnp.append(matrix @ x - b, (shares @ matrix) @ x - shares @ b - 1)

    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, *args = (rng.normal(size=shape) for shape in (5, (4, 5), 4, 4))
        assert jmize.root(dependent, start * x, args=tuple(args)).status == Status.INFEASIBLE


def test_a_target_out_of_reach_gives_the_nearest_point():
    for radius in (2.001, 2.1, 30):
        res = jmize.root(reach, np.array([0.3, 1.2]), args=(radius * np.array([0.6, 0.8]),))
        assert res.status == Status.INFEASIBLE and "no root" in res.message
        assert np.hypot(*res.residuals.values()) == pytest.approx(radius - 2, rel=0.01)


@pytest.mark.exhaustive
def test_a_batch_knows_which_targets_it_reaches():
    rng = np.random.default_rng(0)
    radii, bearings = rng.uniform(1.5, 2.5, 2000), rng.uniform(0, 6.3, 2000)
    targets = radii[:, None] * np.stack([np.cos(bearings), np.sin(bearings)], 1)
    solve = jax.jit(jax.vmap(lambda start, target: jmize.root(reach, start, args=(target,))))
    res = solve(rng.normal(size=(2000, 2)), targets)
    assert (res.success == (radii < 2))[abs(radii - 2) > 1e-4].all()


def test_rounding_that_the_parameters_do_not_show():
    """Constants cancel, and leave steps of 2⁻²³ that skip over 0."""
    for small in (1e-3, 3e-6, 1e-7):
        res = jmize.root(lambda x, small: jnp.exp(x) - 1 - small, 1.0, args=(np.float32(small),))
        assert res.success and abs(res.par - np.log1p(small)) < 5e-7


def test_more_or_fewer_equations_bounds_and_a_double_root():
    def twice(x, gap):
        return [x**2 - 2, 3 * (x**2 - 2) + gap]

    assert jmize.root(twice, 1, args=(0.0,)).success
    assert jmize.root(twice, 1, args=(1e-3,)).status == Status.INFEASIBLE
    assert jmize.root(lambda x: x @ x - 2, np.arange(3.0)).success
    assert jmize.root(lambda x: (x - 3) ** 2, 0.0).par == pytest.approx(3, abs=1e-4)
    assert jmize.root(jnp.cos, 0.1, lower=0, upper=3).par == pytest.approx(np.pi / 2)
    assert jmize.root(jnp.cos, 0.1, lower=0, upper=1).status == Status.INFEASIBLE
    assert jmize.root(jnp.log, -1.0).status == Status.FN_INF


def test_the_keywords_of_minimize():
    res = jmize.root(
        lambda x: (jnp.arctan(x - 1), 2 * x), 9.0, "BFGS", has_aux=True, store_progress=True
    )
    assert (res.success, res.method, res.aux, res.progress.iter[1]) == (True, "BFGS", 2, 1)
    assert jmize.root(jnp.exp, 9.0, max_iter=2).status == Status.MAX_ITER
    assert jmize.root(jmize.from_numpy(lambda x: np.cos(x) - x), 0.0).success
    with pytest.raises(TypeError, match="root takes no eq"):
        jmize.root(jnp.cos, 1.0, eq=jnp.sin)


@pytest.mark.exhaustive
def test_derivatives_in_both_modes_do_not_depend_on_units():
    def angles(target):
        def scaled(x):
            return jnp.stack(list(reach(x, target).values())) * jnp.array([1e-6, 1e6])

        return jmize.root(scaled, jnp.array([0.3, 1.2])).par

    target = jnp.array([0.9, 1.1])
    x = np.asarray(angles(target), float)
    want = np.linalg.inv([-np.sin(x), np.cos(x)])
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(mode(angles))
        np.testing.assert_allclose(slopes(target), want, rtol=1e-3)
        assert np.isnan(slopes(3 * target)).all()


@pytest.mark.exhaustive
def test_a_sparse_system():
    """An implicit step of a reaction and a diffusion."""

    def step(u, old, xp=jnp):
        return u - old - 30 * xp.diff(xp.pad(u, 1), 2) - u * (1 - u) / 2

    old = np.exp(-(np.linspace(-3, 3, 3000) ** 2))
    res = jmize.root(step, old, args=(old,))
    assert res.success and res.ng < 300
    np.testing.assert_allclose(
        res.par, scipy.optimize.newton_krylov(lambda u: step(u, old, np), old), atol=1e-4
    )


@pytest.mark.exhaustive
def test_more_systems_are_solved_than_by_minpack():
    with jax.enable_x64(True):
        totals = collections.Counter(
            one for name in equations.SQUARE for one in equations.outcomes(name)
        )
    assert totals["jmize", "solved"] > totals["hybr", "solved"] and not totals["jmize", "false"]


@pytest.mark.exhaustive
def test_a_batch_of_layers_is_few_kernels():
    assert int(run_python("from benchmarks.equations import kernels; print(kernels())")) <= 200


def test_limits_are_kept_and_named():
    for name, status in [("max_fn", Status.MAX_FN), ("max_gr", Status.MAX_GR)]:
        res = jmize.root(jnp.exp, 9.0, **{name: 8})
        assert res.status == status and max(res.nf, res.ng) <= 8 and res.par < 9


def test_zeros_that_are_a_saddle_padding_and_a_line_of_roots():
    assert abs(jmize.root(lambda x: x * x - 2, 0.0).par) == pytest.approx(2**0.5)
    assert jmize.root(lambda x: jnp.array([1, 0]) * (x**3 + x - 1), np.zeros(2)).success
    moves = np.random.default_rng(0).dirichlet(np.ones(4), 4)
    res = jmize.root(lambda p: p @ moves - p, np.full(4, 0.25), fixed=np.arange(4) == 0)
    assert res.success and res.par[0] == 0.25
    assert jmize.root(lambda x: (x - jnp.roll(x, 1)) - jnp.array([1, 2, -3]), np.zeros(3)).success


PATTERNS = {
    "separate": lambda x: x,
    "one-sided": lambda x: 2 * x - jnp.pad(x[1:], (0, 1)),
    "reversed": lambda x: x[::-1] + jnp.roll(x, 2) / 3,
    "grid": lambda x: x + (jnp.roll(x, 1) - jnp.roll(x, 16)) / 3,
    "border": lambda x: x.at[3].add(jnp.mean(x)) + x[7] / 2,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.exhaustive] * (n != "border")) for n in PATTERNS]
)
def test_a_sparse_jacobian_is_factored_as_a_band(name):
    def equations(x, b):
        return PATTERNS[name](x + x**3) - b

    def solve(b):
        return jmize.root(equations, np.zeros(4096), args=(b,))

    want = np.float32(np.random.default_rng(0).normal(size=4096))
    b = equations(jnp.asarray(want), 0)
    traced = jax.make_jaxpr(solve)(b).jaxpr
    assert max(entries(v) for one in jaxprs.equations(traced) for v in one.outvars) < 4096**2 / 16
    res = solve(b)
    assert res.success and res.iter < 30
    np.testing.assert_allclose(res.par, want, atol=1e-4)


def test_a_dense_jacobian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"12,000 x 12,000.*fixed_point"):
        jmize.root(lambda x: x + jnp.mean(jnp.sin(x)) - 1, np.zeros(12_000))


def test_separate_equations_on_which_full_steps_diverge():
    want = np.float32(np.linspace(-20, 20, 500))
    res = jmize.root(lambda x: jnp.arctan(x - want), np.zeros(500))
    assert res.success
    np.testing.assert_allclose(res.par, want, atol=1e-5)


def test_zeros_that_are_roots_and_zeros_that_are_tails():
    assert jmize.root(lambda x: x * x, 1.0, lower=0).success
    assert jmize.root(lambda x: x**9, 1.0, lower=-1, upper=4).success
    assert jmize.root(lambda x: jnp.maximum(x - 1, 0), 3.0).success
    assert jmize.root(lambda x: [jnp.sinh(9 * x[0]), x[1] - 2], np.array([0.0, 2]), lower=0).success
    assert not jmize.root(lambda x: [x[0] - 1, jnp.exp(-x[1])], np.zeros(2)).success
    for tail in (jnp.tanh, jax.scipy.special.erf, lambda x: 1 - jnp.exp(-x)):
        assert not jmize.root(lambda x, tail=tail: tail(x) - 1, 0.0).success


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [300, 600])
def test_a_field_whose_rounding_comes_from_a_transform(size):
    """Far from the source it is far smaller than that rounding."""
    green = 1 / ((2 * np.pi * np.fft.fftfreq(size)) ** 2 + 1 + 0.5j)
    medium, source = np.random.default_rng(0).uniform(0, 0.7, size), np.arange(size) == size // 2

    def miss(u):
        return jnp.fft.ifft(green * jnp.fft.fft(medium * u + source)) - u

    with jax.enable_x64(True):
        res = jmize.root(miss, np.zeros(size, complex), max_iter=30)
        assert res.success and abs(res.residuals).max() < 1e-15
