"""Polynomials, and the error and gamma functions with their derivatives."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.polynomial import Chebyshev, Polynomial

from jmize.routes.fused.elementary import exp, integer_pow, log
from jmize.routes.fused.graph import Node, Unfusable, where

PIVOT = 3.75
"""The pivot for erfc: (1 + 2x) exp(x²) erfc(x) is nearly a polynomial in (x - PIVOT) / (x + PIVOT),
for every x ≥ 0 (Shepherd and Laframboise 1981)."""


def horner(coefficients: Sequence[Any], x: Node) -> Node:
    """The polynomial that has these coefficients, from the constant up."""
    _, last = x.graph.as_nodes((x, coefficients[-1]))
    return functools.reduce(lambda total, one: total * x + one, coefficients[-2::-1], last)


@functools.cache
def _tail(degree: int) -> list[float]:
    def scaled(t: Any) -> Any:
        x = PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    return list(Chebyshev.interpolate(scaled, degree).convert(kind=Polynomial).coef)


def _erfc(x: Node) -> Node:
    a = abs(x)
    scaled = horner(_tail(3 * x.dtype.itemsize - 2), 1 - 2 * PIVOT / (a + PIVOT))
    tail = exp(-(a * a)) * scaled / (1 + 2 * a)
    return where(x < 0, 2 - tail, tail)


def _asymptotic(n: int, x: Node) -> Node:
    """Derivative n + 1 of log Γ by Stirling's series, after as many steps of the recurrence as
    the series needs for the dtype (Abramowitz and Stegun, 6.1.40, 6.4.6 and 6.4.11)."""
    terms = x.dtype.itemsize
    steps = [x + k if k else x for k in range(terms + 2 * max(n, 0))]
    z, bernoulli = x + len(steps), scipy.special.bernoulli(2 * terms)[2::2]
    weights = [
        b * math.gamma(2 * k + n) / math.gamma(2 * k + 1) for k, b in enumerate(bernoulli, 1)
    ]
    inverse = 1 / z
    series = horner(weights, inverse * inverse) * integer_pow(inverse, n + 2)
    if n < 0:
        ratios = functools.reduce(Node.__mul__, (one * inverse for one in steps))
        constant = math.log(math.tau) / 2 - len(steps) - 0.5
        return (x - 0.5) * (log(z) - 1) + constant + series - log(ratios)
    lead = math.factorial(n - 1) * integer_pow(inverse, n) if n else -log(z)
    poles = sum((integer_pow(one, -n - 1) for one in steps), integer_pow(inverse, n + 1) * 0.5)
    return (-1) ** (n + 1) * (lead + series + math.factorial(n) * poles)


def _log_gamma_derivative(n: int, x: Node) -> Node:
    """Derivative n + 1 of log Γ. A negative x is reflected: Γ(x) Γ(1 - x) = π / sin πx."""
    is_negative, angle = x < 0, math.pi * (x - x.apply("round"))
    direct = _asymptotic(n, where(is_negative, 1 - x, x))
    if n < 0:
        reflected = log(math.pi / abs(angle.apply("sin"))) - direct
        return where(abs(x).equals(np.inf), np.inf, where(is_negative, reflected, direct))
    slope = Polynomial([0, math.pi])  # The nth derivative of π cot πx, as a polynomial in cot πx.
    for _ in range(n):
        slope = slope.deriv() * Polynomial([-math.pi, 0, -math.pi])
    reflected = (-1) ** n * direct - horner([*slope.coef], angle.apply("cos") / angle.apply("sin"))
    at_pole = is_negative & angle.equals(0)
    return where(at_pole, np.inf if n % 2 else np.nan, where(is_negative, reflected, direct))


def _polygamma(order: Node, x: Node) -> Node:
    if order.value not in range(8):
        raise Unfusable("it takes polygamma to an order that is not a constant from 0 to 7")
    return _log_gamma_derivative(int(order.value), x)


SPECIAL: dict[str, Callable[..., Node]] = {
    "erf": lambda x: where(x.equals(x), x.apply("erf"), x),
    "erfc": _erfc,
    "polynomial": lambda x, *coefficients: horner(coefficients, x),
    "lgamma": functools.partial(_log_gamma_derivative, -1),
    "digamma": functools.partial(_log_gamma_derivative, 0),
    "polygamma": _polygamma,
}
