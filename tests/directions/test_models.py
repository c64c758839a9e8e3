"""The compact forms against the dense matrices that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmize.directions.bounded_model import Model, SmallModel
from jmize.directions.cauchy import cauchy_point
from jmize.directions.compact import Compact
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair, Safeguard
from jmize.directions.subspace import Subspace
from jmize.problem.box import Box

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
    np.testing.assert_allclose(-model.direction(g), np.linalg.solve(dense_bfgs(pairs[-MEMORY:]), g))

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


def model_of(form, store, theta):
    if form is SmallModel:
        return SmallModel.of(store, theta)
    s, y, _ = store.history
    mixed = jnp.where(store.newer, 0, -s @ y.T)
    return Model.of(store, theta, Subspace(jnp.ones(s.shape[1], bool), y @ y.T, 0 * mixed, mixed))


@pytest.mark.parametrize(
    ("form", "n", "width"),
    [
        *((form, 8, width) for form in (Model, SmallModel) for width in (0.01, 0.5, 99)),
        (Model, 1200, 9),
        *(
            pytest.param(Model, 1200, width, marks=pytest.mark.exhaustive)
            for width in (0.003, 0.2, 30, 1e6)
        ),
        pytest.param(SmallModel, 90, 2, marks=pytest.mark.exhaustive),
    ],
)
def test_cauchy_point_and_subspace_step(form, n, width):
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
        model = model_of(form, store, y @ y / (s @ y))
        cauchy = cauchy_point(model, box, 0 * g, g)
        return cauchy, model.newton_step(g, cauchy, (box.lower < cauchy) & (cauchy < box.upper))[0]

    cauchy, step = map(np.asarray, run(pairs, Box(lower, upper), g))
    b, free = dense_bfgs(pairs[-MEMORY:]), (lower < cauchy) & (cauchy < upper)
    np.testing.assert_allclose(cauchy, reference_cauchy_point(b, lower, upper, g), atol=1e-10)
    np.testing.assert_allclose(
        step[free], np.linalg.solve(b[np.ix_(free, free)], -(g + b @ cauchy)[free]), atol=1e-10
    )
    assert not step[~free].any()


def test_a_path_that_goes_on_past_the_near_breakpoints():
    """One stiff variable makes the first parabola short; once it stops, the path is long."""
    n, random = 300, np.random.default_rng(3)
    s, g, room = np.eye(2, n), -random.uniform(0.5, 1, n), random.uniform(0.3, 3, n)
    g[0], room[0] = -100, 0.01
    pairs = [(s[0], 100 * s[0]), (s[1], s[1])]
    store = Compact.empty(MEMORY, jnp.asarray(g))
    for pair in pairs:
        store = store.push(Pair.of(*map(jnp.asarray, pair)), jnp.asarray(True))
    cauchy = jax.jit(cauchy_point)(model_of(Model, store, jnp.ones(())), Box(-room, room), 0 * g, g)
    assert 10 < np.sum(cauchy == room) < n
    np.testing.assert_allclose(cauchy, reference_cauchy_point(dense_bfgs(pairs), -room, room, g))


@pytest.mark.parametrize("n", [10, 500])
def test_subspace_products_follow_new_pairs_and_changes_of_side(n):
    @jax.jit
    def advance(store, subspace, s, y, wanted, free):
        pair = Pair.of(s, y)
        after = store.push(pair, wanted)
        subspace = subspace.with_pair(after, pair, store.history.next_row & wanted)
        return after, subspace.over(free, after)

    random, free = np.random.default_rng(4), np.ones(n, bool)
    store, subspace = Compact.empty(MEMORY, jnp.zeros(n)), Subspace.empty(MEMORY, jnp.zeros(n))
    for turn, changes in enumerate([3, 0, 1, n // 2, 0, 64, 65, 2, 0, 5]):
        free = free ^ (random.permutation(n) < changes)
        store = store.forget(jnp.asarray(turn == 8))
        store, subspace = advance(store, subspace, *random.normal(size=(2, n)), turn != 4, free)
        s, y = map(np.asarray, store.history[:2])
        mixed = np.where(store.newer, (s * ~free) @ y.T, -(s * free) @ y.T)
        used = np.outer(store.used, store.used)
        for got, want in zip(
            subspace[1:], [(y * free) @ y.T, (s * ~free) @ s.T, mixed], strict=True
        ):
            np.testing.assert_allclose(got[used], want[used], atol=1e-11)
