"""Gaussian elimination with partial pivoting, for a band with a border that is not symmetric."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jmize.linalg import factors
from jmize.linalg.products import dot
from jmize.linalg.sparse.band import Band
from jmize.tracing.pytree import Array


def solve_banded(
    band: Band, rows: np.ndarray, columns: np.ndarray, values: Array, b: Array
) -> Array:
    """The solution of A X = B for a matrix B. A has these entries, in the band or its border."""
    count, size, inner, q = band.count, band.block, band.order.size, band.border.size
    i, j = band.places[rows], band.places[columns]

    def placed(shape: tuple[int, int], kept: np.ndarray, row: np.ndarray, at: np.ndarray) -> Array:
        sources = np.full(shape, values.size, np.int32)
        sources[row[kept], at[kept]] = np.flatnonzero(kept)
        return jnp.append(values, 0)[sources]

    within, own = (i < inner) & (j < inner), np.arange(inner)[:, None]
    strips = placed((inner, 3 * size), within, i, j - (i // size - 1) * size)
    is_padding = (band.order.reshape(-1, 1) == band.size) & (
        own % size + size == np.arange(3 * size)
    )
    strips = jnp.where(is_padding, 1, strips)
    right, k = jnp.pad(b, ((0, 1), (0, 0)))[band.order.ravel()], b.shape[1]
    if q:
        right = jnp.hstack([right, placed((inner, q), (i < inner) & ~within, i, j - inner)])
    if np.all(i[within] == j[within]):
        x = right / strips[:, 1:2]
    elif size == 1:
        x = lax.linalg.tridiagonal_solve(strips[:, 0], strips[:, 1], strips[:, 2], right)
    else:
        x = _block_tridiagonal(jnp.hstack([strips, right]).reshape(count, size, -1))
    if not q:
        return x[band.places]
    border = placed((q, inner + q), i >= inner, i - inner, j)
    through = dot(border[:, :inner], x)
    end = factors.solve(border[:, inner:] - through[:, k:], b[band.border] - through[:, :k])
    return jnp.vstack([x[:, :k] - dot(x[:, k:], end), end])[band.places]


def _block_tridiagonal(strips: Array) -> Array:
    """The solutions of a system whose strips each hold three blocks and then the right sides."""
    size = strips.shape[1]

    def shifted(rest: Array) -> Array:
        return jnp.hstack([rest[:, : 2 * size], 0 * strips[0, :, :size], rest[:, 2 * size :]])

    def eliminate(upper: Array, lower: Array) -> tuple[Array, Array]:
        both = jnp.vstack([upper, lower])
        panel, _, order = lax.linalg.lu(both[:, :size])
        rest = both[order, size:]
        top = solve_triangular(panel[:size], rest[:size], lower=True, unit_diagonal=True)
        return shifted(rest[size:] - dot(panel[size:], top)), solve_triangular(panel[:size], top)

    def substitute(later: Array, strip: Array) -> tuple[Array, Array]:
        x = strip[:, 2 * size :] - dot(strip[:, : 2 * size], later)
        return jnp.vstack([x, later[:size]]), x

    below = jnp.concatenate([strips[1:], jnp.zeros_like(strips[:1])])
    solved = lax.scan(eliminate, shifted(strips[0, :, size:]), below)[1]
    none = jnp.zeros_like(solved[0, :, 2 * size :])
    x = lax.scan(substitute, jnp.vstack([none, none]), solved, reverse=True)[1]
    return x.reshape(-1, x.shape[2])
