"""Families of problems for the scoreboard. Each draws one problem from a random generator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Random = np.random.Generator


class Problem(NamedTuple):
    """`fn(par, *args)` is a negative log-likelihood, or something in units that are as fine."""

    fn: Callable[..., Any]
    start: Any
    args: tuple[Any, ...] = ()
    lower: Any = None
    rows: int = 0
    """If not 0, `fn` is a sum of so many squares, whose variance is to be estimated."""
    model: Callable[..., Any] | None = None
    """If given, `curve_fit` fits it to `args`, which are x and y."""
    attained: bool = True
    """If not, the best fit lies at infinity, and a failure is a fair verdict anywhere."""
    judged: Callable[..., Any] | None = None
    """`fn` in a form for the judge, if its own terms cancel even in float64."""
    truth: Any = None
    """A second start for the judge, where Newton's method could not leave a plateau."""


Family = Callable[[Random], Problem]


def unit(rng: Random, decades: float = 3) -> float:
    """A unit of measurement, up to so many powers of ten from 1."""
    return float(10 ** rng.uniform(-decades, decades))


def design(rng: Random, rows: int, size: int, kind: str = "uncentred") -> tuple[Any, Any]:
    """Columns as a user has them, of which the first is 1, and a linear predictor of size 1."""
    z = rng.normal(size=(rows, size))
    if kind == "collinear":
        z = rng.normal(size=(rows, 1)) + 0.1 * z
    x = (z + (kind == "uncentred") * 10 ** rng.uniform(0, 1.5, size)) * 10 ** rng.uniform(
        -2, 3, size
    )
    if kind == "uncentred":
        x[:, 1] = 2005 + 9 * z[:, 1]
    x[:, 0] = 1
    return x, z[:, 1:] @ rng.normal(size=size - 1) / size**0.5
