"""SciPy's bounds and constraints as jmize's keywords."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jmize.checks.validation import choose
from jmize.inputs.host import HostFunction, from_numpy


def dense(matrix: Any) -> Any:
    """A sparse matrix or a linear operator as an array; anything else as it is."""
    if hasattr(matrix, "toarray"):
        return matrix.toarray()
    return matrix @ np.eye(matrix.shape[1]) if hasattr(matrix, "matvec") else matrix


def bounds_of(bounds: Any, size: int) -> tuple[Any, Any]:
    """The keywords `lower` and `upper`, from `Bounds` or from pairs that may hold `None`."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = list(bounds)
        if any(np.shape(np.array(pair, object))[:1] != (2,) for pair in pairs):
            raise ValueError(f"bounds must be (lower, upper) pairs, or Bounds; got {bounds!r}.")
        sides = [
            [end if pair[k] is None else np.asarray(pair[k]).item() for pair in pairs]
            for k, end in enumerate((-np.inf, np.inf))
        ]
    if any(np.size(side) not in (1, size) for side in sides):
        raise ValueError(
            f"bounds must have an entry for each of {size} parameters; got {bounds!r}."
        )
    lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    return lower, upper


class _Range(NamedTuple):
    """The constraint lower <= values(x) <= upper."""

    values: Callable[[Any], Any]
    jacobian: Callable[[Any], Any] | None
    lower: Any
    upper: Any

    @classmethod
    def of(cls, constraint: Any) -> "_Range":
        """Read a dict, a `LinearConstraint` or a `NonlinearConstraint`."""
        # As in SciPy, keep_feasible means nothing for an equality.
        if np.any(getattr(constraint, "keep_feasible", 0)) and np.any(
            np.logical_and(constraint.keep_feasible, np.not_equal(constraint.lb, constraint.ub))
        ):
            raise ValueError(
                "keep_feasible is not supported: fun may be called where a constraint is violated. "
                "Leave it out if fun can be, or may return NaN there. Bounds are always kept."
            )
        if hasattr(constraint, "A"):
            matrix = np.atleast_2d(dense(constraint.A))
            return cls(lambda x: matrix @ x, lambda _: matrix, constraint.lb, constraint.ub)
        if hasattr(constraint, "lb"):
            jac = constraint.jac if callable(constraint.jac) else None
            return cls(constraint.fun, jac, constraint.lb, constraint.ub)
        if not (isinstance(constraint, Mapping) and {"type", "fun"} <= constraint.keys()):
            raise TypeError(
                'A constraint must be a dict with "type" and "fun", a LinearConstraint or a '
                f"NonlinearConstraint; got {constraint!r}."
            )
        fun, jac, args = constraint["fun"], constraint.get("jac"), constraint.get("args", ())
        is_equality = choose("constraint type", constraint["type"], ("eq", "ineq")) == "eq"
        jacobian = (lambda x: jac(x, *args)) if callable(jac) else None
        return cls(lambda x: fun(x, *args), jacobian, 0, 0 if is_equality else np.inf)


def constraints_of(constraints: Any, x0: Any) -> dict[str, HostFunction]:
    """The keywords `eq` and `ineq`, if needed. They have Jacobians if every constraint does."""
    is_one = isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    ranges = list(
        map(_Range.of, [constraints] if is_one else () if constraints is None else constraints)
    )
    if not ranges:
        return {}
    sizes = [np.size(one.values(x0.copy())) for one in ranges]
    ends = [
        np.broadcast_arrays(r.lower, r.upper, np.ones(n))
        for r, n in zip(ranges, sizes, strict=True)
    ]
    lower, upper, _ = np.concatenate(ends, axis=1)
    values = _joined([one.values for one in ranges], ())
    has_jacobian = all(one.jacobian for one in ranges)
    jacobian = _joined([one.jacobian for one in ranges], (x0.size,))

    def side(above: Any, below: Any) -> HostFunction:
        """The rows that lie `above` their lower ends, and then those `below` their upper."""
        return from_numpy(
            lambda x: np.concatenate([(values(x) - lower)[above], (upper - values(x))[below]]),
            (lambda x: np.concatenate([jacobian(x)[above], -jacobian(x)[below]]))
            if has_jacobian
            else None,
        )

    equal = lower == upper
    rows = {
        "eq": (equal, np.zeros_like(equal)),
        "ineq": (~equal & (lower > -np.inf), ~equal & (upper < np.inf)),
    }
    return {name: side(*both) for name, both in rows.items() if np.any(both)}


def _joined(functions: list[Any], row: tuple[int, ...]) -> Callable[[Any], Any]:
    """Stack the functions' rows, and keep the last, since `eq` and `ineq` ask at one point."""
    last: dict[bytes, Any] = {}

    def call(x: Any) -> Any:
        if (key := x.tobytes()) not in last:
            parts = [np.asarray(dense(one(x.copy())), float) for one in functions]
            last.clear()
            last[key] = np.concatenate([part.reshape(-1, *row) for part in parts])
        return last[key]

    return call
