"""`jmize.vmap` gives what `jax.vmap` gives, as one kernel where it can."""

import sys
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmize
from jmize import Status
from jmize.routes.fused import kernel, mapping
from tests.problems import run_python, table

pytestmark = pytest.mark.float32

T = np.linspace(0, 4, 30, dtype="f4")
RNG = np.random.default_rng(0)
YS = RNG.poisson(RNG.uniform(200, 900, (37, 1)) * np.exp(-T / RNG.uniform(1, 3, (37, 1)))).astype(
    "f4"
)


def decay(p, t):
    return p["size"] * jnp.exp(-t / p["life"])


def fit(y, t=T, **options):
    return jmize.curve_fit(decay, t, y, {"size": y.max(), "life": 1.0}, **options)


def nll(p, y):
    return jnp.sum(jnp.exp(p[0] - p[1] * T) - y * (p[0] - p[1] * T))


def halved(x, limit=1.0):
    return lax.while_loop(lambda x: jnp.abs(x).sum() > limit, lambda x: x / 2, x)


def is_one_kernel(function, *inputs):
    return "buffer_python" in jax.jit(function).lower(*inputs).as_text()


def with_errors(found):
    return found.success, found.par, found.stderr, found.dof


def reported(res):
    return res.success, res.par


def projected(y):
    def distance(x):
        return jnp.sum((x - y[:3] / y[0]) ** 2)

    return reported(jmize.minimize(distance, jnp.zeros(3), eq=lambda x: x.sum() - 1, upper=0.36))


SOLVES = {
    "a bounded fit": lambda y: with_errors(fit(y, lower=0, upper={"life": 2.5})),
    "a robust fit": lambda y: with_errors(fit(y, loss="huber", scale=15.0)),
    "a fit with gaps": lambda y: with_errors(fit(y, sigma=jnp.where(y > 700, jnp.inf, y**0.5))),
    "a likelihood": lambda y: reported(jmize.minimize(nll, jnp.zeros(2), args=(y,))),
    "limited memory": lambda y: reported(jmize.minimize(nll, jnp.zeros(2), "LBFGS", args=(y,))),
    "a root": lambda y: reported(jmize.root(lambda x: x**3 + x[::-1] - y[:2], jnp.ones(2))),
    "constraints": projected,
    "a derivative inside": lambda y: (True, jax.grad(lambda y: fit(y).par["life"] * y[0])(y)),
}


@pytest.mark.parametrize("name", table(SOLVES, "a bounded fit", "a likelihood", "a root"))
def test_a_solve_as_one_kernel_is_that_of_vmap_and_a_nan_harms_no_other(name):
    ys = YS.copy()
    ys[5] = np.nan
    ours, theirs = jmize.vmap(SOLVES[name], fuse=True)(ys), jax.jit(jax.vmap(SOLVES[name]))(ys)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    assert np.delete(ours[0], 5).all()
    assert ours[0][5] == theirs[0][5]
    others = jax.tree.map(lambda a: np.delete(a, 5, 0), (ours, theirs))
    chex.assert_trees_all_close(*others, rtol=2e-3, atol=1e-4)


def test_whole_results_come_back_from_counts_of_16_bits():
    fits = jmize.vmap(fit, fuse=True)(YS.astype("uint16"))
    alone = fit(YS[3])
    assert fits.message == "37 GINF_TOL"
    np.testing.assert_allclose(fits.residuals[3], alone.residuals, atol=0.01)
    np.testing.assert_allclose(fits.covariance[3], alone.covariance, rtol=1e-3)


def test_a_problem_that_would_never_end_stops_at_its_limit_and_changes_no_other():
    def solve(stiffness):
        def valley(x):
            return stiffness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

        return jmize.minimize(valley, jnp.zeros(2), "SD", max_iter=2000)

    mapped = jmize.vmap(solve, fuse=True)
    res, easy = mapped(jnp.array([0.1, 1e3, 0.2])), mapped(jnp.array([0.1, 0.1, 0.2]))
    assert res.success.tolist() == [True, False, True]
    assert (res.status[1], res.iter[1]) == (Status.MAX_ITER, 2000)
    chex.assert_trees_all_equal(
        *jax.tree.map(lambda a: a[::2], ((res.par, res.nf), (easy.par, easy.nf)))
    )


def test_axes_trees_keywords_and_arguments_that_are_no_arrays():
    def function(tree, shared, count, name, *, shift):
        assert (count, name) == (2, "first")
        total = halved(tree["rows"] * shared + tree["all"])[:count] + shift
        return {name: total, "none": None, "empty": total[:0], "flag": total > 0, "same": 3}

    inputs = {"rows": RNG.normal(size=(4, 6)), "all": np.ones(4)}, 2.5, 2, "first"
    axes, shift = ({"rows": -1, "all": None}, None, None, None), np.arange(6.0)
    ours = jmize.vmap(function, axes, fuse=True)(*inputs, shift=shift)
    theirs = jax.vmap(function, axes)(*inputs, shift=shift)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-6)
    with pytest.raises(ValueError, match="inconsistent sizes"):
        jmize.vmap(halved)(np.ones((3, 2)), np.ones(4))


def test_it_works_under_jit_scan_and_vmap_with_values_that_it_closes_over():
    xs = RNG.normal(size=(2, 5, 3)).astype("f4")

    def program(mapping, limits):
        def step(total, limit):
            return total + jax.vmap(mapping(lambda x: halved(x, limit)))(xs + total), None

        return lax.scan(step, 0 * xs, limits)[0]

    def ours(limits):
        return program(jmize.vmap, limits)

    limits = jnp.array([1.0, 0.1, 3.0])
    assert is_one_kernel(ours, limits)
    np.testing.assert_allclose(jax.jit(ours)(limits), program(jax.vmap, limits), rtol=1e-6)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

DERIVATIVES = {
    "reverse": lambda total: jax.grad(total, (0, 1)),
    "forward": lambda total: jax.jacfwd(total, 1),
    "second": lambda total: jax.hessian(total, 1),
}


@pytest.mark.parametrize("name", table(DERIVATIVES, "reverse"))
def test_derivatives_reach_mapped_and_shared_values(name):
    def derivative(mapping):
        def total(ys, power):
            def solve(y):
                res = jmize.minimize(lambda x: jnp.cosh(x - y) + power * x**2, 0.0)
                return res.par, res.nf

            return jnp.sum(mapping(solve)(ys)[0] ** 2)

        return jax.jit(DERIVATIVES[name](total))

    inputs = jnp.linspace(-1, 2, 9), 0.7
    assert name == "second" or is_one_kernel(derivative(jmize.vmap), *inputs)
    ours, theirs = (derivative(mapping)(*inputs) for mapping in (jmize.vmap, jax.vmap))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-3, atol=1e-6)


def test_a_reverse_rule_of_the_users_is_followed():
    total = lambda xs: jmize.vmap(lambda x: doubled(x) ** 2, fuse=True)(xs).sum()  # noqa: E731
    np.testing.assert_allclose(jax.grad(total)(jnp.arange(3.0)), [0, 8, 16])


OBSTACLES = {
    "it calls fft|complex64": lambda x: jnp.fft.fft(halved(x)).real,
    "it calls (lu|cholesky)": lambda x: jnp.linalg.cholesky(jnp.diag(halved(x))),
    "bf16|bfloat16": lambda x: halved(x).astype(jnp.bfloat16),
    "more than 32,768 entries": lambda x: jnp.resize(halved(x), (200, 200)).sum(),
    "it calls pure_callback": lambda x: jax.pure_callback(
        np.sqrt, jax.typeof(x), halved(x), vmap_method="sequential"
    ),
    "side effects": lambda x: (jax.debug.callback(lambda _: None, x), halved(x))[1],
    "bytes for each problem": lambda x: sum(
        jnp.std(jnp.cos(jnp.arange(30_000) * one)) for one in halved(x)
    ),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_what_cannot_be_fused_is_named_or_else_left_to_vmap(cause):
    function, xs = OBSTACLES[cause], np.abs(RNG.normal(size=(4, 3))).astype("f4")
    with pytest.raises(ValueError, match=f"cannot be one kernel: .*({cause})"):
        jmize.vmap(function, fuse=True)(xs)
    np.testing.assert_array_equal(jmize.vmap(function)(xs), jax.jit(jax.vmap(function))(xs))


def test_sizes_decide_whether_it_pays(monkeypatch):
    xs = np.ones((4, 3), "f4")
    assert is_one_kernel(jmize.vmap(halved), xs)
    assert not is_one_kernel(jmize.vmap(halved, fuse=False), xs)
    assert not is_one_kernel(jmize.vmap(jnp.sin), xs)  # XLA does that as well, with no loop.
    assert not is_one_kernel(jax.vmap(fit), YS)
    assert not is_one_kernel(jmize.vmap(halved), np.ones((4, 40), "f4"))  # Its state is long.
    assert jmize.vmap(halved)(xs[:0]).shape == (0, 3)
    monkeypatch.setattr(mapping, "FREE_OPERATIONS", -35)
    assert not is_one_kernel(jmize.vmap(halved), xs)
    assert is_one_kernel(jmize.vmap(halved), np.ones((400, 3), "f4"))


def test_an_accelerator_is_given_no_kernel_unasked():
    traced = jax.jit(jmize.vmap(halved)).trace(np.ones((4, 3), "f4"))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_kernel_is_recorded_once_and_serves_new_data_from_any_thread(monkeypatch):
    record, calls = kernel.Kernel._record, []
    monkeypatch.setattr(kernel.Kernel, "_record", lambda *xs: calls.append(1) or record(*xs))
    mapped, batches = jmize.vmap(halved, (0, None)), RNG.normal(size=(8, 1000, 3)).astype("f4")
    mapped(batches[0], 9.0).block_until_ready()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda i: np.array(mapped(batches[i], 0.1 + i)), range(8)))
    right = jax.vmap(jax.vmap(halved, (0, None)))(batches, 0.1 + jnp.arange(8))
    np.testing.assert_array_equal(found, right)
    assert len(calls) == 1


def test_without_drjit_it_is_vmap(monkeypatch):
    monkeypatch.setitem(sys.modules, "drjit", None)
    np.testing.assert_array_equal(jmize.vmap(halved)(YS), jax.vmap(halved)(YS))
    with pytest.raises(ValueError, match="`fused` extra"):
        jmize.vmap(halved, fuse=True)(YS)


def test_without_llvm_it_is_vmap():
    code = """
        import jax.numpy as jnp, jmize
        solve = lambda y: jmize.minimize(lambda x: (x - y) ** 2, 0.0, survey=False).par
        print(round(float(jmize.vmap(solve)(jnp.array([3.0]))[0]), 3))
        try:
            jmize.vmap(solve, fuse=True)(jnp.array([3.0]))
        except ValueError as error:
            print(error)
    """
    printed = run_python(code, DRJIT_LIBLLVM_PATH="no-such-library.so")
    assert printed.startswith("3.0")
    assert "libLLVM" in printed


@pytest.mark.parametrize(
    "options", [{}, {"driver": "fused", "chunk_size": 64, "progress_bar": True}]
)
def test_minimize_batch_takes_one_kernel_outside_jit(options, monkeypatch):
    run, sizes = kernel._run, []
    monkeypatch.setattr(kernel, "_run", lambda *xs: sizes.append(xs[-1].shape) or run(*xs))
    ys, given = np.tile(YS, (5, 1)), {"in_axes": (None, 0), "lower": 0}
    ys[7] = np.nan
    res = jmize.minimize_batch(nll, jnp.ones(2), args=(ys,), **given, **options)
    assert sizes
    sizes.clear()
    alone = jmize.minimize_batch(nll, jnp.ones(2), args=(ys,), **given, driver="sequential")
    assert not sizes
    assert (res.status[7], res.success.sum()) == (Status.FN_INF, len(ys) - 1)
    np.testing.assert_allclose(res.par, alone.par, rtol=1e-3)


def test_the_fused_driver_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="cannot be one kernel"):
        jmize.minimize_batch(jnp.cosh, jnp.ones(3), driver="fused", callback=print)
    with pytest.raises(ValueError, match="cannot be one kernel"):
        jmize.minimize_batch(jmize.from_numpy(np.cosh), jnp.ones(3), driver="fused")


@pytest.mark.exhaustive
def test_a_batch_on_a_mesh():
    code = """
        import jax, jax.numpy as jnp, numpy as np, jmize
        fn, ys = lambda x, y: jnp.cosh(x - y), jnp.arange(10.0)
        mesh = jax.make_mesh((2,), ("problems",))
        res = jmize.minimize_batch(fn, 0 * ys, args=(ys,), driver="fused", mesh=mesh)
        np.testing.assert_allclose(res.par, ys, atol=1e-2)
        for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
            mesh = jax.make_mesh((2,), ("problems",), (kind,))
            split = jax.device_put(ys, jax.NamedSharding(mesh, jax.P("problems")))
            with jax.set_mesh(mesh):
                found = jmize.vmap(lambda y: jmize.minimize(fn, 0.0, args=(y,)).par)(split)
            np.testing.assert_allclose(found, ys, atol=1e-2)
        print("done")
    """
    assert run_python(code, JAX_NUM_CPU_DEVICES="2").split() == ["done"]
