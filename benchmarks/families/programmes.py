"""Families of problems with constraints. Each is written in plain units, and starts from zeros if
its functions allow it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.families import Random

NONE = np.zeros(0, np.float32)


class Programme(NamedTuple):
    """`parts(x, *args)` gives f, the equalities and the inequalities."""

    parts: Callable[..., tuple[Any, Any, Any]]
    start: Any
    args: tuple[Any, ...] = ()
    lower: float = -np.inf
    status: str | None = None
    """The right one, if there is no solution."""
    is_regular: bool = False
    """Whether the solution has a derivative, which is then judged too."""


def _quadratic(x: Array, q: Array, c: Array, a: Array, b: Array, *caps: Array) -> Any:
    rows, floors, bends = caps
    return x @ q @ x / 2 + c @ x, a @ x - b, rows @ x - bends @ x**2 - floors


def _convex(rng: Random, shape: str, twist: str, n: int = 20) -> Programme:
    """The solution and its multipliers are drawn first, and the data are made to suit them."""
    equalities, caps, active = 4, 10, 4
    at_zero = n - equalities - active if shape == "linear" else 4
    x = np.where(np.arange(n) < at_zero, 0, rng.uniform(0.5, 2, n))
    a, rows, root = (rng.normal(size=(m, n)) for m in (equalities, caps, n))
    q = (root @ root.T / n + np.eye(n) / 10) * (shape != "linear")
    bends = rng.uniform(0, 0.5, (caps, n)) * (shape == "conic")
    pushes = np.where(np.arange(caps) < active, rng.uniform(0.2, 2, caps), 0)
    slacks = np.where(np.arange(caps) < active + 2 * (twist == "degenerate"), 0, 1 + pushes)
    if twist == "redundant":
        a[-1], rows[-1], bends[-1], slacks[-1] = 3 * a[0], rows[0] / 7, bends[0] / 7, 0
    if twist == "unbounded":  # Whole numbers, so that the ray of ones is exactly feasible.
        a = np.round(3 * a)
        a[:, 0] -= a.sum(1)
        rows *= np.sign(rows.sum(1))[:, None]
    c = rng.normal(size=equalities) @ a + pushes @ (rows - 2 * bends * x) - q @ x
    c += rng.uniform(0.2, 2, n) * (x == 0)
    floors = rows @ x - bends @ x**2 - slacks
    if twist == "unbounded":
        c -= c.mean() + 1
    if twist == "infeasible":
        rows[-1], floors[-1] = -rows[0], 1 - floors[0]
    status = {"infeasible": "INFEASIBLE", "unbounded": "FN_INF"}.get(twist)
    args = q, c, a, a @ x, rows, floors, bends
    return Programme(_quadratic, np.zeros(n), args, 0, status, twist == "plain")


def _dispatch_parts(x: Array, costs: Array, demand: Array, caps: Array) -> Any:
    return costs[0] @ x + costs[1] @ x**2, x.sum()[None] - demand, caps - x


def _dispatch(rng: Random) -> Programme:
    """Power plants that share a demand of up to 10⁹."""
    size = 10 ** rng.uniform(0, 9)
    costs = rng.uniform(0.2, 2, (2, 6)) / [[size], [size**2]]
    return Programme(
        _dispatch_parts, np.zeros(6), (costs, 3 * size, size * rng.uniform(0.6, 2, 6)), 0
    )


def _transport_parts(x: Array, costs: Array, totals: Array) -> Any:
    flows = x.reshape(5, 5)
    return costs @ x, jnp.concatenate([flows.sum(0), flows.sum(1)]) - totals, NONE


def _transport(rng: Random) -> Programme:
    """Supply meets demand, so one equality is redundant."""
    flows = rng.integers(0, 9, (5, 5))
    totals = np.concatenate([flows.sum(0), flows.sum(1)])
    return Programme(_transport_parts, np.zeros(25), (rng.uniform(1, 9, 25), totals), 0)


def _isotonic_parts(x: Array, y: Array) -> Any:
    return jnp.sum((x - y) ** 2), NONE, jnp.diff(x)


def _isotonic(rng: Random) -> Programme:
    y = 30 + np.linspace(0, 8, 25) + rng.normal(size=25)
    return Programme(_isotonic_parts, np.zeros(25), (y,))


def _allocation_parts(x: Array, variances: Array, costs: Array) -> Any:
    return jnp.sum(variances / x), (costs @ x - 10)[None], NONE


def _allocation(rng: Random) -> Programme:
    args = 10 ** rng.uniform(-2, 2, 10), rng.uniform(0.2, 2, 10)
    return Programme(_allocation_parts, np.ones(10), args, 1e-6, is_regular=True)


def _portfolio_parts(w: Array, returns: Array, risk: Array) -> Any:
    return -returns @ w, w.sum()[None] - 1, (1.5 * risk.mean() - w @ risk @ w)[None]


def _portfolio(rng: Random) -> Programme:
    loadings = rng.normal(size=(12, 3))
    risk = loadings @ loadings.T + np.diag(rng.uniform(1, 5, 12))
    return Programme(_portfolio_parts, np.zeros(12), (rng.uniform(0.2, 1.2, 12), risk), 0)


def _charges_parts(x: Array) -> Any:
    places = x.reshape(-1, 3)
    first, second = np.triu_indices(len(places), 1)
    distances = jnp.linalg.norm(places[first] - places[second], axis=1)
    return jnp.sum(1 / distances), NONE, 4 - jnp.sum(places**2, axis=1)


def _charges(rng: Random, count: int) -> Programme:
    """Every turn of a solution is another."""
    return Programme(_charges_parts, rng.normal(size=3 * count))


def _eigenvector_parts(x: Array, matrix: Array) -> Any:
    return x @ matrix @ x, (x @ x - 1)[None], NONE


def _eigenvector(rng: Random) -> Programme:
    """At the start neither f nor the constraint has a slope."""
    matrix = rng.normal(size=(6, 6))
    return Programme(_eigenvector_parts, np.zeros(6), (matrix + matrix.T,), is_regular=True)


def _procrustes_parts(x: Array, target: Array) -> Any:
    turn = x.reshape(3, 3)
    return jnp.sum((turn - target) ** 2), (turn.T @ turn - np.eye(3, dtype=x.dtype)).ravel(), NONE


def _procrustes(rng: Random) -> Programme:
    """The nearest orthogonal matrix. Three of the nine equalities repeat others."""
    return Programme(_procrustes_parts, np.zeros(9), (rng.normal(size=(3, 3)),))


def _crate_parts(x: Array, prices: Array) -> Any:
    return -jnp.prod(x), NONE, (6 - prices @ (x * jnp.roll(x, 1)))[None]


def _crate(rng: Random) -> Programme:
    """The largest crate for the price of its sides. f is level to second order at the start."""
    return Programme(_crate_parts, np.zeros(3), (rng.uniform(0.5, 2, 3),), 0, is_regular=True)


def _packing_parts(x: Array) -> Any:
    radius, places = x[0], x[1:].reshape(-1, 2)
    first, second = np.triu_indices(len(places), 1)
    apart = jnp.sum((places[first] - places[second]) ** 2, axis=1) - 4 * radius**2
    return -radius, NONE, jnp.concatenate([apart, x[1:] - radius, 1 - radius - x[1:]])


def _packing(rng: Random) -> Programme:
    """Six circles in a square, some of which may be left loose."""
    return Programme(_packing_parts, np.append(0, rng.uniform(0, 1, 12)), lower=0)


def _chain_parts(x: Array, end: Array, masses: Array) -> Any:
    joints = jnp.concatenate([0 * end[None], x.reshape(-1, 2), end[None]])
    return masses @ joints[1:-1, 1], jnp.sum(jnp.diff(joints, axis=0) ** 2, axis=1) - 1, NONE


def _chain(rng: Random) -> Programme:
    """Seven rigid links that hang between two points."""
    args = rng.uniform([2, -1], [5, 1]), rng.uniform(0.5, 2, 6)
    return Programme(_chain_parts, np.zeros(12), args, is_regular=True)


def _swing_parts(x: Array, gravity: Array, most: Array) -> Any:
    angle, speed, torque = x.reshape(3, -1)
    last_angle, last_speed = (jnp.pad(v[:-1], (1, 0)) for v in (angle, speed))
    turning = angle - last_angle - 0.4 * speed
    pushing = speed - last_speed - 0.4 * (torque - gravity * jnp.sin(last_angle))
    ends = jnp.stack([angle[-1] - np.pi, speed[-1]])
    return torque @ torque, jnp.concatenate([turning, pushing, ends]), most**2 - torque**2


def _swing(rng: Random) -> Programme:
    """A pendulum that is swung upright in ten steps."""
    return Programme(_swing_parts, np.zeros(30), (rng.uniform(0.3, 1), rng.uniform(2, 3)))


def _pooling_parts(x: Array, costs: Array, prices: Array) -> Any:
    feeds, pooled, direct, sulphur = x[:2], x[2:4], x[4:6], x[6]
    sold = pooled + direct
    balances = feeds.sum() - pooled.sum(), 3 * feeds[0] + feeds[1] - sulphur * pooled.sum()
    purity = jnp.array([2.5, 1.5]) * sold - sulphur * pooled - 2 * direct
    limits = jnp.concatenate([purity, jnp.array([1, 2]) - sold, 3 - x[6:]])
    return costs @ jnp.append(feeds, direct.sum()) - prices @ sold, jnp.stack(balances), limits


def _pooling(rng: Random) -> Programme:
    """Haverly's (1978) blending through a pool, at other prices."""
    args = rng.uniform(0.9, 1.1, 3) * [6, 16, 10], rng.uniform(0.9, 1.1, 2) * [9, 15]
    return Programme(_pooling_parts, np.zeros(7), args, 0)


FAMILIES: dict[str, Callable[[Random], Programme]] = {
    **{
        f"{shape}, {twist}": functools.partial(_convex, shape=shape, twist=twist)
        for shape in ("linear", "quadratic", "conic")
        for twist in ("plain", "degenerate", "redundant", "infeasible", "unbounded")
        if twist != "unbounded" or shape == "linear"
    },
    "dispatch": _dispatch,
    "transport": _transport,
    "isotonic": _isotonic,
    "allocation": _allocation,
    "portfolio": _portfolio,
    "two charges": functools.partial(_charges, count=2),
    "five charges": functools.partial(_charges, count=5),
    "eigenvector": _eigenvector,
    "Procrustes": _procrustes,
    "crate": _crate,
    "packing": _packing,
    "chain": _chain,
    "swing": _swing,
    "pooling": _pooling,
}
