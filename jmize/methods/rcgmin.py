"""Nash's conjugate gradient method, with the hybrid update of Dai and Yuan (2001)."""

from typing import ClassVar

from jmize.methods.cg import CG
from jmize.tracing.pytree import pytree, static


@pytree
class Rcgmin(CG, named=True):
    """`CG` with Dai and Yuan's hybrid update, and with bounds.

    Dai and Yuan (2001), "An efficient hybrid conjugate gradient method for unconstrained
    optimization". It takes the settings of `CG`. `optimr` runs it with Nash's own search,
    `Parabolic`, and his periodic restarts.

    >>> import jmize
    >>> float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Rcgmin", upper=1).par)
    1.0
    """

    supports_bounds: ClassVar[bool] = True

    update: str = static(default="DYHS")
