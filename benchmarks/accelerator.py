"""Time jmize beside its peers on JAX's default device, and write the table to one file.

python -m benchmarks.accelerator                       # everything, at sizes that suit the device
python -m benchmarks.accelerator spots --sizes 20000   # some jobs

The most telling rows come first. Each is written at once, and none is begun after `--minutes`.
"""

import argparse
import functools
import importlib.util
import itertools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from benchmarks import contests
from jmize.routes import dispatch
from jmize.tracing import staging

ROUNDS, MOST_SECONDS = 7, 3.0
"""The solvers take turns for so many rounds, or for about so long, and each keeps its best time."""

ENOUGH = 0.99
"""A peer counts if it reaches the least value on this share of a batch."""

SINGLE = (contests.long_vector, contests.network, contests.small_solve)


class Sizes(NamedTuple):
    """The batches, the sizes of the `SINGLE` jobs, and the numbers of lanes to try."""

    batches: tuple[int, ...]
    single: tuple[int, int, int]
    lanes: tuple[int, ...]


ON_ACCELERATOR = Sizes((10**5, 10**6, 10**3), (10**7, 65_536, 10), (2**14, 2**16, 2**18))
ON_CPU = Sizes((20_000,), (10**6, 2048, 10), ())
REHEARSAL = Sizes((64,), (1000, 32, 4), (16,))


class Timed(NamedTuple):
    """One solver on one job."""

    label: str
    compiling: float
    running: float
    values: Any
    claims: Any


def measured(solvers: dict[str, Any], value: Callable[..., Any], data: Any) -> list[Timed]:
    """Trace each solver in turn, compile them on whatever cores there are, and then time them."""

    def traced(solver: Any) -> tuple[Any, float]:
        staging.compiled.cache_clear()  # So that no solver has the trace of another.
        began = time.perf_counter()
        return jax.jit(solver).lower(data), time.perf_counter() - began

    def compiled(lowered: Any, seconds: float) -> tuple[Any, float]:
        began = time.perf_counter()
        return lowered.compile(), seconds + time.perf_counter() - began

    with ThreadPoolExecutor(max((os.cpu_count() or 1) // 4, 1)) as pool:
        lowered = zip(*map(traced, solvers.values()), strict=True)
        programs, compiling = zip(*pool.map(compiled, *lowered), strict=True)
    firsts, answers = zip(*(_timed(program, data) for program in programs), strict=True)
    times: list[list[float]] = []
    while len(times) < ROUNDS and np.sum(times) < MOST_SECONDS:
        times.append([_timed(program, data)[0] for program in programs])
    judge = jax.jit(value)
    judged = [(np.asarray(judge(x, data)), np.asarray(claims)) for x, claims, *_ in answers]
    running = np.min(times, axis=0)
    # A fused kernel is compiled in its first call.
    rows = zip(solvers, np.add(compiling, firsts) - running, running, judged, strict=True)
    return [Timed(*first, *last) for *first, last in rows]


def _timed(program: Any, data: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(program(data))
    return time.perf_counter() - began, answer


def plain(solve: Any) -> dict[str, Any]:
    """The solve as it is."""
    return {"jmize": solve}


def by_jax(solve: Any) -> dict[str, Any]:
    """The solve under `jax.vmap`."""
    return {"`jax.vmap`": jax.vmap(solve)}


def fused(solve: Any) -> dict[str, Any]:
    """The solve as one kernel."""
    return {"`jmize.vmap`": jmize.vmap(solve, fuse=True)}


def paced(widths: tuple[int, ...], solve: Any) -> dict[str, Any]:
    """The solve by the wide driver, at each number of lanes and of trips between two tests."""
    usual = dispatch.Route.many

    def wide(width: int, trips: int, data: Any) -> Any:
        def many(route: Any, leaves: Any, mapped: Any, **_: Any) -> Any:
            return usual(route, leaves, mapped, "wide", width)

        with (
            mock.patch.object(dispatch.Route, "many", many),
            mock.patch.multiple(dispatch, TRIPS=trips, MOST_FLAT_WORK=np.inf),
        ):
            return jax.vmap(solve)(data)

    settings = itertools.product(widths, (1, dispatch.TRIPS))
    return {f"{w} lanes, {t} trips": functools.partial(wide, w, t) for w, t in settings}


def rows_of(job: Any, size: int, ours: Callable[[Any], dict[str, Any]]) -> Iterator[str]:
    """The table's rows for one job: `ours` of jmize's solve, and then the peers."""
    contest = job(np.random.default_rng(0), size)
    mapped: Any = (lambda function: function) if job in SINGLE else jax.vmap
    solvers = ours(contest.ours)
    solvers |= {label: mapped(peer) for label, peer in contest.peers.items()}
    found = measured(solvers, mapped(contest.value), jnp.asarray(contest.data, jnp.float32))

    least = np.fmin.reduce([one.values for one in found])
    ceiling = least + contest.slack * np.maximum(abs(least), 1)
    arrived = {one.label: one.values <= ceiling for one in found}
    peers = [one for one in found if one.label in contest.peers]
    fastest = min([one.running for one in peers if arrived[one.label].mean() >= ENOUGH] or [np.nan])
    for label, compiling, running, _, claims in found:
        rates = arrived[label], claims & ~arrived[label], ~claims & arrived[label]
        cells = [f"{1e3 * running:.4g}", f"{fastest / running:.2f}", f"{compiling:.1f}"]
        cells += [f"{rate.mean():.2%}" for rate in rates]
        yield f"| {job.__name__} | {size} | {label} | {' | '.join(cells)} |"


def main() -> None:
    """Print the table, and write it to the file."""
    jobs = {job.__name__: job for job in (*contests.BATCHES, *SINGLE)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(jobs))
    parser.add_argument("--sizes", type=int, nargs="+", help="of the batches")
    parser.add_argument("--minutes", type=float, default=7)
    parser.add_argument("--out", type=Path, default=Path("accelerator.md"))
    has_drjit = importlib.util.find_spec("drjit") is not None
    parser.add_argument("--fused", action=argparse.BooleanOptionalAction, default=has_drjit)
    parser.add_argument("--rehearse", action="store_true", help="at sizes that measure nothing")
    options, began, device = parser.parse_args(), time.perf_counter(), jax.devices()[0]
    sizes = (
        REHEARSAL if options.rehearse else ON_CPU if device.platform == "cpu" else ON_ACCELERATOR
    )

    first, *others = batches = options.sizes or sizes.batches
    plan: list[Any] = [(job, first, by_jax) for job in contests.BATCHES]
    plan += [(job, size, plain) for job, size in zip(SINGLE, sizes.single, strict=True)]
    plan += [(contests.spots, max(batches), functools.partial(paced, sizes.lanes))] * bool(
        sizes.lanes
    )
    plan += [(job, max(batches), fused) for job in contests.BATCHES if options.fused]
    plan += [(job, size, by_jax) for size in others for job in contests.BATCHES]

    with options.out.open("w", buffering=1) as file:

        def write(line: str) -> None:
            print(line, flush=True)
            print(line, file=file)

        write(
            f"JAX {jax.__version__}, float32, {device.device_kind}, {os.cpu_count()} host cores\n"
        )
        write(
            "| Job | Size | Solver | Time (ms) | The fastest peer's over it | Compiling (s) "
            "| At the least value | Claimed elsewhere | Not claimed there |\n" + "|---" * 9 + "|"
        )
        for job, size, ours in (row for row in plan if row[0].__name__ in options.names):
            is_late = time.perf_counter() - began > 60 * options.minutes
            late = [f"| {job.__name__} | {size} | out of time |"]
            for row in late if is_late else rows_of(job, size, ours):
                write(row)


if __name__ == "__main__":
    main()
