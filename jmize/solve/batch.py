"""`minimize_batch`: many problems of one shape, on every core or across devices."""

from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jmize.checks.habits import with_pointers
from jmize.checks.validation import Dense, check_size, choose, dense_needs
from jmize.derivatives.implicit import result_of
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.loop.state import Result, Run
from jmize.methods.base import Method
from jmize.routes import threads
from jmize.routes.choice import run_traced
from jmize.routes.dispatch import Route, solve
from jmize.solve.axes import Batch
from jmize.solve.options import Keywords, Options, as_args
from jmize.solve.recovery import Repair, recovered, to_recover, with_remedies
from jmize.solve.scaling import in_range, is_scalable, scale_at
from jmize.tracing.eager import placement_of
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.opaque import hide, runs_python
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace, static
from jmize.tracing.staging import call_compiled, calls_host, is_eager, with_key, without_callbacks

CPU_LANES, ACCELERATOR_LANES = 128, 16_384
"""The default number of problems that the wide driver has in flight."""
FEWEST_LANES = 32
"""The default number of lanes is cut to fit dense matrices in memory, but no further than this."""

LARGEST_SHARE = 16_384
"""The most problems that a host thread takes at once, by default."""
SHARES_PER_CORE = 2

MOST_ON_HOST, MOST_WORK_ON_HOST = 128, 10_000_000
"""Problems, and operations in one evaluation of them all. Within both, solving them one by one
takes about a second at most, which is less than compiling."""


@with_pointers
def minimize_batch(
    fn: Function | None,
    par: PyTree,
    method: Method | str | None = None,
    *,
    args: Any = (),
    in_axes: Any = 0,
    driver: str | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Solve many problems, each as `minimize` would, and return one `Result` with a leading axis.

    Outside `jit` it compiles the solver and uses every core of a CPU. But up to 128 cheap problems
    are solved one by one, without compiling, unless `driver`, `chunk_size` or `workers` is given.
    `Result.best()` picks the best of a multi-start. The result's state holds no curvature memory.

    Args:
        fn: As for `minimize`.
        par: The starts.
        method: As for `minimize`.
        args: Further arguments for `fn`.
        in_axes: As for `jax.vmap(fn)`: the axis to map over, or a tuple with an entry for `par`
            and for each of `args`, where `None` shares one value among all problems. A bound or
            a multiplier with one axis too many, and a setting or tolerance that is a vector, are
            mapped over their first axis.
        driver: "fused" makes one kernel of the whole solve, as `jmize.vmap` does. It is the
            default outside `jit` where it pays. "sequential" solves one problem after another.
            "wide" runs `chunk_size` of them side by side, one evaluation a trip, and refills
            finished lanes.
        chunk_size: The most problems that a core or a device works on at once, which bounds the
            working memory.
        workers: The host threads that share the batch outside `jit`: by default one a core, but
            one in all if anything calls the host. Giving more than 1 declares that your host
            functions and `callback` may run at the same time.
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
    for name, value in (("chunk_size", chunk_size), ("workers", workers)):
        if value is not None:
            check_size(name, value)
    if driver is not None:
        driver = choose("driver", driver, ("fused", "sequential", "wide", "auto"))
        driver = None if driver == "auto" else driver
    chosen = replace(Options.of(fn, method, options), at_once=chunk_size or FEWEST_LANES)
    with dense_needs() as needs:
        batch = Batch.of(chosen, par, as_args(args), in_axes, mesh)
    if bar and (batch.devices or not is_eager(batch)):
        raise ValueError(
            "progress_bar needs minimize_batch to be called outside jit, on one device."
        )
    res = _solved(batch, needs, driver, chunk_size, workers, bar)
    again = partial(_recovered, batch, res)
    return with_remedies(res, lambda res: len(to_recover(res)), again, batch)


def _solved(
    batch: Batch,
    needs: list[Dense],
    driver: str | None,
    chunk_size: int | None,
    workers: int | None,
    bar: bool,
) -> Result:
    on_cpu, in_turn = threads.platform_of(batch) == "cpu", workers in (None, 1)
    is_small = on_cpu and driver is chunk_size is workers is None and _is_small(batch)
    calls_python = driver in (None, "sequential") and any(map(runs_python, hide(batch)[1]))
    if (is_small or calls_python) and is_eager(batch) and not batch.devices:
        _check_needs(needs, _Plan(batch, "sequential", 1), 1)
        return _one_by_one(batch, threads.Shares(batch.size, 1, workers or 1), bar)

    # A lane works on after its problem has ended, which a watcher must not see.
    watched = batch.problem.watch.callback is not None or batch.problem.watch.verbose
    if (watched and driver != "fused") or (driver is None and calls_host(batch)):
        driver = "sequential"
    lanes = 1 if driver in ("sequential", "fused") else chunk_size or _default_lanes(needs, on_cpu)
    plan = _Plan(batch, driver, lanes)

    if batch.devices or not (is_eager(batch) and (on_cpu or bar)):
        _check_needs(needs, plan, batch.size)
        return call_compiled(_solve_on_mesh if batch.devices else _solve, plan, in_turn=in_turn)
    workers = workers or (threads.cores() if on_cpu and not calls_host(batch) else 1)
    share = -(-batch.size // (20 if bar else workers * SHARES_PER_CORE))
    share = min(share, chunk_size or LARGEST_SHARE) if plan.driver != "wide" else share
    _check_needs(needs, plan, share)
    workers = min([workers, *(need.most // min(lanes, share) for need in needs if not need.kept)])
    solver, tree = with_key(_solve_share, replace(plan, share=share, on_cpu=on_cpu), 0, 0)
    with without_callbacks(tree, in_turn=in_turn) as bare:
        return threads.in_shares(solver, bare, threads.Shares(batch.size, share, workers), bar)


@pytree
class _Plan:
    batch: Batch
    driver: str | None = static()
    lanes: int = static()
    share: int = static(default=0)
    """The problems that a host thread takes at once, if threads do the work."""
    on_cpu: bool = static(default=False)
    """Whether those threads are known to run it on a CPU."""


def _is_small(batch: Batch) -> bool:
    if not is_eager(batch):
        return False
    work = batch.size * batch.problem.objective.work
    return batch.size <= MOST_ON_HOST and work <= MOST_WORK_ON_HOST


def _one_by_one(batch: Batch, shares: threads.Shares, bar: bool) -> Result:
    place = placement_of(batch)
    batch = jax.tree.map(threads.on_device, batch).map_own(threads.on_host)
    savings: dict[Any, float] = {}

    def work(row: int) -> tuple[Result, Any]:
        one = batch.map_own(lambda leaf: jax.device_put(leaf[row], place))
        return run_traced(_solve_one, one.problem, one.start, savings=savings), np.newaxis

    return threads.joined(work, shares, bar)


def _recovered(batch: Batch, res: Result, repair: Repair) -> Result:
    """Go on with each problem that `minimize` would, one by one."""
    rows, place = to_recover(res), placement_of(batch)
    batch = jax.tree.map(threads.on_device, batch).map_own(threads.on_host)
    columns, treedef = jax.tree.flatten(jax.tree.map(lambda c: threads.on_host(c).copy(), res))
    for row in rows:
        one = batch.map_own(lambda leaf, row=row: jax.device_put(leaf[row], place))
        old = jax.tree.unflatten(
            treedef, jax.device_put([column[row] for column in columns], place)
        )
        new = recovered(one.problem, old, repair)
        values = jax.tree.leaves(replace(new, _run=new._run.without_memory()))
        for column, value in zip(columns, values, strict=True):
            if isinstance(column, np.ndarray):  # The others are keys, which are only carried.
                column[row] = value
    return jax.device_put(jax.tree.unflatten(treedef, columns), place)


def _solve_one(problem: Problem, start: list[Any]) -> Result:
    x = problem.frame.layout.join(start)
    job = Job(in_range(problem, x), x)
    return result_of(job, solve(job).without_memory())


def _default_lanes(needs: list[Dense], on_cpu: bool) -> int:
    room = [max(need.most, FEWEST_LANES) for need in needs if not need.kept]
    return min([CPU_LANES if on_cpu else ACCELERATOR_LANES, *room])


def _check_needs(needs: list[Dense], plan: _Plan, share: int) -> None:
    """Count working memory for the problems in flight, and results for the whole batch."""
    batch = plan.batch
    if jax.export.is_symbolic_dim(batch.size):
        return
    for need in needs:
        copies = batch.size if need.kept else min(plan.lanes, share)
        need.check(copies, "" if need.kept else f"Or give chunk_size={need.most}.")
        check_under_vmap([need], batch, copies)


def _solve(plan: _Plan) -> Result:
    return _solve_batch(plan, plan.batch)


def _solve_on_mesh(plan: _Plan) -> Result:
    batch = plan.batch
    assert batch.devices is not None
    return batch.devices.map(
        lambda leaves, wanted: _solve_batch(plan, batch.with_leaves(leaves), wanted),
        batch.leaves,
        batch.mapped,
    )


def _solve_share(plan: _Plan, first: Scalar, done: Scalar) -> Result:
    share = plan.batch.map_own(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, plan.share))
    return _solve_batch(plan, share, jnp.arange(plan.share) >= done)


def _solve_batch(plan: _Plan, batch: Batch, wanted: Array | None = None) -> Result:
    jobs, mapped = batch.jobs()
    axes = jax.tree.unflatten(jax.tree.structure(jobs), [0 if flag else None for flag in mapped])
    if is_scalable(jobs.problem):
        scales = jax.vmap(lambda job: scale_at(*job[:2]), (axes,))(jobs)
        jobs, axes = (
            one._replace(problem=replace(one.problem, scale=scale, scale_price=1))
            for one, scale in ((jobs, scales), (axes, 0))
        )
    leaves, treedef = jax.tree.flatten(lax.stop_gradient(jobs))
    mapped = jax.tree.leaves(jax.tree.map(lambda _, axis: axis == 0, jobs, axes))
    one = jax.tree.unflatten(
        treedef, [leaf[0] if flag else leaf for leaf, flag in zip(leaves, mapped, strict=True)]
    )
    route = Route(one, keep=Run.without_memory)
    where = {"outermost": plan.share > 0, "on_cpu": plan.on_cpu}
    runs = route.many(leaves, mapped, plan.driver, plan.lanes, wanted, **where)
    return jax.vmap(result_of, (axes, 0))(jobs, runs)
