"""Curves for `curve_fit`, from starts that were read off a plot."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.families import Family, Problem, Random, unit


@functools.cache
def _squares(model: Callable[..., Array]) -> Callable[..., Array]:
    return lambda p, x, y: jnp.sum((model(p, x) - y) ** 2)


@functools.cache
def _compiled(model: Callable[..., Array]) -> Callable[..., Array]:
    return jax.jit(model)


def _fit(rng: Random, model: Any, x: Any, truth: Any, start: Any, noise: float = 0.01) -> Problem:
    with jax.enable_x64(True):
        clean = np.asarray(_compiled(model)(np.asarray(truth, float), x))
    y = clean + noise * np.ptp(clean) * rng.normal(size=clean.shape)
    return Problem(_squares(model), np.asarray(start, float), (x, y), rows=y.size, model=model)


def _near(rng: Random, truth: Any, factor: float = 1.4) -> Any:
    return np.asarray(truth) * factor ** rng.uniform(-1, 1, np.shape(truth))


def _peaks(p: Array, x: Array) -> Array:
    heights, centres, widths = p[1:].reshape(3, -1)
    return p[0] + jnp.sum(heights * jnp.exp(-(((x[:, None] - centres) / widths) ** 2) / 2), axis=1)


def _spectrum(rng: Random, count: int) -> Problem:
    first = rng.choice([400.0, 4000.0, 6500.0])
    heights, widths = 10 ** rng.uniform(3, 4, count), rng.uniform(4, 8, count)
    centres = first + 50 * (np.arange(count) + rng.uniform(0.35, 0.65, count))
    guess = (
        _near(rng, heights),
        centres + widths * rng.uniform(-0.4, 0.4, count),
        _near(rng, widths),
    )
    x = np.linspace(first, first + 50 * count, 100 * count)
    truth = np.concatenate([[500], heights, centres, widths])
    return _fit(rng, _peaks, x, truth, np.concatenate([[0], *guess]), 0.006)


def _two_rates(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)


def _decays(rng: Random) -> Problem:
    size, time = unit(rng, 5), unit(rng, 5)
    truth = [size, 1 / time, 2 * size, rng.uniform(3, 8) / time]
    return _fit(rng, _two_rates, time * np.linspace(0, 5, 60), truth, _near(rng, truth, 2))


def _ringing(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-t / p[1]) * jnp.cos(p[2] * t + p[3]) + p[4]


def _oscillation(rng: Random) -> Problem:
    size, time = unit(rng, 5), unit(rng, 5)
    truth = np.array([size, 3 * time, 9 / time, 0.5, size * rng.choice([0.1, 300])])
    start = truth * [1.3, 0.7, 1.02, 0, 1]
    return _fit(rng, _ringing, time * np.linspace(0, 6, 200), truth, start)


def _epidemic(p: Array, days: Array) -> Array:
    """The infected among 100,000, by the midpoint rule."""

    def change(state: Array) -> Array:
        infections = p[0] * state[0] * state[1] / 1e5
        return jnp.stack([-infections, infections - p[1] * state[1]])

    def day(state: Array, _: Array) -> tuple[Array, Array]:
        return state + change(state + change(state) / 2), state[1]

    return lax.scan(day, jnp.stack([1e5 - p[2], p[2]]), days)[1]


def _outbreak(rng: Random) -> Problem:
    truth = [rng.uniform(0.3, 0.5), rng.uniform(0.08, 0.15), rng.uniform(5, 50)]
    return _fit(rng, _epidemic, np.arange(90.0), truth, _near(rng, truth, 1.2))


def _absorbed(p: Array, hours: Array) -> Array:
    absorption, elimination, volume = jnp.exp(p)
    shape = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
    return 300 * absorption / (volume * (absorption - elimination)) * shape


def _dose(rng: Random) -> Problem:
    truth = np.log([rng.uniform(0.8, 3), rng.uniform(0.05, 0.2), rng.uniform(10, 60)])
    return _fit(rng, _absorbed, np.geomspace(0.25, 24, 14), truth, [0, -2, 2], 0.03)


FAMILIES: dict[str, Family] = {
    "spectrum of 2": functools.partial(_spectrum, count=2),
    "spectrum of 6": functools.partial(_spectrum, count=6),
    "spectrum of 3, by minimize": lambda rng: _spectrum(rng, 3)._replace(model=None),
    "two decays": _decays,
    "damped oscillation": _oscillation,
    "epidemic": _outbreak,
    "drug in the blood": _dose,
}
