"""Size limits that count every problem under `vmap`, where shapes show only one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jmize.checks.validation import Dense
from jmize.tracing.pytree import pytree, static
from jmize.tracing.staging import call_compiled
from jmize.tracing.types import Array, PyTree


def check_under_vmap(needs: Sequence[Dense], inputs: PyTree, copies: int = 1) -> None:
    """Refuse, while it is traced, any `vmap` over `inputs` that multiplies a need beyond the limit.

    The `vmap` may be around this call, or be applied later to a program that holds it.
    """
    if not needs:
        return
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    if arrays := [leaf for leaf in leaves if isinstance(leaf, jax.Array)]:
        call_compiled(_counted, _Tally(tuple(needs), copies), arrays)


@pytree
class _Tally:
    needs: tuple[Dense, ...] = static()
    copies: int = static()


def _counted(tally: _Tally, leaves: list[Any]) -> Array:
    """Computes nothing. Only its batching rule matters."""
    nothing = custom_vmap(lambda _: jnp.zeros((), bool))

    @nothing.def_vmap
    def batched(size: Any, _: Any, leaves: list[Any]) -> tuple[Array, bool]:
        copies = tally.copies * (size if isinstance(size, int) else 1)
        for need in tally.needs:
            need.check(copies, "Map over fewer at once, as minimize_batch does with chunk_size.")
        return _counted(_Tally(tally.needs, copies), leaves), False

    return nothing(lax.stop_gradient(leaves))
