"""The derivative of a solve is right or NaN, and right wherever float32 can hold the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize

pytestmark = pytest.mark.float32


def accepted(fn, x, *args, **options):
    """A success at `x` itself, so that the derivative is all that is on trial."""
    return jmize.minimize(fn, x, "SD", args=args, ginf_tol=1e30, **options)


def errors(got, want):
    """The relative error of each member of a batch, or NaN."""
    return np.linalg.norm(got - want, axis=-1) / np.linalg.norm(want, axis=-1)


def factored(x, t, matrix, v):
    return jnp.sum((matrix @ (x - t * v)) ** 2)


def expanded(x, t, matrix, v):
    gram = matrix.T @ matrix
    return x @ gram @ x / 2 - t * (gram @ v) @ x


@pytest.mark.parametrize(
    ("fn", "n", "resolved"),
    [
        (factored, 12, 1e6),
        pytest.param(expanded, 12, 1e3, marks=pytest.mark.exhaustive),
        pytest.param(factored, 210, 1e2, marks=pytest.mark.exhaustive),
        pytest.param(expanded, 2, 1e3, marks=pytest.mark.exhaustive),
        pytest.param(factored, 150, 1e5, marks=pytest.mark.exhaustive),
        pytest.param(expanded, 210, 1e2, marks=pytest.mark.exhaustive),
    ],
)
def test_any_condition_in_any_units(fn, n, resolved):
    random, cases = np.random.default_rng(n), []
    for condition in 10.0 ** np.arange(11):
        for spectrum in (np.geomspace(1, 1 / condition, n), [*[1] * (n - 1), 1 / condition]):
            axes, units = (
                np.linalg.qr(random.normal(size=(n, n)))[0],
                10 ** random.uniform(-5, 5, n),
            )
            matrix = (axes * np.sqrt(spectrum)) @ axes.T / units
            cases.append((condition, units, matrix, (axes[:, 0] + axes[:, -1]) * units))

    @jax.jit
    def slopes(matrix, v):
        def solution(t):
            return accepted(fn, v, t, matrix, v).par

        weights = 1 / v / n
        return jax.jacfwd(solution)(1.0), jax.grad(lambda t: solution(t) @ weights)(1.0)

    for condition, units, matrix, v in cases:
        forward, reverse = slopes(matrix.astype("f4"), v.astype("f4"))
        # The same relative error, seen through the weights.
        seen = np.linalg.norm(v / units) * np.linalg.norm(units / v / n)
        found = np.array([errors(forward / units, v / units), abs(reverse - 1) / seen])
        assert not (found > 0.02).any(), condition
        assert condition > resolved or np.isfinite(found).all(), condition


@pytest.mark.exhaustive
def test_a_regression_on_years_and_incomes():
    random = np.random.default_rng(0)
    design = np.stack([np.ones(30), np.arange(1990, 2020), random.uniform(2e4, 9e4, 30)], axis=1)
    y = design @ [-300, 0.2, 1e-4] + random.normal(size=30)
    want = np.linalg.pinv(design)

    fitted = jnp.asarray(want @ y)

    def solution(y):
        return accepted(lambda w: jnp.sum((design @ w - y) ** 2), fitted).par

    for jacobian in (jax.jacfwd, jax.jacrev):
        assert (errors(jax.jit(jacobian(solution))(y), want) < 2e-3).all()


KINKS = {
    "soft threshold": (lambda x, t: (x[0] - t) ** 2 / 2 + jnp.abs(x[0]), 0.0),
    "tie": (lambda x, t: (x[0] + 0.3 - t) ** 2 / 2 + jnp.maximum(x[0], -x[0]), 0.0),
    "median": (lambda x, t: jnp.abs(x[0] - t) + jnp.abs(x[0] - 9) + jnp.abs(x[0] + 9), 0.3),
    "slanted": (lambda x, t: (x[0] - t) ** 2 + jnp.abs(x[0] - x[1] + 2), 0.0),
    "faint": (lambda x, t: (x[0] - t) ** 2 + 1e-3 * jnp.abs(x[0] - 0.3), 0.3),
    "norm": (lambda x, t: (x[0] - t) ** 2 + jnp.hypot(x[0], x[1] - 2), 0.0),
}


def test_a_kink_gives_nan_from_either_side_and_a_kink_elsewhere_does_not_matter():
    branches = [fn for fn, _ in KINKS.values()]

    @jax.jit
    def slopes(which, first, t, unit):
        def fn(x, t):
            x = x / unit
            return jax.lax.switch(which, branches, x, t) + (x[1] - 2) ** 2

        def solution(t):
            res = accepted(fn, jnp.array([first, 2]) * unit, t)
            return res.par[0] / unit, res.f

        return jnp.array(jax.jacfwd(solution)(t))

    for unit in (1e-6, 1.0, 1e6):
        for which, (name, (_, place)) in enumerate(KINKS.items()):
            for offset in (0.0, 1e-7, -1e-7, 1e-5, -1e-5):
                if name != "tie" or not offset:
                    assert np.isnan(slopes(which, place + offset, 0.3, unit)).all(), (name, offset)
        np.testing.assert_allclose(slopes(0, 0.02, 1.02, unit), [1, 1], rtol=1e-3)


@pytest.mark.parametrize(
    ("fn", "x", "box"),
    [
        (lambda x, t: x**4 - t * x, 1e-3, {}),
        (lambda x, t: (x - t) ** 4, 0.0, {}),
        (lambda x, t: (x**2 - 1) ** 2 + t * x, 0.0, {}),
        (lambda x, t: (x - t) ** 2, 0.0, {"lower": 0.0}),
        (lambda x, t: (x - t + 1) ** 2, 1e-6, {"lower": 0.0}),
    ],
    ids=["infinite", "no curvature", "maximum", "idle bound", "short of the bound"],
)
@pytest.mark.exhaustive
def test_where_the_theorem_does_not_hold(fn, x, box):
    assert np.isnan(jax.jacfwd(lambda t: accepted(fn, x, t, **box).par)(0.0))


def test_rounding_is_not_taken_for_a_kink():
    """Decays on a large background, in whose gradient the noise is far above an ulp."""
    random, times = np.random.default_rng(0), np.linspace(0, 4000, 20)

    def model(p):
        return 1000 + p[0] * jnp.exp(-p[1] * times)

    def slope(p):
        def fn(q, t):
            return jnp.sum((model(q) - model(p * jnp.array([t, 1]))) ** 2)

        return jax.jacfwd(lambda t: accepted(fn, p * (1 + 1e-6), t).par)(1.0)[0] / p[0]

    truths = 10 ** random.uniform([0, -3.5], [3, -2.5], (2000, 2))
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(truths), 1, rtol=1e-2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [3, 240])
def test_a_redundant_model_has_derivatives_in_float64(n):
    """Adding a number to every logit changes nothing."""
    with jax.enable_x64():
        counts = jnp.arange(1.0, n + 1)

        def share(counts):
            start = jax.lax.stop_gradient(jnp.log(counts))
            res = accepted(lambda z: -counts @ jax.nn.log_softmax(z), start)
            return jax.nn.softmax(res.par)[0]

        want = jax.grad(lambda counts: counts[0] / counts.sum())(counts)
        np.testing.assert_allclose(jax.jit(jax.grad(share))(counts), want, rtol=1e-6)
