"""The check for a model in SciPy's order, which with one parameter runs either way round."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmize.checks.habits import signature_of
from jmize.checks.validation import is_traced
from jmize.fitting.data import Data
from jmize.fitting.fit import Fit
from jmize.inputs.host import HostFunction
from jmize.linalg.least_squares import RANK_ULPS

_PARAMETERS = {"p", "par", "pars", "param", "params", "parameters", "theta", "beta"}
_POINTS = {"x", "t", "xs", "ts", "xdata", "x_data", "time", "times", "data"}

SIGNIFICANT = 9
"""A fall in chi-squared of three standard deviations."""


def _names(model: Any) -> list[str]:
    signature = signature_of(model.fn if isinstance(model, HostFunction) else model)
    return [name.lower() for name in signature.parameters] if signature else []


def advice_on_order(model: Any) -> str:
    """Advice on the order of the model's arguments, unless their names show it to be right."""
    names = _names(model)
    if len(names) < 2 or names[0] in _PARAMETERS or names[1] in _POINTS:
        return ""
    return (
        f"jmize calls model(par, x, *args), with the parameters first. If {names[1]} is the "
        f"parameter in model({', '.join(names)}), pass lambda par, x: model(x, par)."
    )


def check_order(model: Any, fit: Fit, data: Data, fitted: Callable[[Any], Fit]) -> None:
    """Refuse a `fit` if the model, once it is `fitted` the other way round, is clearly better.

    Values that are traced cannot be compared, so then the names of its arguments decide.
    """
    if fit._frame.layout.size != 1 or not (advice := advice_on_order(model)):
        return
    if is_traced(fit):
        first, second, *_ = _names(model)
        if first in _POINTS or second in _PARAMETERS:
            raise TypeError(f"{advice} If they are in order, name them (par, x).")
        return
    on_host = isinstance(model, HostFunction)

    def swapped(par: Any, x: Any, *args: Any) -> Any:
        return (model.fn if on_host else model)(x, par, *args)

    other = None
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
        other = fitted(HostFunction(swapped, None) if on_host else swapped)
    if other is not None and other.success and other.dof > 0:
        ours, theirs = _squares(fit.residuals), _squares(other.residuals)
        rounding = (RANK_ULPS * fit._frame.layout.eps) ** 2 * _squares(data.weighted(np, data.y))
        if not ours <= theirs * (1 + SIGNIFICANT / int(other.dof)) + rounding:
            raise TypeError(f"The model fits far better with its arguments swapped. {advice}")


def _squares(tree: Any) -> float:
    return sum(np.sum(abs(np.asarray(r, complex)) ** 2) for r in jax.tree.leaves(tree))
