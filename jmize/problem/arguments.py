"""The extra arguments of a user's functions: which are traced, and in what form each arrives."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.problem.layout import is_array
from jmize.problem.order import in_order
from jmize.problem.tables import as_operand, is_table, numbers_of


class Arguments:
    """`args`, with its arrays set apart as data for the compiled program.

    If only the host will read them, NumPy's arrays stay out of the program, which would round them.
    """

    def __init__(self, args: tuple[Any, ...], *, on_host: bool) -> None:
        self.args, self.on_host = args, on_host
        self.flat: list[Any] = [jax.tree.flatten(in_order(arg)) for arg in args]
        self.arrays = [leaf for leaves, _ in self.flat for leaf in leaves if self._is_data(leaf)]

    def for_host(self, traced: Sequence[Any]) -> list[Any]:
        """As they were given, but for JAX's arrays. `traced` stands for `arrays`."""
        return self._with(traced, lambda given, tracer: given if is_numpy(given) else tracer)

    def forms(self, traced: Sequence[Any]) -> Iterator[list[Any]]:
        """What to offer a function written in JAX, until it accepts one.

        First every array is traced. Then NumPy's whole numbers are not, as a shape or a mask
        cannot be. Then tables are arrays, as `lax` and subscripts by position need.
        """

        def known(given: Any, tracer: Any) -> Any:
            return given if _is_whole(given) else as_operand(tracer)

        def plain(given: Any, tracer: Any) -> Any:
            numbers = numbers_of(given)
            return known(given, tracer) if numbers is given else jnp.asarray(numbers)

        yield self._with(traced, lambda _, tracer: as_operand(tracer))
        if any(map(_is_whole, self.arrays)):
            yield self._with(traced, known)
        if self.tables:
            yield self._with(traced, plain)

    @property
    def tables(self) -> list[str]:
        """The name and the type of each Series and DataFrame."""
        return [
            f"args[{index}] {'is' if leaf is self.args[index] else 'holds'} a {type(leaf).__name__}"
            for index, (leaves, _) in enumerate(self.flat)
            for leaf in filter(is_table, leaves)
        ]

    def _is_data(self, leaf: Any) -> bool:
        return is_array(leaf) and not (self.on_host and is_numpy(leaf))

    def _with(self, traced: Sequence[Any], choose: Callable[[Any, Any], Any]) -> list[Any]:
        remaining, args = iter(traced), []
        for arg, (leaves, treedef) in zip(self.args, self.flat, strict=True):
            new = [choose(v, next(remaining) if self._is_data(v) else v) for v in leaves]
            args.append(arg if all(map(operator.is_, new, leaves)) else treedef.unflatten(new))
        return args


def is_numpy(leaf: Any) -> bool:
    """Whether `leaf` is an array or a scalar of NumPy's."""
    return isinstance(leaf, np.ndarray | np.generic)


def original_if_same(original: Any, rebuilt: Any) -> Any:
    """A container whose leaves have not changed stays the user's own, and may be added to."""
    old, new = jax.tree.leaves(in_order(original)), jax.tree.leaves(in_order(rebuilt))
    return original if sorted(map(id, old)) == sorted(map(id, new)) else rebuilt


def _is_whole(leaf: Any) -> bool:
    return is_numpy(leaf) and leaf.dtype.kind in "biu"
