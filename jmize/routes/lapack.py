"""Where a program calls LAPACK, which decides how it may be run on a CPU.

jaxlib shares a batch of factorisations among XLA's threads, and blocks one of those threads until
they are done. If every thread does that at once, the process hangs. So a problem that factors a
matrix is not put into lanes by default, and a program that factors a batch runs on one thread.
"""

import functools
import math
from typing import Any

from jmize.tracing.jaxprs import equations

_NAMES = (
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve"
)
FACTORISATIONS = frozenset(_NAMES.split())


def calls_lapack(jaxpr: Any) -> bool:
    """Whether a program factors a matrix, or solves with one."""
    return any(equation.primitive.name in FACTORISATIONS for equation in equations(jaxpr))


@functools.lru_cache(maxsize=16)
def calls_lapack_on_batches(jaxpr: Any) -> bool:
    """Whether a program factors, or solves with, several matrices at once."""
    return any(
        equation.primitive.name in FACTORISATIONS
        and math.prod(equation.invars[-1].aval.shape[:-2]) > 1
        for equation in equations(jaxpr)
    )
