import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jmize
from benchmarks.robustness import SPECIAL
from jmize.methods.base import METHODS
from tests.problems import START, flax_nnx, rosenbrock, table


@pytest.mark.parametrize(
    "method",
    table(
        (name for name, kind in METHODS.items() if kind.uses_gradient and name not in SPECIAL),
        "LBFGS",
        "NAG",
    ),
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


def train(tx, fn, params, steps):
    """The last parameters and state, and the parameters after every step."""

    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(fn)(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=fn)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (params, state), path = jax.lax.scan(step, (params, tx.init(params)), length=steps)
    return params, state, path


def coupled(p):
    """At the origin the gradient in b is zero, though the minimum is at (2, 2)."""
    return (p["a"] - 2) ** 2 + 3 * (p["b"] - p["a"]) ** 2


@pytest.mark.parametrize(
    "method",
    ["TN"]
    + [
        pytest.param(name, marks=pytest.mark.exhaustive)
        for name in ("LBFGS", "BFGS", "Newton", "CG", "LBFGSB")
    ],
)
def test_a_frozen_parameter_never_moves(method):
    tx = optax.chain(optax.transforms.freeze({"a": False, "b": True}), jmize.to_optax(method))
    params, state, path = train(tx, coupled, {"a": jnp.zeros(()), "b": jnp.zeros(())}, 6)
    assert not path["b"].any()
    np.testing.assert_allclose(params["a"], 0.5)
    np.testing.assert_allclose(optax.tree.get(state, "grad")["b"], -3)


@pytest.mark.float32
def test_weight_decay_is_kept_and_rescaling_is_harmless():
    @jax.jit
    def solved(curvatures, start, decay, scale, limit, entry_limit):
        tx = optax.chain(
            optax.add_decayed_weights(decay),
            optax.scale(scale),
            optax.clip_by_global_norm(limit),
            optax.clip(entry_limit),
            jmize.to_optax(),
        )
        return train(tx, lambda w: curvatures @ (w - 100) ** 2 / 2, start, 40)[0]

    plain = {"decay": 0.0, "scale": 1.0, "limit": 1e30, "entry_limit": 1e30}
    changes = [
        {"decay": 0.1},
        {"decay": 30.0},
        {"scale": 50.0},
        {"limit": 1.0},
        {"entry_limit": 1.0},
    ]
    for curvatures in (jnp.ones(3), jnp.array([1.0, 4.0, 20.0])):
        for start in (jnp.zeros(3), jnp.full(3, 5.0), jnp.array([300.0, -1.0, 7.0])):
            for change in changes:
                want = 100 * curvatures / (curvatures + change.get("decay", 0))
                got = solved(curvatures, start, **plain | change)
                np.testing.assert_allclose(got, want, rtol=1e-3, err_msg=f"{change} from {start}")


@pytest.mark.float32
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("bfloat16", marks=pytest.mark.exhaustive)]
)
def test_applied_updates_stay_in_the_box(dtype):
    random = np.random.default_rng(0)
    signs, floor = random.choice([-1, 1], 500), 10 ** random.uniform(-9, -1, 500)
    lower, upper = np.where(signs > 0, floor, -np.inf), np.where(signs < 0, -floor, np.inf)
    start = jnp.asarray(signs * random.uniform(0.2, 9, 500), dtype)

    def fn(w):
        return jnp.sum((w.astype("float32") + signs) ** 2)

    _, _, path = train(jmize.to_optax("LBFGSB", lower=lower, upper=upper), fn, start, 4)
    path = np.asarray(path, "float32")
    assert ((lower.astype("f4") <= path) & (path <= upper.astype("f4"))).all()
    assert np.abs(path[-1]).max() < 0.11


@pytest.mark.float32
def test_inside_an_nnx_optimizer_and_through_flax_bytes():
    nnx = flax_nnx()
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    tx = jmize.to_optax("CG")
    optimizer, graph = nnx.Optimizer(model, tx, wrt=nnx.Param), nnx.graphdef(model)

    def loss(model):
        return jnp.sum((model(jnp.eye(2)) - jnp.array([[1.0], [3.0]])) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(loss)(model)
        options = {"value": value, "grad": grad, "value_fn": lambda p: loss(nnx.merge(graph, p))}
        optimizer.update(model, grad, **options)

    for _ in range(6):
        step(model, optimizer)
    assert loss(model) < 1e-6

    blank = tx.init(START)
    state = jax.tree.map(jnp.ones_like, blank)
    restored = serialization.from_bytes(blank, serialization.to_bytes(state))
    assert jax.tree.all(jax.tree.map(np.array_equal, restored, state))
