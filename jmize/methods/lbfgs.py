"""Limited-memory BFGS (Liu and Nocedal 1989)."""

import functools
from typing import ClassVar

from jmize.directions.history import check_memory
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair
from jmize.linalg.products import apply_matrix
from jmize.linesearch.base import LineSearch
from jmize.linesearch.weak_wolfe import WeakWolfe
from jmize.methods.base import QUASI_NEWTON_PERIOD, Iterate
from jmize.methods.descent import Descent, Heading
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, static


@pytree
class LBFGS(Descent, named=True):
    """BFGS from the last few steps alone: O(`memory` * n) in time and space.

    Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization".
    The updates are applied to `hi` at the current point if it is given. It takes the settings of
    every `Descent`, and these:

    Attributes:
        memory: The number of steps kept.
        scale_hess: Without `hi`, start from the identity times the newest inverse curvature.

    >>> import jax.numpy as jnp, jmize
    >>> res = jmize.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), jmize.LBFGS(memory=5))
    >>> res.par.round(3).tolist()
    [1.0, 1.0, 1.0]
    """

    keeps_shards: ClassVar[bool] = True
    survey_period: ClassVar[int | None] = QUASI_NEWTON_PERIOD

    memory: int = static(default=10)
    scale_hess: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory)

    def default_search(self) -> LineSearch:
        return WeakWolfe()

    def new_model(self, objective: Objective, point: Point) -> LimitedMemory:
        return LimitedMemory.empty(self.memory, point.x)

    def heading(
        self, objective: Objective, now: Iterate, model: LimitedMemory, g: Array
    ) -> Heading:
        given = objective.inverse_hessian(now.point.x)
        if given is not None:
            return Heading(model.direction(g, functools.partial(apply_matrix, given)), True)
        base = None if self.scale_hess else lambda v: v
        return Heading(model.direction(g, base), model.informed)

    def absorb(
        self, objective: Objective, model: LimitedMemory, pair: Pair, g: Array
    ) -> LimitedMemory:
        return model.update(pair, g, self.safeguard)

    def rebase_model(self, model: LimitedMemory, g: Array) -> LimitedMemory:
        return model.rebase(g)

    def clear(self, model: LimitedMemory, now: Scalar) -> LimitedMemory:
        return model.forget(now)
