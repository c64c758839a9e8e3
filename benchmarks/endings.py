"""What the end of a run costs, and networks as sums of squares. Everything is in float32.

python -m benchmarks.endings              # gradients in all, over those that reached the answer
python -m benchmarks.endings --network    # the time to solve Poisson's equation with a network

A run has reached the answer once f is within 1e-5 of its last value, relatively.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jmize
from benchmarks.families import Random, flat

Task = tuple[Callable[..., Any], Any, tuple[Any, ...], dict[str, Any]]
"""The function, the start, the arguments and the keywords."""


def _softmax(rng: Random, features: int, classes: int) -> Task:
    problem = flat.softmax(rng, features, classes)
    return problem.fn, problem.start, problem.args, {}


def _blurred(x: Any) -> Any:
    squares = jnp.fft.fftfreq(len(x))[:, None] ** 2 + jnp.fft.rfftfreq(len(x)) ** 2
    return jnp.fft.irfft2(jnp.fft.rfft2(x) * jnp.exp(-60 * squares), x.shape)


def _sharpness(x: Any, seen: Any) -> Any:
    edges = jnp.hypot(jnp.hypot(0.01, jnp.diff(x, axis=0)[:, 1:]), jnp.diff(x, axis=1)[1:])
    return jnp.sum((_blurred(x) - seen) ** 2) / 2 + jnp.sum(edges) / 300


def _deblurring(rng: Random, side: int) -> Task:
    rows, columns = np.mgrid[:side, :side] / side
    discs = rng.uniform([0.2, 0.2, 0.1], [0.8, 0.8, 0.25], (3, 3))
    image = sum(np.hypot(rows - a, columns - b) < radius for a, b, radius in discs) / 3
    seen = np.asarray(_blurred(image)) + rng.normal(0, 0.02, image.shape)
    return _sharpness, np.clip(seen, 0, 1), (seen,), {"lower": 0, "upper": 1}


def _layers(rng: Random, sizes: list[int]) -> list[Any]:
    pairs = itertools.pairwise(sizes)
    return [(rng.normal(0, (2 / (a + b)) ** 0.5, (a, b)), np.zeros(b)) for a, b in pairs]


def _output(layers: list[Any], x: Any) -> Any:
    for weights, offsets in layers[:-1]:
        x = jnp.tanh(x @ weights + offsets)
    return (x @ layers[-1][0] + layers[-1][1])[..., 0]


def _decayed_misfit(layers: list[Any], x: Any, y: Any) -> Any:
    return jnp.mean((_output(layers, x) - y) ** 2) + sum(jnp.sum(w**2) for w, _ in layers) / 1000


def _network(rng: Random, width: int) -> Task:
    x = rng.normal(size=(300, 4))
    y = np.sin(x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 300)
    return _decayed_misfit, _layers(rng, [4, width, width, 1]), (x, y), {}


def _mean_square(b: Any, x: Any, y: Any) -> Any:
    return jnp.mean((x @ b - y) ** 2) / 2


def _lasso(rng: Random, size: int) -> Task:
    x = rng.normal(size=(400, size)) + rng.normal(size=(400, 1)) / 3
    y = x[:, :20] @ rng.normal(size=20) + rng.normal(size=400)
    return _mean_square, np.zeros(size), (x, y), {"l1": 0.1}


TASKS: dict[str, Callable[[Random], Task]] = {
    "softmax, 40 parameters": functools.partial(_softmax, features=9, classes=4),
    "softmax, 200": functools.partial(_softmax, features=24, classes=8),
    "softmax, 650": functools.partial(_softmax, features=64, classes=10),
    "deblurring, 64 by 64": functools.partial(_deblurring, side=64),
    "deblurring, 128 by 128": functools.partial(_deblurring, side=128),
    "network, 121 weights": functools.partial(_network, width=8),
    "network, 369": functools.partial(_network, width=16),
    "lasso, 60 columns": functools.partial(_lasso, size=60),
    "lasso, 200": functools.partial(_lasso, size=200),
    "lasso, 2,000": functools.partial(_lasso, size=2000),
}


def costs(name: str, seeds: range) -> list[tuple[int, int, bool]]:
    """For each seed: the gradients that reached the answer, those in all, and the success."""
    rows = []
    for seed in seeds:
        fn, start, args, keywords = TASKS[name](np.random.default_rng(seed))
        start, args = jax.tree.map(np.float32, (start, args))
        res = jmize.minimize(fn, start, args=args, store_progress=True, **keywords)
        assert res.progress is not None
        record = res.progress.trimmed()
        arrival = np.argmax(record.f - res.f <= 1e-5 * abs(res.f))
        rows.append((int(record.ng[arrival]), int(res.ng), bool(res.success)))
    return rows


def _exact(x: Any) -> Any:
    return jnp.sin(jnp.pi * x[..., 0]) * jnp.sin(jnp.pi * x[..., 1])


def poisson(seed: int, width: int = 32) -> tuple[Any, Any, Any]:
    """Residuals at 256 points inside the unit square and 64 on its edge, a start and the error."""
    rng = np.random.default_rng(seed)
    inside, along = np.float32(rng.random((256, 2))), np.linspace(0, 1, 16, dtype="f4")
    edge = np.concatenate([np.c_[along, 0 * along + k][:, ::s] for k in (0, 1) for s in (1, -1)])
    grid = np.float32(rng.random((1000, 2)))
    start, unravel = ravel_pytree(jax.tree.map(np.float32, _layers(rng, [2, width, width, 1])))

    def equation(w: Any, x: Any) -> Any:
        laplacian = jnp.trace(jax.hessian(_output, 1)(unravel(w), x))
        return laplacian / (2 * np.pi**2) + _exact(x)

    def on_edge(w: Any, x: Any) -> Any:
        return _output(unravel(w), x)

    def joined(w: Any, of: Any = lambda term: term) -> Any:
        parts = ((equation, inside), (on_edge, edge))
        return jnp.concatenate([jax.vmap(of(term), (None, 0))(w, x) for term, x in parts])

    def error(w: Any) -> Any:
        misses = _output(unravel(w), grid) - _exact(grid)
        return jnp.linalg.norm(misses) / jnp.linalg.norm(_exact(grid))

    return joined, start, jax.jit(error)


def steppers(residuals: Any, start: Any) -> dict[str, tuple[Any, Any, Any]]:
    """For each solver: its first state, its jitted step, and the weights in a state."""

    def loss(w: Any) -> Any:
        return jnp.sum(residuals(w) ** 2) / 2

    def plain(state: Any) -> Any:
        # It is told that each residual has its own point, and so takes one gradient for each.
        (w, damping), jacobian = state, residuals(state[0], jax.grad)
        matrix = jacobian @ jacobian.T + damping * jnp.eye(len(jacobian))
        trial = w - jnp.linalg.solve(matrix, residuals(w)) @ jacobian
        falls = loss(trial) < loss(w)
        return jnp.where(falls, trial, w), damping * jnp.where(falls, 1 / 3, 2)

    def quasi_newton(state: Any) -> Any:
        w, own = state
        value, g = optax.value_and_grad_from_state(loss)(w, state=own)
        updates, own = lbfgs.update(g, own, w, value=value, grad=g, value_fn=loss)
        return w + updates, own

    ours, lbfgs = jmize.Optimizer(jmize.squares(residuals)), optax.lbfgs()
    return {
        "jmize": (ours.init(start), jax.jit(ours.step), lambda state: state.par),
        "plain": ((start, jnp.float32(1)), jax.jit(plain), lambda state: state[0]),
        "optax": ((start, lbfgs.init(start)), jax.jit(quasi_newton), lambda state: state[0]),
    }


def time_to_error(stepper: tuple[Any, Any, Any], error: Any, most: float = 10) -> str:
    """The seconds and the steps to an error of 1e-3, after compiling."""
    (state, step, weights), spent, steps = stepper, 0.0, 0
    jax.block_until_ready(step(step(state)))
    while (left := error(weights(state))) > 1e-3 and spent < most:
        began = time.perf_counter()
        state = jax.block_until_ready(step(state))
        spent, steps = spent + time.perf_counter() - began, steps + 1
    return f"{spent:.2f} s, {steps} steps" + f" (error {left:.1e})" * bool(left > 1e-3)


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--network", action="store_true")
    parser.add_argument("--first", type=int, default=7000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    if options.network:
        print("| Seed | jmize | Plain Levenberg-Marquardt | optax's L-BFGS |\n|---|---|---|---|")
        for seed in seeds:
            residuals, start, error = poisson(seed)
            times = [time_to_error(one, error) for one in steppers(residuals, start).values()]
            print(f"| {seed} | {' | '.join(times)} |", flush=True)
        return
    print("| Problem | Reached by | In all | Median ratio | Worst | Solved |\n" + "|---" * 6 + "|")
    for name in (name for name in TASKS if any(word in name for word in options.words)):
        reached, total, solved = np.transpose(costs(name, seeds))
        ratios = total / reached
        medians = f"{np.median(reached):.0f} | {np.median(total):.0f} | {np.median(ratios):.1f}"
        print(f"| {name} | {medians} | {max(ratios):.1f} | {sum(solved)} |", flush=True)


if __name__ == "__main__":
    main()
