"""What the methods for constraints share."""

import dataclasses
from typing import ClassVar

from jmize.methods.base import Method
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.tracing.pytree import pytree, replace


@pytree
class ConstrainedMethod(Method):
    """A method whose points are `ConstrainedPoint`s.

    It surveys the augmented Lagrangian itself, so each move has a `status`. A move counts as
    `moved` only if the user's tolerances may end the run there, which needs a feasible point.
    """

    supports_bounds: ClassVar[bool] = True
    supports_constraints: ClassVar[bool] = True
    keeps_infinities: ClassVar[bool] = True

    _layout: Layout = dataclasses.field(
        default=None,
        init=False,
        repr=False,
        metadata={"static": True},  # type: ignore[assignment]
    )

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if objective.constraints is None:
            raise TypeError(
                f"{type(self).__name__} is a method for constraints: give eq or ineq, or omit "
                "method."
            )
        return replace(self, _layout=layout)


def accuracy_of(objective: Objective) -> float:
    """The relative error of the first derivatives."""
    inexact = objective.constraints.by_differences or objective.has_gradient_from_values
    return objective.eps ** (0.6 if inexact else 1)
