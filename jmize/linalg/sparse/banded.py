"""A symmetric matrix that is a band with a border, and its Cholesky factor."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jmize.linalg.products import all_finite, dot, epsilon, finite
from jmize.linalg.sparse.band import Band
from jmize.linalg.sparse.cyclic import Cyclic
from jmize.tracing.control import loop
from jmize.tracing.modes import can_map
from jmize.tracing.pytree import Array, Scalar, pytree, replace, static

LEAST_ULPS = 2
"""The least shift of the unit diagonal, in ulps, so that a flat direction has a factor."""

GROWTH, SLIGHT = 8, 1e-4
"""A shift that fails is multiplied by `GROWTH`, and by ever more while it is below `SLIGHT`."""

FIRST_SHARED = 0.01
"""The least shift to try after a failure when `shares` are given, since the floor has then already
outweighed any slight one."""

MOST_MAPPED_WORK = 2**25
"""The most operations in products that are made at once, which bounds their memory."""


def by_colours(band: Band, product: Callable[[Array], Any], work: int, like: Array) -> Any:
    """The product with the columns of each colour, if one takes about so much `work`."""
    colours, total, *_ = band.colouring

    def one(colour: Scalar) -> Any:
        return product((colour == colours).astype(like.dtype))

    trips = min(-(-total * work // MOST_MAPPED_WORK), total) or 1
    table = jnp.arange(-(-total // trips) * trips, dtype=colours.dtype).reshape(trips, -1)
    if not can_map(one, table[0]):
        return lax.map(one, table.ravel()[:total])
    rows = jax.vmap(one)(table[0]) if trips == 1 else lax.map(jax.vmap(one), table)
    return jax.tree.map(lambda leaf: leaf.reshape(table.size, -1)[:total], rows)


@pytree
class Factor:
    """The Cholesky factor of a `Banded` matrix in scaled variables, plus `shift` times I."""

    cyclic: Cyclic | None
    halves: Array
    """The border's columns, after the band's forward solve."""
    corner: Array
    """The Cholesky factor of the border's Schur complement."""
    units: Array
    shift: Scalar
    band: Band = static()

    @property
    def is_shifted(self) -> Scalar:
        """Whether the matrix was not positive definite."""
        return self.shift > LEAST_ULPS * epsilon(self.shift)

    def solve(self, b: Array) -> Array:
        """Solve for the right side `b`, in the user's variables. A unit of 0 gives 0."""
        band, b = self.band, jnp.where(self.units > 0, self.units * b, 0)
        half, end = _blocks(band, b, 0)[..., None], b[band.border]
        half = half if self.cyclic is None else self.cyclic.forward(half)
        if end.size:
            end = cho_solve((self.corner, True), end - dot(half.ravel(), self.halves))
            half -= dot(self.halves, end).reshape(half.shape)
        half = half if self.cyclic is None else self.cyclic.backward(half)
        return self.units * jnp.append(half, end)[band.places]


@pytree
class Banded:
    """A symmetric block tridiagonal matrix with a border. Non-finite entries are taken as 0."""

    blocks: Array
    """The blocks on the diagonal."""
    links: Array
    """The blocks just left of the diagonal."""
    border: Array
    """The rows of the border, in full."""
    band: Band = static()

    @classmethod
    def of(cls, band: Band, products: Array) -> "Banded":
        """Assemble the matrix from the `products` that `by_colours` gives."""
        _, total, sources, targets = band.colouring
        products = finite(products)
        flat = jnp.zeros(2 * band.count * band.block**2, products.dtype)
        entries = products.ravel().at[sources].get(mode="promise_in_bounds")
        flat = flat.at[targets].set(entries, mode="promise_in_bounds")
        pairs = flat.reshape(band.count, 2, band.block, band.block)
        return cls(pairs[:, 0], pairs[:, 1], products[total - band.border.size :], band)

    @property
    def diagonal(self) -> Array:
        """The diagonal, in the user's order of the parameters."""
        corner = self.border[:, self.band.border]
        inner = jnp.sum(self.blocks * jnp.eye(self.band.block, dtype=corner.dtype), axis=2)
        return jnp.append(inner, corner.diagonal())[self.band.places]

    def factored(
        self, units: Array, added: Array, first: Scalar = 0, shares: Array | None = None
    ) -> Factor:
        """Factor the matrix plus the diagonal `added`, with the least shift from `first` on that
        makes it positive definite.

        The `units` should make that diagonal about 1. An entry whose unit is 0 is left out. Each
        gets only its share of the shift, if `shares` are given.
        """
        band, floor = self.band, LEAST_ULPS * epsilon(units)
        inner, added = _blocks(band, units, 0), jnp.where(units > 0, added * units * units, 1)
        identity, q = jnp.eye(band.block, dtype=units.dtype), band.border.size
        blocks = inner[:, :, None] * self.blocks * inner[:, None]
        links = inner[:, :, None] * self.links * jnp.roll(inner, 1, 0)[:, None]
        rows = units[band.border, None] * self.border * units
        columns, corner = _blocks(band, rows.T, 0), rows[:, band.border]

        def attempt(old: tuple[Factor, Scalar, Scalar]) -> tuple[Factor, Scalar, Scalar]:
            factor, shift, _ = old
            is_sound: Scalar = True
            own = added + (shift if shares is None else floor + shares * shift)
            if band.count:
                cyclic = Cyclic.of(blocks + identity * _blocks(band, own, 1)[:, None], links)
                factor = replace(factor, cyclic=cyclic)
                is_sound = all_finite(cyclic.rows)
            if q:
                halves = (cyclic.forward(columns) if band.count else columns).reshape(-1, q)
                schur = corner + jnp.diag(own[band.border]) - dot(halves.T, halves)
                schur = lax.linalg.cholesky(jnp.where(lax.is_finite(schur), schur, -1))
                factor = replace(factor, halves=halves, corner=schur)
                is_sound &= schur[-1, -1] > 0
            leap = (
                jnp.minimum(GROWTH * shift * (shift / floor), SLIGHT)
                if shares is None
                else FIRST_SHARED
            )
            more = jnp.maximum(GROWTH * shift, leap)
            return replace(factor, shift=shift), more, ~is_sound & (more * floor**2 < 1)

        shift = jnp.maximum(jnp.asarray(first, units.dtype), floor)
        factor = loop(lambda old: old[2], attempt, (self.blank_factor(), shift, True))[0]
        return replace(factor, units=units)

    def blank_factor(self) -> Factor:
        """A factor of zeros, as the first value of a loop."""
        band, zeros = self.band, functools.partial(jnp.zeros, dtype=self.blocks.dtype)
        q = band.border.size
        cyclic = Cyclic.blank(self.blocks) if band.count else None
        halves, corner = zeros((band.order.size, q)), zeros((q, q))
        return Factor(cyclic, halves, corner, zeros(band.size), zeros(()), band)


def _blocks(band: Band, array: Array, fill: float) -> Array:
    """The rows of `array` that belong to each block."""
    return jnp.concatenate([array, jnp.full((1, *array.shape[1:]), fill, array.dtype)])[band.order]
