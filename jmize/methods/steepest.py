"""Steepest descent."""

from typing import ClassVar

import jax.numpy as jnp

from jmize.core.linalg import norm
from jmize.core.objective import Objective
from jmize.core.pytree import pytree, static
from jmize.core.types import Array, PyTree
from jmize.methods.base import Iterate
from jmize.methods.descent import Descent, Heading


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

    norm_direction: bool = static(False)

    def heading(self, objective: Objective, now: Iterate, model: PyTree, g: Array) -> Heading:
        return Heading(steepest(g, self.norm_direction), scaled=False)

    @property
    def patience(self) -> int:
        return max(20, super().patience)


def steepest(g: Array, normalise: bool) -> Array:
    """-g, of unit length if `normalise` and it has any length."""
    return -g / jnp.where(norm(g) > 0, norm(g), 1) if normalise else -g
