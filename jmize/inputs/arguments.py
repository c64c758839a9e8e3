"""The extra arguments of a user's functions: which are traced, and in what form each arrives."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.columns import Column, is_table, opened, read, unwrapped
from jmize.inputs.labels import Labels, aligned, check_dimensions
from jmize.inputs.layout import is_array, is_large, widened
from jmize.inputs.order import changed
from jmize.inputs.rounding import BLURRED, KEPT_WIDE, MERGED, coarse_column, rounding_error
from jmize.inputs.tables import as_operand
from jmize.inputs.units import check_units
from jmize.tracing.eager import is_in_main_memory
from jmize.tracing.staging import Program


class FitArguments(tuple[Any, ...]):
    """The `args` of a fit's residuals, which begin with its data."""

    names = ("x", "y", "weights")
    observed: list[Column]
    """Each data set as the user gave it."""


def read_args(args: tuple[Any, ...]) -> list[Column]:
    """The leaves of all the arguments."""
    names = [*getattr(args, "names", ()), *(f"args[{k}]" for k in range(len(args)))]
    return [column for name, arg in zip(names, args, strict=False) for column in read(name, arg)]


def checked(columns: list[Column], start: Labels = ()) -> list[Column]:
    """The columns aligned for a function in JAX, which knows nothing of labels or masks."""
    check_dimensions(columns := aligned(columns, start))
    for column in opened([one for one in columns if not is_table(one.given)]):
        if column.mask is not None:
            raise ValueError(
                f"{column.name} has masked entries, and JAX would use the numbers under the mask. "
                "Drop those points, use curve_fit, or wrap NumPy code in from_numpy."
            )
    return columns


class Arguments:
    """`args`, with its arrays set apart as data for the compiled program.

    If only the host will read them, NumPy's arrays stay out of the program, which would round them.
    So does one that rounding would spoil: what the function does with it alone is then done by
    NumPy in float64, such as subtracting an origin.
    """

    def __init__(self, args: tuple[Any, ...], start: Labels = (), *, on_host: bool) -> None:
        self.args = args
        self.columns = read_args(args) if on_host else checked(read_args(args), start)
        self.ready = [one.given if on_host else for_jax(one) for one in self.columns]
        self.is_data = [
            is_array(leaf) and not (is_numpy(leaf) and (on_host or _stays_wide(column, leaf)))
            for column, leaf in zip(self.columns, self.ready, strict=True)
        ]
        self.arrays = list(itertools.compress(self.ready, self.is_data))
        self.others = [c for c, flag in zip(self.columns, self.is_data, strict=True) if not flag]

    def for_host(self, traced: Sequence[Any]) -> list[Any]:
        """The arguments as they were given, with `traced` in place of JAX's `arrays`."""
        return self._with(traced, lambda one, _, now: now if _is_jax(one.given) else one.given)

    def forms(self, traced: Sequence[Any]) -> Iterator[list[Any]]:
        """The forms of the arguments to offer a function written in JAX, until it accepts one.

        First every array is traced. Then NumPy's whole numbers are not, as a shape or a mask
        cannot be. Then other libraries' tables are dicts, and then every table is an array, as
        `lax` and subscripts by position need. Last, arrays of large integers stay whole.
        """

        def first(_: Column, ready: Any, now: Any) -> Any:
            return np.array(now, float) if is_numpy(now) and is_array(now) else as_operand(now)

        def known(one: Column, ready: Any, now: Any) -> Any:
            return ready if _is_whole(ready) else first(one, ready, now)

        def by_name(one: Column, ready: Any, now: Any) -> Any:
            return _as_dict(one) if not is_table(ready) and one.parts else known(one, ready, now)

        def plain(one: Column, ready: Any, now: Any) -> Any:
            if not _is_jax(now) and is_array(one.numbers):
                return jnp.asarray(unwrapped(one.numbers))
            return widened(now) if is_large(now) else known(one, ready, now)

        def whole(one: Column, ready: Any, now: Any) -> Any:
            return one.numbers if _is_whole(one.given) else known(one, ready, now)

        yield self._with(traced, first)
        if any(map(_is_whole, self.arrays)):
            yield self._with(traced, known)
        if any(not is_table(one.given) and one.parts for one in self.others):
            yield self._with(traced, by_name)
        if any(is_array(one.numbers) or is_large(one.given) for one in self.others):
            yield self._with(traced, plain)
        if sum(_is_whole(one.given) for one in self.columns) > sum(map(_is_whole, self.arrays)):
            yield self._with(traced, whole)

    def check_use(self, program: Program, arrays: Sequence[Any]) -> None:
        """Refuse data that have reached JAX's arithmetic with their units or their digits lost.

        `arrays` are the program's last inputs. What the function has made of a column by itself,
        such as the time since an origin, is among the program's constants instead.
        """
        if not (self.columns or any(getattr(one, "ndim", 0) for one in program.constants)):
            return
        constants, inputs = _computed_with(program, arrays)
        traced, others = list(itertools.compress(self.columns, self.is_data)), opened(self.others)
        quantities = [one for one in others if one.unit is not None]
        held = [one for one in quantities if any(_holds(a, one.numbers) for a in constants)]
        check_units(held + traced, [])
        suspects = [(one, one.numbers, constants) for one in others]
        suspects += [(one, a, [a]) for one, a in zip(traced, inputs, strict=True)]
        suspects += [(Column(a, "an array that the function uses"), a, [a]) for a in constants]
        for (one, array, in_jax), limits in itertools.product(suspects, (BLURRED, MERGED)):
            coarse = coarse_column(array, limits, one.root)
            if one.root != "weights" and any(_holds(a, coarse) for a in in_jax):
                raise rounding_error(one.name)

    def _with(self, traced: Sequence[Any], choose: Callable[[Column, Any, Any], Any]) -> list[Any]:
        """`choose` is shown each leaf as it was read, made ready, and traced if it is data."""
        tracers = iter(traced)
        chosen = (
            choose(column, ready, next(tracers) if flag else ready)
            for column, ready, flag in zip(self.columns, self.ready, self.is_data, strict=True)
        )
        return [changed(lambda _: next(chosen), arg) for arg in self.args]


def _computed_with(program: Program, arrays: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The constants and the `arrays` in NumPy, with `None` for one from which no float is made."""
    jaxpr = program.structure.jaxpr
    makers = (e for e in jaxpr.eqns if any(_is_inexact(v.aval) for v in e.outvars))
    used = {id(variable) for equation in makers for variable in equation.invars}

    def visible(values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        return [
            np.asarray(a) if id(v) in used and np.ndim(a) and is_readable(a) else None
            for a, v in zip(values, variables, strict=False)
        ]

    constants = [one for one in visible(program.constants, jaxpr.invars) if one is not None]
    return constants, visible(arrays, jaxpr.invars[len(jaxpr.invars) - len(arrays) :])


def _is_inexact(aval: Any) -> bool:
    return bool(jnp.issubdtype(getattr(aval, "dtype", int), jnp.inexact))


def is_readable(leaf: Any) -> bool:
    """Whether NumPy can read `leaf` now, and without a transfer."""
    return is_in_main_memory(leaf) if isinstance(leaf, jax.Array) else hasattr(leaf, "__array__")


def _holds(array: Any, column: Any) -> bool:
    """Whether the array has both of a column's extremes, to float32's precision."""
    if not (is_numpy(column) and column.size and column.dtype.kind in "iuf"):
        return False
    with np.errstate(over="ignore"):
        ends = np.array([end.reduce(column, None) for end in (np.fmin, np.fmax)], np.float32)
        return bool(np.isin(ends, array.real.astype(np.float32)).all())


def _stays_wide(column: Column, array: Any) -> bool:
    is_read_by_user = column.root not in ("y", "weights")
    return is_read_by_user and coarse_column(array, KEPT_WIDE, column.root) is not None


def for_jax(column: Column) -> Any:
    """The leaf, unless JAX would refuse its byte order or wrap its integers round."""
    given, parts = column.given, column.parts
    large = [key for key, part in parts.items() if unwrapped(part.numbers) is not part.numbers]
    if parts and large:
        return given.astype(dict.fromkeys(large, float)) if is_table(given) else _as_dict(column)
    if parts:
        return given
    fitting = unwrapped(column.numbers)
    if fitting is column.numbers:
        return fitting if is_numpy(given) else given
    if isinstance(given, np.integer):
        return int(given)
    return given.astype(float) if is_table(given) else fitting


def _as_dict(table: Column) -> dict[Any, Any]:
    return {name: unwrapped(part.numbers) for name, part in table.parts.items()}


def is_numpy(leaf: Any) -> bool:
    """Whether `leaf` is an array or a scalar of NumPy's."""
    return isinstance(leaf, np.ndarray | np.generic)


def _is_jax(leaf: Any) -> bool:
    return is_array(leaf) and not is_numpy(leaf)


def _is_whole(leaf: Any) -> bool:
    return is_numpy(leaf) and leaf.dtype.kind in "biu"
