"""Everything that a run depends on, as one pytree."""

from typing import Any

import jax.numpy as jnp

from jmize.loop.frame import Frame
from jmize.loop.watch import Watch
from jmize.measure.cost import survey_period
from jmize.methods.base import Method
from jmize.problem.bounds import Bounds
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective
from jmize.problem.penalty import Penalised
from jmize.stopping.tolerances import Tolerances
from jmize.stopping.verdict import Rules
from jmize.tracing.pytree import Array, Scalar, pytree, replace, static
from jmize.tracing.staging import cast_settings


@pytree
class Problem:
    """The objective, method and settings of a run. Data and settings are leaves; the rest is
    structure, and the key to the compiled program."""

    objective: Objective
    method: Method
    tolerances: Tolerances
    max_iter: Scalar
    bounds: Bounds | None
    frame: Frame = static()
    watch: Watch = Watch()
    survey: bool = static(default=True)
    scale: Scalar = None
    """The factor by which the user's residuals are to be multiplied, if any."""
    scale_price: int = static(default=0)
    """The evaluations that were spent on finding it."""
    l1: list[Any] | None = None
    """The weights of the L1 penalty, for each optimised leaf."""

    @property
    def carried(self) -> list[Any]:
        """The arrays in `par` that are not optimised."""
        return self.objective.data[0]

    @property
    def is_surveyed(self) -> bool:
        """Whether the verdict is a survey's, rather than the method's own."""
        return self.survey and self.method.uses_gradient and self.objective.constraints is None

    def opened(self, x: Array) -> "Problem":
        """The problem ready to run from `x`: settings in its dtype, and the bounds as a box."""
        method, tolerances = cast_settings((self.method, self.tolerances), x.dtype)
        box = self.bounds.box(self.frame.layout, x) if self.bounds else self.objective.box
        objective = replace(self.objective, box=box)
        if self.scale is not None:
            scale = jnp.asarray(self.scale, x.dtype)
            objective, tolerances = replace(objective, scale=scale), tolerances.times(scale)
        if self.l1 is not None:
            objective = Penalised.of(objective, self.frame.layout, self.l1)
        opened = {"objective": objective, "method": method, "tolerances": tolerances}
        return replace(self, **opened, bounds=None, l1=None, scale=None)

    def rules(self, x: Array) -> Rules:
        """The stopping rules for a run on vectors like `x`."""
        method, objective = self.method, self.objective
        limited = any(limit is not None for limit in objective.budget)
        price = method.least_price(objective, x) if limited else Counts()
        return Rules(
            objective,
            self.tolerances,
            self.max_iter,
            method.default_max_iter(x.size),
            price.plus(method.closing_price(objective)),
            method.patience,
            survey_period(method.survey_period, objective, x),
            method.needs_finite_start,
            self.survey,
        )

    @property
    def for_trials(self) -> Objective:
        """The objective, with a budget that leaves enough to close the iteration."""
        reserve = self.method.closing_price(self.objective)
        return replace(self.objective, budget=self.objective.budget.less(reserve))
