"""R's `optimize`: `optim`'s method Brent, with its own arguments and result."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, is_traced
from jmize.r.control import EPS, known
from jmize.r.optim.front import is_no_interval, optim
from jmize.r.results import Record
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Function, Scalar, pytree, static


@pytree
class OptimizeResult(Record):
    """What `optimize` returns. Of `minimum` and `maximum`, the one not asked for is `None`."""

    _x: Scalar
    objective: Scalar
    _maximum: bool = static()

    @property
    def _SHOWN(self) -> tuple[str, ...]:  # type: ignore[override]
        return "maximum" if self._maximum else "minimum", "objective"

    @property
    def minimum(self) -> Scalar:
        """The argument at which `f` is least."""
        return None if self._maximum else self._x

    @property
    def maximum(self) -> Scalar:
        """The argument at which `f` is greatest."""
        return self._x if self._maximum else None


def optimize(
    f: Function,
    interval: Any = None,
    lower: Scalar = None,
    upper: Scalar = None,
    maximum: bool = False,
    tol: Scalar = EPS**0.25,
    *,
    args: Any = (),
) -> OptimizeResult:
    """Find a minimum, or a `maximum`, of a function of one number, as R's `optimize` does.

    `lower` and `upper` default to the least and the greatest entry of `interval`. `tol` is the
    accuracy wanted in the argument. The result has `minimum` or `maximum`, and `objective`.

    >>> import jmize
    >>> res = jmize.r.optimize(lambda x: x * (3 - x), (0, 5), maximum=True)
    >>> round(float(res.maximum), 3), round(float(res.objective), 3)
    (1.5, 2.25)
    """
    check_range("tol", tol, ends="()")
    if interval is None and (lower is None or upper is None):
        raise TypeError("optimize needs an interval, or both lower and upper.")
    xp: Any = jnp if is_traced(interval, lower, upper) else np
    low = xp.min(xp.asarray(interval)) if lower is None else xp.asarray(lower)
    high = xp.max(xp.asarray(interval)) if upper is None else xp.asarray(upper)
    if low.size != 1 or high.size != 1 or known(is_no_interval, low, high):
        raise ValueError(
            f"lower and upper must be finite numbers with lower < upper; got {low} and {high}."
        )
    start = ((low + high) / 2).reshape(())
    control = {"reltol": tol, "fnscale": -1.0 if maximum else 1.0}
    res = optim(start, f, None, "Brent", low, high, control, args=args)
    largest = jnp.finfo(res.value.dtype).max
    value = through_numpy(lambda xp, f: xp.where(abs(f) == largest, np.nan, f), res.value)
    return OptimizeResult(res._shape, res.par, value, bool(maximum))
