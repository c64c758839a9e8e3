"""Time jmize beside its peers on whatever backend JAX has. Run it on a quiet machine.

python -m benchmarks.speed              # everything
python -m benchmarks.speed small large  # some workloads
"""

import argparse
import functools
import itertools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from benchmarks import peers, workloads
from benchmarks.peers import Solver
from benchmarks.workloads import Workload
from jmize.tracing import staging

ROUNDS, BURST_SECONDS, SETTLE_SECONDS, COMPILATIONS = 5, 0.1, 0.5, 2
QUICK_SECONDS, QUICK_ROUNDS = 1e-3, 30
"""Waking a thread is half of so quick a solve, and its cost drifts, so these get more rounds."""
SOLVED_GRADIENT, ENOUGH_SOLVED = 1e-4, 0.99
SCIPY = "SciPy L-BFGS-B"


class Entry(NamedTuple):
    """A solver that is ready to be timed."""

    run: Callable[[], Any]
    compile_seconds: float | None = None


def cold_compile(function: Callable[..., Any], inputs: Any, repeats: int) -> tuple[Any, float]:
    """Trace and compile from cold caches: the program, and the least time of `repeats`."""
    seconds = []
    for _ in range(repeats):
        jax.clear_caches()
        staging.compiled.cache_clear()
        began = time.perf_counter()
        program = jax.jit(functools.partial(function)).lower(*inputs).compile()
        seconds.append(time.perf_counter() - began)
    return program, min(seconds)


def compiled(solver: Solver, work: Workload, repeats: int = 1) -> Entry:
    """A solver under `jit`, and under `vmap` too for a batch."""
    inputs, one = (work.x0, work.args, work.bounds), functools.partial(solver, work)
    program, seconds = cold_compile(jax.vmap(one) if work.batched else one, inputs, repeats)
    return Entry(lambda: program(*inputs), seconds)


def scipy_entry(work: Workload) -> Entry:
    """SciPy solves a batch one problem at a time."""
    inputs = jax.device_get((work.x0, work.args, work.bounds))
    problems = (
        [jax.tree.map(lambda a, i=i: a[i], inputs) for i in range(len(work.x0))]
        if work.batched
        else [inputs]
    )
    problems = [(x0, jax.device_put(args), bounds) for x0, args, bounds in problems]
    objective = (
        jax.jit(jax.value_and_grad(work.fn)).lower(problems[0][0], *problems[0][1]).compile()
    )

    def run() -> Any:
        points = [peers.scipy_run(objective, *one, work.max_iter, peers.GTOL).x for one in problems]
        return np.stack(points) if work.batched else points[0]

    return Entry(run)


def entries_for(name: str, work: Workload) -> dict[str, Entry]:
    """jmize's solvers come first."""
    if work.bounds:
        mine, theirs = (
            {"jmize LBFGSB": jmize.LBFGSB(peers.MEMORY)},
            {"jaxopt L-BFGS-B": peers.jaxopt_lbfgsb},
        )
    else:
        mine = {} if work.batched else {"jmize LBFGS": jmize.LBFGS(peers.MEMORY)}
        theirs = peers.LIMITED_MEMORY | ({} if name == "large" else peers.DENSE)
        if work.batched:  # The other two need seconds to a minute for a batch.
            theirs = {label: theirs[label] for label in theirs if label.startswith("opt")}
        mine |= {} if name == "large" else {"jmize default": None}
    solvers = {
        label + ", `vmap`" * work.batched + suffix: peers.ours(method, survey=survey)
        for label, method in mine.items()
        for suffix, survey in (("", True), (", bare", False))
    } | theirs
    entries = {
        label: compiled(solver, work, COMPILATIONS if name == "small" else 1)
        for label, solver in solvers.items()
    }
    if work.batched:
        settings = peers.settings(work, work.args, work.bounds)

        def batch(**options: Any) -> Entry:
            return Entry(
                lambda: (
                    jmize.minimize_batch(
                        work.fn, work.x0, *list(mine.values())[:1], **options, **settings
                    ).par
                )
            )

        entries = {
            "jmize `minimize_batch`": batch(),
            "jmize `minimize_batch`, bare": batch(survey=False),
            "jmize `minimize_batch`, wide": batch(driver="wide"),
            **entries,
        }
    return entries | {SCIPY: scipy_entry(work)}


def best_times(entries: dict[str, Entry]) -> tuple[dict[str, float], dict[str, Any]]:
    """Take turns, so that a noisy spell hits every solver alike. Also give each one's answer."""
    times, answers = {}, {}

    def burst(label: str) -> None:
        """Repeat a quick solve, so that it is timed with warm caches."""
        until = time.perf_counter() + BURST_SECONDS
        while (began := time.perf_counter()) < until:
            answers[label] = jax.block_until_ready(entries[label].run())
            times[label] = min(times.get(label, np.inf), time.perf_counter() - began)

    # SciPy goes last, since its BLAS threads keep spinning after it returns.
    in_jax = [label for label in entries if not label.startswith("SciPy")]
    for turn in range(QUICK_ROUNDS):
        if turn == ROUNDS and min(times.values()) > QUICK_SECONDS:
            break
        for label in in_jax:
            rivals = [seconds for name, seconds in times.items() if not name.startswith("jmize")]
            if not turn or label.startswith("jmize") or times[label] < min(2 * min(rivals), 2):
                burst(label)
    for label in entries.keys() - in_jax:
        burst(label)
    time.sleep(SETTLE_SECONDS)
    return times, answers


def quality(work: Workload, x: Any) -> tuple[float, float]:
    """The share of problems solved, and the mean value."""
    value_and_grad = jax.value_and_grad(work.fn)
    f, g = (jax.vmap(value_and_grad) if work.batched else value_and_grad)(
        jnp.asarray(x), *work.args
    )
    g = x - jnp.clip(x - g, *work.bounds) if work.bounds else g
    return float(jnp.mean(jnp.max(jnp.abs(g), axis=-1) <= SOLVED_GRADIENT)), float(jnp.mean(f))


def report(name: str) -> None:
    """Print a workload's rows. The ratio is the fastest peer's time over the row's."""
    work = getattr(workloads, name)()
    entries = entries_for(name, work)
    times, answers = best_times(entries)
    scores = {label: quality(work, x) for label, x in answers.items()}
    rivals = [label for label in entries if not label.startswith("jmize")]
    rivals = [label for label in rivals if scores[label][0] >= ENOUGH_SOLVED] or rivals
    fastest = min(times[label] for label in rivals)
    for label, entry in entries.items():
        (solved, f), seconds = scores[label], entry.compile_seconds
        cells = [
            f"{1e3 * times[label]:.4g}",
            f"{fastest / times[label]:.2f}",
            f"{seconds:.2f}" if seconds else "",
            f"{solved:.1%}",
            f"{f:.4g}",
        ]
        print(f"| `{name}` | {label} | {' | '.join(cells)} |", flush=True)


def report_scaling() -> None:
    """Print L-BFGS's memory and time as n grows."""
    print("\n| n | Survey | Vectors held | Time (s) | Nanoseconds an entry an iteration |")
    print("|---" * 5 + "|")
    for n, survey in itertools.product((10**6, 10**7), (True, False)):
        work = workloads.large(n)
        solve = functools.partial(peers.ours(jmize.LBFGS(peers.MEMORY), survey=survey), work)
        program = jax.jit(solve).lower(work.x0, work.args, ()).compile()
        memory, seconds = program.memory_analysis(), []
        for _ in range(2):
            began = time.perf_counter()
            program(work.x0, work.args, ()).block_until_ready()
            seconds.append(time.perf_counter() - began)
        vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / work.x0.nbytes
        each = 1e9 * min(seconds) / n / work.max_iter
        print(f"| {n:,} | {survey} | {vectors:.1f} | {min(seconds):.2f} | {each:.1f} |")


def main() -> None:
    """Print the tables."""
    names = [
        "small",
        "large",
        "batch_rosen",
        "batch_decay",
        "batch_logistic",
        "bounded_small",
        "bounded_batch",
        "bounded_large",
        "scaling",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names)
    chosen = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print(
        "| Workload | Solver | Time (ms) | Speed-up | Compile (s) | Solved | Mean f |\n|"
        + "---|" * 7
    )
    for name in chosen:
        report_scaling() if name == "scaling" else report(name)


if __name__ == "__main__":
    main()
