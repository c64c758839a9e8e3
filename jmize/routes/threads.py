"""A batch shared among host threads, since XLA would run two loops of one program in turn."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import need
from jmize.loop.state import Result
from jmize.routes.kernel import compiler_options
from jmize.routes.lapack import calls_lapack_on_batches
from jmize.tracing.eager import default_platform
from jmize.tracing.pytree import Array, PyTree, Scalar
from jmize.tracing.staging import compiled, settings


class Shares(NamedTuple):
    """How a batch of `size` problems is cut up, and among how many threads."""

    size: int
    share: int
    workers: int

    def first_of(self, start: int) -> int:
        """A share's first problem. The last overlaps the one before, so one program serves all."""
        return min(start, self.size - self.share)


def in_shares(
    solve: Callable[[Any, Scalar, Scalar], Result], plan: PyTree, shares: Shares, bar: bool
) -> Result:
    """Compile `solve(plan, first, done)`, and join its results, each for a share from `first` on.

    The first `done` problems of a share belong to another, and their results are not used.
    """
    leaves, treedef = jax.tree.flatten((plan, 0, 0))
    leaves = list(map(on_device, leaves[:-2]))
    program = compiled(solve, treedef, settings(), **compiler_options())
    if shares.workers > 1 and calls_lapack_on_batches(program.trace(*leaves, 0, 0).jaxpr.jaxpr):
        shares = shares._replace(workers=1)

    def work(start: int) -> tuple[Result, Any]:
        first = shares.first_of(start)
        return program(*leaves, first, start - first), slice(start - first, None)

    return joined(work, shares, bar)


def joined(work: Callable[[int], tuple[Result, Any]], shares: Shares, bar: bool) -> Result:
    """Join the shares' results. `work(start)` gives one, and the subscript of its rows."""
    # The caller may have set these for their own thread alone.
    x64, device = jax.dtypes.canonicalize_dtype(float) == np.float64, jax.default_device.value
    placements: list[Any] = [None]

    def rows(start: int) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            part, wanted = work(start)
            if part.status.committed:
                placements[0] = jax.tree.map(lambda column: column.sharding, part)
            return jax.tree.map(lambda column: on_host(column)[wanted], part)

    starts = range(0, shares.size, shares.share)
    with ThreadPoolExecutor(shares.workers) as pool:
        parts = pool.map(rows, starts) if shares.workers > 1 else map(rows, starts)
        whole = jax.tree.map(_concatenated, *(_counted(parts, shares) if bar else parts))
    return jax.device_put(whole, placements[0])


def platform_of(tree: PyTree) -> str:
    """The kind of device on which a call with these inputs runs."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_platform()


def on_device(leaf: Any) -> Any:
    """Put a NumPy array on the device, so that the many calls which read it share one copy."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.ndim else leaf


def on_host(column: Array) -> Any:
    """A column in NumPy, which cuts and joins without compiling. A PRNG key has to stay in JAX."""
    return column if jnp.issubdtype(column.dtype, jax.dtypes.extended) else np.asarray(column)


def _concatenated(*columns: Any) -> Any:
    return (np if isinstance(columns[0], np.ndarray) else jnp).concatenate(columns)


def _counted(parts: Iterable[Result], shares: Shares) -> Iterator[Result]:
    with need("tqdm.auto").tqdm(total=shares.size, desc="jmize", unit=" problems") as bar:
        for part in parts:
            bar.update(len(part.status))
            yield part


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
