"""R takes differences where it has no gradient. So does a run in which autodiff's is NaN."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jmize.curvature.autodiff import by_autodiff
from jmize.curvature.mending import Broken, mended
from jmize.problem.objective import Objective
from jmize.routes.host.model import observed
from jmize.tracing.staging import is_eager

P = ParamSpec("P")
T = TypeVar("T")

_broken: contextvars.ContextVar[Broken | None] = contextvars.ContextVar("broken", default=None)


class _NoGradient(Exception):
    """The lowest point so far has none."""


def mending(solver: Callable[P, T]) -> Callable[P, T]:
    """Begin again with the gradient mended. R's loops have no status from which to go on."""

    @functools.wraps(solver)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        lowest = np.inf

        def watch(f: Any, *rest: Any) -> None:
            nonlocal lowest
            if -np.inf < f < lowest and np.isnan(rest[-1]).any():
                raise _NoGradient
            lowest = min(lowest, f)

        try:
            with observed(by_autodiff, watch):
                return solver(*args, **keywords)
        except _NoGradient:
            token = _broken.set(broken := Broken())
        try:
            result: Any = solver(*args, **keywords)
        finally:
            _broken.reset(token)
        broken.warn(result._shape.layout, remedy="give gr")
        return result

    return call


def if_asked(objective: Objective) -> Objective:
    """The objective, mended during a second attempt."""
    broken = _broken.get()
    return mended(objective, broken) if broken is not None and is_eager() else objective
