"""Size limits that count every problem under `vmap`, where shapes show only one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jmize.checks.validation import Dense
from jmize.tracing.pytree import Array, PyTree, pytree, static
from jmize.tracing.staging import call_compiled


def check_under_vmap(needs: Sequence[Dense], inputs: PyTree, copies: int = 1) -> None:
    """Refuse, while it is traced, any `vmap` over `inputs` that multiplies a need beyond the limit.

    The `vmap` may be around this call, or be applied later to a program that holds it.
    """
    if needs and (arrays := _traced_arrays(inputs)):
        call_compiled(_checked, _Tally(tuple(needs), copies), arrays)


def copies_under_vmap(inputs: PyTree) -> int:
    """How many problems `inputs` stand for, by the `vmap`s that are around this call now."""
    seen = [1]
    if arrays := _traced_arrays(inputs):
        _reporting(seen.append, 1, arrays)
    return max(seen)


@pytree
class _Tally:
    needs: tuple[Dense, ...] = static()
    copies: int = static()


def _traced_arrays(inputs: PyTree) -> list[Array]:
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]


def _checked(tally: _Tally, leaves: list[Any]) -> Array:
    def check(copies: int) -> None:
        for need in tally.needs:
            need.check(copies, "Map over fewer at once, as minimize_batch does with chunk_size.")

    return _reporting(check, tally.copies, leaves)


def _reporting(report: Callable[[int], None], copies: int, leaves: list[Any]) -> Array:
    """A call that computes nothing, but reports the copies so far at each `vmap` applied to it."""
    nothing = custom_vmap(lambda _: jnp.zeros((), bool))

    @nothing.def_vmap
    def batched(size: Any, _: Any, leaves: list[Any]) -> tuple[Array, bool]:
        more = copies * (size if isinstance(size, int) else 1)
        report(more)
        return _reporting(report, more, leaves), False

    return nothing(lax.stop_gradient(leaves))
