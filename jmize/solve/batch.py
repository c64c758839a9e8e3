"""`minimize_batch`: many problems of one shape, on every core or across devices."""

from typing import Any, Unpack

import jax
from jax import lax
from jax.sharding import Mesh

from jmize.checks.validation import check_size, choose
from jmize.loop.state import Result
from jmize.methods.base import Method
from jmize.problem.functions import Function
from jmize.routes import threads
from jmize.routes.dispatch import Route
from jmize.solve.axes import Batch
from jmize.solve.implicit import result_of
from jmize.solve.options import Keywords, Options, as_args
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.staging import call_compiled, is_eager
from jmize.tracing.types import PyTree, Scalar

CPU_LANES, ACCELERATOR_LANES = 128, 16_384
"""The default number of problems that the wide driver has in flight."""

LARGEST_SHARE = 16_384
"""By default, the most problems that a host thread takes at once."""
SHARES_PER_CORE = 2


def minimize_batch(
    fn: Function | None,
    par: PyTree,
    method: Method | str | None = None,
    *,
    args: Any = (),
    in_axes: Any = 0,
    driver: str | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Solve many problems, each as `minimize` would, and return one `Result` with a leading axis.

    Outside `jit` it uses every core of a CPU. `Result.best()` picks the best of a multi-start.
    The result's state holds no curvature memory.

    Args:
        fn: As for `minimize`.
        par: The starts.
        method: As for `minimize`.
        args: Further arguments for `fn`.
        in_axes: As for `jax.vmap(fn)`: the axis to map over, or a tuple with an entry for `par`
            and for each of `args`, where `None` shares one value among all problems. A bound with
            one axis more than its parameter, and a setting or tolerance that is a vector, are
            mapped over their first axis.
        driver: "sequential" solves one problem after another. "wide" runs `chunk_size` of them
            side by side, one evaluation a trip, and refills finished lanes. By default small
            problems on a CPU are sequential and all others wide.
        chunk_size: The most problems that a core or a device works on at once, which bounds the
            working memory.
        mesh: Split the batch over these devices, with no communication between them. By default,
            the mesh over which the inputs' batch axis is sharded, if any.
        **options: The keywords of `minimize`. `progress_bar` counts finished problems.

    >>> import jax.numpy as jnp, jmize
    >>> targets = jnp.arange(3.0)
    >>> fn = lambda x, target: (x - target) ** 2
    >>> res = jmize.minimize_batch(fn, 5.0, args=(targets,), in_axes=(None, 0))
    >>> abs(res.par).round(3).tolist()
    [0.0, 1.0, 2.0]
    """
    bar = options.pop("progress_bar", False)
    if chunk_size is not None:
        check_size("chunk_size", chunk_size)
    if driver is not None:
        driver = choose("driver", driver, ("sequential", "wide", "auto"))
    batch = Batch.of(Options.of(fn, method, options), par, as_args(args), in_axes, mesh)
    on_cpu = jax.default_backend() == "cpu"
    plan = _Plan(
        batch,
        None if driver == "auto" else driver,
        chunk_size or (CPU_LANES if on_cpu else ACCELERATOR_LANES),
    )

    if bar and (batch.devices or not is_eager(batch)):
        raise ValueError(
            "progress_bar needs minimize_batch to be called outside jit, on one device."
        )
    if batch.devices:
        return call_compiled(_solve_on_mesh, plan)
    if not (is_eager(batch) and (on_cpu or bar)):
        return call_compiled(_solve, plan)
    workers = threads.cores() if on_cpu else 1
    share = -(-batch.size // (20 if bar else workers * SHARES_PER_CORE))
    share = min(share, chunk_size or LARGEST_SHARE) if plan.driver != "wide" else share
    return threads.in_shares(
        _solve_share, replace(plan, share=share), batch.size, share, workers, bar
    )


@pytree
class _Plan:
    batch: Batch
    driver: str | None = static()
    lanes: int = static()
    share: int = static(default=0)
    """The problems that a host thread takes at once, if threads do the work."""


def _solve(plan: _Plan) -> Result:
    return _solve_batch(plan, plan.batch)


def _solve_on_mesh(plan: _Plan) -> Result:
    batch = plan.batch
    assert batch.devices is not None
    return batch.devices.map(
        lambda leaves: _solve_batch(plan, replace(batch, leaves=leaves)), batch.leaves, batch.mapped
    )


def _solve_share(plan: _Plan, first: Scalar) -> Result:
    return _solve_batch(
        plan, plan.batch.map_own(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, plan.share))
    )


def _solve_batch(plan: _Plan, batch: Batch) -> Result:
    jobs, mapped = batch.jobs()
    detached, treedef = jax.tree.flatten(lax.stop_gradient(jobs))
    one = jax.tree.unflatten(
        treedef, [leaf[0] if flag else leaf for leaf, flag in zip(detached, mapped, strict=True)]
    )
    route = Route(one, keep=lambda run: run._replace(memory=None))
    runs = route.many(detached, mapped, plan.driver, plan.lanes, outermost=plan.share > 0)
    axes = jax.tree.unflatten(treedef, [0 if flag else None for flag in mapped])
    return jax.vmap(result_of, (axes, 0))(jobs, runs)
