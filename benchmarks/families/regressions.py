"""Regressions from a start of zeros: uncentred, collinear, bounded, redundant or separated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from benchmarks.families import Family, Problem, Random, design, unit


def _normal(b: Array, x: Array, y: Array) -> Array:
    return jnp.sum((x @ b - y) ** 2)


def _logistic(b: Array, x: Array, y: Array) -> Array:
    return jnp.sum(jnp.logaddexp(0, x @ b) - y * (x @ b))


def _poisson(b: Array, x: Array, y: Array) -> Array:
    return jnp.sum(jnp.exp(x @ b) - y * (x @ b))


def _student(b: Array, x: Array, y: Array) -> Array:
    return 2 * jnp.sum(jnp.log1p((x @ b - y) ** 2 / 3))


def _generalised(rng: Random, kind: str, size: int) -> Problem:
    rows = 20 * size
    x, eta = design(rng, rows, size, kind)
    fn, y = [
        (_normal, 10 + 3 * eta + rng.normal(size=rows)),
        (_logistic, 1.0 * (rng.logistic(size=rows) < eta)),
        (_poisson, 1.0 * rng.poisson(np.exp(1 + eta / 2))),
        (_student, 10 + 3 * eta + rng.standard_t(3, rows)),
    ][rng.integers(4)]
    return Problem(fn, np.zeros(size), (x, y), rows=rows * (fn is _normal))


def _non_negative(rng: Random, kind: str, size: int) -> Problem:
    rows, present = 4 * size, rng.random(size) < 0.4
    if kind == "overlapping":
        x = 800 * np.exp(-(((np.linspace(0, size, rows)[:, None] - np.arange(size)) / 2) ** 2))
        y = x @ (present * rng.exponential(size=size)) + 25 * rng.normal(size=rows)
    else:
        x = design(rng, rows, size, kind)[0]
        y = x @ (present / np.maximum(x.std(axis=0), 0.01)) / size**0.5 + rng.normal(size=rows)
    return Problem(_normal, np.zeros(size), (x, y), 0.0, rows)


def _dummies(rng: Random) -> Problem:
    """An intercept beside a column for every level, which is one too many."""
    x, eta = design(rng, 200, 4)
    levels = np.eye(5)[rng.integers(5, size=200)]
    y = unit(rng) * (eta + levels @ rng.normal(size=5) + rng.normal(size=200))
    return Problem(_normal, np.zeros(9), (np.column_stack([x, levels]), y), rows=200)


def _softmax_loss(w: Array, x: Array, y: Array) -> Array:
    return -jnp.sum(y * jax.nn.log_softmax(x @ w.reshape(-1, y.shape[1])))


def _softmax(rng: Random) -> Problem:
    x, eta = design(rng, 300, 5, "raw")
    chosen = np.argmax(eta[:, None] * [-1, 0, 1, 2] + rng.gumbel(size=(300, 4)), axis=1)
    return Problem(_softmax_loss, np.zeros(20), (x, np.eye(4)[chosen]))


def _separated(rng: Random) -> Problem:
    """Every row of one group is a success, or for some seeds every row is predicted."""
    x, eta = design(rng, 40, 4, "raw")
    x[:, 3] = rng.random(40) < 0.3
    y = np.maximum(x[:, 3], rng.logistic(size=40) * rng.integers(2) < 3 * eta)
    return Problem(_logistic, np.zeros(4), (x, y), attained=False)


def _powers_of_years(rng: Random) -> Problem:
    """Of degree 2 or 3. float32 cannot resolve most of them, and must then say so."""
    years, degree = rng.uniform(1950, 1990) + np.arange(50.0), rng.integers(2, 4)
    y = 500 + 30 * ((years - years.mean()) / 25) ** degree + rng.normal(size=50)
    powers = years[:, None] ** np.arange(4) * (np.arange(4) <= degree)
    return Problem(_normal, np.zeros(4), (powers, y), rows=50)


def _ordered_loss(p: Array, x: Array, y: Array) -> Array:
    cuts = p[3] + jnp.cumsum(jnp.append(0, jnp.exp(p[4:])))
    below = jax.nn.sigmoid(cuts - (x @ p[:3])[:, None])
    return -jnp.sum(jnp.log(jnp.sum(y * jnp.diff(below, prepend=0, append=1), axis=1)))


def _ordered(rng: Random) -> Problem:
    x, eta = design(rng, 250, 4, "raw")
    y = np.eye(4)[np.digitize(eta + rng.logistic(size=250), [-1, 0.2, 1.5])]
    return Problem(_ordered_loss, np.zeros(6), (x[:, 1:], y))


def _beta_loss(p: Array, x: Array, y: Array) -> Array:
    mean, precision = jax.nn.sigmoid(x @ p[:-1]), jnp.exp(p[-1])
    a, b = mean * precision, (1 - mean) * precision
    return jnp.sum(gammaln(a) + gammaln(b) - gammaln(a + b) - a * jnp.log(y) - b * jnp.log1p(-y))


def _shares(rng: Random) -> Problem:
    (x, eta), precision = design(rng, 150, 4), rng.uniform(10, 60)
    mean = 1 / (1 + np.exp(-eta / 2))
    return Problem(_beta_loss, np.zeros(5), (x, rng.beta(mean * precision, (1 - mean) * precision)))


def _of(family: Any, kind: str, size: int) -> Family:
    return functools.partial(family, kind=kind, size=size)


FAMILIES: dict[str, Family] = {
    "regression, uncentred": _of(_generalised, "uncentred", 10),
    "regression, uncentred, 50": _of(_generalised, "uncentred", 50),
    "regression, collinear": _of(_generalised, "collinear", 30),
    "non-negative, raw": _of(_non_negative, "raw", 40),
    "non-negative, uncentred": _of(_non_negative, "uncentred", 40),
    "non-negative, overlapping": _of(_non_negative, "overlapping", 60),
    "redundant dummies": _dummies,
    "softmax": _softmax,
    "separated logit": _separated,
    "powers of years": _powers_of_years,
    "ordered logit": _ordered,
    "beta regression": _shares,
}
