"""A fixed step length."""

from jmize.checks.validation import check_range
from jmize.linesearch.base import LineSearch, Search, Trial
from jmize.linesearch.first_trial import Growth
from jmize.tracing.pytree import Scalar, pytree


@pytree
class Constant(LineSearch):
    """Always steps by `step` times the direction, and evaluates nothing.

    >>> import jmize
    >>> method = jmize.SD(line_search=jmize.Constant(0.25))
    >>> float(jmize.minimize(lambda x: x**2, 8.0, method, max_iter=2).par)
    2.0
    """

    step: Scalar = 1.0

    def __post_init__(self) -> None:
        check_range("step", self.step, ends="()")

    @property
    def evaluates(self) -> bool:
        return False

    @property
    def first_trial(self) -> Growth:
        return Growth.none(self.step)

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return Search(origin=origin, best=origin, alpha=alpha, done=True)
