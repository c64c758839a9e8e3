"""`Optimizer` in training loops."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import jmize
from jmize import Status
from tests.problems import START, Calls, flax_nnx, rosenbrock, table


def distance(x, target):
    return jnp.sum(jnp.array([1, 10]) * (x - target) ** 2)


def test_minimize_is_init_then_run():
    opt, whole = jmize.Optimizer(rosenbrock, "CG"), jmize.minimize(rosenbrock, START, "CG")
    res = opt.run(opt.step(opt.init(START)))
    assert (res.status, res.iter, res.nf) == (whole.status, whole.iter, whole.nf)
    np.testing.assert_allclose(res.par, whole.par, atol=1e-9)


def test_a_step_with_args_evaluates_again_unless_promised_otherwise():
    calls = Calls()
    opt = jmize.Optimizer(calls.of(distance), jmize.SD(line_search=jmize.Constant(0.01)))
    state = opt.init(START, 1.0)
    assert [opt.step(state, 1.0, fresh=fresh).nf for fresh in (None, True, False)] == [3, 3, 2]
    assert len(calls) == 1 + 2 + 2 + 1


def test_fresh_data_reopens_convergence_and_a_bad_batch_but_not_a_budget():
    opt = jmize.Optimizer(distance, "LBFGS", max_iter=30)
    state = opt.run(opt.init(START, 1.0), 1.0).state
    assert state.done
    assert opt.step(state, 2.0, fresh=False).iter == state.iter

    spoiled = opt.step(state, np.nan)
    assert spoiled.status == Status.FN_INF
    np.testing.assert_array_equal(spoiled.par, state.par)
    np.testing.assert_allclose(opt.run(spoiled, 2.0).par, 2, atol=1e-6)

    state, _ = jax.lax.scan(
        lambda state, target: (opt.step(state, target), None), state, jnp.arange(2.0, 50)
    )
    assert (state.status, state.iter) == (Status.MAX_ITER, 30)
    assert opt.step(state, 0.0).nf == state.nf


def test_the_default_limit_on_iterations_does_not_end_a_long_training_run():
    opt = jmize.Optimizer(distance, "LBFGS")
    state, _ = jax.lax.scan(
        lambda state, t: (opt.step(state, t), None),
        opt.init(START, 0.0),
        jnp.sin(jnp.arange(10_500.0)),
    )
    assert state.iter == 10_500


@pytest.mark.parametrize("method", table(["LBFGS", "BFGS", "LBFGSB"], "LBFGS"))
def test_pairs_are_taken_within_a_batch_and_survive_a_reset(method):
    """The Hessian is the same for every target, so a model that has it needs one step."""
    opt = jmize.Optimizer(distance, method)
    state = opt.init(START, 0.0)
    for target in np.random.default_rng(0).normal(size=(25, 2)) * 5:
        state = opt.step(state, target)
    assert opt.step(state, 7.0).f < 1e-3 * distance(state.par, 7.0)
    moved = opt.reset(state, jnp.array([4.0, -3.0]), 1.0)
    assert (moved.f, moved.iter, moved.nf, moved.done) == (169, state.iter, state.nf + 1, False)
    assert opt.step(moved, 1.0, fresh=False).f < 1e-3 * moved.f


def digits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16), jnp.asarray(labels[order])
    return (images[:1500].reshape(3, 500, 64), labels[:1500].reshape(3, 500)), (
        images[1500:],
        labels[1500:],
    )


def loss(model, images, labels):
    logits = jax.vmap(model)(images)
    decay = sum(
        jnp.sum(leaf**2) for leaf in jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    )
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return entropy + 1e-3 * decay, {"accuracy": jnp.mean(logits.argmax(axis=1) == labels)}


@pytest.mark.float32
def test_a_flax_model_in_a_jitted_step_with_donation():
    nnx = flax_nnx()

    class Network(nnx.Module):
        def __init__(self, rngs):
            self.hidden, self.output = nnx.Linear(64, 32, rngs=rngs), nnx.Linear(32, 10, rngs=rngs)

        def __call__(self, x):
            return self.output(nnx.tanh(self.hidden(x)))

    (images, labels), held_out = digits()
    model, opt = Network(nnx.Rngs(0)), jmize.Optimizer(loss, "LBFGS", has_aux=True)
    step, state = jax.jit(opt.step, donate_argnums=0), opt.init(model, images[0], labels[0])
    for i in range(45):
        old, state = state, step(state, images[i % 3], labels[i % 3])
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(old._run.memory.model.history)[:2])
    assert isinstance(state.par, Network)
    assert state.aux["accuracy"] > 0.95
    assert loss(state.par, *held_out)[1]["accuracy"] > 0.92 > loss(model, *held_out)[1]["accuracy"]


@pytest.mark.exhaustive
@pytest.mark.float32
def test_an_equinox_model_in_scan():
    (images, labels), held_out = digits()
    model = eqx.nn.MLP(64, 10, 32, 1, jax.nn.gelu, key=jax.random.key(0))
    opt = jmize.Optimizer(loss, "TN", has_aux=True)

    def step(state, i):
        state = opt.step(state, images[i % 3], labels[i % 3])
        return state, state.aux["accuracy"]

    state, accuracies = jax.lax.scan(step, opt.init(model, images[0], labels[0]), jnp.arange(18))
    assert accuracies[-1] > 0.95
    assert state.par.activation is jax.nn.gelu
    assert loss(state.par, *held_out)[1]["accuracy"] > 0.9


@pytest.mark.float32
def test_donating_the_first_state_spares_the_users_start():
    start, opt = jnp.array([-1.2, 1.0]), jmize.Optimizer(rosenbrock, "NAG")
    jax.jit(opt.step, donate_argnums=0)(opt.init(start))
    assert start[1] == 1
