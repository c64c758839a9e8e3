"""Two programs that each factor a batch of matrices can hang a CPU's thread pool."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.routes import threads


@pytest.mark.parametrize(("driver", "workers"), [(None, 2), ("wide", 1)])
def test_batches_of_factorisations_never_run_side_by_side(driver, workers, monkeypatch):
    seen, wait = set(), jax.block_until_ready

    def watched(part):
        seen.add(threading.current_thread() is threading.main_thread())
        return wait(part)

    def fn(x, matrix):
        return jnp.sum((jnp.linalg.solve(matrix, x) - 1) ** 2)

    monkeypatch.setattr(threads.jax, "block_until_ready", watched)
    matrices = np.eye(2) + np.arange(16)[:, None, None]
    res = jmize.minimize_batch(
        fn, np.zeros((16, 2)), "NelderMead", args=(matrices,), driver=driver, workers=2
    )
    np.testing.assert_allclose(res.par, matrices.sum(axis=2), rtol=1e-5)
    assert seen == {workers == 1}
