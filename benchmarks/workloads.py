"""The problems that are timed, all in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

BATCH = 2048


class Workload(NamedTuple):
    """If `batched`, the start, the arguments and the bounds all have a leading axis."""

    fn: Callable[..., Array]
    x0: Array
    args: tuple[Array, ...] = ()
    batched: bool = False
    max_iter: int = 1000
    bounds: tuple[Array, ...] = ()


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic_loss(w: Array, features: Array, signs: Array) -> Array:
    return jnp.mean(jnp.logaddexp(0.0, -signs * (features @ w))) + 5e-4 * w @ w


def two_decays(p: Array, t: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)


def stiff_quadratic(x: Array, curvatures: Array) -> Array:
    return 0.5 * jnp.sum(curvatures * (x - 1) ** 2)


def chained_squares(x: Array) -> Array:
    """The bounded example in the manual of R's `optim`."""
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


def smoothing(x: Array, signal: Array) -> Array:
    return jnp.sum((x - signal) ** 2) + 10 * jnp.sum((x[1:] - x[:-1]) ** 2)


def _arrays(*arrays: Any) -> tuple[Array, ...]:
    return tuple(map(jnp.asarray, arrays))


def small() -> Workload:
    return Workload(rosenbrock, jnp.tile(jnp.array([-1.2, 1.0]), 5))


def large(n: int = 10**6) -> Workload:
    return Workload(stiff_quadratic, jnp.zeros(n), _arrays(np.logspace(0, 5, n)), max_iter=30)


def batch_rosen() -> Workload:
    starts = np.random.default_rng(0).uniform(-2, 2, (BATCH, 10))
    return Workload(rosenbrock, jnp.asarray(starts), batched=True)


def batch_logistic() -> Workload:
    random = np.random.default_rng(0)
    features = random.normal(size=(BATCH, 64, 8)) * np.logspace(0, 1, 8)
    scores = np.einsum("bij,bj->bi", features, 0.3 * random.normal(size=(BATCH, 8)))
    signs = np.sign(scores + random.logistic(size=scores.shape))
    return Workload(logistic_loss, jnp.zeros((BATCH, 8)), _arrays(features, signs), batched=True)


def logistic() -> Workload:
    """One logistic regression, 64 rows by 8."""
    batch = batch_logistic()
    return Workload(batch.fn, batch.x0[0], tuple(part[0] for part in batch.args))


def batch_decay() -> Workload:
    random, t = np.random.default_rng(0), np.tile(np.linspace(0, 5, 32), (BATCH, 1))
    a, slow, b, fast = random.uniform([1, 0.2, 1, 2], [3, 0.6, 3, 5], (BATCH, 4)).T[..., None]
    y = a * np.exp(-slow * t) + b * np.exp(-fast * t) + 0.01 * random.normal(size=t.shape)
    starts = jnp.tile(jnp.array([1.0, 0.1, 1.0, 1.0]), (BATCH, 1))
    return Workload(two_decays, starts, _arrays(t, y), batched=True)


def bounded_small() -> Workload:
    return Workload(
        chained_squares, jnp.full(25, 3.0), bounds=_arrays(np.full(25, 2.0), np.full(25, 4.0))
    )


def bounded_batch() -> Workload:
    random = np.random.default_rng(0)
    bounds = _arrays(random.uniform(1.5, 2.5, (BATCH, 25)), random.uniform(3.5, 4.5, (BATCH, 25)))
    return Workload(chained_squares, jnp.full((BATCH, 25), 3.0), batched=True, bounds=bounds)


def bounded_large(n: int = 10**5) -> Workload:
    """About half of the bounds are active at the solution."""
    signal = 1.4 * np.sin(np.arange(n) / 50) + np.random.default_rng(0).normal(size=n)
    return Workload(
        smoothing, jnp.zeros(n), _arrays(signal), bounds=_arrays(-np.ones(n), np.ones(n))
    )
