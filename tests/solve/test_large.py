"""Large problems stay matrix-free."""

import jax.numpy as jnp
import pytest

import jmize
from tests.problems import run_python, table

STIFF = """
import jax, jax.numpy as jnp, numpy as np, jmize
jax.config.update("jax_enable_x64", True)

def compiled(method, n, **options):
    def solve(x, weights):
        fn = lambda x, weights: jnp.sum(weights * (x - 1) ** 2) / 2
        return jmize.minimize(fn, x, method, args=(weights,), **options)

    return jax.jit(solve).lower(*[jax.ShapeDtypeStruct((n,), float)] * 2).compile()
"""
"""What a program holds depends on the compiler's real settings, so these run in a process."""


@pytest.mark.parametrize(("survey", "most"), [(False, 32), (True, 48)])
def test_lbfgs_holds_few_vectors_beside_its_history_of_20(survey, most):
    code = f"""
memory = compiled(jmize.LBFGS(10), 10**7, survey={survey}).memory_analysis()
print((memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8e7)
"""
    assert float(run_python(STIFF + code)) <= most


@pytest.mark.parametrize(
    "method", table(["TN()", *(f"RNewton('{m}', 3)" for m in ("LBFGS", "LSR1", "LPSB"))], "TN()")
)
def test_a_million_parameters(method):
    code = f"""
program = compiled(jmize.{method}, 10**6, ginf_tol=1e-5)
res = program(np.zeros(10**6), np.linspace(1, 3, 10**6))
print(program.memory_analysis().temp_size_in_bytes / 8e6, abs(res.par - 1).max(), int(res.success))
"""
    vectors, error, success = map(float, run_python(STIFF + code).split())
    assert vectors < 40
    assert success
    assert error < 1e-5


def test_one_nan_in_a_long_gradient_is_seen():
    """XLA's vectorised maximum can skip a NaN."""
    res = jmize.minimize(
        jnp.sum, jnp.zeros(10**5), gr=lambda x: x.at[777].set(jnp.nan), ginf_tol=1e-6
    )
    assert res.status == jmize.Status.GR_INF
