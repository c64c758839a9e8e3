"""The accelerator's factorisations, on matrices of every small size and many conditions."""

import jax
import numpy as np
import pytest

from jmize.linalg import factors, plain
from tests.problems import as_on_an_accelerator

SIZES = [1, 2, 3, 7, factors.LARGEST_PLAIN]
both_widths = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def with_spectra(rng, rows, columns, dtype, signs=(1,), symmetric=False):
    """Matrices whose values are level, even, graded over the digits, or in two clusters."""
    n, digits, matrices = min(rows, columns), -np.log10(np.finfo(dtype).eps), []
    for spectrum in 25 * [
        np.ones(n),
        np.linspace(1, 2, n),
        np.logspace(0, 3 - digits, n),
        np.where(np.arange(n) % 2, 1e-3, 1) * (1 + 10 ** (-digits / 2) * np.arange(n)),
    ]:
        u, v = (np.linalg.qr(rng.normal(size=(side, n)))[0] for side in (rows, columns))
        matrices.append(u * (spectrum * rng.choice(signs, n)) @ (u if symmetric else v).T)
    return np.array(matrices, dtype)


def mapped(function, *inputs):
    with as_on_an_accelerator():
        return jax.tree.map(np.float64, jax.jit(jax.vmap(function))(*inputs))


def check_small(error, dtype, size):
    assert np.abs(error).max() < 8 * (size + 2) * np.finfo(dtype).eps


@both_widths
@pytest.mark.parametrize("n", SIZES)
def test_cholesky_and_its_solves_are_backward_stable(n, dtype):
    rng = np.random.default_rng(n)
    a = with_spectra(rng, n, n, dtype, symmetric=True)
    b = rng.normal(size=(len(a), n, 2)).astype(dtype)

    def both(a, b):
        return (factor := factors.cholesky(a)), factors.solve_cholesky(factor, b)

    factor, x = mapped(both, a + np.triu(np.full_like(a, np.nan), 1), b)
    assert not np.triu(factor, 1).any()
    check_small(factor @ factor.mT - a, dtype, n)
    check_small((a @ x - b) / np.abs(x).max(axis=1, keepdims=True), dtype, n)


@pytest.mark.parametrize("diagonal", [(-1, 1, 1), (1, 0, 1), (1, 1, 0), (1, 1, -1), (np.nan, 1, 1)])
def test_a_matrix_that_is_not_positive_definite_has_a_factor_of_nan(diagonal):
    assert np.isnan(plain.cholesky(np.diag(np.float64(diagonal)))).all()


@both_widths
@pytest.mark.parametrize("n", SIZES)
def test_elimination_pivots(n, dtype):
    rng = np.random.default_rng(n)
    a = with_spectra(rng, n, n, dtype)
    a[0], b = np.eye(n)[::-1], rng.normal(size=(len(a), n)).astype(dtype)
    x = mapped(factors.solve, a, b)
    check_small(((a @ x[..., None])[..., 0] - b) / np.abs(x).max(axis=1, keepdims=True), dtype, n)


@both_widths
@pytest.mark.parametrize("n", SIZES)
def test_jacobi_converges_in_any_units(n, dtype):
    rng = np.random.default_rng(n)
    a = with_spectra(rng, n, n, dtype, signs=(-1, 1), symmetric=True)
    a[0], a[1], units = 0, 1 / n, 2.0 ** rng.integers(-80, 80, (len(a), 1))
    values, vectors = mapped(factors.eigh, (a * units[..., None]).astype(dtype))
    check_small(values / units - np.linalg.eigvalsh(np.float64(a)), dtype, n)
    check_small(vectors.mT @ vectors - np.eye(n), dtype, n)
    check_small(a @ vectors - vectors * (values / units)[:, None], dtype, n)


@both_widths
@pytest.mark.parametrize(("m", "n", "rank"), [(1, 40, 1), (5, 9, 5), (9, 4, 3), (34, 37, 20)])
def test_the_pseudo_inverse_finds_the_rank_and_is_that_of_the_svd(m, n, rank, dtype):
    rng, eps = np.random.default_rng(m), np.finfo(dtype).eps
    a = rng.normal(size=(50, m, rank)) @ with_spectra(rng, rank, n, dtype)[:50]
    a = (a / np.linalg.norm(a, axis=2, keepdims=True)).astype(dtype)
    a[0] = 0
    inverse, on_rows, on_columns = mapped(lambda a: factors.pseudo_inverse(a, 8 * eps), a)
    values = np.linalg.svd(np.float64(a), compute_uv=False)
    is_clear = (values[:, rank - 1] > 1000 * eps) | (values[:, 0] == 0)
    assert is_clear.sum() > 10
    right = np.linalg.pinv(np.float64(a), 8 * eps)[is_clear]
    size = np.linalg.norm(right, 2, axis=(1, 2), keepdims=True) + 1
    check_small((inverse[is_clear] - right) / size**2, dtype, n)
    check_small((on_rows[is_clear] - right @ a[is_clear]) / size, dtype, n)
    check_small((on_columns[is_clear] - a[is_clear] @ right) / size, dtype, n)
    for projector in (on_rows, on_columns):
        check_small(projector @ projector - projector, dtype, n)


def test_a_basis_spans_the_wanted_columns_alone():
    rng = np.random.default_rng(0)
    columns, is_wanted = rng.normal(size=(20, 5, 5)), rng.random((20, 5)) < 0.5
    basis = mapped(factors.basis_of, columns * np.logspace(-20, 20, 5), is_wanted)
    wanted = columns * is_wanted[:, None]
    np.testing.assert_allclose(basis @ basis.mT, wanted @ np.linalg.pinv(wanted), atol=1e-12)


@pytest.mark.parametrize("shape", [(9, 4), (2, 4)])
def test_a_triangle_keeps_the_inner_products(shape):
    a = np.random.default_rng(0).normal(size=(3, *shape))
    r = mapped(factors.triangle_of, a)
    assert not np.tril(r, -1).any()
    np.testing.assert_allclose(r.mT @ r, a.mT @ a, atol=1e-13)
