"""By default a GPU keeps 10 bits of a float32 product. No product in a solve is left to that."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmize
from tests.problems import table

pytestmark = pytest.mark.float32

DESIGN = np.random.default_rng(0).normal(size=(400, 3)).astype("f4")
START, TARGETS = np.zeros(3, "f4"), DESIGN @ np.float32([1, 2, 3])


@jax.custom_vjp
def with_rule(p, design):
    return design @ p


with_rule.defvjp(
    lambda p, design: (design @ p, (p, design)),
    lambda kept, r: (r @ kept[1], r[:, None] @ kept[0][None]),
)


@jax.custom_jvp
def with_forward_rule(p):
    return DESIGN @ p


with_forward_rule.defjvp(lambda p, dp: (DESIGN @ p[0], DESIGN @ dp[0]))


def loss(p, y, model=lambda p: DESIGN @ p):
    return jnp.sum(jnp.cosh(model(p) - y))


def solved(y, **model):
    return jmize.minimize(lambda p: loss(p, y, **model), START)


def stepped(y):
    opt = jmize.Optimizer(loss, "LBFGS")
    return opt.step(opt.init(START, y), y).par


def fitted(y, **options):
    return jmize.curve_fit(lambda p, x: x @ p, DESIGN, y, START, **options)


def updated(y):
    tx, known = jmize.to_optax(), {"value": y[0], "grad": y[:3]}
    update = tx.update(y[:3], tx.init(START), START, **known, value_fn=lambda p: loss(p, y))[0]
    return optax.apply_updates(START, update)


def smoothed(p):
    return jnp.convolve(jax.jit(jnp.matmul)(DESIGN, p), jnp.ones(3), "same")


CALLS = {
    "minimize": lambda y: solved(y).par,
    "a convolution and a jit": lambda y: solved(y, model=smoothed).par,
    "a gradient": jax.grad(lambda y: solved(y).par[0]),
    "a reverse rule": jax.grad(lambda y: solved(y, model=lambda p: with_rule(p, DESIGN)).par[0]),
    "a forward rule": jax.grad(lambda y: solved(y, model=with_forward_rule).par[0]),
    "a given gradient": lambda y: jmize.minimize(loss, START, args=(y,), gr=jax.grad(loss)).par,
    "constraints": lambda y: jmize.minimize(jnp.sum, START, ineq=lambda p: y - DESIGN @ p).par,
    "a step": stepped,
    "to_optax": updated,
    "a batch": lambda y: jmize.minimize_batch(loss, START, args=(y[None],), in_axes=(None, 0)).par,
    "a fit": lambda y: fitted(y).covariance,
    "a fit with a covariance": lambda y: fitted(y, sigma=np.eye(400, dtype="f4") + 1).par,
    "a band": lambda y: fitted(y).propagate(lambda p: DESIGN @ p),
    "root": lambda y: jmize.root(lambda p: DESIGN[:3] @ p - y[:3], START).par,
    "hessian": lambda y: jmize.hessian(loss, START, args=(y,)),
    "covariance": lambda y: jmize.covariance(loss, START, args=(y,)),
    "optim": lambda y: jmize.optim(START, lambda p: loss(p, y), method="BFGS").par,
}


def precisions(function, platform="cuda"):
    """Of each product and convolution in a batch of calls."""
    traced = jax.jit(jax.vmap(function)).trace(jax.ShapeDtypeStruct((5, 400), "float32"))
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [line for line in lines if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    return [next(iter(re.findall("HIGHEST|HIGH", line)), "DEFAULT") for line in products]


@pytest.mark.parametrize("name", table(CALLS, "minimize", "a reverse rule", "a fit"))
def test_every_product_keeps_all_its_bits(name):
    assert set(precisions(CALLS[name])) == {"HIGHEST"}


def test_a_precision_that_the_user_has_chosen_stands():
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions(CALLS["minimize"])
    own = precisions(
        lambda y: solved(y, model=lambda p: jnp.dot(DESIGN, p, precision="default")).par
    )
    assert "DEFAULT" in own


def test_the_setting_ends_with_the_call():
    assert solved(TARGETS).success
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("name", table(["minimize", "a step", "to_optax", "optim"], "minimize"))
def test_a_cpu_is_asked_for_no_precision(name):
    """It keeps every bit anyway, and JAX 0.12 would take a far slower product."""
    assert set(precisions(CALLS[name], "cpu")) == {"DEFAULT"}
