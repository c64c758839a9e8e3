"""The symmetric rank-one method (Nocedal and Wright 2006, section 6.2)."""

from jmize.directions import dense
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot
from jmize.methods.quasi_newton import QuasiNewton
from jmize.tracing.pytree import Array, Scalar, pytree, select


@pytree
class SR1(QuasiNewton, named=True):
    """Dense SR1, with the BFGS update instead whenever SR1's would point uphill.

    It takes the settings of every `Descent`, and `scaling` (see `QuasiNewton`).

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "SR1").par), 3)
    2.0
    """

    def updated(self, h: Array, pair: Pair, g: Array, usable: Scalar) -> Array:
        def descends(matrix: Array) -> Scalar:
            return dot(g, dot(matrix, g)) > 0

        rank_one = dense.sr1(h, pair)
        rank_two = select(usable, dense.bfgs(h, pair, self.safeguard.guard), h)
        return select(~descends(rank_one) & descends(rank_two), rank_two, rank_one)
