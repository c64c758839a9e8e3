"""A batch shared among host threads, since XLA would run two loops of one program in turn."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.extras import need
from jmize.loop.state import Result
from jmize.routes.kernel import compiler_options
from jmize.tracing.staging import call_compiled, compiled
from jmize.tracing.types import Array, PyTree, Scalar


def in_shares(
    solve: Callable[[Any, Scalar], Result],
    plan: PyTree,
    size: int,
    share: int,
    workers: int,
    bar: bool,
) -> Result:
    """Join the results of `solve(plan, first)`, which solves `share` problems from `first` on."""
    # The last share overlaps the one before, so that one compiled program serves them all.
    firsts = [min(first, size - share) for first in range(0, size, share)]
    leaves, treedef = jax.tree.flatten((plan, 0))
    leaves = [
        jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.ndim else leaf
        for leaf in leaves[:-1]
    ]
    program = compiled(solve, treedef, **compiler_options())
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(first: int) -> Result:
        with jax.enable_x64(x64):  # The caller may have set it for their own thread alone.
            return jax.tree.map(_on_host, jax.block_until_ready(program(*leaves, first)))

    with ThreadPoolExecutor(workers) as pool:
        parts = pool.map(work, firsts)
        if bar:
            parts = _counted(parts, size, share)
        *whole, last = parts
    last = jax.tree.map(lambda column: column[len(whole) * share - firsts[-1] :], last)
    return _to_device(jax.tree.map(_joined, *whole, last))


def _on_host(column: Array) -> Any:
    """NumPy joins any number of shares without compiling, but it cannot hold a PRNG key."""
    return column if jnp.issubdtype(column.dtype, jax.dtypes.extended) else np.asarray(column)


def _joined(*columns: Any) -> Any:
    return (np if isinstance(columns[0], np.ndarray) else jnp).concatenate(columns)


def _to_device(result: Result) -> Result:
    """`jax.device_put`, which is several times slower for a tree of small arrays."""
    return call_compiled(_unchanged, result)


def _unchanged(result: Result) -> Result:
    return result


def _counted(parts: Iterable[Result], size: int, share: int) -> Iterator[Result]:
    with need("tqdm.auto").tqdm(total=size, desc="jmize", unit=" problems") as bar:
        for part in parts:
            bar.update(min(share, size - bar.n))
            yield part


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
