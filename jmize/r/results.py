"""Results that read as R's lists and matrices do."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np

from jmize.checks.validation import is_traced
from jmize.inputs.order import in_order
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.r.parameters import Shape
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, static

T = TypeVar("T")


def text_for(code: Scalar, texts: Mapping[Any, Any]) -> Any:
    """The text for a code; for a batch, an array of them."""
    if is_traced(code):
        raise TypeError("This field is text, so read it outside jit and vmap.")
    return np.vectorize(lambda one: texts.get(int(one)), otypes=[object])(np.asarray(code))[()]


def if_known(is_known: Scalar, value: Any) -> Any:
    """`value`, or `None` where R would leave the field out; NaN if that depends on a tracer."""
    if not is_traced(is_known) and not np.asarray(is_known).any():
        return None
    shape = np.shape(is_known) + (1,) * (value.ndim - np.ndim(is_known))
    return through_numpy(
        lambda xp, a, b: xp.where(xp.reshape(a, shape), b, np.nan), is_known, value
    )


class Outcome(NamedTuple):
    """How a solver of `optim` or `optimr` ended, in scaled units."""

    point: Point
    counts: Counts
    code: Scalar
    reason: Scalar = 0
    """A key to the solver's messages, or a fault for the front end to report."""
    hessians: Scalar = 0


@pytree
class Record:
    """A result whose fields are attributes, and can be read by name too, as in an R list."""

    _shape: Shape = static()

    _SHOWN: ClassVar[tuple[str, ...]]

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name.replace(".", "_"))
        except AttributeError:
            raise KeyError(name) from None

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        with np.printoptions(precision=6, threshold=6, edgeitems=2):
            values = (
                jax.tree.map(
                    lambda v: np.asarray(v).tolist() if np.size(v) < 7 else np.asarray(v),
                    in_order(self[name]),
                )
                for name in self._SHOWN
            )
            fields = ", ".join(
                f"{name}={value!r}" for name, value in zip(self._SHOWN, values, strict=True)
            )
        return f"{type(self).__name__}({fields})"


@pytree
class Located(Record):
    """A result that reports a point."""

    _x: Array

    @property
    def par(self) -> PyTree:
        """The point, with the structure of the start."""
        return self._shape.tree(self._x)


def read_by_name(kind: type[T]) -> type[T]:
    """Let a named tuple be read as a named R vector is: `counts["function"]` or `counts[0]`."""

    def item(self: Any, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else tuple.__getitem__(self, key)

    kind.__getitem__ = item  # type: ignore[index]
    return kind
