"""A system of equations, and the choice of how its Jacobian is held."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import MAX_DENSE_ENTRIES, check_dense, dense_needs
from jmize.derivatives.conditions import Linearisation
from jmize.equations.jacobians import BandedJacobian, DenseJacobian, Jacobian, ProductJacobian
from jmize.linalg.factors import LARGEST_PLAIN
from jmize.linalg.products import norm_inf, positive_or
from jmize.linalg.sparse.band import Band, as_matrix
from jmize.linalg.sparse.matrix import Sparse
from jmize.linalg.sparse.pattern import Pattern
from jmize.linalg.sparse.probing import WORD, find_entries
from jmize.loop.problem import Problem
from jmize.measure.cost import LARGEST_MATRIX
from jmize.problem.budget import Counts
from jmize.problem.jacobian import LARGEST_FACTORED
from jmize.problem.least_squares import LeastSquares
from jmize.routes.choice import run_traced
from jmize.solve.sparsity import (
    filled,
    has_unknown_indices,
    is_probeable,
    outside_any_trace,
    places,
)
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.jaxprs import equations
from jmize.tracing.modes import map_rows, runnable
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, pytree, replace, static
from jmize.tracing.staging import Program

FEWEST_PROBED = 100
"""With fewer unknowns, a dense factor costs too little for a pattern to be worth looking for."""

MOST_BAND_WORK = 2**34
"""The limit on the unknowns times the square of the band's width, which takes some seconds."""

_SWITCHES = frozenset(
    [
        "select_n",
        "max",
        "min",
        "clamp",
        "cond",
        "while",
        "sort",
        "top_k",
        "reduce_max",
        "reduce_min",
    ]
)
"""Primitives by which an entry of the Jacobian can be 0 wherever it is probed, but not always."""


@pytree
class Equations:
    """Residuals that are to be 0. Their Jacobian is dense unless there is a band or no matrix."""

    objective: LeastSquares
    band: Band | None = static(default=None)
    pattern: Pattern | None = static(default=None)
    has_matrix: bool = static(default=True)
    products: tuple[Program, Program] | None = None
    """J v and Jᵀ y, staged beforehand if the user's custom rules go into them."""

    @classmethod
    def of(cls, problem: Problem, leaves: list[Any], *, probes: bool) -> "Equations":
        """Choose how to hold the Jacobian. Unless it `probes`, a large one is never stored."""
        objective: Any = problem.objective
        m, n, vector = objective.rows, objective.size, problem.frame.layout.vector
        chosen = cls(objective)
        may_switch = n <= LARGEST_FACTORED and not _SWITCHES.isdisjoint(
            one.primitive.name for one in equations(objective.fn.structure.jaxpr)
        )
        is_small = n < FEWEST_PROBED or may_switch or (m != n and n <= LARGEST_MATRIX)
        if not is_small and (free := chosen._without_matrix(vector)) is not None:
            entries = None
            if (is_known := probes and is_probeable(objective, leaves)) is True:
                entries = _entries_of(free, problem, leaves)
                is_known = entries is None or not has_unknown_indices(objective)
            if is_known and entries is not None and m == n:
                band = Band(entries, n)
                fits = 3 * n * band.width <= MAX_DENSE_ENTRIES
                if fits and 8 * band.width <= n and n * band.width**2 <= MOST_BAND_WORK:
                    return replace(free, band=band, pattern=_pattern_of(entries, n))
            if n > LARGEST_MATRIX and (entries is not None or not is_known):
                return free
        way_out = "Use fixed_point, or pass sparsity=False to work with its products alone."
        with dense_needs() as needs:
            check_dense("The dense Jacobian of these equations", m, n, way_out)
        check_under_vmap(needs, (problem, leaves))
        return chosen

    def _without_matrix(self, vector: Any) -> "Equations | None":
        objective = self.objective
        values = jax.ShapeDtypeStruct((objective.rows,), vector.dtype)
        both = [(_push, vector, vector), (_pull, vector, values)]
        if objective.derivatives.by_differences or any(
            runnable(partial(function, objective), *rest) is None for function, *rest in both
        ):
            return None
        has_rules = objective.fn is not None and objective.fn.has_rules
        products = tuple(objective.staged(*one) for one in both) if has_rules else None
        return replace(self, has_matrix=False, products=products)

    @property
    def are_separate(self) -> bool:
        """Whether each equation is known to hold its own unknown alone."""
        return self.pattern is not None and self.pattern.rows.size == self.objective.size

    def linearised(self, x: Array, counts: Counts) -> tuple[Array, Jacobian, Counts]:
        """The residuals and their Jacobian, which counts as one gradient."""
        if self.has_matrix:
            _, transposed, r, _, counts = self.objective.linearised(x, counts)
            if x.size <= LARGEST_PLAIN:
                # XLA would repeat a short evaluation in every kernel, but it repeats no quotient.
                one = jnp.greater(counts.nf, 0).astype(x.dtype)
                r, transposed = r / one, transposed / one
            return r, DenseJacobian(transposed.T), counts
        bare = replace(self, objective=self.objective.for_autodiff)
        jacobian: Jacobian = ProductJacobian(partial(bare._times, x), partial(bare._before, x))
        if self.band is not None and self.pattern is not None:
            jacobian = BandedJacobian(Sparse(bare._entries(x), self.pattern), self.band, jacobian)
        return self.objective.squared(x).residuals, jacobian, counts.plus(Counts(1, 1))

    def values(self, x: Array) -> Array:
        """The conditions that a root meets, in which a fixed entry follows its bound."""
        box = self.objective.box
        r = self.objective.squared(
            jnp.where(box.movable(x), x, box.lower) if box.has_bounds else x
        ).residuals
        return jnp.pad(r, (0, x.size - r.size)) if r.size < x.size else r

    def linearisation(self, x: Array) -> Linearisation:
        """The Jacobian in the entries that are not fixed, for the root's derivative."""
        zero, still, at = Counts(jnp.int32(0), jnp.int32(0)), *lax.stop_gradient((self, x))
        r, jacobian, _ = self.linearised(x, zero)
        size, moves = max(x.size, r.size), self.objective.box.movable(x)

        def product(p: Array) -> Array:
            return jnp.pad(
                jacobian.exact.times(jnp.where(moves, p[: x.size], 0)), (0, size - r.size)
            )

        r, fixed, _ = still.linearised(at, zero)
        rows, columns = fixed.weights(jnp.where(at == 0, positive_or(norm_inf(at), 1), at), r)
        columns = jnp.where(moves, columns, jnp.inf)
        systems = fixed.system(rows, columns), fixed.transposed().system(1 / columns, 1 / rows)
        return Linearisation(product, *systems, jnp.any(fixed.column_sizes(rows) > 0))

    @opaque
    def _times(self, x: Array, v: Array) -> Array:
        if self.products is None:
            return _push(self.objective, x, v)
        return self.products[0](*self.objective.inputs, x, v)

    @opaque
    def _before(self, x: Array, y: Array) -> Array:
        if self.products is None:
            return _pull(self.objective, x, y)
        return self.products[1](*self.objective.inputs, x, y)

    @opaque
    def _entries(self, x: Array) -> Array:
        """The pattern's entries, from a product for each colour and each row of the border."""
        assert self.band is not None and self.pattern is not None
        (colours, total, *_), border = self.band.colouring, self.band.border
        rows, columns = self.pattern.rows, self.pattern.columns
        found = map_rows(
            lambda k: self._times(x, (colours == k).astype(x.dtype)), jnp.arange(total)
        )
        sources = colours[columns] * x.size + rows
        if border.size:
            own = lax.iota(jnp.int32, x.size)
            last = map_rows(lambda row: self._before(x, (own == row).astype(x.dtype)), border)
            found, beyond = jnp.vstack([found, last]), total + np.searchsorted(border, rows)
            sources = np.where(np.isin(rows, border), beyond * x.size + columns, sources)
        return found.ravel()[sources]


def _pull(objective: LeastSquares, x: Array, y: Array) -> Array:
    return jax.vjp(lambda x: objective.squared(x).residuals, x)[1](y)[0]


def _push(objective: LeastSquares, x: Array, v: Array) -> Array:
    def forward(x: Array, v: Array) -> Array:
        return jax.jvp(lambda x: objective.squared(x).residuals, (x,), (v,))[1]

    if runnable(forward, x, v) is not None:
        return forward(x, v)
    return jax.vjp(partial(_pull, objective, x), jnp.zeros(objective.rows, x.dtype))[1](v)[0]


def _entries_of(free: Equations, problem: Problem, leaves: list[Any]) -> Any:
    """The entries of J + Jᵀ that are not 0 at any of several points, or `None` if it is dense."""
    objective, layout = free.objective.for_autodiff, problem.frame.layout
    size = max(objective.rows, objective.size)
    with outside_any_trace():
        points = list(places(layout, leaves, problem.bounds))[:-1]
        weights = np.random.default_rng(0).uniform(1, 2, size).astype(layout.dtype)
        if problem.bounds is None:  # Large entries of either sign reach the other side of a switch.
            points += [sign * 1000 * (weights[: layout.size] - 1.5) for sign in (1, -1)]
        known = replace(free, objective=filled(objective, 0, objective.size))
        inputs = jax.device_put((known, np.stack(points), weights))
        return find_entries(lambda buckets: np.asarray(run_traced(_shown, *inputs, buckets)), size)


@opaque
def _shown(free: Equations, points: Array, weights: Array, buckets: Array) -> Array:
    """A `Probe` of J + Jᵀ. A product that is no number shows nothing."""
    m, n = free.objective.rows, free.objective.size

    def including(bits: Array, trial: Array) -> tuple[Array, None]:
        x, bucket = points[trial // WORD], trial % WORD
        v = jnp.where(buckets == bucket, weights, 0)
        for product in (free._times(x, v[:n]), free._before(x, v[:m])):
            shows = jnp.pad(lax.is_finite(product) & (product != 0), (0, v.size - product.size))
            bits |= shows.astype(bits.dtype) << bucket.astype(bits.dtype)
        return bits, None

    trials = jnp.arange(WORD * len(points), dtype=jnp.int32)
    return lax.scan(including, jnp.zeros(weights.size, jnp.uint32), trials)[0]


def _pattern_of(entries: Any, size: int) -> Pattern:
    own = np.arange(size)
    ends, others = np.repeat(entries.border, size), np.tile(own, entries.border.size)
    rows = np.concatenate([entries.rows, ends, own])
    half = as_matrix(rows, np.concatenate([entries.columns, others, own]), (size, size))
    return Pattern(half + half.T)
