"""Restart an R solver with a mended gradient if autodiff's is NaN, where R takes differences."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jmize.inputs.layout import Layout
from jmize.measure.autodiff import by_autodiff
from jmize.problem.objective import Objective
from jmize.routes.host.model import observed
from jmize.solve.recovery import Repair, with_remedies
from jmize.tracing.staging import is_eager

P = ParamSpec("P")
T = TypeVar("T")

_repair: contextvars.ContextVar[Repair | None] = contextvars.ContextVar("repair", default=None)


class _NoGradient(Exception):
    """Autodiff's gradient is NaN at the lowest point so far."""


def mending(solver: Callable[P, T]) -> Callable[P, T]:
    """Make a solver begin again, with its gradient mended, if autodiff's turns out to be NaN.

    R's loops have no status from which to go on.
    """

    @functools.wraps(solver)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        lowest = np.inf

        def watch(f: Any, *rest: Any) -> None:
            nonlocal lowest
            if -np.inf < f < lowest and np.isnan(rest[-1]).any():
                raise _NoGradient
            lowest = min(lowest, f)

        def again(repair: Repair) -> T:
            context = contextvars.copy_context()
            context.run(_repair.set, repair)
            return context.run(solver, *args, **keywords)

        with contextlib.suppress(_NoGradient), observed(by_autodiff, watch):
            return solver(*args, **keywords)
        return with_remedies(None, lambda _: True, again, advice="give gr")  # type: ignore[return-value]

    return call


def if_asked(objective: Objective, layout: Layout) -> Objective:
    """The objective, with its gradient mended if `mending` is making a second attempt."""
    repair = _repair.get()
    return repair.of(objective, layout) if repair and is_eager() else objective
