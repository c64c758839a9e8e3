"""Objectives that are half a sum of squares, and remember what is squared."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, choose
from jmize.inputs.columns import Column
from jmize.inputs.host import HostFunction, Reaching, call_for_array
from jmize.inputs.layout import is_array, is_number_list
from jmize.inputs.order import changed, in_order
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, static
from jmize.tracing.staging import own_settings

SERIES_BELOW = 1e-4
"""Below this, the derivatives of log(1 + z) / z cancel, and four terms of its series are exact."""


def _huber(xp: Any, z: Any) -> Any:
    beyond = xp.where(z > 1, z, 1)
    return (2 * xp.sqrt(beyond) - 1) / beyond


def _soft_l1(xp: Any, z: Any) -> Any:
    return 2 / (1 + xp.sqrt(1 + z))


def _cauchy(xp: Any, z: Any) -> Any:
    small = z < SERIES_BELOW
    near, far = xp.where(small, z, 0), xp.where(small, 1, z)
    return xp.where(small, 1 - near * (1 / 2 - near * (1 / 3 - near / 4)), xp.log1p(far) / far)


LOSSES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy}
"""rho(z) / z for each loss rho, in the array library `xp`."""


@pytree
class Loss:
    """A robust loss, which says how much a large residual counts."""

    name: str | None = static(default=None)
    scale: Scalar = 1.0

    @classmethod
    def of(cls, name: str | None, scale: Scalar) -> "Loss":
        """Check the user's choice."""
        if isinstance(scale, str):
            raise ValueError(f'scale must be a number; got {scale!r}. Only curve_fit takes "auto".')
        check_range("scale", scale, ends="()")
        name = "linear" if name is None else choose("loss", name, ["linear", *LOSSES])
        return cls(None if name == "linear" else name, scale)

    def vector(self, xp: Any, residuals: PyTree) -> Any:
        """One real vector whose squares are the losses, so that no method need know of them."""
        pieces = []
        for r in _arrays(xp, residuals):
            parts = [r.real, r.imag] if xp.iscomplexobj(r) else [r]
            if self.name is not None:
                z = sum((part / self.scale) ** 2 for part in parts)
                weight = xp.sqrt(LOSSES[self.name](xp, z))
                parts = [weight * part for part in parts]
            pieces += [part.ravel() for part in parts]
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces)


def _arrays(xp: Any, residuals: PyTree) -> list[Any]:
    leaves = [Column(leaf).numbers for leaf in jax.tree.leaves(residuals)]
    if not all(is_array(r) or isinstance(r, int | float | complex) for r in leaves):
        raise TypeError(f"The residuals must be arrays of numbers; got {residuals!r}.")
    if not sum(map(np.size, leaves)):
        raise ValueError(f"There must be at least one residual; got {residuals!r}.")
    arrays = map(xp.asarray, leaves)
    return [r if jnp.issubdtype(r.dtype, jnp.inexact) else r.astype(float) for r in arrays]


class Squared(NamedTuple):
    """A sum of squares at one point."""

    f: Array
    aux: PyTree
    residuals: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Squares:
    """The objective that `squares` makes of residuals written in JAX."""

    residuals: Callable[..., Any]
    loss: Loss
    has_aux: bool = False
    masks: bool = False
    """Whether `where` may discard residuals that are NaN. Only forward mode drops their slopes."""

    def __call__(self, par: PyTree, *args: Any) -> Any:
        """The value at `par`."""
        f, aux, _ = self.squared(par, *args)
        return (f, aux) if self.has_aux else f

    def squared(self, par: PyTree, *args: Any) -> Squared:
        """The value, and what it was made from."""
        result = self.residuals(par, *args)
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With has_aux=True, the function must return (residuals, aux).")
        residuals, aux = result if self.has_aux else (result, None)
        with own_settings():
            r = self.loss.vector(jnp, residuals)
            return Squared(jnp.sum(r * r) / 2, aux, r)


@dataclasses.dataclass(frozen=True, eq=False)
class HostSquares:
    """The objective that `squares` makes of NumPy code.

    JAX must know every shape beforehand, and cannot know how many residuals there are, so they stay
    on the host.
    """

    residuals: Callable[..., Any]
    loss: Loss
    gaps: dict[Any, Any] | None = None
    """The first mask that a solve has seen for each set of data."""

    def __call__(self, par: PyTree, *args: Any) -> float:
        """The value at `par`."""
        r = self._vector(par, args)
        with np.errstate(all="ignore"):
            return float(r @ r) / 2

    def norm(self, par: PyTree, *args: Any) -> float:
        """The length of the residuals."""
        return float(np.hypot.reduce(self._vector(par, args), initial=0))

    @property
    def spans(self) -> Reaching:
        """The `Spans` of points that are stacked along the first axis of each leaf."""
        return Reaching(_spans_on_host, self._coordinates)

    def _vector(self, par: PyTree, args: tuple[Any, ...]) -> Any:
        residuals = self.residuals(par, *args)
        if any(hasattr(type(leaf), "mask") for leaf in jax.tree.leaves(residuals)):
            residuals = self._unmasked(residuals, args)
        with np.errstate(all="ignore"):
            return self.loss.vector(np, residuals).astype(float)

    def _unmasked(self, residuals: PyTree, args: tuple[Any, ...]) -> list[Any]:
        """The residuals with 0 for the gaps in the data, and NaN for any others that are masked.

        `numpy.ma` also masks what lies outside a function's domain, and a fit must not gain by
        that. A gap is masked at every `par`. If all points are, nothing is known and they stay NaN.
        """
        columns = list(map(Column, jax.tree.leaves(residuals)))
        masks = [np.zeros(np.shape(c.numbers), bool) if c.mask is None else c.mask for c in columns]
        gaps = masks if self.gaps is None else self.gaps.setdefault(_key_of(args), masks)
        if any(np.any(gap & ~mask) for gap, mask in zip(gaps, masks, strict=True)):
            raise ValueError(
                "The masked residuals change with par: numpy.ma masks results such as the "
                "logarithm of a negative number. Start where the model is defined at every point."
            )
        pairs = zip(gaps, columns, strict=True)
        return [np.where(gap & ~gap.all(), 0, column.numbers) for gap, column in pairs]

    def _coordinates(self, stacked: PyTree, count: int, *args: Any) -> Any:
        def member(k: int) -> PyTree:
            one = changed(lambda v: v[k, ...] if _is_inexact(v) else v, stacked)
            return np.array(one) if is_number_list(one) else one

        rows = np.stack([self._vector(member(k), args) for k in range(count)])
        with np.errstate(all="ignore"):
            rows[1:] -= rows[0]
        finite = np.isfinite(rows).all(axis=1, keepdims=True)
        triangle = np.linalg.qr(np.where(finite, rows, 0).T, mode="r")
        return np.where(finite, np.pad(triangle, ((0, count - len(triangle)), (0, 0))).T, np.nan)


def _key_of(args: tuple[Any, ...]) -> tuple[int, ...]:
    """A checksum of each array, which tells the problems of a batch apart."""
    arrays = [Column(leaf).numbers for leaf in jax.tree.leaves(in_order(args))]
    return tuple(zlib.crc32(array.tobytes()) for array in arrays if is_array(array))


def for_one_solve(fn: Any) -> Any:
    """`fn`, with a memory of its own for masks if it is a sum of squares in NumPy."""
    if isinstance(fn, HostFunction) and isinstance(fn.fn, HostSquares) and fn.fn.gaps is None:
        return HostFunction(dataclasses.replace(fn.fn, gaps={}), None)
    return fn


def _is_inexact(leaf: Any) -> bool:
    return is_array(leaf) and bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _spans_on_host(coordinates: Any, stacked: PyTree, *args: Any) -> Array:
    leaves = list(filter(_is_inexact, jax.tree.leaves(in_order(stacked))))
    count, dtype = len(leaves[0]), jnp.finfo(jnp.result_type(np.float32, *leaves)).dtype
    result = jax.ShapeDtypeStruct((count, count), dtype)
    return call_for_array(coordinates, result, stacked, (count, *args))


def is_squares(fn: Any) -> bool:
    """Whether `fn` came from `squares`."""
    return isinstance(fn.fn if isinstance(fn, HostFunction) else fn, Squares | HostSquares)


def squares(
    residuals: Callable[..., Any], loss: str | None = None, scale: Scalar = 1.0
) -> Callable[..., Any]:
    """The objective sum(r**2) / 2, for `r = residuals(par, *args)`.

    Any method can minimise it, and `method=None` chooses `LevenbergMarquardt`.

    Args:
        residuals: Returns any pytree of real or complex arrays; with `has_aux=True` in `minimize`,
            that and `aux`. Wrap NumPy code in `from_numpy`; masked points are left out.
        loss: "huber", "soft_l1" or "cauchy", to count outliers for less. Each r**2 then becomes
            scale**2 * rho(z), where z = |r / scale|**2 and rho(z) is 2 sqrt(z) - 1 beyond z = 1,
            2 sqrt(1 + z) - 2, or log(1 + z).
        scale: The size from which a residual is an outlier.

    >>> import jax.numpy as jnp, jmize
    >>> fn = jmize.squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> jmize.minimize(fn, jnp.array([-1.2, 1.0])).par.round(4).tolist()
    [1.0, 1.0]
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function; got {residuals!r}.")
    if not isinstance(residuals, HostFunction):
        return Squares(residuals, Loss.of(loss, scale))
    if residuals.gr is not None:
        raise TypeError(
            "The Jacobian of NumPy residuals comes from differences, so give from_numpy no gr."
        )
    return HostFunction(HostSquares(residuals.fn, Loss.of(loss, scale)), None)
