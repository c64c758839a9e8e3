"""Energies of molecules, signals and maps. Each is weighted so that 0.1 is a slight difference."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.families import Family, Problem, Random, unit


def _squared_distances(p: Array, axes: int) -> Array:
    places = p.reshape(-1, axes)
    first, second = np.triu_indices(len(places), 1)
    return jnp.sum((places[first] - places[second]) ** 2, axis=1)


def _lennard_jones(p: Array) -> Array:
    attraction = _squared_distances(p, 3) ** -3
    return 400 * jnp.sum(attraction**2 - attraction)


def _cluster(rng: Random) -> Problem:
    cube = np.indices((3, 3, 2)).reshape(3, -1).T
    return Problem(_lennard_jones, (1.15 * cube + 0.12 * rng.normal(size=cube.shape)).ravel())


def _variation(p: Array, y: Array, size: Array) -> Array:
    steps = jnp.sqrt((jnp.diff(p) / size) ** 2 + 1e-4)
    return jnp.sum(((p - y) / size) ** 2) / 2 + 3 * jnp.sum(steps)


def _steps(rng: Random) -> Problem:
    size = unit(rng)
    y = size * (np.repeat(5 * rng.normal(size=6), 10) + rng.normal(size=60))
    return Problem(_variation, np.zeros(60), (y, np.array(size)))


def _stress(p: Array, distances: Array) -> Array:
    return jnp.sum((jnp.sqrt(_squared_distances(p, 2)) - distances) ** 2)


def _map(rng: Random) -> Problem:
    """Towns from their distances, which no shift or turn of the map changes."""
    size, (first, second) = unit(rng), np.triu_indices(12, 1)
    places = size * rng.normal(size=(12, 2))
    distances = np.linalg.norm(places[first] - places[second], axis=1)
    start = (places + 0.3 * size * rng.normal(size=(12, 2))).ravel()
    return Problem(_stress, start, (distances + 0.03 * size * rng.normal(size=66),), rows=66)


def _completion_loss(p: Array, table: Array) -> Array:
    left, right = p[:16].reshape(8, 2), p[16:].reshape(2, 6)
    return jnp.sum((left @ right - table) ** 2)


def _low_rank(rng: Random) -> Problem:
    """From zeros, which are a saddle."""
    table = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 6)) + 0.1 * rng.normal(size=(8, 6))
    return Problem(_completion_loss, np.zeros(28), (unit(rng, 2) * table,), rows=48)


FAMILIES: dict[str, Family] = {
    "Lennard-Jones cluster": _cluster,
    "smoothed total variation": _steps,
    "map from distances": _map,
    "low rank, from zeros": _low_rank,
}
