"""`method=None` weighs a matrix against the cost of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmize

SIZE = 300


def ridge(w, x):
    return jnp.mean((x @ w - 1) ** 2) + 1e-3 * w @ w


def shapes(*dimensions):
    return jax.ShapeDtypeStruct(dimensions, float)


def chosen(solve, *inputs):
    return repr(jax.eval_shape(solve, *inputs)).split("(")[1].split(",")[0]


@pytest.mark.parametrize(
    ("size", "rows", "options", "method"),
    [
        (250, 1, {}, "SSBroyden"),
        (SIZE, 10, {}, "LBFGS"),
        (SIZE, 100, {}, "SSBroyden"),
        (SIZE, 10, {"gr": "forward"}, "SSBroyden"),
        (SIZE, 10, {"lower": 0}, "LBFGSB"),
        (SIZE, 100, {"lower": 0}, "NewtonCG"),
        (2501, 10**6, {}, "LBFGS"),
    ],
)
def test_the_choice(size, rows, options, method):
    assert (
        chosen(jmize.Optimizer(ridge, **options).init, shapes(size), shapes(rows, size)) == method
    )


def test_a_batch_whose_matrices_would_not_fit_keeps_none():
    init = jax.vmap(jmize.Optimizer(ridge).init, (None, 0))
    assert chosen(init, shapes(SIZE), shapes(40, 100, SIZE)) == "SSBroyden"
    assert chosen(init, shapes(SIZE), shapes(2048, 100, SIZE)) == "LBFGS"
    assert chosen(jax.vmap(init, (None, 0)), shapes(SIZE), shapes(40, 40, 100, SIZE)) == "LBFGS"

    def in_chunks(w, x):
        return jmize.minimize_batch(ridge, w, args=(x,), in_axes=(None, 0), chunk_size=2048)

    assert chosen(in_chunks, shapes(SIZE), shapes(2048, 100, SIZE)) == "LBFGS"


def test_a_later_vmap_is_not_refused_for_a_matrix_that_nobody_asked_for():
    init = jax.vmap(jax.jit(jmize.Optimizer(ridge).init), (None, 0))
    assert chosen(init, shapes(SIZE), shapes(2048, 100, SIZE)) == "SSBroyden"


@pytest.mark.parametrize(("first", "later", "method"), [(10, 100, "LBFGS"), (100, 10, "SSBroyden")])
def test_a_run_keeps_its_method_when_the_data_change_size(first, later, method):
    opt = jmize.Optimizer(ridge)

    def two_batches(w, a, b):
        return opt.step(opt.init(w, a), b)

    assert chosen(two_batches, shapes(SIZE), shapes(first, SIZE), shapes(later, SIZE)) == method


def test_optax_gets_the_method_whose_state_it_made():
    x = np.random.default_rng(0).normal(size=(100, SIZE))
    tx, w = jmize.to_optax(None), jnp.zeros(SIZE)
    value, grad = jax.value_and_grad(ridge)(w, x)
    updates, _ = tx.update(grad, tx.init(w), w, value=value, grad=grad, value_fn=ridge, x=x)
    assert ridge(optax.apply_updates(w, updates), x) < value


@pytest.mark.float32
def test_a_network_gets_far_lower_than_with_limited_memory():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (200, 2))
    y = np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])
    layers = [
        (rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in [(2, 16), (16, 16), (16, 1)]
    ]

    def loss(layers):
        h = x
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        return jnp.mean(((h @ layers[-1][0] + layers[-1][1])[:, 0] - y) ** 2)

    default, limited = (jmize.minimize(loss, layers, m, max_fn=1500) for m in (None, "LBFGS"))
    assert default.f < limited.f / 30


def test_a_routine_survey_of_a_large_problem_leaves_the_matrix():
    """The survey of iteration 500 measures no matrix here, so it has none better to offer."""

    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    res = jmize.minimize(valley, jnp.tile(jnp.array([-1.2, 1]), 130), "SSBroyden", max_iter=501)
    h = res.state._run.memory.model.h
    # One update of a multiple of the identity leaves all but two eigenvalues equal.
    assert res.iter == 501
    assert len(np.unique(np.log(np.linalg.eigvalsh(h)).round(3))) > 50
