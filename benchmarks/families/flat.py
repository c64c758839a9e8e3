"""Flat directions, starts of zeros in products, amplitudes at 0, and tiny and huge data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jmize
from benchmarks.families import Family, Problem, Random, unit


def softmax_loss(p: Array, x: Array, chosen: Array, ridge: Array) -> Array:
    """The intercepts have no ridge, so a shift of them all changes nothing."""
    table = p.reshape(-1, chosen.shape[1])
    logits = jax.nn.log_softmax(x @ table[1:] + table[0])
    return ridge * jnp.sum(table[1:] ** 2) / 2 - jnp.sum(chosen * logits)


def softmax(rng: Random, features: int, classes: int, rows: int = 400) -> Problem:
    """Features like pixels: positive, correlated, and a few always 0."""
    labels = rng.integers(classes, size=rows)
    x = rng.uniform(size=(classes, features))[labels] + rng.normal(size=(rows, features))
    x = np.clip(x + rng.normal(size=(rows, 1)) / 3, 0, 1) * (rng.random(features) > 0.05)
    args = x, np.eye(classes)[labels], 10 ** rng.uniform(-1.5, 0)
    return Problem(softmax_loss, np.zeros((features + 1) * classes), args)


def _rank_one_loss(p: Array, a: Array, noise: Array, ridge: Array) -> Array:
    left, right = p.reshape(2, -1)
    return jnp.sum(((jnp.outer(left, right) - a) / noise) ** 2) / 2 + ridge * (p @ p) / noise / 2


def _rank_one(rng: Random, side: int, ridge: float) -> Problem:
    size = unit(rng)
    a = size * (np.outer(*rng.normal(size=(2, side))) + rng.normal(size=(side, side)) / 10)
    return Problem(_rank_one_loss, np.zeros(2 * side), (a, size / 10, ridge))


def _three_ways_loss(p: Array, a: Array, noise: Array) -> Array:
    return jnp.sum(((jnp.einsum("i,j,k", *p.reshape(3, -1)) - a) / noise) ** 2) / 2


def _three_ways(rng: Random) -> Problem:
    """The Hessian at the start is 0, so the judge begins from the true factors too."""
    size, factors = unit(rng), rng.normal(size=(3, 6))
    a = size * (np.einsum("i,j,k", *factors) + rng.normal(size=(6, 6, 6)) / 10)
    truth = factors.ravel() * size ** (1 / 3)
    return Problem(_three_ways_loss, np.zeros(18), (a, size / 10), truth=truth)


def _gated_loss(p: Array, y: Array, shares: Array, units: Array) -> Array:
    gates = jax.nn.sigmoid(p[:2] / units)
    return jnp.sum((p[2:] - y) ** 2) / 2 + 500 * jnp.sum((gates - shares) ** 2)


def _gated(rng: Random) -> Problem:
    """Two saturated sigmoids beside 300 other parameters."""
    y, shares, units = rng.normal(size=300), rng.uniform(0.2, 0.8, 2), 10 ** rng.uniform(-3, 3, 2)
    start = np.append(units * rng.choice([-1, 1], 2) * 10 ** rng.uniform(1.5, 4, 2), 0 * y)
    return Problem(_gated_loss, start, (y, shares, units), truth=np.append([0, 0], y))


def _photons_loss(p: Array, t: Array, counts: Array) -> Array:
    rate = p[0] * jnp.exp(-t / p[1]) + p[2]
    return jnp.sum(rate - counts * jnp.log(rate))


def _background(rng: Random) -> Problem:
    """There is no signal, so the amplitude often ends at 0 and leaves the lifetime unused."""
    size = unit(rng)
    args = size * np.linspace(0, 10, 32), 1.0 * rng.poisson(rng.uniform(0.5, 5), 32)
    lower = np.array([0, 0.1 * size, 1e-4])
    return Problem(_photons_loss, np.array([2.5, 2 * size, 0.9]), args, lower)


@jmize.squares
def _peak_residuals(p: Array, x: Array, y: Array) -> Any:
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) - y


def _far_peak(rng: Random, decades: tuple[float, float]) -> Problem:
    """Its squares underflow or overflow in float32."""
    height, x = 10 ** rng.uniform(*decades), np.linspace(6540, 6590, 80)
    y = height * (1.2 * np.exp(-(((x - 6563) / 4) ** 2) / 2) + rng.normal(size=80) / 20)
    return Problem(_peak_residuals, np.array([height, 6560, 6]), (x, y), rows=80)


FAMILIES: dict[str, Family] = {
    "flat: softmax of 40": functools.partial(softmax, features=9, classes=4),
    "flat: softmax of 200": functools.partial(softmax, features=24, classes=8),
    "flat: softmax of 410": functools.partial(softmax, features=40, classes=10),
    "flat: rank one, from zeros": functools.partial(_rank_one, side=130, ridge=0.0),
    "flat: rank one with a ridge, from zeros": functools.partial(_rank_one, side=130, ridge=30.0),
    "flat: three factors, from zeros": _three_ways,
    "flat: saturated gates": _gated,
    "flat: amplitude at 0": _background,
    "flat: tiny data": functools.partial(_far_peak, decades=(-30, -17)),
    "flat: huge data": functools.partial(_far_peak, decades=(18, 34)),
}
