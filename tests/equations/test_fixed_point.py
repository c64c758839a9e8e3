"""`fixed_point` as a layer: its pytrees, its limits and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize import Status
from jmize.tracing.jaxprs import entries, equations

pytestmark = pytest.mark.float32


def test_any_pytree_with_aux():
    def update(par):
        return {"a": jnp.cos(par["a"]), "z": par["z"] / 2 + 1j * par["a"]}, 2 * par["a"]

    res = jmize.fixed_point(update, {"a": 0, "z": np.zeros(2, "c8")}, has_aux=True)
    assert res.success and res.method == "Anderson" and res.g is None and res.ng == 0
    np.testing.assert_allclose(res.par["z"], 2j * 0.7390851, rtol=1e-5)
    assert res.aux == 2 * res.par["a"] and abs(res.residuals["z"]).max() < 1e-5


def test_failures_name_their_cause():
    assert jmize.fixed_point(lambda x: x + 1, 0.0, max_iter=50).status == Status.MAX_ITER
    assert "drifting" in jmize.fixed_point(lambda x: x + 1e-3, 1e6).message
    assert jmize.fixed_point(jnp.log, -1.0).status == Status.FN_INF
    assert jmize.fixed_point(jnp.cos, 0.0, lower=1, upper=2, max_iter=50).status == Status.MAX_ITER
    res = jmize.fixed_point(jnp.cos, 0.0, max_fn=5)
    assert res.status == Status.MAX_FN and res.nf <= 5
    with pytest.raises(ValueError, match="result of fn must have the shape"):
        jmize.fixed_point(jnp.sum, np.zeros(2))
    with pytest.raises(TypeError, match="fixed_point takes no verbose"):
        jmize.fixed_point(jnp.cos, 0.0, verbose=True)


def test_numpy_code():
    res = jmize.fixed_point(jmize.from_numpy(np.cos), 0.0)
    assert res.success and res.par == pytest.approx(0.7390851)


def test_a_layer_has_the_gradient_of_its_iterations_and_forms_no_jacobian():
    rng = np.random.default_rng(1)
    w, x = np.float32(rng.normal(size=(16, 16)) / 8), np.float32(rng.normal(size=(20, 16)))

    def settled(w):
        return jnp.sum(jmize.fixed_point(lambda z: jax.nn.relu(z @ w + x), 0 * x).par ** 2)

    def unrolled(w):
        return jnp.sum(jax.lax.fori_loop(0, 80, lambda _, z: jax.nn.relu(z @ w + x), 0 * x) ** 2)

    traced = jax.jit(jax.grad(settled)).trace(w)
    sizes = [entries(result) for one in equations(traced.jaxpr.jaxpr) for result in one.outvars]
    assert max(sizes) < x.size**2 / 8
    want = jax.grad(unrolled)(w)
    np.testing.assert_allclose(traced.lower().compile()(w), want, atol=1e-3 * abs(want).max())


@pytest.mark.exhaustive
@pytest.mark.parametrize("vmap", [jax.vmap, jmize.vmap])
def test_a_batch_of_slow_contractions_and_their_derivatives(vmap):
    rates = np.float32(1 - np.logspace(-3, -0.1, 64))

    def settled(rates):
        return vmap(lambda rate: jmize.fixed_point(lambda x: rate * x + 1, 0.0).par)(rates)

    x, pull = jax.vjp(jax.jit(settled), rates)
    np.testing.assert_allclose(x, 1 / (1 - rates), rtol=1e-3)
    np.testing.assert_allclose(pull(np.ones_like(x))[0], 1 / (1 - rates) ** 2, rtol=1e-2)
