"""Two programs that each factor a batch of matrices can hang a CPU's thread pool."""

import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.routes import threads


@pytest.mark.parametrize(("driver", "workers"), [(None, 2), ("wide", 1)])
def test_batches_of_factorisations_never_run_side_by_side(driver, workers, monkeypatch):
    seen, fetch = set(), threads.on_host

    def watched(part):
        seen.add(threading.current_thread() is threading.main_thread())
        return fetch(part)

    def fn(x, matrix):
        return jnp.sum((jnp.linalg.solve(matrix, x) - 1) ** 2)

    monkeypatch.setattr(threads, "on_host", watched)
    matrices = np.eye(2) + np.arange(16)[:, None, None]
    res = jmize.minimize_batch(
        fn, np.zeros((16, 2)), "NelderMead", args=(matrices,), driver=driver, workers=2
    )
    np.testing.assert_allclose(res.par, matrices.sum(axis=2), rtol=1e-5)
    assert seen == {workers == 1}
