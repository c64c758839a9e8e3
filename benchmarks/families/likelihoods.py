"""Mixtures, counts, survival times, time series and kernels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from benchmarks.families import Family, Problem, Random, design, unit


def _mixture_loss(p: Array, y: Array) -> Array:
    means, spreads, logits = p.reshape(3, -1)
    terms = (
        jax.nn.log_softmax(logits) - jnp.log(spreads) - ((y[:, None] - means) / spreads) ** 2 / 2
    )
    return -jnp.sum(jax.nn.logsumexp(terms, axis=1))


def _mixture(rng: Random, count: int) -> Problem:
    size, ones = unit(rng), np.ones(count)
    means = rng.uniform(0, 100) + np.cumsum(rng.uniform(2, 6, count))
    which = rng.choice(count, 500, p=rng.dirichlet(10 * ones))
    y = size * rng.normal(means[which], rng.uniform(0.6, 1.4, count)[which])
    start = np.quantile(y, (np.arange(count) + 0.5) / count), y.std() / count * ones, 0 * ones
    lower = np.repeat([-np.inf, size / 10, -np.inf], count)
    return Problem(_mixture_loss, np.concatenate(start), (y,), lower)


def _negative_binomial(p: Array, y: Array) -> Array:
    mean, r = p[0], 1 / p[1]
    ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))


def _overdispersed(rng: Random) -> Problem:
    mean, r = rng.uniform(3, 30), rng.uniform(2, 12)
    y = 1.0 * rng.negative_binomial(r, r / (r + mean), 400)
    return Problem(_negative_binomial, np.ones(2), (y,), 1e-6)


def _in_logarithms(p: Array, y: Array) -> Array:
    return _negative_binomial(jnp.exp(p), y)


def _without_cancelling(p: Array, y: Array) -> Array:
    (mean, alpha), below = jnp.exp(p), jnp.arange(25)
    ways = jnp.sum((below < y[:, None]) * jnp.log1p(alpha * below), axis=1) - gammaln(y + 1)
    return -jnp.sum(ways + y * p[0] - (y + 1 / alpha) * jnp.log1p(alpha * mean))


def _underdispersed(rng: Random) -> Problem:
    """The best fit lies where the terms cancel without limit, so float32 seldom gets near it."""
    y = 1.0 * rng.binomial(25, rng.uniform(0.2, 0.5), 150)
    return Problem(_in_logarithms, np.zeros(2), (y,), attained=False, judged=_without_cancelling)


def _inflated_loss(p: Array, x: Array, y: Array) -> Array:
    eta = x @ p[1:]
    counted = jax.nn.log_sigmoid(-p[0]) + y * eta - jnp.exp(eta) - gammaln(y + 1)
    return -jnp.sum(jnp.where(y == 0, jnp.logaddexp(jax.nn.log_sigmoid(p[0]), counted), counted))


def _zero_inflated(rng: Random) -> Problem:
    x, eta = design(rng, 300, 4)
    y = 1.0 * rng.poisson(np.exp(1 + eta / 2)) * (rng.random(300) > rng.choice([0, 0.3]))
    return Problem(_inflated_loss, np.zeros(5), (x, y))


def _survival_times(rng: Random) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (x, eta), size = design(rng, 200, 5), unit(rng)
    times, ends = size * np.exp(eta) * rng.weibull(1.5, 200), size * rng.exponential(3, 200)
    order = np.argsort(-np.minimum(times, ends))
    return x[order], np.minimum(times, ends)[order], 1.0 * (times < ends)[order]


def _weibull_loss(p: Array, x: Array, times: Array, seen: Array) -> Array:
    z = jnp.exp(p[0]) * (jnp.log(times) - x @ p[1:])
    return jnp.sum(jnp.exp(z) - seen * (z + p[0]))


def _cox_loss(b: Array, x: Array, _: Array, seen: Array) -> Array:
    eta = x[:, 1:] @ b
    return jnp.sum(seen * (lax.cumlogsumexp(eta) - eta))


def _garch_loss(p: Array, returns: Array) -> Array:
    def day(variance: Array, r: Array) -> tuple[Array, Array]:
        square = (r - p[0]) ** 2
        return p[1] + p[2] * square + p[3] * variance, jnp.log(variance) + square / variance

    return jnp.sum(lax.scan(day, jnp.var(returns), returns)[1]) / 2


def _garch(rng: Random) -> Problem:
    size, variance, returns = rng.choice([0.01, 1]), 1.0, []
    for shock in rng.normal(size=500):
        returns.append(variance**0.5 * shock)
        variance = 0.08 + 0.12 * returns[-1] ** 2 + 0.8 * variance
    start, lower = [0, 0.3 * size**2, 0.1, 0.5], np.array([-np.inf, 1e-12, 0, 0])
    return Problem(_garch_loss, np.array(start), (size * np.array(returns),), lower)


def _arma_loss(p: Array, y: Array) -> Array:
    def step(last: Array, pair: Array) -> tuple[Array, Array]:
        shock = pair[1] - p[0] - p[1] * pair[0] - jnp.tanh(p[2]) * last
        return shock, shock

    shocks = lax.scan(step, 0 * p[0], jnp.stack([y[:-1], y[1:]], axis=1))[1]
    return jnp.sum(p[3] + (shocks * jnp.exp(-p[3])) ** 2 / 2)


def _arma(rng: Random) -> Problem:
    shocks, memory = rng.normal(size=301), rng.uniform(0.5, 0.95) ** np.arange(300)
    y = np.convolve(shocks[1:] + 0.4 * shocks[:-1], memory)[:300] + rng.choice([0, 20, 300])
    return Problem(_arma_loss, np.zeros(4), (unit(rng) * y,))


def _process_loss(p: Array, x: Array, y: Array) -> Array:
    apart = jnp.sum(((x[:, None] - x) * jnp.exp(-p[:3])) ** 2, axis=-1)
    kernel = jnp.exp(2 * p[3] - apart / 2) + (jnp.exp(2 * p[4]) + 1e-6) * jnp.eye(len(y))
    root = jnp.linalg.cholesky(kernel)
    white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def _gaussian_process(rng: Random) -> Problem:
    """The third input is idle, so its length scale has no best value."""
    x = rng.uniform(-2, 2, (70, 3))
    y = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2 + rng.choice([0.1, 0.3]) * rng.normal(size=70)
    return Problem(_process_loss, np.zeros(5), (x, y))


def _factor_loss(p: Array, sample: Array) -> Array:
    loadings = p[6:].reshape(6, 2)
    model = loadings @ loadings.T + jnp.diag(p[:6])
    return 100 * (jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, sample)))


def _factors(rng: Random) -> Problem:
    """Any rotation of the loadings fits as well."""
    rows = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 6)) + 0.7 * rng.normal(size=(200, 6))
    start = np.append(np.ones(6), 0.3 * rng.normal(size=12))
    return Problem(_factor_loss, start, (np.cov(rows.T),), np.repeat([1e-3, -np.inf], [6, 12]))


FAMILIES: dict[str, Family] = {
    "mixture of 3": functools.partial(_mixture, count=3),
    "mixture of 8": functools.partial(_mixture, count=8),
    "negative binomial": _overdispersed,
    "negative binomial, no overdispersion": _underdispersed,
    "zero-inflated counts": _zero_inflated,
    "censored Weibull": lambda rng: Problem(_weibull_loss, np.zeros(6), _survival_times(rng)),
    "Cox": lambda rng: Problem(_cox_loss, np.zeros(4), _survival_times(rng)),
    "GARCH": _garch,
    "ARMA": _arma,
    "Gaussian process": _gaussian_process,
    "factor analysis": _factors,
}
