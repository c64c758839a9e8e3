"""The count of a traced program's arithmetic."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jmize.tracing.jaxprs import operations


def sines(x):
    return lax.scan(lambda x, _: (jnp.sin(x), None), x, length=7)[0]


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x: x @ x, 2 * 8**3),
        (lambda x: jnp.sum(x.T), 64),
        (lambda x: x[:2], 16),
        (jax.jit(sines), 7 * 64),
        (lambda x: lax.cond(True, sines, jnp.cos, x), 7 * 64),
        (lambda x: lax.conv(x[None, None], x.reshape(4, 1, 4, 4), (1, 1), "SAME"), 2 * 256 * 16),
        (lambda x: lax.linalg.lu(x)[0], 8**3),
    ],
)
def test_operations(function, count):
    assert operations(jax.make_jaxpr(function)(jnp.ones((8, 8))).jaxpr) == count
