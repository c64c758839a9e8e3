"""Finding an objective's pattern, at trace time."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.inputs.layout import Layout
from jmize.linalg.sparse.band import Band, digest
from jmize.linalg.sparse.pattern import Sparsity
from jmize.linalg.sparse.probing import WORD, find_entries
from jmize.measure.products import conditions_product, has_exact_products
from jmize.problem.bounds import Bounds, known_start
from jmize.problem.budget import Budget
from jmize.problem.objective import Objective
from jmize.routes.choice import run_traced
from jmize.routes.host.call import in_numpy
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar, replace
from jmize.tracing.staging import calls_host, has_closures


def is_unknown(leaf: Any) -> bool:
    """Whether the leaf has a shape and a dtype, but no value."""
    return isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)


def with_unknown_data(objective: Objective) -> Objective:
    """The objective with its data reduced to shapes and dtypes, as they are under `jit`."""
    data = jax.tree.map(jax.typeof, objective.data)
    return replace(
        objective, data=jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), data)
    )


def has_unknown_indices(objective: Objective) -> bool:
    """Whether any array of integers is unknown. Such an array might say what is coupled."""
    leaves = filter(is_unknown, jax.tree.leaves(objective))
    return any(leaf.size > 1 and jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves)


def filled(objective: Objective, seed: int, largest: int) -> Objective:
    """The objective with random unknown data: floats near 1, and integers below `largest`."""
    rng = np.random.default_rng(seed)

    def stand_in(leaf: Any) -> Any:
        if not is_unknown(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(seed, dtype=leaf.dtype), leaf.shape)
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.asarray(0.5 + 0.4 * rng.random(leaf.shape, np.float32), leaf.dtype)
        if leaf.size == 1:
            return np.ones(leaf.shape, leaf.dtype)
        most = 2 if leaf.dtype == bool else min(largest, jnp.iinfo(leaf.dtype).max)
        return rng.integers(0, most, leaf.shape).astype(leaf.dtype)

    return jax.tree.map(stand_in, objective)


def places(layout: Layout, leaves: Any, bounds: Bounds | None) -> Iterator[Any]:
    """Points at which no entry of the Hessian is 0 by chance, as many are at a start of zeros.

    Raw data may overflow unless the parameters are small, and a potential unless they are apart.
    The last is the start itself, or 0 if that is traced. `leaves` may also be the vector.
    """
    shares = np.random.default_rng(0).uniform(0.1, 0.9, layout.size)
    sides = ([side] * len(layout.slots) for side in (-np.inf, np.inf))
    lower, upper = (known_start(layout, side, bounds) for side in sides)
    room, candidates = shares / 1000 * np.minimum(upper - lower, 1), [shares / 1e6, shares]
    start = 0 * shares
    if not any(map(is_unknown, jax.tree.leaves(leaves))):
        is_vector = not isinstance(leaves, list)
        start = np.asarray(leaves) if is_vector else known_start(layout, leaves, bounds)
        candidates.insert(0, start * (1 - shares / 1000) + shares / 1e6)
    inside = [np.clip(x, lower + room, upper - room) for x in candidates]
    return (x.astype(layout.dtype) for x in (*inside, np.clip(start, lower, upper)))


MOST_KEPT = 16

MOST_COLUMNS, DENSE_COLUMNS = 16, 3
"""The most single columns to try, and how many must be a quarter full for a matrix to be dense."""

_found: collections.OrderedDict[Hashable, Sparsity] = collections.OrderedDict()
_lock = threading.Lock()


def is_probeable(objective: Objective, start: Any) -> bool:
    """Whether the functions can be called at trace time, with no side effects."""
    constraints = objective.constraints
    if objective.has_effects or (constraints and constraints.weighted.has_effects):
        return False
    types = list(map(jax.typeof, jax.tree.leaves((objective, start))))
    is_open = any(jax.export.is_symbolic_dim(length) for one in types for length in one.shape)
    meshes = [jax.sharding.get_abstract_mesh(), *(one.sharding.mesh for one in types)]
    return all(mesh.empty for mesh in meshes) and not (is_open or calls_host(objective))


def sparsity_of(
    objective: Objective, layout: Layout, leaves: Any, bounds: Bounds | None
) -> Sparsity:
    """The pattern of a problem that starts at `leaves`. The last few are cached by their data."""
    constraints = objective.constraints and replace(objective.constraints, guess=None)
    objective = replace(objective.for_autodiff, constraints=constraints, budget=Budget())
    with outside_any_trace():
        key = None if has_closures(objective) else _key(objective, layout)
        if (found := _found.get(key)) is None:
            found = _looked_for(objective, list(places(layout, leaves, bounds)))
    with _lock:
        if key is not None:
            _found[key] = found
        if len(_found) > MOST_KEPT:
            _found.popitem(last=False)
    return found


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """A context in which functions run at once, without JAX's checks for NaN."""
    unchecked = jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore")
    with contextlib.ExitStack() as stack:
        for context in (jax.core.eval_context(), jax.transfer_guard("allow"), *unchecked):
            stack.enter_context(context)
        yield


def _key(objective: Objective, layout: Layout) -> Hashable:
    def of_leaf(leaf: Any) -> Hashable:
        if is_unknown(leaf) or not isinstance(jax.typeof(leaf).dtype, np.dtype):
            return leaf.shape, leaf.dtype
        return digest(leaf)

    leaves, structure = jax.tree.flatten(objective)
    return structure, layout.dtype, *map(of_leaf, leaves)


def _looked_for(objective: Objective, places: list[Any]) -> Sparsity:
    """Probe for the pattern, with random values for the unknown data. Indices cannot be guessed, so
    two draws of those that are unknown have to agree."""
    shape = objective.constraints.size if objective.constraints else 0, objective.size
    for largest in (objective.size, 2):  # Labels and counts may have to be small.
        known = filled(objective, 0, largest)
        if (found := _probed(known, shape, places)) is None:
            continue
        if found.band is not None and has_unknown_indices(objective):
            again = _probed(filled(objective, 1, largest), shape, places)
            return found if found == again else Sparsity(shape, None)
        return found
    return Sparsity(shape, None)


def _probed(objective: Objective, shape: tuple[int, int], places: list[Any]) -> Sparsity | None:
    """The pattern at the first of the `places` with finite products, or `None` if none has them."""
    (m, n), dtype, rng = shape, places[0].dtype, np.random.default_rng(0)
    if not has_exact_products(objective, places[0]):
        return Sparsity(shape, None)
    weights, axes = rng.uniform(1, 2, n + m).astype(dtype), np.arange(n + m)
    product = in_numpy(conditions_product, objective, weights, weights)

    def column(w: Any, index: int) -> Any:
        return product(objective, w, (axes == index).astype(dtype))

    def is_dense_at(x: Any) -> bool | None:
        return _is_dense(column(np.append(x, weights[n:]), j) for j in rng.choice(n, MOST_COLUMNS))

    # In raw units even a slight move can saturate a function, and so hide all of its curvature.
    if is_dense_at(places[-1]):
        return Sparsity(shape, None)
    for x in places[:-1]:
        if (is_dense := is_dense_at(x)) is None:
            continue
        w = np.append(x, weights[n:])
        on_device = jax.device_put((objective, w, weights))
        entries = None if is_dense else find_entries(_probe(*on_device), n + m)
        if entries is None:
            return Sparsity(shape, None)
        if not m:
            return Sparsity(shape, Band(entries, n))
        outer = np.reshape([column(w, j) != 0 for j in entries.border], (-1, n + m))
        return Sparsity.of_conditions(entries, outer, shape)
    return None


def _is_dense(columns: Iterator[Any]) -> bool | None:
    """Whether a few columns show the matrix to be dense, or `None` if one is not finite.

    A single full column may belong to a border, and an empty one says nothing.
    """
    full = 0
    for column in columns:
        if not np.isfinite(column).all():
            return None
        count = np.count_nonzero(column)
        full += count > column.size / 4
        if full == DENSE_COLUMNS or 0 < count <= column.size / 4:
            break
    return full == DENSE_COLUMNS


def _probe(objective: Objective, w: Array, weights: Array) -> Callable[[Any], Any]:
    return lambda buckets: np.asarray(run_traced(_shown, objective, w, weights, buckets))


@opaque
def _shown(objective: Objective, w: Array, weights: Array, buckets: Array) -> Array:
    def including(bits: Array, bucket: Scalar) -> tuple[Array, None]:
        product = conditions_product(objective, w, jnp.where(buckets == bucket, weights, 0))
        return bits | (product != 0).astype(bits.dtype) << bucket.astype(bits.dtype), None

    return lax.scan(including, jnp.zeros(w.size, jnp.uint32), jnp.arange(WORD, dtype=jnp.int32))[0]
