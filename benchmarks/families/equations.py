"""Equations whose roots are known, or known not to exist, in raw units and with large offsets."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.families import Random, unit


class Case(NamedTuple):
    """`fn(par, *args)` is to be 0, or to be `par` in a family of fixed points."""

    fn: Callable[..., Any]
    start: Any
    args: tuple[Any, ...]
    roots: Any
    """All that there are, along the first axis."""
    scale: Any = 1.0
    """The distance over which the equations change their character."""
    bounds: tuple[Any, Any] = (None, None)


Family = Callable[[Random], Case]


def _f32(value: Any) -> Any:
    """The nearest number that both widths hold, so that the known roots are those of both."""
    return np.asarray(value, "f4").astype(float)


def _scalar(shape: Any, roots: Any, starts: tuple[float, float], bounds: Any = None) -> Family:
    """`shape(y, k)` for k of 0 to 1, in any units of y and of itself, at an offset of up to 1e6."""

    def fn(x: Any, centre: Any, width: Any, size: Any, k: Any) -> Any:
        return size * shape((x - centre) / width, k)

    def draw(rng: Random) -> Case:
        width, size, k = _f32([unit(rng), unit(rng, 6), rng.uniform()])
        centre = _f32(width * 10 ** rng.uniform(-1, 6) * rng.choice([-1, 0, 1]))
        sides = (None, None) if bounds is None else tuple(centre + width * np.array(bounds))
        found = centre + width * np.array(roots(k), float)
        start = centre + width * rng.uniform(*starts)
        return Case(fn, start, (centre, width, size, k), found, width, sides)

    return draw


def _none(_: float) -> list[float]:
    return []


def _cycle_roots(k: float) -> Any:
    first = np.arcsin(0.9 * k) / (2 * np.pi)
    return np.add.outer([first, 0.5 - first], np.arange(-9000, 9000)).ravel()


def _cubic_root(k: float) -> list[float]:
    return [optimize.brentq(lambda y: y**3 - 3 * y + 2.5 + k, -4, 0)]


SCALARS: dict[str, Family] = {
    "cycle": _scalar(lambda y, k: jnp.sin(2 * jnp.pi * y) - 0.9 * k, _cycle_roots, (0, 0.2)),
    "cycle, no root": _scalar(
        lambda y, k: 8 * jnp.sin(2 * jnp.pi * y) - 8.2 - 9 * k, _none, (0, 1)
    ),
    "line, no root": _scalar(lambda y, k: jnp.exp(-y * y / 2) - 1.05 - k, _none, (-2, 2)),
    "parabola, no root": _scalar(lambda y, k: y * y + 0.05 + k, _none, (-5, 5)),
    "arctangent": _scalar(lambda y, k: jnp.arctan(y - k), lambda k: [k], (-9, 9)),
    "exponential tail": _scalar(lambda y, k: (y - k) * jnp.exp(-y), lambda k: [k], (-2, 6)),
    "Gaussian tail": _scalar(lambda y, k: jnp.exp(-y * y - k), _none, (-3, 3)),
    "saturation": _scalar(lambda y, k: jax.nn.sigmoid(y + k) - 1, _none, (-3, 3)),
    "saturation of tanh": _scalar(lambda y, k: jnp.tanh(y + k) - 1, _none, (-3, 3)),
    "slow saturation": _scalar(lambda y, k: (1 + k / (1 + y * y)) - 1, _none, (1, 3)),
    "pole": _scalar(lambda y, k: 1 / (y - k), _none, (-2, 3)),
    "double root": _scalar(lambda y, k: (y - k) ** 2, lambda k: [k], (-5, 5)),
    "double root at the offset": _scalar(
        lambda y, k: y * y * (2 + k + jnp.sin(y) / 9), lambda k: [0], (-5, 5)
    ),
    "double root, expanded": _scalar(
        lambda y, k: y * y - 2 * k * y + k * k, lambda k: [k], (-5, 5)
    ),
    "triple root": _scalar(lambda y, k: (y - k) ** 3, lambda k: [k], (-5, 5)),
    "constants that cancel": _scalar(
        lambda y, k: (jnp.exp(y) + 1000 * k) - (1000 * k + 1) - k / 9,
        lambda k: [np.log1p(k / 9)],
        (-1, 2),
    ),
    "jump": _scalar(lambda y, k: y - k + jnp.where(y > k, 1, -1), _none, (-3, 3)),
    "bracketed cubic": _scalar(lambda y, k: y**3 - 3 * y + 2.5 + k, _cubic_root, (-4, 4), (-4, 4)),
    "bracketed cube root": _scalar(lambda y, k: jnp.cbrt(y - k), lambda k: [k], (-4, 4), (-4, 4)),
    "bracketed tail": _scalar(
        lambda y, k: (y - k) * jnp.exp(-y), lambda k: [k], (-1, 500), (-1, 500)
    ),
    "bracketed pole": _scalar(lambda y, k: 1 / (y - k), _none, (-4, 4), (-4, 4)),
    "bracketed jump": _scalar(
        lambda y, k: jnp.tanh(y - k) + jnp.where(y > k, 1, -1), _none, (-4, 4), (-4, 4)
    ),
    "bounded tail": _scalar(lambda y, k: jnp.exp(-y - k), _none, (0, 9), (0, 2000)),
}


def _differences(u: Any, edge: Any) -> Any:
    return jnp.diff(jnp.pad(u, 1, constant_values=edge), 2) * (u.size + 1.0) ** 2


def _sums(u: Any, edge: Any) -> Any:
    """The same second difference, in the form whose rounding errors are large."""
    u = jnp.pad(u, 1, constant_values=edge)
    return (u[:-2] + u[2:] - 2 * u[1:-1]) * (u.size - 1.0) ** 2


def _stencils(size: int, second: Any) -> dict[str, Family]:
    places = np.arange(1, size + 1) / (size + 1)

    def heated(u: Any, edge: Any, source: Any) -> Any:
        return second(u, edge) + source

    def rod(rng: Random) -> Case:
        rise = unit(rng)
        edge, source = _f32([rise * 10 ** rng.uniform(0, 3), 8 * rise])
        root = edge + source * places * (1 - places) / 2
        return Case(heated, np.full(size, edge), (edge, source), root[None], 5 * rise)

    def burning(u: Any, rate: Any) -> Any:
        return second(u, 0) + rate * jnp.exp(u)

    def bratu(rng: Random) -> Case:
        """It has no solution at a rate above 3.514, and otherwise two."""
        rate = _f32(rng.choice([rng.uniform(0.5, 3.3), rng.uniform(3.6, 6)]))
        roots = []
        for ends in [(0, 4.8), (4.8, 50)] * int(rate < 3.5):
            t = optimize.brentq(lambda t: t - (2 * rate) ** 0.5 * np.cosh(t / 4), *ends)
            roots.append(-2 * np.log(np.cosh((places - 0.5) * t / 2) / np.cosh(t / 4)))
        # The scale allows for the error of the grid.
        return Case(
            burning, np.zeros(size), (rate,), np.reshape(roots, (-1, size)), 1 + 1e8 / size**2
        )

    form = second.__name__[1:]
    return {f"rod of {size}, by {form}": rod, f"Bratu of {size}, by {form}": bratu}


def _arm(angles: Any, target: Any, units: Any) -> Any:
    return units * (jnp.stack([jnp.cos(angles).sum(), jnp.sin(angles).sum()]) - target)


def _out_of_reach(rng: Random) -> Case:
    bearing, start = rng.uniform(0, 7), rng.normal(size=2) * 10 ** rng.uniform(0, 6)
    target = (2 + 10 ** rng.uniform(-2, 0.5)) * np.array([np.cos(bearing), np.sin(bearing)])
    return Case(_arm, start, (target, np.array([unit(rng), unit(rng)])), np.zeros((0, 2)))


def _linear(x: Any, matrix: Any, b: Any) -> Any:
    return matrix @ x - b


def _inconsistent(rng: Random) -> Case:
    rows = rng.integers(-9, 10, (4, 5)) / 4
    shares, b = rng.integers(1, 5, 4), rng.normal(size=4)
    args = np.vstack([rows, shares @ rows]), np.append(b, shares @ b + 1)
    return Case(_linear, rng.normal(size=5) * rng.choice([0, 1, 100]), args, np.zeros((0, 5)))


def _cubics(x: Any, coupling: Any, b: Any, rows: Any, columns: Any) -> Any:
    return rows * ((x / columns) ** 3 + x / columns + coupling @ (x / columns) - b)


def _mixed_units(rng: Random) -> Case:
    coupling, root = _f32(rng.normal(size=(6, 6)) / 9), rng.normal(size=6) * (rng.random(6) < 0.8)
    rows, columns = _f32(10 ** rng.uniform(-6, 6, (2, 6)))
    args = coupling, root**3 + root + coupling @ root, rows, columns
    return Case(_cubics, np.zeros(6), args, (columns * root)[None], columns)


def _layer(activation: Any, z: Any, w: Any, x: Any) -> Any:
    return activation(z @ w + x)


def _equilibrium(fn: Any, in_numpy: Any) -> Family:
    def draw(rng: Random) -> Case:
        w, x, z = _f32(rng.normal(size=(24, 24)) / 10), _f32(rng.normal(size=24)), np.zeros(24)
        for _ in range(2000):
            z = in_numpy(z @ w + x)
        return Case(fn, z * rng.choice([0, 0, 1, 1.001]), (w, x), z[None])

    return draw


def _convolved(u: Any, kernel: Any, source: Any) -> Any:
    return jnp.fft.irfft(kernel * jnp.fft.rfft(u / 2 + source))


def _field(fn: Any) -> Family:
    def draw(rng: Random) -> Case:
        kernel = _f32(1 / (1 + rng.uniform(5, 50) * np.fft.rfftfreq(64) ** 2))
        source = _f32(unit(rng) * (np.arange(64) == rng.integers(64)))
        root = np.fft.irfft(kernel * np.fft.rfft(source) / (1 - kernel / 2))
        return Case(fn, np.zeros(64), (kernel, source), root[None], source.max())

    return draw


def _less_par(fn: Any) -> Any:
    return lambda z, *args: fn(z, *args) - z


def _relu(v: Any) -> Any:
    return np.maximum(v, 0)


FAMILIES: dict[str, Family] = {
    **SCALARS,
    "arm out of reach": _out_of_reach,
    "inconsistent": _inconsistent,
    "mixed units": _mixed_units,
    "ReLU layer": _equilibrium(_less_par(partial(_layer, jax.nn.relu)), _relu),
    "tanh layer": _equilibrium(_less_par(partial(_layer, jnp.tanh)), np.tanh),
    "field by FFT": _field(_less_par(_convolved)),
    **{
        name: family
        for size in (30, 300, 3000, 100_000)
        for second in (_differences, _sums)
        for name, family in _stencils(size, second).items()
    },
}


def _affine(x: Any, matrix: Any, b: Any) -> Any:
    return matrix @ x + b


def _slow(rng: Random) -> Case:
    """A contraction at a rate of up to 0.999, in units that span six decades."""
    axes, units = np.linalg.qr(rng.normal(size=(8, 8)))[0], 10 ** rng.uniform(-3, 3, 8)
    rates = np.append(1 - 10 ** rng.uniform(-3, -1, 2), rng.uniform(-0.9, 0.9, 6))
    matrix, b = (
        _f32(units[:, None] * (axes * rates) @ axes.T / units),
        _f32(units * rng.normal(size=8)),
    )
    root = np.linalg.solve(np.eye(8) - matrix, b)
    return Case(_affine, np.zeros(8), (matrix, b), root[None], units * abs(root / units).max())


def _drift(rng: Random) -> Case:
    """One entry never settles, though the others do."""
    matrix, b = rng.normal(size=(4, 4)) / 5, rng.normal(size=4)
    matrix[0], b[0] = np.eye(4)[0], 10 ** rng.uniform(-3, 1)
    return Case(_affine, rng.normal(size=4), (matrix, b), np.zeros((0, 4)))


def _bellman(v: Any, moves: Any, rewards: Any, discount: Any) -> Any:
    return jnp.max(rewards + discount * moves @ v, axis=0)


def _decisions(rng: Random) -> Case:
    moves, discount = (
        _f32(rng.dirichlet(np.full(20, 0.05), (3, 20))),
        _f32(1 - 10 ** rng.uniform(-3, -1)),
    )
    rewards, v, states = _f32(unit(rng) * rng.random((3, 20))), np.zeros(20), np.arange(20)
    for _ in range(30):  # Policy iteration.
        best = np.argmax(rewards + discount * moves @ v, axis=0)
        v = np.linalg.solve(np.eye(20) - discount * moves[best, states], rewards[best, states])
    return Case(_bellman, np.zeros(20), (moves, rewards, discount), v[None], v.max())


def _fading(x: Any, width: Any) -> Any:
    return x + width * jnp.exp(-x / width)


def _halved(x: Any, width: Any) -> Any:
    return width * jnp.sin(x / width) / 2


def _of_width(fn: Any, roots: list[float]) -> Family:
    def draw(rng: Random) -> Case:
        width = unit(rng)
        return Case(fn, width * rng.uniform(0, 3), (width,), np.array(roots), width)

    return draw


FIXED_POINTS: dict[str, Family] = {
    "ReLU layer": _equilibrium(partial(_layer, jax.nn.relu), _relu),
    "tanh layer": _equilibrium(partial(_layer, jnp.tanh), np.tanh),
    "field by FFT": _field(_convolved),
    "slow contraction": _slow,
    "value iteration": _decisions,
    "at zero": _of_width(_halved, [0.0]),
    "drift": _drift,
    "fading drift": _of_width(_fading, []),
}
