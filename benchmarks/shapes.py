"""Where one kernel pays: `jmize.vmap` beside `jit(vmap)`, over parameters and points, in float32.

python -m benchmarks.shapes
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from benchmarks.accelerator import measured

PROBLEMS = 4000
SHAPES = ((2, 10), (3, 500), (6, 20), (7, 200), (12, 60), (12, 400))


def peaks(rng: np.random.Generator, size: int, points: int) -> tuple[Callable[..., Any], Any]:
    """Gaussian peaks on a polynomial, by `curve_fit` with its errors."""
    count, t = size // 3, np.linspace(0, 1, points, dtype="f4")

    def model(p: Any, t: Any) -> Any:
        bumps = (
            p[k] * jnp.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in range(0, 3 * count, 3)
        )
        return sum(bumps) + sum(p[3 * count + j] * t**j for j in range(size % 3))

    shapes = [(5, (k + 0.5) / count, 0.25 / count) for k in range(count)]
    truth = np.append(shapes, np.ones(size % 3)).astype("f4")

    def solve(y: Any) -> tuple[Any, ...]:
        fit = jmize.curve_fit(model, t, y, 1.08 * truth)
        return fit.f, fit.success, fit.par, fit.stderr

    return solve, model(truth, t) + 0.1 * rng.normal(size=(PROBLEMS, points))


def logits(rng: np.random.Generator, size: int, points: int) -> tuple[Callable[..., Any], Any]:
    """Logistic regressions with a ridge on one design, by `minimize`."""
    design = rng.normal(size=(points, size)).astype("f4")

    def loss(p: Any, y: Any) -> Any:
        return jnp.sum(jax.nn.softplus(odds := design @ p) - y * odds) + p @ p / 9

    def solve(y: Any) -> tuple[Any, ...]:
        res = jmize.minimize(loss, jnp.zeros(size), args=(y,))
        return res.f, res.success, res.par

    return solve, rng.random((PROBLEMS, points)) < 0.5


def main() -> None:
    """Print the table."""
    print("| Job | Parameters | Points | Speed-up | First call: fused; vmap (s) | Agree |")
    print("|---" * 6 + "|")
    for job, (size, points) in itertools.product((peaks, logits), SHAPES):
        solve, data = job(np.random.default_rng(0), size, points)
        solvers = {"fused": jmize.vmap(solve, fuse=True), "vmap": jax.vmap(solve)}
        ours, plain = measured(solvers, lambda f, _: f, jnp.asarray(data, jnp.float32))
        agree = np.isclose(ours.values, plain.values, rtol=1e-3) & (ours.claims == plain.claims)
        cells = f"{plain.running / ours.running:.1f} | {ours.compiling:.1f}; {plain.compiling:.1f}"
        print(f"| {job.__name__} | {size} | {points} | {cells} | {agree.mean():.2%} |", flush=True)


if __name__ == "__main__":
    main()
