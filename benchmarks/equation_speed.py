"""Time `root` beside optimistix's Newton, and `l1=` beside jaxopt's `ProximalGradient`.

python -m benchmarks.equation_speed          # everything
python -m benchmarks.equation_speed kepler   # some workloads
"""

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix

import jmize
from benchmarks.speed import Entry, best_times

Contest = tuple[Callable[[], Any], Callable[[], Any], str]
"""jmize's solve, the peer's, and a remark."""

MOST_ITERATIONS = 6400
"""That the proximal method is given to come as low."""


def _by_jmize(equations: Any, start: Any, data: Any) -> Any:
    return jmize.root(equations, start, args=(data,)).par


def _by_optimistix(equations: Any, start: Any, data: Any) -> Any:
    newton = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(equations, newton, start, data, throw=False).value


def _roots(run: Callable[[Any, Any], Any], data: Any) -> Contest:
    ours, theirs = (jax.jit(functools.partial(run, by)) for by in (_by_jmize, _by_optimistix))
    data = jax.device_put(data)
    difference = abs(ours(data) - theirs(data)).max()
    return lambda: ours(data), lambda: theirs(data), f"they differ by {difference:.0e}"


def diffusion(points: int = 128, steps: int = 20) -> Contest:
    """Implicit Euler steps of Fisher's equation, in a `scan`."""

    def equations(u: Any, old: Any) -> Any:
        return u - old - 5 * jnp.diff(jnp.pad(u, 1), 2) - u * (1 - u) / 2

    def run(by: Any, first: Any) -> Any:
        return jax.lax.scan(lambda u, _: (by(equations, u, u), None), first, length=steps)[0]

    return _roots(run, np.exp(-(np.linspace(-4, 4, points) ** 2)))


def kepler(count: int = 10**5, vmap: Any = jax.vmap) -> Contest:
    """Kepler's equation for eccentricities up to 0.9, under this `vmap`. The peer's is JAX's."""

    def equations(anomaly: Any, orbit: Any) -> Any:
        return anomaly - orbit[1] * jnp.sin(anomaly) - orbit[0]

    def run(by: Any, orbits: Any) -> Any:
        mapped = vmap if by is _by_jmize else jax.vmap
        return mapped(lambda orbit: by(equations, orbit[0], orbit))(orbits)

    return _roots(run, np.random.default_rng(0).uniform(0, [np.pi, 0.9], (count, 2)))


def _penalised(is_logit: bool, is_raw: bool, rows: int = 500, size: int = 10**4) -> Contest:
    """In float32. The peer gets the fewest iterations, by doubling, that come within 1e-5 of f."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, size))
    x = (z + 2) * 10 ** rng.uniform(-1, 1, size) if is_raw else z
    eta = z[:, :30].sum(1) / 2
    y = 1.0 * (rng.logistic(size=rows) < eta) if is_logit else eta + rng.normal(size=rows)
    weight = np.abs(x.T @ (y - y.mean())).max() / rows / 5
    data, start = jax.device_put((np.float32(x), np.float32(y))), jnp.zeros(size + 1, "float32")
    weights = np.float32(weight * (np.arange(size + 1) > 0))

    def loss(b: Any, x: Any, y: Any) -> Any:
        eta = b[0] + x @ b[1:]
        return jnp.mean(jnp.logaddexp(0, eta) - y * eta if is_logit else (eta - y) ** 2 / 2)

    @jax.jit
    def theirs(most: Any, *data: Any) -> Any:
        solver = jaxopt.ProximalGradient(
            loss, jaxopt.prox.prox_lasso, maxiter=most, tol=0, implicit_diff=True
        )
        b = solver.run(start, weights, *data).params
        return loss(b, *data) + weights @ abs(b)

    ours = jax.jit(lambda *data: jmize.minimize(loss, start, args=data, l1=weights))
    res, most = ours(*data), 25
    assert res.success, res
    while (gap := theirs(most, *data) / res.f - 1) > 1e-5 and most < MOST_ITERATIONS:
        most *= 2
    remark = f"{res.iter} and {most} iterations" + f"; the peer is {gap:.0e} short" * int(
        gap > 1e-5
    )
    return lambda: ours(*data), lambda: theirs(most, *data), remark


CONTESTS = {
    "diffusion": diffusion,
    "kepler": kepler,
    "kepler_fused": functools.partial(kepler, vmap=jmize.vmap),
    "lasso": functools.partial(_penalised, False, False),
    "lasso_raw": functools.partial(_penalised, False, True),
    "logit": functools.partial(_penalised, True, False),
    "logit_raw": functools.partial(_penalised, True, True),
}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONTESTS))
    chosen = parser.parse_args().names
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Workload | Time (ms) | The peer's over it | |\n" + "|---" * 4 + "|")
    for name in chosen:
        with jax.enable_x64(name.startswith(("diffusion", "kepler"))):
            ours, theirs, remark = CONTESTS[name]()
            times, _ = best_times({"jmize": Entry(ours), "peer": Entry(theirs)})
        cells = f"{1e3 * times['jmize']:.3g} | {times['peer'] / times['jmize']:.2f} | {remark}"
        print(f"| `{name}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
