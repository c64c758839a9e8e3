"""The choice behind `method=None`."""

from jmize.methods.base import Method
from jmize.methods.bfgs import BFGS
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB

LARGEST_DENSE = 250
"""Up to this size a dense matrix saves more in evaluations than it costs in arithmetic."""


def default_method(size: int, bounded: bool) -> Method:
    """The method for a problem of `size` parameters."""
    if bounded:
        return LBFGSB()
    return BFGS() if size <= LARGEST_DENSE else LBFGS()
