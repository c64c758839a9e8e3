"""The extra arguments of a user's functions: which are traced, and in what form each arrives."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.columns import as_numpy, columns_of, unwrapped
from jmize.inputs.layout import is_array, is_large, widened
from jmize.inputs.order import in_order
from jmize.inputs.rounding import coarse_column
from jmize.inputs.tables import as_operand, is_table, numbers_of


class Arguments:
    """`args`, with its arrays set apart as data for the compiled program.

    If only the host will read them, NumPy's arrays stay out of the program, which would round them.
    So does one that rounding would spoil: what the function does with it alone is then done by
    NumPy in float64, such as subtracting an origin.
    """

    def __init__(self, args: tuple[Any, ...], *, on_host: bool) -> None:
        self.args = args
        self.flat: list[Any] = [jax.tree.flatten(in_order(arg)) for arg in args]
        self.leaves = [leaf for leaves, _ in self.flat for leaf in leaves]
        self.ready = self.leaves if on_host else list(map(for_jax, self.leaves))
        self.is_data = [
            is_array(one) and not (is_numpy(one) and (on_host or coarse_column(one) is not None))
            for one in self.ready
        ]
        self.arrays = [one for one, flag in zip(self.ready, self.is_data, strict=True) if flag]

    def for_host(self, traced: Sequence[Any]) -> list[Any]:
        """As they were given, but for JAX's arrays. `traced` stands for `arrays`."""
        return self._with(traced, lambda given, _, now: now if _is_jax(given) else given)

    def forms(self, traced: Sequence[Any]) -> Iterator[list[Any]]:
        """What to offer a function written in JAX, until it accepts one.

        First every array is traced. Then NumPy's whole numbers are not, as a shape or a mask
        cannot be. Then other libraries' tables are dicts, and then every table is an array, as
        `lax` and subscripts by position need. Last, arrays of large integers stay whole.
        """

        def first(given: Any, ready: Any, now: Any) -> Any:
            return np.array(now, float) if is_numpy(now) and is_array(now) else as_operand(now)

        def known(given: Any, ready: Any, now: Any) -> Any:
            return ready if _is_whole(ready) else first(given, ready, now)

        def by_name(given: Any, ready: Any, now: Any) -> Any:
            columns = None if is_table(ready) else columns_of(ready)
            return _as_dict(columns) if columns else known(given, ready, now)

        def plain(given: Any, ready: Any, now: Any) -> Any:
            numbers = unwrapped(numbers_of(now))
            if is_array(numbers) and not _is_jax(now):
                return jnp.asarray(numbers)
            return widened(now) if is_large(now) else known(given, ready, now)

        def whole(given: Any, ready: Any, now: Any) -> Any:
            return as_numpy(given) if _is_whole(given) else known(given, ready, now)

        others = [one for one, flag in zip(self.ready, self.is_data, strict=True) if not flag]
        yield self._with(traced, first)
        if any(map(_is_whole, self.arrays)):
            yield self._with(traced, known)
        if any(columns_of(one) and not is_table(one) for one in others):
            yield self._with(traced, by_name)
        if any(is_array(numbers_of(one)) or is_large(one) for one in others):
            yield self._with(traced, plain)
        if sum(map(_is_whole, self.leaves)) > sum(map(_is_whole, self.arrays)):
            yield self._with(traced, whole)

    @property
    def tables(self) -> list[str]:
        """The name and the type of each Series and DataFrame."""
        return [
            f"args[{index}] {'is' if leaf is self.args[index] else 'holds'} a {type(leaf).__name__}"
            for index, (leaves, _) in enumerate(self.flat)
            for leaf in filter(is_table, leaves)
        ]

    def _with(self, traced: Sequence[Any], choose: Callable[[Any, Any, Any], Any]) -> list[Any]:
        """`choose` is shown each leaf as it was given, made ready, and traced if it is data."""
        tracers, args = iter(traced), []
        chosen = (
            choose(given, ready, next(tracers) if flag else ready)
            for given, ready, flag in zip(self.leaves, self.ready, self.is_data, strict=True)
        )
        for arg, (leaves, treedef) in zip(self.args, self.flat, strict=True):
            new = [next(chosen) for _ in leaves]
            args.append(arg if all(map(operator.is_, new, leaves)) else treedef.unflatten(new))
        return args


def for_jax(leaf: Any) -> Any:
    """The leaf, unless JAX would refuse its byte order or wrap its integers round."""
    columns = columns_of(leaf)
    if columns is None:
        numbers = numbers_of(leaf)
        fitting = unwrapped(numbers)
        if isinstance(leaf, np.integer):
            return leaf if fitting is leaf else int(leaf)
        if is_table(leaf):
            return leaf if fitting is numbers else leaf.astype(float)
        return fitting if is_numpy(leaf) or fitting is not numbers else leaf
    large = [name for name, c in columns.items() if unwrapped(n := numbers_of(c)) is not n]
    if is_table(leaf):
        return leaf.astype(dict.fromkeys(large, float)) if large else leaf
    return _as_dict(columns) if large else leaf


def _as_dict(columns: dict[Any, Any]) -> dict[Any, Any]:
    return {name: unwrapped(as_numpy(column)) for name, column in columns.items()}


def is_numpy(leaf: Any) -> bool:
    """Whether `leaf` is an array or a scalar of NumPy's."""
    return isinstance(leaf, np.ndarray | np.generic)


def original_if_same(original: Any, rebuilt: Any) -> Any:
    """A container whose leaves have not changed stays the user's own, and may be added to."""
    old, new = jax.tree.leaves(in_order(original)), jax.tree.leaves(in_order(rebuilt))
    return original if sorted(map(id, old)) == sorted(map(id, new)) else rebuilt


def _is_jax(leaf: Any) -> bool:
    return is_array(leaf) and not is_numpy(leaf)


def _is_whole(leaf: Any) -> bool:
    return is_numpy(leaf) and leaf.dtype.kind in "biu"
