"""The line search of Rasmussen's `minimize.m`."""

from typing import NamedTuple

import jax.numpy as jnp

from jmize.linesearch.base import Search, Trial, lowest, weak_curvature
from jmize.linesearch.interpolants import cubic, quadratic
from jmize.linesearch.wolfe import WolfeSearch
from jmize.tracing.pytree import Scalar, pytree, select

LEAST_GROWTH, MOST_GROWTH = 1.1, 3.0
MARGIN = 0.1
"""Interpolated steps keep this share of the bracket from either end."""
NARROWEST = 1e-6


class Bracket(NamedTuple):
    """The ends of the bracket, which mean nothing until the search is `interpolating`."""

    left: Trial
    right: Trial
    interpolating: Scalar


@pytree
class Rasmussen(WolfeSearch):
    """Extrapolates with a cubic anchored at the origin, then interpolates inside a bracket.

    It takes the settings of every `WolfeSearch`.

    >>> import jmize
    >>> method = jmize.CG(line_search=jmize.Rasmussen())
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 3)
    2.0
    """

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin, origin, alpha, False, Bracket(origin, origin, False))

    def floor(self, search: Search) -> Scalar:
        return search.inner.left.alpha

    def advance_finite(self, search: Search, trial: Trial) -> Search:
        origin, known = search.origin, search.inner
        decrease = self.decrease(origin, trial)
        flattened = weak_curvature(origin, trial, self.curvature_constant)
        interpolating = known.interpolating | flattened | ~decrease
        too_narrow = known.right.alpha - known.left.alpha < NARROWEST * trial.alpha
        settled = interpolating & self.accepts(origin, trial)
        done = search.last | settled | (known.interpolating & too_narrow)

        overshot = (trial.slope > 0) | ~decrease
        left = select(interpolating & ~overshot, trial, known.left)
        right = select(overshot, trial, known.right)
        return search._replace(
            best=select(done | ~interpolating, trial, lowest(left, right)),
            alpha=jnp.where(
                interpolating, _interpolate(origin, left, right), _extrapolate(origin, trial)
            ),
            done=done,
            inner=Bracket(left, right, interpolating),
        )


def _extrapolate(origin: Trial, trial: Trial) -> Scalar:
    alpha, longest = cubic(origin, trial), MOST_GROWTH * trial.alpha
    return jnp.where(alpha >= 0, jnp.clip(alpha, LEAST_GROWTH * trial.alpha, longest), longest)


def _interpolate(origin: Trial, left: Trial, right: Trial) -> Scalar:
    alpha = jnp.where(right.f > origin.f, quadratic(left, right), cubic(left, right))
    alpha = jnp.where(jnp.isfinite(alpha), alpha, (left.alpha + right.alpha) / 2)
    margin = MARGIN * (right.alpha - left.alpha)
    return jnp.clip(alpha, left.alpha + margin, right.alpha - margin)
