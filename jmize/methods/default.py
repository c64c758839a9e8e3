"""The choice behind `method=None`."""

import functools

from jmize.methods.base import Method
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.methods.ss_broyden import SSBroyden
from jmize.stopping.survey.passes import LARGEST_FULL

LARGEST_DENSE = 2500
"""A matrix takes about n iterations to learn, and a run has 10,000 by default."""

ENTRIES_PER_OPERATION = 2
"""With so many entries for each operation of the objective, the matrix makes an iteration four
to six times as dear. On a network it saves far more iterations than that."""


@functools.lru_cache
def default_method(size: int, bounded: bool, least_squares: bool, costly: bool = False) -> Method:
    """The method for `size` parameters, if the objective is `costly` beside their matrix."""
    if least_squares:
        return LevenbergMarquardt()
    if size <= LARGEST_FULL:
        return SSBroyden()
    if bounded:  # Each active bound would take a pass over the matrix.
        return LBFGSB()
    return SSBroyden() if costly and cost_decides(size) else LBFGS()


def cost_decides(size: int) -> bool:
    """Whether the choice for so many free parameters depends on the objective."""
    return LARGEST_FULL < size <= LARGEST_DENSE


def outweighs_matrix(work: int, size: int) -> bool:
    """Whether an objective of so many operations is costly beside a matrix for `size`."""
    return size**2 <= ENTRIES_PER_OPERATION * work
