"""Problems of hundreds or thousands of parameters, most of them sparse, in raw units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from benchmarks.families import Family, Problem

SIDE = 24


def _picture(rng: np.random.Generator) -> Any:
    """Three overlapping discs, with brightnesses of order 1."""
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    discs = rng.uniform([0.2, 0.2, 0.1, 0.3], [0.8, 0.8, 0.3, 1], (3, 4))
    return sum(
        height * (np.hypot(rows - a, columns - b) < radius) for a, b, radius, height in discs
    )


def _steps(x: Any) -> Any:
    image = x.reshape(SIDE, SIDE)
    return jnp.concatenate([jnp.diff(image, axis=axis).ravel() for axis in (0, 1)])


def edges(x: Any, y: Any, seen: Any, noise: Any) -> Any:
    """Smoothed total variation, with some pixels missing."""
    penalty = jnp.sum(jnp.sqrt(0.01 + (_steps(x) / noise) ** 2))
    return jnp.sum(seen * ((x - y) / noise) ** 2) / 2 + penalty


def inpainting(rng: np.random.Generator) -> Problem:
    """From a blank picture."""
    unit = 10 ** rng.uniform(-2, 4)
    y = unit * (1 + _picture(rng).ravel() + 0.1 * rng.normal(size=SIDE**2))
    return Problem(edges, np.zeros(SIDE**2), (y, rng.random(y.size) < 0.7, 0.1 * unit))


def photons(x: Any, counts: Any, weight: Any) -> Any:
    """Poisson counts on a background of 1."""
    return jnp.sum(x - counts * jnp.log1p(x)) + weight * jnp.sum(_steps(x) ** 2)


def dim_picture(rng: np.random.Generator) -> Problem:
    """Much of it ends on the bound."""
    peak = 10 ** rng.uniform(0.5, 3)
    counts = rng.poisson(1 + peak * _picture(rng).ravel())
    return Problem(photons, np.zeros(SIDE**2), (counts, 1 / peak), lower=0)


def slopes_by_group(p: Any, year: Any, y: Any) -> Any:
    """A logit with a random intercept and slope for each group."""
    own = p[2:].reshape(-1, 2)
    eta = p[0] + p[1] * year + own[:, :1] + own[:, 1:] * (year - year.mean()) / 4
    return jnp.sum(jnp.logaddexp(0, eta) - y * eta) + jnp.sum(own**2) / 2


def mixed_logit(rng: np.random.Generator) -> Problem:
    """250 groups over twelve calendar years."""
    year, own = 2005.0 + np.arange(12), rng.normal(size=(250, 2))
    eta = rng.normal() + own[:, :1] + (own[:, 1:] + rng.normal()) * (year - year.mean()) / 4
    return Problem(slopes_by_group, np.zeros(502), (year, rng.logistic(size=eta.shape) < eta))


def two_ways(p: Any, price: Any, y: Any) -> Any:
    """Counts with an effect for each shop and each week, of which one is redundant."""
    eta = p[0] * price + p[1:21] + p[21:, None]
    return jnp.sum(jnp.exp(eta) - y * eta)


def crossed(rng: np.random.Generator) -> Problem:
    """400 shops and 20 weeks."""
    z, unit = rng.normal(size=(400, 20)), 10 ** rng.uniform(0, 3)
    eta = rng.uniform(1, 5) + rng.normal(size=(400, 1)) / 2 + rng.normal(size=20) / 4 - z / 5
    return Problem(two_ways, np.zeros(421), (unit * (z + 10), rng.poisson(np.exp(eta))))


def log_variances(h: Any, returns: Any) -> Any:
    """Stochastic volatility: the mean, and then a first-order autoregression about it."""
    shocks = jax.lax.scan(lambda last, now: (now, now - h[0] - 0.97 * (last - h[0])), h[0], h[1:])[
        1
    ]
    return jnp.sum(h[1:] + returns**2 * jnp.exp(-h[1:])) / 2 + jnp.sum(shocks**2) / 0.08


def volatility(rng: np.random.Generator) -> Problem:
    """600 days."""
    h = np.convolve(0.2 * rng.normal(size=600), 0.97 ** np.arange(600))[:600]
    returns = 10 ** rng.uniform(-3, 2) * np.exp(h / 2) * rng.normal(size=600)
    return Problem(log_variances, np.zeros(601), (returns,))


def bending(x: Any, y: Any, weights: Any, stiffness: Any) -> Any:
    """Whittaker's smoother."""
    return (jnp.sum(weights * (x - y) ** 2) + stiffness * jnp.sum(jnp.diff(x, 2) ** 2)) / 2


def smoother(lower: Any = None) -> Family:
    """Stiff, and with a gap in the data."""

    def draw(rng: np.random.Generator) -> Problem:
        t, unit = np.linspace(0, 1, 600), 10 ** rng.uniform(-2, 3)
        y = unit * (np.sin(rng.uniform(5, 15) * t) + 0.1 * rng.normal(size=t.size))
        weights = 100 * (abs(t - rng.uniform(0.2, 0.8)) > 0.08) / unit**2
        return Problem(bending, 0 * t, (y, weights, 10 ** rng.uniform(3, 7.5) / unit**2), lower)

    return draw


def springs(x: Any, span: Any, weight: Any) -> Any:
    """Masses between two posts, joined by springs of length 1."""
    places = jnp.concatenate([jnp.zeros((1, 2)), x.reshape(-1, 2), span[None]])
    lengths = jnp.linalg.norm(jnp.diff(places, axis=0), axis=1)
    return 500 * jnp.sum((lengths - 1) ** 2) + weight * jnp.sum(places[:, 1])


def slack_chain(rng: np.random.Generator) -> Problem:
    """From a straight line, along which every spring is compressed."""
    span = np.array([rng.uniform(60, 140), rng.uniform(-30, 30)])
    start = np.linspace(0, 1, 152)[1:-1, None] * span
    return Problem(springs, start.ravel(), (span, 10 ** rng.uniform(-1.5, 0)))


def links_of(poses: int, lap: int) -> tuple[Any, Any]:
    """Each pose sees the next, and every fifth sees the same place a lap earlier."""
    closing = np.arange(0, poses - lap, 5)
    return np.append(np.arange(poses - 1), closing), np.append(np.arange(1, poses), closing + lap)


def relative(poses: Any, i: Any, j: Any, xp: Any = jnp) -> Any:
    """Pose j as pose i sees it. A pose is a place and a heading."""
    (dx, dy, turn), heading = (poses[j] - poses[i]).T, poses[i, 2]
    c, s = xp.cos(heading), xp.sin(heading)
    return xp.stack([c * dx + s * dy, c * dy - s * dx, turn], 1)


def drive(rng: np.random.Generator, poses: int, lap: int) -> tuple[Any, Any]:
    """The start that odometry gives, and the measurements, for laps of a circle."""
    angles = 2 * np.pi * np.arange(poses) / lap
    truth = np.stack([lap / 6 * np.sin(angles), lap / 6 * (1 - np.cos(angles)), angles], 1)
    seen = relative(truth, *links_of(poses, lap), np)
    seen += POSE_ERRORS * rng.normal(size=seen.shape)
    headings = np.append(0, np.cumsum(seen[: poses - 1, 2]))
    places = np.append(0, np.cumsum(seen[: poses - 1, :2] @ [1, 1j] * np.exp(1j * headings[:-1])))
    return np.stack([places.real, places.imag, headings], 1), seen


POSE_ERRORS = np.float32([0.05, 0.05, 0.01])


@jmize.squares
def loops(x: Any, seen: Any) -> Any:
    """A pose graph, whose first pose is at the origin."""
    poses = x.reshape(-1, 3)
    return (relative(poses, *links_of(200, 25)) - seen) / POSE_ERRORS, poses[0] / POSE_ERRORS


def pose_graph(rng: np.random.Generator) -> Problem:
    """Eight laps."""
    start, seen = drive(rng, 200, 25)
    return Problem(loops, start.ravel(), (seen,))


def logit(b: Any, x: Any, y: Any) -> Any:
    """Its Hessian is dense."""
    return jnp.sum(jnp.logaddexp(0, x @ b) - y * (x @ b))


def many_columns(lower: Any = None) -> Family:
    """300 uncentred columns."""

    def draw(rng: np.random.Generator) -> Problem:
        z = rng.normal(size=(1500, 300))
        x = (z + 10 ** rng.uniform(0, 1.5, 300)) * 10 ** rng.uniform(-2, 3, 300)
        x[:, 0], y = 1, rng.logistic(size=len(z)) < z @ rng.normal(size=300) / 17
        return Problem(logit, np.zeros(300), (x, y), lower)

    return draw


FAMILIES: dict[str, Family] = {
    "large: inpainting": inpainting,
    "large: dim picture": dim_picture,
    "large: mixed logit": mixed_logit,
    "large: crossed effects": crossed,
    "large: volatility": volatility,
    "large: smoother": smoother(),
    "large: positive smoother": smoother(0),
    "large: slack chain": slack_chain,
    "large: pose graph": pose_graph,
    "large: 300 columns": many_columns(),
    "large: 300 columns, bounded": many_columns(np.append(-1e9, np.zeros(299))),
}
