"""The Davidon-Fletcher-Powell method (Fletcher and Powell 1963)."""

from typing import ClassVar

from jmize.directions import dense
from jmize.directions.pairs import Pair
from jmize.linesearch.base import LineSearch
from jmize.linesearch.more_thuente import MoreThuente
from jmize.methods.rvmmin import Rvmmin
from jmize.tracing.pytree import Array, Scalar, pytree


@pytree
class DFP(Rvmmin, named=True):
    """`Rvmmin` with the DFP update, which needs an accurate line search. It takes bounds.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "DFP").par), 3)
    2.0
    """

    c2: ClassVar[float] = 0.1

    def default_search(self) -> LineSearch:
        return MoreThuente()

    def updated(self, h: Array, pair: Pair, g: Array, usable: Scalar) -> Array:
        return dense.dfp(h, pair)
