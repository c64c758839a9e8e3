import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmize
from jmize.methods.base import METHODS
from tests.problems import START, rosenbrock


@pytest.mark.parametrize(
    "method", sorted(name for name, kind in METHODS.items() if kind.uses_gradient)
)
def test_steps_are_those_of_minimize(method):
    tx, value_and_grad = jmize.to_optax(method), optax.value_and_grad_from_state(rosenbrock)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=rosenbrock)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (START, tx.init(START)), length=5)
    np.testing.assert_allclose(
        params, jmize.minimize(rosenbrock, START, method, max_iter=5).state.par, rtol=1e-7
    )
    assert optax.tree.get(state, "count") == 5
    np.testing.assert_allclose(
        optax.tree.get(state, "grad"), jax.grad(rosenbrock)(params), rtol=1e-9
    )


@pytest.mark.float32
def test_a_chain_with_trees_bounds_and_a_batch_as_a_keyword():
    def loss(p, target):
        return jnp.sum((p["w"] - target) ** 2) + (p["b"] + target) ** 2

    tx, params = (
        optax.chain(jmize.to_optax("LBFGSB", lower=-1.0), optax.identity()),
        {"w": jnp.zeros(2), "b": jnp.array(0.0)},
    )

    @jax.jit
    def step(params, state, target):
        value, grad = jax.value_and_grad(loss)(params, target)
        updates, state = tx.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, target=target, other=1
        )
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for target in [0.5] * 4 + [2.0] * 4:
        params, state = step(params, state, target)
    np.testing.assert_allclose(np.append(params["w"], params["b"]), [2, 2, -1], atol=1e-5)


def test_an_optax_schedule_gives_the_momentum():
    method = jmize.Momentum(
        optax.linear_schedule(0.0, 0.8, 8), restart=None, line_search=jmize.Constant(1e-4)
    )
    res = jmize.minimize(rosenbrock, START, method, max_iter=4, store_progress=True)
    np.testing.assert_allclose(res.progress.mu[1:], [0, 0.2, 0.3, 0.4], atol=1e-6)
