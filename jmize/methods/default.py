"""The choice behind `method=None`."""

from jmize.methods.base import Method
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.methods.ss_broyden import SSBroyden
from jmize.stopping.survey.judge import LARGEST_FULL


def default_method(size: int, bounded: bool, least_squares: bool) -> Method:
    """The method for a problem of `size` parameters."""
    if least_squares:
        return LevenbergMarquardt()
    if size <= LARGEST_FULL:
        return SSBroyden()
    return LBFGSB() if bounded else LBFGS()
