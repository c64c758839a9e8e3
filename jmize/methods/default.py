"""The choice behind `method=None`."""

from jmize.methods.base import Method
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.ss_broyden import SSBroyden

LARGEST_DENSE = 250
"""Up to this size a dense matrix saves more in evaluations than it costs in arithmetic."""

LONG_MEMORY, LARGEST_WITH_LONG_MEMORY = 20, 16
"""A small bounded problem is nearly dense with so many pairs, which its valleys need."""


def default_method(size: int, bounded: bool) -> Method:
    """The method for a problem of `size` parameters."""
    if bounded:
        return LBFGSB(LONG_MEMORY) if size <= LARGEST_WITH_LONG_MEMORY else LBFGSB()
    return SSBroyden() if size <= LARGEST_DENSE else LBFGS()
