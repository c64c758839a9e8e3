"""Finding a pattern, ordering it, and factoring the band."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import sparse

from jmize.linalg.sparse.band import Band
from jmize.linalg.sparse.banded import Banded, by_colours
from jmize.linalg.sparse.probing import WORD, Entries, find_entries
from jmize.measure.sparse.newton import Quadratic
from jmize.problem.box import Box
from jmize.problem.objective import Point


def definite(size, offsets, border=0, seed=0):
    """Random diagonals at these offsets and some full rows, all shuffled."""
    rng = np.random.default_rng(seed)
    diagonals = [rng.uniform(-1, 1, size - offset) for offset in offsets]
    upper = sparse.diags_array(diagonals, offsets=offsets, shape=(size, size)).tolil()
    upper[:border] = rng.uniform(0.1, 1, (border, size)) / size**0.5
    whole = upper + upper.T + (2 * len(offsets) + 2 * border + 1) * sparse.eye_array(size)
    order = rng.permutation(size)
    return whole.tocsr()[order][:, order]


def probed(matrix):
    calls = []

    def probe(buckets):
        calls.append(1)
        hits = abs(matrix) @ (buckets[:, None] == np.arange(WORD))
        return ((hits != 0) << np.arange(WORD)).sum(axis=1).astype(np.uint32)

    return find_entries(probe, matrix.shape[0]), len(calls)


@pytest.mark.parametrize(
    ("size", "offsets", "border"),
    [(300, [1], 0), (3000, [1, 2], 3), (20_000, [1, 7], 0), (2000, range(1, 12), 40)],
)
def test_the_entries_of_a_shuffled_band_are_found_exactly(size, offsets, border):
    matrix = definite(size, list(offsets), border)
    (rows, columns, ends), calls = probed(matrix)
    inner = np.diff(matrix.indptr) < size / 2
    assert set(ends) == set(np.flatnonzero(~inner))
    wanted = {(i, j) for i, j in zip(*matrix.nonzero(), strict=True) if inner[i] and inner[j]}
    assert set(zip(rows, columns, strict=True)) == wanted
    assert calls <= 6 * len(offsets) + 4
    assert Band(Entries(rows, columns, ends), size).block <= max(offsets) + 1


def test_a_full_matrix_has_no_pattern():
    assert probed(sparse.csr_array(np.ones((400, 400))))[0] is None


def banded(matrix):
    band, dense = Band(probed(matrix)[0], matrix.shape[0]), jnp.asarray(matrix.toarray())
    return Banded.of(band, by_colours(band, dense.__matmul__, 1, dense)), dense


@pytest.mark.parametrize(
    ("size", "offsets", "border"), [(201, [1], 0), (300, [1, 3], 2), (500, [1, 20], 1)]
)
def test_the_factor_solves(size, offsets, border):
    matrix, dense = banded(definite(size, offsets, border))
    b, free = np.cos(np.arange(size)), np.arange(size) % 7 > 0

    @jax.jit
    def solve(matrix):
        factor = matrix.factored(free / jnp.sqrt(matrix.diagonal), jnp.ones(size))
        return factor.solve(b), factor.is_shifted

    found, is_shifted = solve(matrix)
    want = np.linalg.solve((dense + np.eye(size))[free][:, free], b[free])
    np.testing.assert_allclose(found[free], want, atol=1e-12)
    assert not is_shifted and not found[~free].any()


def test_the_step_in_a_box_is_the_least_of_the_quadratic():
    """Most of a stiff curve has to leave its bound at once."""
    second = np.diff(np.eye(300), 2, axis=0)
    root, y = np.vstack([np.eye(300), 100 * second]), np.sin(np.linspace(0, 9, 300))
    matrix, dense = banded(sparse.csr_array(root.T @ root))
    box, zeros = Box(jnp.zeros(300), jnp.full(300, 0.8)), jnp.zeros(300)
    model = Quadratic(Point(zeros, 100.0, -jnp.asarray(y)), box, dense.__matmul__, matrix, zeros)
    want = scipy.optimize.lsq_linear(root, np.pad(y, (0, 298)), (0, 0.8), method="bvls").x
    np.testing.assert_allclose(jax.jit(lambda: model.step(0, 50).p)(), want, atol=1e-4)
