"""Nash's variable metric method (Nash 1990, Algorithm 21)."""

from typing import ClassVar

from jmize.directions.pairs import Pair
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.base import LineSearch
from jmize.methods.bfgs import BFGS
from jmize.methods.quasi_newton import Inverse
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, pytree


@pytree
class Rvmmin(BFGS, named=True):
    """BFGS with plain backtracking, which starts afresh on meeting negative curvature.

    It takes bounds, holding each parameter that its gradient presses against one, and the
    settings of `BFGS`. Nash (1990), "Compact Numerical Methods for Computers".

    >>> import jmize
    >>> float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Rvmmin", upper=1).par)
    1.0
    """

    supports_bounds: ClassVar[bool] = True

    def default_search(self) -> LineSearch:
        return Backtracking(step_down=0.2)

    def absorb(self, objective: Objective, model: Inverse, pair: Pair, g: Array) -> Inverse:
        return self.clear(super().absorb(objective, model, pair, g), ~self.safeguard.usable(pair))
