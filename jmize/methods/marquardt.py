"""Newton's method with Marquardt's damping (Marquardt 1963; Nash 1990, Algorithm 23)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jmize.directions import dense
from jmize.linalg import factors
from jmize.linalg.dense_hessian import restricted
from jmize.methods.base import Iterate
from jmize.methods.rnewton import RNewton
from jmize.problem.objective import Objective
from jmize.tracing.pytree import Array, Scalar, pytree, static


@pytree
class Marquardt(RNewton, named=True):
    """`RNewton` on the exact Hessian, in a box, accepting any step that lowers f.

    The damped system is solved over the parameters that no bound holds, and the step is cut where
    it meets the box.

    Attributes:
        slack: How near a bound, relative to its size plus 1, counts as on it.

    >>> import jmize
    >>> float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Marquardt", upper=1).par)
    1.0
    """

    supports_bounds: ClassVar[bool] = True

    model: str = static(default="exact")
    sigma1: Scalar = dataclasses.field(default=0.2, kw_only=True)
    sigma2: Scalar = dataclasses.field(default=10.0, kw_only=True)
    c1: Scalar = dataclasses.field(default=0.0, kw_only=True)
    c2: Scalar = dataclasses.field(default=0.0, kw_only=True)
    slack: float = static(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model != "exact":
            raise ValueError(f'Marquardt needs model="exact"; got {self.model!r}. Use RNewton.')

    def damped(self, objective: Objective, now: Iterate) -> tuple[Array, Array]:
        (x, _, g, _), box = now.point, objective.box
        system = now.memory.model + now.memory.mu * dense.identity(g)
        free = ~box.blocked(x, -g, self.slack)
        d = jnp.where(free, factors.solve(restricted(system, free), jnp.where(free, -g, 0)), 0)
        share = jnp.minimum(1, box.longest_step(x, d))
        return share * d, box.move(x, d, share)

    def predicted_gain(self, mu: Scalar, d: Array, slope: Scalar) -> Scalar:
        return -slope
