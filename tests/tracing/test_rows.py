"""The Jacobian from one reverse pass is that of `jax.jacrev`, and far cheaper for a network."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmize.tracing.jaxprs import operations
from jmize.tracing.rows import jacobian_by_rows

X = np.random.default_rng(0).normal(size=(12, 3))


def network(w, x):
    return jnp.tanh(x @ w[:12].reshape(3, 4) + w[12:16]) @ w[16:24].reshape(4, 2)


def laplacian(w, x):
    return jnp.trace(jax.hessian(lambda x: network(w, x)[0])(x))


@jax.custom_vjp
def squash(x):
    return jnp.tanh(x)


squash.defvjp(lambda x: (jnp.tanh(x), x), lambda x, u: (u / jnp.cosh(x) ** 2,))

APART = {
    "one output": lambda w, x: network(w, x)[:, 0],
    "two outputs": lambda w, x: network(w, x).ravel(),
    "two outputs, by columns": lambda w, x: network(w, x).T.ravel(),
    "a Laplacian and an edge": lambda w, x: jnp.concatenate(
        [jax.vmap(laplacian, (None, 0))(w, x), network(w, x[:5])[:, 1], w[:2]]
    ),
    "a softmax": lambda w, x: jax.nn.softmax(jax.nn.relu(network(w, x)))[:, 0],
    "a custom rule": lambda w, x: squash(network(w, x)[:, 0]),
}
MIXED = {
    "differences": lambda w, x: jnp.diff(network(w, x)[:, 0]),
    "centred": lambda w, x: (network(w, x) - network(w, x).mean(0)).ravel(),
    "reversed and summed": lambda w, x: jnp.cumsum(network(w, x)[::-1, 0]),
    "picked": lambda w, x: network(w, x)[np.array([3, 3, 0]), 1],
    "a loop": lambda w, x: jax.lax.scan(lambda c, r: (c * w[0] + r, c), 0.0, x @ w[:3])[1],
    "a branch": lambda w, x: jax.lax.cond(w[0] > 0, jnp.sin, jnp.cos, network(w, x)[:, 0]),
    "a solve": lambda w, x: jnp.linalg.solve(x @ x.T + jnp.eye(12), network(w, x)[:, 0]),
    "complex": lambda w, x: abs(jnp.fft.fft(network(w, x)[:, 0])),
    "a square": lambda w, x: jnp.outer(x @ w[:3], x @ w[3:6]).ravel(),
    "constant": lambda w, x: x[:, 0],
    "one row": lambda w, x: network(w, x[:1])[0, :1],
}


def by_rows(residuals, w, x):
    r, pull = jax.vjp(lambda w: residuals(w, x), w)
    return jacobian_by_rows(lambda u: pull(u)[0], r)


@pytest.mark.parametrize("name", APART | MIXED)
def test_it_is_the_jacobian(name):
    residuals, w = (APART | MIXED)[name], np.random.default_rng(1).normal(size=24)
    found, wanted = jax.jit(lambda w, x: (by_rows(residuals, w, x), jax.jacrev(residuals)(w, x)))(
        w, X
    )
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize("name", APART)
def test_its_cost_grows_with_the_rows_and_not_with_their_square(name):
    def cost(rows):
        traced = jax.make_jaxpr(lambda w, x: by_rows(APART[name], w, x))
        return operations(traced(np.ones(24), np.ones((rows, 3))).jaxpr)

    assert cost(400) < 2.1 * cost(200)
