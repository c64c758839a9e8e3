"""Large problems stay matrix-free."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize


def stiff(x, weights):
    return jnp.sum(weights * (x - 1) ** 2) / 2


def vectors(function, n):
    vector = jax.ShapeDtypeStruct((n,), float)
    memory = jax.jit(function).lower(vector, vector).compile().memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n)


@pytest.mark.parametrize("n", [10**6, 10**7])
def test_lbfgs_holds_at_most_2m_plus_28_vectors(n):
    assert (
        vectors(lambda x, weights: jmize.minimize(stiff, x, jmize.LBFGS(10), args=(weights,)), n)
        <= 48
    )


@pytest.mark.parametrize(
    "method",
    [jmize.TN(), jmize.RNewton("LBFGS", 3), jmize.RNewton("LSR1", 3), jmize.RNewton("LPSB", 3)],
    ids=["TN", "LBFGS", "LSR1", "LPSB"],
)
def test_a_million_parameters(method):
    n = 10**6
    program = jax.jit(
        lambda x, weights: jmize.minimize(stiff, x, method, args=(weights,), ginf_tol=1e-5)
    )
    program = program.lower(np.zeros(n), np.zeros(n)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * 8 * n
    res = program(np.zeros(n), np.linspace(1, 3, n))
    assert res.success
    assert abs(res.par - 1).max() < 1e-5


def test_one_nan_in_a_long_gradient_is_seen():
    """XLA's vectorised maximum can skip a NaN."""
    res = jmize.minimize(
        jnp.sum, jnp.zeros(10**5), gr=lambda x: x.at[777].set(jnp.nan), ginf_tol=1e-6
    )
    assert res.status == jmize.Status.GR_INF
