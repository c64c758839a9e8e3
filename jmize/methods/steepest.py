"""Steepest descent."""

from typing import ClassVar

from jmize.directions.steepest import steepest
from jmize.methods.base import Iterate
from jmize.methods.descent import Descent, Heading
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, PyTree, pytree, static


@pytree
class SD(Descent, named=True):
    """Steps against the gradient. It takes bounds, and the settings of every `Descent`.

    Attributes:
        norm_direction: Scale the direction to unit length.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "SD", upper=1).par), 3)
    1.0
    """

    c2: ClassVar[float] = 0.4
    supports_bounds: ClassVar[bool] = True

    norm_direction: bool = static(default=False)

    def heading(self, objective: Objective, now: Iterate, model: PyTree, g: Array) -> Heading:
        return Heading(steepest(g, self.norm_direction), scaled=False)

    @property
    def patience(self) -> int:
        # In a narrow valley it takes this many steps to gain more than the rounding in f.
        return max(200, super().patience)
