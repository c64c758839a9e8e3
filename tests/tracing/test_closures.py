"""Functions inside a trace: none is ever stale, and the very same call compiles once."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental import pallas

import jmize
from tests.problems import Compilations, approx, table


def on_host(function):
    return lambda v: jax.pure_callback(function, jax.typeof(v), v, vmap_method="sequential")


def host_solver(k):
    times, over = on_host(lambda v: k * v), on_host(lambda b: b / k)
    return lambda b: lax.custom_linear_solve(times, b, lambda _, b: over(b), symmetric=True)


def host_cg(k):
    return lambda b: jax.scipy.sparse.linalg.cg(on_host(lambda v: k * v), b, tol=1e-12)[0]


def root(k):
    def solved(b):
        return lax.custom_root(lambda y: k * y - b, b, lambda _, y: b / k, lambda _, y: y / k)

    return solved


def by_matrix(k):
    return lambda b: lineax.linear_solve(lineax.MatrixLinearOperator(k * np.eye(2)), b).value


def by_operator(k):
    def solved(b):
        operator = lineax.FunctionLinearOperator(
            lambda v: k * v, b, lineax.positive_semidefinite_tag
        )
        return lineax.linear_solve(operator, b, lineax.CG(1e-12, 1e-12)).value

    return solved


def with_adjoint(function, k, **options):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda b: (wrapped(b), None), lambda _, bar: (bar / k,), **options)
    return wrapped


def mapped(k):
    over = custom_vmap(lambda b: b / k)
    over.def_vmap(lambda size, batched, b: (b / k, batched[0]))
    return with_adjoint(over, k)


def kernel(k):
    def divide(b, out):
        out[...] = b[...] / k

    def call(b):
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return pallas.pallas_call(divide, out_shape=like, interpret=True)(b)

    call(jnp.ones(2))  # Pallas adds to JAX's configuration when it first runs, which clears `jit`.
    return with_adjoint(call, k)


def new_adjoint(k):
    is_new = jax.__version_info__ >= (0, 12)
    return with_adjoint(lambda b: b / k, k, **({"generic_batching": True} if is_new else {}))


def recomputed(k):
    policy = jax.checkpoint_policies.save_only_these_names("none")
    return jax.checkpoint(lambda b: b / k, policy=policy)


DIVISIONS = {
    make.__name__: make
    for make in (
        *(host_solver, host_cg, root, by_matrix, by_operator),
        *(mapped, kernel, new_adjoint, recomputed),
    )
}


def misfit(over):
    return lambda b: jnp.sum((over(b) - 1) ** 2)


@pytest.mark.parametrize("name", DIVISIONS)
def test_each_call_uses_its_own_functions_and_a_repeat_compiles_nothing(name):
    for k in (2.0, 5.0):
        fn = misfit(DIVISIONS[name](k))
        assert jmize.minimize(fn, np.full(2, 0.5)).par == approx([k, k])
    with Compilations() as compilations:
        assert jmize.minimize(fn, np.full(2, 0.5)).success
    assert compilations.count == 0


@pytest.mark.parametrize("name", table(DIVISIONS, "root"))
def test_so_does_a_compiled_batch(name):
    def solve(fn):
        return jmize.minimize_batch(fn, np.full((3, 2), 0.5), "SD", chunk_size=2)

    for k in (2.0, 5.0):
        fn = misfit(DIVISIONS[name](k))
        assert solve(fn).par == approx(np.full((3, 2), k))
    with Compilations() as compilations:
        solve(fn)
    assert compilations.count == 0


@pytest.mark.parametrize("name", table(DIVISIONS, "host_solver", "new_adjoint"))
def test_nor_is_one_stale_under_vmap(name):
    for k in (2.0, 5.0):
        init = jmize.Optimizer(misfit(DIVISIONS[name](k)), "SD").init
        assert jax.vmap(init)(jnp.zeros((1, 2))).g == approx([[-2 / k] * 2])


def test_a_rule_that_reads_a_changed_value_is_not_stale():
    factor = {}
    fn = jax.custom_vjp(lambda x: x**2)
    options = {"generic_batching": True} if jax.__version_info__ >= (0, 12) else {}
    fn.defvjp(lambda x: (fn(x), x), lambda x, bar: (factor["now"] * x * bar,), **options)
    for factor["now"] in (3.0, 2.0):
        assert jmize.Optimizer(fn, "SD").init(1.0).g == factor["now"]


@pytest.fixture(params=["generic_batching", "jax_custom_vjp3"])
def sinh(request):
    """With a rule for reverse mode alone, in either of JAX's coming forms."""
    options = {}
    if request.param == "jax_custom_vjp3":
        jax.config.update(request.param, True)
    elif jax.__version_info__ >= (0, 12):
        options = {request.param: True}
    function = jax.custom_vjp(lambda x: jnp.sinh(x))
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (jnp.cosh(x) * bar,), **options)
    yield function
    jax.config.update("jax_custom_vjp3", False)


def test_a_new_custom_vjp_serves_squares_constraints_and_errors(sinh):
    t, root = np.linspace(0, 1, 9), np.arcsinh(2)
    assert jmize.minimize(jmize.squares(lambda x: sinh(x) - 2), np.ones(2)).par == approx(
        [root] * 2
    )
    res = jmize.minimize(lambda x: jnp.sum(sinh(x) ** 2), np.ones(2), eq=lambda x: sinh(x[0]) - 2)
    assert res.success and res.par == approx([root, 0], abs=1e-7)
    fit = jmize.curve_fit(lambda p, t: sinh(p * t), t, np.sinh(t), 0.5, 1.0, True)
    assert fit.stderr == approx(1 / np.linalg.norm(t * np.cosh(t)))
    assert jmize.hessian(sinh, 1.0) == approx([[np.sinh(1)]])


@pytest.mark.exhaustive
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_new_custom_vjp_serves_the_derivative_of_a_solve(sinh, derivative):
    def solution(y):
        return jmize.minimize(lambda x: (sinh(x) - y) ** 2, 1.0).par

    assert jax.jit(derivative(solution))(2.0) == approx(5**-0.5)
