"""The Broyden-Fletcher-Goldfarb-Shanno method (Nocedal and Wright 2006, Algorithm 6.1)."""

from jmize.directions import dense
from jmize.directions.pairs import Pair
from jmize.methods.quasi_newton import QuasiNewton
from jmize.tracing.pytree import Array, Scalar, pytree, select, static


@pytree
class BFGS(QuasiNewton, named=True):
    """Dense BFGS: O(n^2) in time and space, and the best choice for small problems.

    It takes the settings of every `Descent`, and `scaling` (see `QuasiNewton`), which is "self"
    by default.

    >>> import jax.numpy as jnp, jmize
    >>> jmize.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), "BFGS").par.round(3).tolist()
    [1.0, 1.0]
    """

    scaling: str = static(default="self")

    def updated(self, h: Array, pair: Pair, g: Array, usable: Scalar) -> Array:
        return select(usable, dense.bfgs(h, pair, self.safeguard.guard), h)
