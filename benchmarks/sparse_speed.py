"""Large sparse problems by the defaults, beside SciPy and Ipopt with derivatives that are given.

python -m benchmarks.sparse_speed            # everything
python -m benchmarks.sparse_speed smoother   # some workloads, or "growth"
"""

import argparse
import functools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jmize
from benchmarks.families import large
from benchmarks.speed import Entry, best_times

GOAL, FIRST, LIMITS = np.array([4.0, 2, 0, 0]), np.array([0, 0, 0, 0.5]), np.array([1, 0.6])


class Workload(NamedTuple):
    """`solve(*data)` is jmize's. `peer()` gives the least value that the peer finds."""

    solve: Callable[..., jmize.Result]
    data: tuple[Any, ...]
    peer: Callable[[], Any] | None = None


def smoother(size: int = 10**5) -> Workload:
    """SciPy makes Newton's steps until the decrement vanishes, with a new factor for each."""
    y = np.sin(6 * np.linspace(0, 1, size)) + 0.1 * np.random.default_rng(0).normal(size=size)
    weights, stiffness = np.full(size, 100.0), 1e6
    second = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size)).tocsr()

    def peer() -> Any:
        x = np.zeros(size)
        while True:
            g = weights * (x - y) + stiffness * (second.T @ (bends := second @ x))
            f = (weights @ (x - y) ** 2 + stiffness * bends @ bends) / 2
            step = spsolve((sparse.diags_array(weights) + stiffness * second.T @ second).tocsc(), g)
            if g @ step <= 1e-12 * f:
                return f
            x -= step

    def solve(*data: Any) -> jmize.Result:
        return jmize.minimize(large.bending, jnp.zeros(size), args=data)

    return Workload(solve, (y, weights, stiffness), peer)


def panel(groups: int = 10**5) -> Workload:
    """Poisson counts over eight calendar years, with an intercept for each group."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(groups, 8, 3))
    z[..., 0] = np.arange(-3.5, 4) / 2
    y = rng.poisson(np.exp(2 + rng.normal(size=(groups, 1)) / 4 + z @ rng.normal(size=3) / 6))

    def loss(b: Any, x: Any, y: Any) -> Any:
        eta = b[3:, None] + x @ b[:3]
        return jnp.sum(jnp.exp(eta) - y * eta)

    def solve(*data: Any) -> jmize.Result:
        return jmize.minimize(loss, jnp.zeros(groups + 3), args=data)

    return Workload(solve, (z * [2, 1e4, 10] + [2015.5, 5e4, 45], 1.0 * y))


def pose_graph(poses: int = 3000, lap: int = 50) -> Workload:
    """SciPy makes Gauss and Newton's steps, with a Jacobian that is written out."""
    start, seen = large.drive(np.random.default_rng(0), poses, lap)
    (i, j), weights = large.links_of(poses, lap), 1 / large.POSE_ERRORS.astype(float)

    def residuals(x: Any, seen: Any, xp: Any = jnp) -> Any:
        return (xp.concatenate([large.relative(x, i, j, xp) - seen, x[:1]]) * weights).ravel()

    def jacobian(x: Any) -> Any:
        (ahead, left, _), c, s = large.relative(x, i, j, np).T, np.cos(x[i, 2]), np.sin(x[i, 2])
        far = np.array([[c, s, 0 * c], [-s, c, 0 * c], [0 * c, 0 * c, 1 + 0 * c]]).transpose(
            2, 0, 1
        )
        near = -far
        near[:, 0, 2], near[:, 1, 2] = left, -ahead
        blocks = np.append(np.stack([near, far], 1).reshape(-1, 3, 3), [np.eye(3)], 0)
        places = (
            np.append(np.stack([i, j], 1), 0),
            np.append(2 * np.arange(i.size + 1), len(blocks)),
        )
        return sparse.bsr_array((blocks * weights[:, None], *places)).tocsr()

    def peer() -> Any:
        x = start.copy()
        while True:
            r, slopes = residuals(x, seen, np), jacobian(x)
            step = spsolve((slopes.T @ slopes).tocsc(), g := slopes.T @ r)
            if g @ step <= 1e-12 * r @ r:
                return r @ r / 2
            x -= step.reshape(-1, 3)

    def solve(start: Any, seen: Any) -> jmize.Result:
        return jmize.minimize(jmize.squares(residuals), start, args=(seen,))

    return Workload(solve, (start, seen), peer)


def _car(x: Any, u: Any, dt: float, xp: Any) -> list[Any]:
    """The next state by the midpoint rule: two coordinates, the heading and the speed."""

    def moved(at: list[Any], time: float) -> list[Any]:
        rates = at[3] * xp.cos(at[2]), at[3] * xp.sin(at[2]), at[3] * xp.tan(u[:, 1]), u[:, 0]
        return [x[:, k] + time * rate for k, rate in enumerate(rates)]

    return moved(moved([x[:, k] for k in range(4)], dt / 2), dt)


def trajectory(steps: int = 1000) -> Workload:
    """A car is driven to a pose in 5 s, by multiple shooting."""
    dt, along = 5 / steps, np.linspace(0, 1, steps)[:, None]

    def cost(p: Any, goal: Any) -> Any:
        misses = jnp.sum((p["x"] - goal) ** 2, axis=1)
        return dt * (jnp.sum(p["u"] ** 2) + 0.1 * misses.sum()) + 50 * misses[-1]

    def defects(p: Any, _: Any) -> Any:
        before = jnp.concatenate([FIRST[None], p["x"][:-1]])
        return p["x"] - jnp.stack(_car(before, p["u"], dt, jnp), 1)

    def solve(goal: Any) -> jmize.Result:
        start = {"x": along * goal, "u": jnp.zeros((steps, 2))}
        box = {"lower": {"u": -LIMITS}, "upper": {"u": LIMITS}}
        return jmize.minimize(cost, start, args=(goal,), eq=defects, **box)

    @functools.cache
    def ipopt() -> Any:
        v = casadi.SX.sym("v", steps, 6)
        x, u, misses = v[:, :4], v[:, 4:], v[:, :4] - np.tile(GOAL, (steps, 1))
        f = dt * (casadi.sumsqr(u) + 0.1 * casadi.sumsqr(misses))
        g = x - casadi.horzcat(*_car(casadi.vertcat(FIRST[None], x[:-1, :]), u, dt, casadi))
        problem = {
            "x": casadi.vec(v),
            "f": f + 50 * casadi.sumsqr(misses[-1, :]),
            "g": casadi.vec(g),
        }
        quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        return casadi.nlpsol("car", "ipopt", problem, quiet)

    def peer() -> Any:
        limits = np.repeat([*[np.inf] * 4, *LIMITS], steps)
        start = np.append((along * GOAL).T, np.zeros(2 * steps))
        return float(ipopt()(x0=start, lbx=-limits, ubx=limits, lbg=0, ubg=0)["f"])

    return Workload(solve, (GOAL,), peer)


def contest(make: Callable[[], Workload]) -> None:
    """Print a row for a compiled solve beside its peer."""
    solve, data, peer = make()
    assert peer is not None
    data, ours = jax.device_put(data), jax.jit(solve)
    jax.block_until_ready((ours(*data), peer()))
    times, answers = best_times({"jmize": Entry(lambda: ours(*data)), "peer": Entry(peer)})
    res = answers["jmize"]
    assert res.success and abs(res.f / answers["peer"] - 1) < 1e-5, (res, answers["peer"])
    cells = f"{1e3 * times['jmize']:.0f} | {times['peer'] / times['jmize']:.2f}"
    print(f"| `{make.__name__}` | {res.iter} | {cells} |", flush=True)


def batch(count: int = 64, steps: int = 1000) -> None:
    """The trajectory under `vmap`, for goals near the first."""
    goals = GOAL + np.random.default_rng(0).uniform(-0.3, 0.3, (count, 4))
    solve = jax.jit(jax.vmap(trajectory(steps).solve)).lower(goals).compile()
    began = time.perf_counter()
    solved = int(solve(goals).success.sum())
    print(f"\n{solved} of {count} vmapped trajectories in {time.perf_counter() - began:.1f} s")


def _costs(work: Workload) -> Any:
    data = jax.device_put(work.data)
    began = time.perf_counter()
    compiled = jax.jit(work.solve).lower(*data).compile()
    built, runs = time.perf_counter() - began, []
    for _ in range(3):
        began = time.perf_counter()
        assert compiled(*data).success
        runs.append(time.perf_counter() - began)
    return built + runs[0], min(runs), compiled.memory_analysis().temp_size_in_bytes


def growth() -> None:
    """What ten times the size costs. The first call includes finding the pattern."""
    print("\n| Workload | First call (s) | Over a tenth: first call | compiled | memory |")
    print("|---" * 5 + "|")
    for make, size in ((smoother, 10**5), (panel, 10**5), (trajectory, 10**4)):
        small, whole = (np.array(_costs(make(one))) for one in (size // 10, size))
        ratios = " | ".join(f"{ratio:.1f}" for ratio in whole / small)
        print(f"| `{make.__name__}` | {whole[0]:.1f} | {ratios} |", flush=True)


def main() -> None:
    """Print the tables."""
    parts = {
        make.__name__: functools.partial(contest, make)
        for make in (smoother, pose_graph, trajectory)
    }
    parts |= {"batch": batch, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(parts))
    chosen = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Workload | Iterations | Time (ms) | The peer's over it |\n" + "|---" * 4 + "|")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
