"""What a call with no settings costs: to trace and compile, and then to run.

python -m benchmarks.first_call
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from jax import Array
from jax.flatten_util import ravel_pytree

import jmize
from benchmarks import peers, workloads
from benchmarks.peers import Solver
from benchmarks.speed import COMPILATIONS, best_times, cold_compile, compiled
from benchmarks.workloads import Workload


def network() -> Workload:
    """A network of 901 weights that is to satisfy u'' = -9 sin 3t, with u = 0 at 0 and 1."""
    random, widths = np.random.default_rng(0), (1, 20, 20, 20, 1)
    shapes = itertools.pairwise(widths)
    x0, layers_of = ravel_pytree(
        [(random.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in shapes]
    )

    def loss(x: Array, times: Array) -> Array:
        def u(t: Array) -> Array:
            *hidden, last = layers_of(x)
            h = t[None]
            for weights, bias in hidden:
                h = jnp.tanh(h @ weights + bias)
            return (h @ last[0] + last[1])[0]

        bend = jax.vmap(jax.grad(jax.grad(u)))(times)
        return jnp.mean((bend + 9 * jnp.sin(3 * times)) ** 2) + u(times[0]) ** 2 + u(times[-1]) ** 2

    return Workload(loss, x0, (jnp.linspace(0, 1, 64),))


def predators() -> Workload:
    """The four rates of Lotka and Volterra's equations, solved by diffrax."""

    def change(t: Array, y: Array, p: Array) -> Array:
        return y * jnp.stack([p[0] - p[1] * y[1], p[2] * y[0] - p[3]])

    def path(p: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            diffrax.Tsit5(),
            t0=0,
            t1=5,
            dt0=0.1,
            y0=jnp.array([1.0, 0.5]),
            args=p,
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 5, 20)),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
        ).ys

    noise = 0.01 * np.random.default_rng(0).normal(size=(20, 2))
    seen = path(jnp.array([1.1, 0.9, 0.8, 1.2])) + noise
    return Workload(lambda p, seen: jnp.sum((path(p) - seen) ** 2), jnp.ones(4), (seen,))


def _ours(**options: Any) -> Solver:
    return lambda work, x0, args, _: (
        jmize.minimize(work.fn, x0, args=args, max_iter=work.max_iter, **options).par
    )


BARE = {"jmize default, bare": _ours(survey=False, ginf_tol=peers.GTOL)}

CONTESTS: dict[Callable[[], Workload], dict[str, Solver]] = {
    workloads.logistic: BARE | {"jmize default, an idle bound": _ours(lower=-1e3)},
    network: BARE | {"jmize LBFGS": _ours(method="LBFGS")},
    predators: BARE,
}
"""Each workload, and who solves it besides the default and optax."""


def report_solves() -> None:
    """Print a row for each solver of each workload."""
    print("| Workload | Solver | Compile (s) | optax's over it | Run (ms) | f |\n|" + "---|" * 6)
    for make, others in CONTESTS.items():
        work = make()
        solvers = {"jmize default": _ours(), **others, "optax L-BFGS": peers.optax_lbfgs}
        repeats = COMPILATIONS if make is workloads.logistic else 1
        entries = {label: compiled(solver, work, repeats) for label, solver in solvers.items()}
        times, answers = best_times(entries)
        for label, (_, seconds) in entries.items():
            ratio = entries["optax L-BFGS"].compile_seconds / seconds
            f = work.fn(answers[label], *work.args)
            cells = f"{seconds:.2f} | {ratio:.2f} | {1e3 * times[label]:.4g} | {f:.4g}"
            print(f"| `{make.__name__}` | {label} | {cells} |", flush=True)


def report_steps() -> None:
    """Print the time to compile one step of L-BFGS on a minibatch, for a Flax network."""
    hidden = [layer for _ in range(3) for layer in (linen.Dense(64), jnp.tanh)]
    model, x, y = (
        linen.Sequential([*hidden, linen.Dense(1)]),
        jnp.ones((128, 8)),
        jnp.ones((128, 1)),
    )
    weights, transform = model.init(jax.random.key(0), x), optax.lbfgs(memory_size=peers.MEMORY)

    def loss(weights: Any, x: Array, y: Array) -> Array:
        return jnp.mean((model.apply(weights, x) - y) ** 2)

    def optax_step(state: Any, x: Array, y: Array) -> Any:
        (weights, inner), fn = state, functools.partial(loss, x=x, y=y)
        f, g = jax.value_and_grad(fn)(weights)
        update, inner = transform.update(g, inner, weights, value=f, grad=g, value_fn=fn)
        return optax.apply_updates(weights, update), inner

    steps = {"optax L-BFGS": (optax_step, (weights, transform.init(weights)))}
    for label, survey in (("jmize LBFGS, bare", False), ("jmize LBFGS", True)):
        optimizer = jmize.Optimizer(loss, jmize.LBFGS(peers.MEMORY), survey=survey)
        steps[label] = optimizer.step, optimizer.init(weights, x, y)
    seconds = {
        label: cold_compile(step, (state, x, y), COMPILATIONS)[1]
        for label, (step, state) in steps.items()
    }
    for label, taken in seconds.items():
        print(f"| a step | {label} | {taken:.2f} | {seconds['optax L-BFGS'] / taken:.2f} | | |")


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    report_solves()
    report_steps()


if __name__ == "__main__":
    main()
