"""The 35 least-squares problems of Moré, Garbow and Hillstrom (1981).

Each function takes the parameters, the residuals' numbers i = 1..m and the problem's data.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

RECORDS: dict[str, Any] = json.loads((Path(__file__).parent / "data/mgh.json").read_text())[
    "problems"
]
RESIDUALS: dict[str, Callable[..., Any]] = {}


def residuals(name: str) -> Callable[[Array], Any]:
    """An array or a tuple of them, in the dtype of their argument."""
    record = RECORDS[name]

    def fn(x: Array) -> Any:
        data = {key: jnp.asarray(value, x.dtype) for key, value in record.get("data", {}).items()}
        return RESIDUALS[name](x, jnp.arange(1, record["m"] + 1, dtype=x.dtype), **data)

    return fn


def objective(name: str) -> Callable[[Array], Array]:
    """The sum of their squares."""
    return lambda x: sum(jnp.sum(part**2) for part in jax.tree.leaves(residuals(name)(x)))


def problem(function: Callable[..., Any]) -> Callable[..., Any]:
    """Register residuals under their function's name."""
    RESIDUALS[function.__name__] = function
    return function


def _shift(x: Array, by: int) -> Array:
    """x[i + by], with zeros beyond the ends."""
    return jnp.pad(x, abs(by))[abs(by) + by :][: x.size]


@problem
def rosenbrock(x: Array, i: Array) -> Any:
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@problem
def freudenstein_roth(x: Array, i: Array) -> Any:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


@problem
def powell_badly_scaled(x: Array, i: Array) -> Any:
    return 1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001


@problem
def brown_badly_scaled(x: Array, i: Array) -> Any:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem
def beale(x: Array, i: Array, y: Array) -> Any:
    return y - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))


@problem
def jennrich_sampson(x: Array, i: Array) -> Any:
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@problem
def helical_valley(x: Array, i: Array) -> Any:
    theta = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + (x[0] < 0).astype(x.dtype) / 2
    return 10 * (x[2] - 10 * theta), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]


@problem
def bard(x: Array, i: Array, y: Array) -> Any:
    return y - x[0] - i / ((16 - i) * x[1] + jnp.minimum(i, 16 - i) * x[2])


@problem
def gaussian(x: Array, i: Array, y: Array) -> Any:
    return x[0] * jnp.exp(-x[1] * ((8 - i) / 2 - x[2]) ** 2 / 2) - y


@problem
def meyer(x: Array, i: Array, y: Array) -> Any:
    return x[0] * jnp.exp(x[1] / (45 + 5 * i + x[2])) - y


@problem
def gulf(x: Array, i: Array) -> Any:
    y = 25 + (-50 * jnp.log(i / 100)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - i / 100


@problem
def box_3d(x: Array, i: Array) -> Any:
    t = i / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


@problem
def powell_singular(x: Array, i: Array) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem
def wood(x: Array, i: Array) -> Any:
    a, b, c, d = x
    coupling = 10**0.5 * (b + d - 2), (b - d) / 10**0.5
    return 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling


@problem
def kowalik_osborne(x: Array, i: Array, y: Array, u: Array) -> Any:
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem
def brown_dennis(x: Array, i: Array) -> Any:
    t = i / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


@problem
def osborne_1(x: Array, i: Array, y: Array) -> Any:
    t = 10 * (i - 1)
    return y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


@problem
def biggs_exp6(x: Array, i: Array) -> Any:
    t = i / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@problem
def osborne_2(x: Array, i: Array, y: Array) -> Any:
    t = (i - 1) / 10
    peaks = x[1:4] * jnp.exp(-((t[:, None] - x[8:]) ** 2) * x[5:8])
    return y - x[0] * jnp.exp(-t * x[4]) - peaks.sum(axis=1)


@problem
def watson(x: Array, i: Array) -> Any:
    degree = jnp.arange(x.size, dtype=x.dtype)
    powers = (i[:29, None] / 29) ** degree
    return powers[:, :-1] @ (degree * x)[1:] - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem
def penalty_1(x: Array, i: Array) -> Any:
    return 1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25


@problem
def penalty_2(x: Array, i: Array) -> Any:
    j, e = i[: x.size], jnp.exp(x / 10)
    pairs = e[1:] + e[:-1] - jnp.exp(j[1:] / 10) - jnp.exp(j[:-1] / 10)
    singles = e[1:] - jnp.exp(-0.1)
    return x[0] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * singles, jnp.sum(j[::-1] * x**2) - 1


@problem
def variably_dimensioned(x: Array, i: Array) -> Any:
    s = jnp.sum(i[: x.size] * (x - 1))
    return x - 1, s, s**2


@problem
def trigonometric(x: Array, i: Array) -> Any:
    return x.size - jnp.sum(jnp.cos(x)) + i * (1 - jnp.cos(x)) - jnp.sin(x)


@problem
def brown_almost_linear(x: Array, i: Array) -> Any:
    return x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1


@problem
def discrete_boundary_value(x: Array, i: Array) -> Any:
    h = 1 / (x.size + 1)
    return 2 * x - _shift(x, -1) - _shift(x, 1) + h**2 * (x + i * h + 1) ** 3 / 2


@problem
def discrete_integral_equation(x: Array, i: Array) -> Any:
    t = i / (x.size + 1)
    kernel = jnp.where(t <= t[:, None], (1 - t[:, None]) * t, t[:, None] * (1 - t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


@problem
def broyden_tridiagonal(x: Array, i: Array) -> Any:
    return (3 - 2 * x) * x - _shift(x, -1) - 2 * _shift(x, 1) + 1


@problem
def broyden_banded(x: Array, i: Array) -> Any:
    return x * (2 + 5 * x**2) + 1 - sum(_shift(x * (1 + x), by) for by in (-5, -4, -3, -2, -1, 1))


@problem
def linear_full_rank(x: Array, i: Array) -> Any:
    return jnp.pad(x, (0, i.size - x.size)) - 2 * jnp.sum(x) / i.size - 1


@problem
def linear_rank_1(x: Array, i: Array) -> Any:
    return i * jnp.sum(i[: x.size] * x) - 1


@problem
def linear_rank_1_zero(x: Array, i: Array) -> Any:
    return jnp.where(i < i.size, i - 1, 0) * jnp.sum((i[: x.size] * x)[1:-1]) - 1


@problem
def chebyquad(x: Array, i: Array) -> Any:
    z = 2 * x - 1
    rows = [jnp.ones_like(z), z]
    for _ in range(i.size - 1):
        rows.append(2 * z * rows[-1] - rows[-2])
    return jnp.stack(rows[1:]).mean(axis=1) + jnp.where(i % 2 == 0, 1 / (i**2 - 1), 0)


RESIDUALS["extended_rosenbrock"] = rosenbrock
RESIDUALS["extended_powell_singular"] = powell_singular
