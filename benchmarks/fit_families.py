"""Ordinary statistical fits, with data in whatever units they came in and a start that a user would
type. Each family draws the units, the offsets and the data from a seed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

ROWS = 100
Random = np.random.Generator


class Draw(NamedTuple):
    """One data set, the parameters that made it, and where a fit starts."""

    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    start: np.ndarray


class Family(NamedTuple):
    """`loss(par, x, y)` is a negative log-likelihood or, if `squares`, a sum of squares."""

    loss: Callable[[Array, Array, Array], Array]
    draw: Callable[[Random], Draw]
    squares: bool = False
    lower: Any = None
    model: Callable[[Array, Array], Array] | None = None
    """Of a curve."""


def _unit(rng: Random, decades: float = 6) -> float:
    return 10 ** rng.uniform(-decades, decades)


def _near(rng: Random, truth: np.ndarray, factor: float = 1.6) -> np.ndarray:
    return truth * factor ** rng.uniform(-1, 1, len(truth))


def _covariates(rng: Random, count: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """A design with an intercept, and coefficients that give a centred predictor of size 1."""
    spreads = np.array([_unit(rng, 4) for _ in range(count)])
    means = spreads * rng.choice([0, 2, 20, 150], count)
    slopes = rng.uniform(0.25, 0.6, count) * rng.choice([-1, 1], count) / spreads
    columns = means + spreads * rng.normal(size=(ROWS, count))
    return np.column_stack([np.ones(ROWS), columns]), np.append(-slopes @ means, slopes)


def _linear(rng: Random) -> Draw:
    (x, b), unit = _covariates(rng), _unit(rng, 5)
    b = unit * (b + np.eye(4)[0] * rng.choice([0, 10, 40]))
    return Draw(x, x @ b + 0.6 * unit * rng.normal(size=ROWS), b, 0 * b)


def _with_spread(to_parameter: Callable[[float], float]) -> Callable[[Random], Draw]:
    def draw(rng: Random) -> Draw:
        x, y, b, start = _linear(rng)
        spread = to_parameter(np.std(y - x @ b))
        return Draw(x, y, np.append(b, spread), np.append(start, to_parameter(1.0)))

    return draw


def _outcomes(sample: Callable[[Random, np.ndarray], np.ndarray]) -> Callable[[Random], Draw]:
    def draw(rng: Random) -> Draw:
        x, b = _covariates(rng)
        return Draw(x, sample(rng, x @ b).astype(float), b, 0 * b)

    return draw


def _gamma(rng: Random) -> Draw:
    truth = np.array([rng.uniform(1, 8), _unit(rng)])
    return Draw(np.zeros(1), rng.gamma(*truth, ROWS), truth, np.ones(2))


def _weibull(rng: Random) -> Draw:
    shape, scale = rng.uniform(0.7, 4), _unit(rng, 5)
    return Draw(np.zeros(1), scale * rng.weibull(shape, ROWS), np.log([shape, scale]), np.zeros(2))


def _heavy_tails(rng: Random) -> Draw:
    scale = _unit(rng, 5)
    centre = scale * rng.choice([0.3, 5, 300])
    y = centre + scale * rng.standard_t(4, ROWS)
    return Draw(np.zeros(1), y, np.array([centre, np.log(scale)]), np.zeros(2))


def _student_loss(p: Array, _: Array, y: Array) -> Array:
    return jnp.sum(p[1] + 2.5 * jnp.log1p(((y - p[0]) * jnp.exp(-p[1])) ** 2 / 4))


def _weibull_loss(p: Array, _: Array, y: Array) -> Array:
    z = jnp.exp(p[0]) * (jnp.log(y) - p[1])
    return jnp.sum(jnp.exp(z) - z - p[0])


def _gamma_loss(p: Array, _: Array, y: Array) -> Array:
    return jnp.sum(gammaln(p[0]) + y / p[1] - p[0] * jnp.log(y / p[1]))


def _curve(
    model: Callable[[Any, Any, Any], Any],
    setting: Callable[[Random], tuple[Any, Any, Any]],
    lower: Any = None,
) -> Family:
    """`setting` gives the abscissae, the true parameters and the start."""

    def draw(rng: Random) -> Draw:
        x, truth, start = map(np.asarray, setting(rng))
        clean = model(np, truth, x)
        return Draw(x, clean + 0.03 * np.ptp(clean) * rng.normal(size=ROWS), truth, start)

    curve = functools.partial(model, jnp)
    return Family(lambda p, x, y: jnp.sum((curve(p, x) - y) ** 2), draw, True, lower, curve)


def _cooling(rng: Random) -> tuple[Any, Any, Any]:
    size, time = _unit(rng, 8), _unit(rng, 8)
    truth = np.array([size, 1 / time, 3 * size])
    return time * np.linspace(0, 4, ROWS), truth, _near(rng, truth)


def _resonance(rng: Random) -> tuple[Any, Any, Any]:
    height, width = _unit(rng, 8), _unit(rng, 7)
    centre = width * rng.choice([1, 50, 2000])
    start = [height * rng.uniform(0.7, 1.4), centre - width / 2, width * rng.uniform(0.7, 1.4), 0]
    return centre + width * np.linspace(-8, 8, ROWS), [height, centre, width, height / 5], start


def _growth(rng: Random) -> tuple[Any, Any, Any]:
    truth = np.array([_unit(rng, 8), rng.uniform(0.1, 0.3), rng.uniform(1980, 2000)])
    start = np.append(_near(rng, truth[:2]), 1990)
    return np.linspace(1950, 2030, ROWS), truth, start


def _dose(rng: Random) -> tuple[Any, Any, Any]:
    truth = np.array([_unit(rng, 8), _unit(rng, 8), rng.uniform(0.8, 2.5)])
    return truth[1] * np.geomspace(0.03, 30, ROWS), truth, np.append(_near(rng, truth[:2], 3), 1)


def _reaction(rng: Random) -> tuple[Any, Any, Any]:
    energy = rng.uniform(3e3, 8e3)
    truth = np.array([_unit(rng, 4) * np.exp(energy / 350), energy])
    return np.linspace(300, 400, ROWS), truth, _near(rng, truth, 1.15)


FAMILIES = {
    "linear": Family(lambda b, x, y: jnp.sum((x @ b - y) ** 2), _linear, True),
    "normal, log spread": Family(
        lambda p, x, y: jnp.sum(p[4] + ((x @ p[:4] - y) * jnp.exp(-p[4])) ** 2 / 2),
        _with_spread(np.log),
    ),
    "normal, bounded variance": Family(
        lambda p, x, y: jnp.sum(jnp.log(p[4]) + (x @ p[:4] - y) ** 2 / p[4]) / 2,
        _with_spread(np.square),
        lower=np.append(np.full(4, -np.inf), 1e-14),
    ),
    "probit": Family(
        lambda b, x, y: -jnp.sum(log_ndtr((2 * y - 1) * (x @ b))),
        _outcomes(lambda rng, z: z > rng.normal(size=ROWS)),
    ),
    "counts": Family(
        lambda b, x, y: jnp.sum(5 * jnp.exp(x @ b) - y * (x @ b)),
        _outcomes(lambda rng, z: rng.poisson(5 * np.exp(z))),
    ),
    "gamma": Family(_gamma_loss, _gamma, lower=np.full(2, 1e-12)),
    "Weibull": Family(_weibull_loss, _weibull),
    "Student": Family(_student_loss, _heavy_tails),
    "cooling": _curve(lambda xp, p, t: p[2] + p[0] * xp.exp(-p[1] * t), _cooling),
    "resonance": _curve(lambda xp, p, w: p[3] + p[0] / (1 + ((w - p[1]) / p[2]) ** 2), _resonance),
    "growth": _curve(lambda xp, p, t: p[0] * (1 + xp.tanh(p[1] * (t - p[2]) / 2)) / 2, _growth),
    "dose": _curve(lambda xp, p, d: p[0] / (1 + (p[1] / d) ** p[2]), _dose, np.zeros(3)),
    "Arrhenius": _curve(lambda xp, p, t: p[0] * xp.exp(-p[1] / t), _reaction),
}
