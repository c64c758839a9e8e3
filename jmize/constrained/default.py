"""The choice behind `method=None` when there are constraints."""

from jmize.constrained.augmented_lagrangian import AugmentedLagrangian
from jmize.constrained.interior_point import InteriorPoint
from jmize.methods.base import Method

LARGEST_DENSE = 1000
"""Parameters and constraints together. An iteration of that size takes about a second."""


def constrained_default(parameters: int, constraints: int) -> Method:
    """The method for a problem of this size."""
    return InteriorPoint() if parameters + constraints <= LARGEST_DENSE else AugmentedLagrangian()
