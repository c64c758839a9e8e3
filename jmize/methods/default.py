"""The default for a general objective of which only the size is known."""

import functools

from jmize.curvature.cost import SMALL
from jmize.methods.base import Method
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.ss_broyden import SSBroyden


@functools.lru_cache
def by_size(size: int, bounded: bool) -> Method:
    """The method for so many parameters."""
    if size <= SMALL:
        return SSBroyden()
    return LBFGSB() if bounded else LBFGS()
