"""The compact forms against the dense matrices that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmize.core.box import Box
from jmize.directions.bounded_model import Model
from jmize.directions.cauchy import cauchy_point
from jmize.directions.compact import Compact
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair, Safeguard

MEMORY = 3


def pairs_of(n, seed):
    random = np.random.default_rng(seed)
    steps = random.normal(size=(MEMORY + 2, n))
    return [(s, s * random.uniform(0.5, 3, n)) for s in steps]


def dense_bfgs(pairs):
    s, y = pairs[-1]
    b = np.eye(len(s)) * (y @ y) / (s @ y)
    for s, y in pairs:
        b += np.outer(y, y) / (s @ y) - np.outer(b @ s, b @ s) / (s @ b @ s)
    return b


def test_limited_memory_wraps_skips_and_forgets():
    pairs, g = pairs_of(6, 0), np.ones(6)
    model = LimitedMemory.empty(MEMORY, jnp.zeros(6)).rebase(g)
    for s, y in [*pairs[:4], (pairs[0][0], -pairs[0][1]), (pairs[0][0], np.zeros(6)), pairs[4]]:
        g = g + y
        model = model.update(Pair.of(jnp.asarray(s), jnp.asarray(y)), jnp.asarray(g), Safeguard())
    np.testing.assert_allclose(
        model.times_gradient(g), np.linalg.solve(dense_bfgs(pairs[-MEMORY:]), g)
    )

    s, y = map(jnp.asarray, pairs[0])
    model = model.forget(jnp.asarray(True)).update(Pair.of(s, y), g + y, Safeguard())
    np.testing.assert_allclose(
        model.times(jnp.asarray(g)), np.linalg.solve(dense_bfgs(pairs[:1]), g)
    )


def reference_cauchy_point(b, lower, upper, g):
    """Walk the path from x = 0 one segment at a time."""
    times, z, start = np.where(g < 0, upper, lower) / -g, np.zeros_like(g), 0.0
    for end in [*np.sort(times[np.isfinite(times)]), np.inf]:
        d = np.where(times > start, -g, 0)
        vertex = start - (g + b @ z) @ d / (d @ b @ d) if d.any() else start
        z = z + (np.clip(vertex, start, end) - start) * d
        if vertex < end:
            return z
        start = end


@pytest.mark.parametrize(
    ("n", "width"), [(8, 0.01), (8, 0.5), (8, 99), (1200, 0.003), (1200, 0.2), (1200, 9)]
)
def test_cauchy_point_and_subspace_step(n, width):
    pairs, random = pairs_of(n, 1), np.random.default_rng(2)
    g, lower, upper = (
        random.normal(size=n),
        -random.uniform(0, width, n),
        random.uniform(0, width, n),
    )
    upper[::7] = np.inf

    @jax.jit
    def run(pairs, box, g):
        store = Compact.empty(MEMORY, g)
        for s, y in pairs:
            store = store.push(Pair.of(s, y), jnp.asarray(True))
        model = Model.of(store, y @ y / (s @ y))
        cauchy = cauchy_point(model, box, 0 * g, g)
        return cauchy, model.newton_step(g, cauchy, (box.lower < cauchy) & (cauchy < box.upper))

    cauchy, step = map(np.asarray, run(pairs, Box(lower, upper), g))
    b, free = dense_bfgs(pairs[-MEMORY:]), (lower < cauchy) & (cauchy < upper)
    np.testing.assert_allclose(cauchy, reference_cauchy_point(b, lower, upper, g), atol=1e-10)
    np.testing.assert_allclose(
        step[free], np.linalg.solve(b[np.ix_(free, free)], -(g + b @ cauchy)[free]), atol=1e-10
    )
    assert not step[~free].any()
