import jax
import numpy as np

from jmize.directions.boxed import boxed_step
from jmize.problem.box import Box


def test_the_step_minimises_the_model_over_the_entries_that_it_leaves_free():
    step, rng, n = jax.jit(boxed_step), np.random.default_rng(0), 30
    for width in (0.01, 0.3, 1e6):
        root, g = rng.normal(size=(n, 2 * n)), rng.normal(size=n)
        b = root @ root.T / n
        p, bent = step(np.linalg.inv(b), Box(np.full(n, -width), np.full(n, width)), 0 * g, g)
        free = abs(p) < width
        assert abs(p).max() <= width
        assert bent == (not free.all())
        assert g @ p + p @ b @ p / 2 < 0
        np.testing.assert_allclose((g + b @ p)[free], 0, atol=1e-10)
        assert (~free).sum() > n / 4 or width > 1
