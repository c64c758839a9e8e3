"""No program may fail or change its answer because of the single-kernel hint."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import jaxlib.version
import numpy as np
import pytest

import jmize
from jmize.routes import kernel
from jmize.tracing import staging
from tests.problems import START, rosenbrock, run_python, table

HINTED = jaxlib.version.__version__ in kernel.HINTED_JAXLIBS
X0 = np.array([0.3, -0.2, 0.5, 0.1])
MATRIX = np.random.default_rng(0).normal(size=(32, 4))


def is_hinted(function, *inputs):
    return "xla_cpu_small_call" in jax.jit(function).lower(*inputs).as_text()


def sorted_in_a_rule(x):
    """The sort appears only in the backward pass."""
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (g + 0 * jnp.sort(g),))
    return jnp.sum(identity(x) ** 4)


NEEDS_RUNTIME = {
    "index": lambda x: jnp.sum(x[jnp.array([0, 0, 3])] ** 4),
    "sort": lambda x: jnp.sum(jnp.sort(x) ** 4),
    "cholesky": lambda x: jnp.sum(jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(4))),
    "fft": lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x + 1)) ** 2),
    "matrix product": lambda x: jnp.sum((MATRIX * x) @ (MATRIX * x).T) / 100,
    "long sum": lambda x: jnp.mean(jnp.cosh(jnp.linspace(0, 1, 5000) * x[0])),
    "callback": lambda x: (jax.debug.callback(lambda _: None, x), jnp.sum(x**4))[1],
    "random": lambda x: jnp.sum(x * jax.random.normal(jax.random.key(0), (4,))),
    "custom_vjp": sorted_in_a_rule,
}
NESTINGS = {
    "plain": lambda term: term,
    "scan": lambda term: (
        lambda x: jax.lax.scan(lambda total, _: (total + term(x) / 2, None), 0.0, length=2)[0]
    ),
    "cond": lambda term: lambda x: jax.lax.cond(x[0] < 100, term, jnp.sum, x),
}


@pytest.mark.parametrize("nesting", table(NESTINGS, "cond"))
@pytest.mark.parametrize("name", NEEDS_RUNTIME)
def test_what_needs_the_runtime_gets_no_hint(name, nesting):
    def fn(x):
        return NESTINGS[nesting](NEEDS_RUNTIME[name])(x) + jnp.sum((x - 1) ** 2)

    def solve(x):
        return jmize.minimize(fn, x, "LBFGS").par

    assert not is_hinted(solve, X0)
    if nesting == "plain" or name in ("index", "fft", "custom_vjp"):
        solutions = (
            jax.jit(jax.vmap(solve))(np.stack([X0, 2 * X0])) if nesting == "scan" else [solve(X0)]
        )
        assert all(abs(jax.grad(fn)(x)).max() < 1e-6 for x in solutions)


def every_listed_primitive(x):
    u = jnp.tanh(x) / 2
    smooth = [
        jnp.sin,
        jnp.cos,
        jnp.tan,
        jnp.sinh,
        jnp.cosh,
        jnp.arctan,
        jnp.arcsin,
        jnp.arccos,
        jnp.exp,
        jnp.exp2,
        jnp.expm1,
    ]
    smooth += [
        jnp.log1p,
        jax.nn.sigmoid,
        jax.nn.softplus,
        special.erf,
        special.erfc,
        jnp.square,
        lambda v: jnp.arctan2(v, 2.0),
        jnp.arcsinh,
        jnp.arctanh,
        special.erfinv,
        special.log_ndtr,
    ]
    positive = [
        jnp.log,
        jnp.sqrt,
        jax.lax.rsqrt,
        special.gammaln,
        lambda v: v**1.5,
        jnp.abs,
        lambda v: v % 9,
        jnp.arccosh,
        jnp.cbrt,
        jnp.log2,
        lambda v: special.betaln(v, 2.0),
        lambda v: jnp.copysign(v, v),
    ]
    steps = (
        jnp.floor(u / 9 + 0.5)
        + jnp.ceil(u / 9 - 0.5)
        + jnp.round(u / 9)
        + jnp.sign(u + 2)
        + jnp.argmax(u) * 0
        + jnp.argmin(u) * 0
    )
    wide = jnp.tile(u, 512)
    moved = jnp.concatenate([*jnp.split(jnp.pad(u[::-1], 1), 2), jnp.stack([u, u]).T.ravel()])
    products = (
        (MATRIX @ u) @ (MATRIX @ u**2)
        + jnp.sum((MATRIX @ u) @ MATRIX)
        + jnp.sum(MATRIX.reshape(4, 8, 4) @ u)
    )
    terms = (
        sum(jnp.sum(f(u)) for f in smooth)
        + sum(jnp.sum(f(u + 2)) for f in positive)
        + jnp.sum(steps * jnp.clip(u, -9, 9))
    )
    terms += (
        jnp.mean(wide)
        + jax.nn.logsumexp(wide.reshape(32, 64), axis=0).mean()
        + jnp.prod(u + 1)
        + jnp.sum(moved**2)
        + products
    )
    return (
        jnp.sum((x - 1) ** 2) + jax.lax.fori_loop(0, 2, lambda i, total: total + u[i], terms) / 100
    )


def solve_with_everything_on_the_list():
    jax.config.update("jax_enable_x64", True)
    for dtype, tolerance in (("float32", 1e-3), ("float64", 1e-6)):
        lowered = jax.jit(lambda x: jmize.minimize(every_listed_primitive, x)).lower(
            X0.astype(dtype)
        )
        assert ("xla_cpu_small_call" in lowered.as_text()) == HINTED
        res = lowered.compile()(X0.astype(dtype))
        assert res.success
        assert abs(res.g).max() < tolerance
    print("ok")


@pytest.mark.exhaustive
def test_everything_on_the_list_compiles_at_the_size_limit():
    assert (
        run_python("from tests.routes.test_kernel import *; solve_with_everything_on_the_list()")
        == "ok\n"
    )


def scaled(a, unused=None):
    return jmize.minimize(lambda x, _: rosenbrock(x / a), START, "TN", args=(unused,))


@pytest.mark.exhaustive
def test_transformations_around_a_hinted_solve():
    assert is_hinted(scaled, 2.0) == HINTED
    a, want = jnp.array([[1.0, 2.0], [0.5, 1.5]]), np.ones((2, 2))
    for transformed, expected in [
        (jax.vmap(jax.vmap(lambda a: scaled(a).par[0])), a),
        (jax.vmap(lambda row: jax.lax.map(jax.jit(lambda a: scaled(a).par[0]), row)), a),
        (jax.vmap(jax.vmap(jax.grad(jax.checkpoint(lambda a: scaled(a).par[1])))), want),
        (jax.grad(jax.jit(lambda a: jax.vmap(scaled)(a.ravel()).par[:, 0].sum())), want),
    ]:
        np.testing.assert_allclose(jax.jit(transformed)(a), expected, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "unused",
    [jnp.ones(3), jnp.zeros(0), jnp.array([True]), jax.random.key(0)],
    ids=["array", "empty", "flag", "key"],
)
def test_inputs_and_outputs_that_nothing_uses(unused):
    assert jax.jit(lambda a, unused: scaled(a, unused).success)(2.0, unused)


def test_the_off_switch(monkeypatch):
    hinted = scaled(2.0)
    monkeypatch.setenv("JMIZE_SINGLE_KERNEL", "0")
    staging.compiled.cache_clear()
    assert not is_hinted(lambda a: scaled(a), 2.0)
    np.testing.assert_allclose(scaled(2.0).par, hinted.par, atol=1e-8)
    staging.compiled.cache_clear()


def test_a_large_constant_under_jit_does_not_abort_the_process():
    """XLA copies a constant operand into the kernel, and keeps one of over 10 kB outside it."""
    code = """
        import jax, jax.numpy as jnp, numpy as np, jmize
        jax.config.update("jax_enable_x64", True)
        rows = np.random.default_rng(1).normal(size=(140, 9))
        fn = lambda w: jnp.sum(jnp.cosh(rows @ w - 1))
        lowered = jax.jit(lambda w: jmize.minimize(fn, w)).lower(np.zeros(9))
        print("xla_cpu_small_call" in lowered.as_text(), lowered.compile()(np.zeros(9)).success)
    """
    assert run_python(code).split() == [str(HINTED), "True"]


@pytest.mark.skipif(not HINTED, reason="This build of XLA gets no hint.")
@pytest.mark.parametrize(
    ("first", "count"), [(0, 2), pytest.param(2, 20, marks=pytest.mark.exhaustive)]
)
def test_random_programs_agree_with_the_hint_off(first, count):
    hinted = run_python(f"from tests.routes.random_programs import main; main({first}, {count})")
    assert int(hinted) >= count / 2
