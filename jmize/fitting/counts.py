"""Counts as a sum of squares: Poisson's deviance residuals (McCullagh and Nelder 1989, §2.4.3)."""

from typing import Any

import numpy as np

SERIES_BELOW = 0.2
"""Below this (mean - count) / (mean + count), the deviance's terms would cancel."""


def deviance_residuals(xp: Any, mean: Any, counts: Any) -> Any:
    """The deviance residuals of counts.

    Half the sum of their squares is the negative log-likelihood, less its least possible value.
    They are NaN where the mean is negative, and infinite where it is 0 and the count is not.
    """
    mean, is_zero = _above_zero(xp, mean), counts == 0
    mean = xp.where(is_zero, mean + _floor(mean), mean)
    s = (mean - counts) / (mean + counts)
    is_near = abs(s) < SERIES_BELOW

    # log(mean / counts) is 2 artanh(s), whose series leaves a factor s² (Loader 2000).
    t = xp.where(is_near, s, 0)
    terms = np.finfo(mean.dtype).nmant // 4
    series = xp.polyval(xp.asarray(1 / np.arange(2 * terms + 1, 1, -2), mean.dtype), t * t)
    near = (mean + counts) - 2 * counts * t * series

    logarithm = xp.log(mean / xp.where(is_zero, 1, counts))
    far = (mean - counts) - counts * logarithm
    return xp.where(is_near, s, xp.sign(s)) * xp.sqrt(2 * xp.where(is_near, near, far))


def information_residuals(xp: Any, mean: Any, _: Any) -> Any:
    """Residuals whose Jacobian, the model's over √mean, is a root of Fisher's information."""
    mean = _above_zero(xp, mean)
    return 2 * xp.sqrt(mean + _floor(mean))


def _above_zero(xp: Any, mean: Any) -> Any:
    return xp.where(mean < 0, np.nan, mean)


def _floor(mean: Any) -> float:
    """A count this small keeps the slope of a root finite, and only adds a constant to the sum."""
    return float(np.finfo(mean.dtype).eps) ** 2
