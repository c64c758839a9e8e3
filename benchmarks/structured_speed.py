"""Time sums of squares, constraints and intervals beside the peers that have methods for them.

python -m benchmarks.structured_speed              # everything
python -m benchmarks.structured_speed portfolios   # some workloads
"""

import argparse
import os
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jmize
from benchmarks import workloads
from benchmarks.speed import Entry, best_times

Contest = tuple[dict[str, Callable[[], Any]], Callable[[Any], Any]]
"""The solvers, and the values that an answer has: infinite where it breaks a constraint."""

AS_LOW = 1e-6
"""A value counts if it is within this share of the least that any solver found."""


def _by_optimistix(residuals: Callable[..., Any]) -> Callable[..., Any]:
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return lambda x0, *args: (
        optimistix.least_squares(
            lambda p, args: residuals(p, *args), solver, x0, args, max_steps=1000, throw=False
        ).value
    )


def _by_curve_fit(model: Callable[..., Any], x0: Any, t: Any, y: Any) -> Any:
    try:
        return scipy.optimize.curve_fit(lambda t, *p: model(p, t, np), t, y, x0)[0]
    except RuntimeError:
        return x0


def batch_decay() -> Contest:
    """2,048 fits of two exponentials to 32 points."""
    work = workloads.batch_decay()

    def model(p: Any, t: Any, xp: Any = jnp) -> Any:
        return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)

    def residuals(p: Any, t: Any, y: Any) -> Any:
        return model(p, t) - y

    theirs, fn = jax.jit(jax.vmap(_by_optimistix(residuals))), jmize.squares(residuals)
    on_host = list(zip(*jax.device_get((work.x0, *work.args)), strict=True))
    solvers = {
        "jmize `minimize_batch`": lambda: jmize.minimize_batch(fn, work.x0, args=work.args).par,
        "optimistix, `vmap`": lambda: theirs(work.x0, *work.args),
        "SciPy `curve_fit`, loop": lambda: np.stack([_by_curve_fit(model, *a) for a in on_host]),
    }
    return solvers, lambda p: jax.vmap(fn)(jnp.asarray(p), *work.args)


def tall(rows: int = 10**6) -> Contest:
    """Three peaks on a background: 10 parameters."""

    def model(p: Any, t: Any, xp: Any = jnp) -> Any:
        peaks = (p[k] * xp.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in (1, 4, 7))
        return p[0] + sum(peaks)

    def residuals(p: Any, t: Any, y: Any) -> Any:
        return model(p, t) - y

    t, truth = np.linspace(0, 10, rows), np.array([0.5, 3, 2, 0.6, 2, 5, 0.9, 4, 7.5, 0.5])
    y = model(truth, t, np) + 0.1 * np.random.default_rng(0).normal(size=rows)
    x0, fn = np.array([0, 2, 2.3, 1, 3, 4.6, 1, 3, 7.2, 1]), jmize.squares(residuals)
    inputs, theirs = jax.device_put((x0, t, y)), jax.jit(_by_optimistix(residuals))
    solvers = {
        "jmize `minimize`": lambda: jmize.minimize(fn, inputs[0], args=inputs[1:]).par,
        "optimistix": lambda: theirs(*inputs),
        "SciPy `curve_fit`": lambda: _by_curve_fit(model, x0, t, y),
    }
    return solvers, lambda p: fn(jnp.asarray(p), t, y)


def portfolios(count: int = 1024, assets: int = 20) -> Contest:
    """The greatest return, for a budget, no short sales and a cap on the variance."""
    rng = np.random.default_rng(0)
    loadings = 0.1 * rng.normal(size=(count, assets, 4))
    risks = loadings @ loadings.mT + np.eye(assets) * rng.uniform(0.01, 0.05, (count, 1, assets))
    returns, caps = rng.uniform(0.02, 0.12, (count, assets)), 1.5 * risks.mean(axis=(1, 2))
    data, x0 = jax.device_put((returns, risks, caps)), np.full((count, assets), 1 / assets)

    def loss(w: Any, returns: Any, *_: Any) -> Any:
        return -returns @ w

    def budget(w: Any, *_: Any) -> Any:
        return jnp.sum(w) - 1

    def room(w: Any, _: Any, risk: Any, cap: Any) -> Any:
        return cap - w @ risk @ w

    compiled = [jax.jit(d(f)) for f in (loss, budget, room) for d in (lambda f: f, jax.grad)]
    each = [jax.device_put(one) for one in zip(returns, risks, caps, strict=True)]

    def slsqp(start: Any, args: Any) -> Any:
        f, g, *rest = (lambda w, one=one: np.array(one(w, *args)) for one in compiled)
        pairs = zip(("eq", "ineq"), rest[::2], rest[1::2], strict=True)
        constraints = [{"type": kind, "fun": fun, "jac": jac} for kind, fun, jac in pairs]
        options = {"bounds": [(0, None)] * assets, "constraints": constraints, "tol": 1e-9}
        return scipy.optimize.minimize(f, start, jac=g, method="SLSQP", **options).x

    def values(w: Any) -> Any:
        f, spent, left = (jax.vmap(one)(jnp.asarray(w), *data) for one in (loss, budget, room))
        return jnp.where((jnp.abs(spent) < 1e-8) & (left > -1e-8), f, jnp.inf)

    solvers = {
        "jmize `minimize_batch`": lambda: (
            jmize.minimize_batch(loss, x0, args=data, eq=budget, ineq=room, lower=0).par
        ),
        "SciPy SLSQP, loop": lambda: np.stack(list(map(slsqp, x0, each))),
    }
    return solvers, values


def profiles(count: int = 1000, rows: int = 40) -> Contest:
    """Fits of a Weibull distribution with one covariate, and then both ends of each interval."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(count, rows))
    data = jax.device_put((z, 50 * np.exp(z / 2) * rng.weibull(1.5, z.shape)))
    x0 = np.array([4.0, 0, 1])

    def nll(p: Any, z: Any, t: Any) -> Any:
        u = p[2] * (jnp.log(t) - p[0] - p[1] * z)
        return jnp.sum(jnp.exp(u) - u - jnp.log(p[2]))

    @jax.jit
    @jax.vmap
    def ours(*args: Any) -> Any:
        return jnp.stack(jmize.profile(nll, jmize.minimize(nll, x0, args=args), args))

    value, gradient, each = jax.jit(nll), jax.jit(jax.grad(nll)), list(zip(*data, strict=True))

    def minos(args: Any) -> Any:
        minuit = iminuit.Minuit(
            lambda p: value(p, *args), x0, grad=lambda p: np.asarray(gradient(p, *args))
        )
        minuit.errordef = 0.5
        errors = minuit.migrad().minos(cl=0.95).merrors.values()
        return np.add(minuit.values, [[e.lower for e in errors], [e.upper for e in errors]])

    def values(ends: Any) -> Any:
        """0 where every end is within 1% of the interval's width from jmize's."""
        known = np.asarray(ours(*data))
        return np.where(np.all(abs(ends - known) < np.diff(known, axis=1) / 100, (1, 2)), 0, np.inf)

    solvers = {
        "jmize, `vmap`": lambda: ours(*data),
        "iminuit's MINOS, loop": lambda: np.stack(list(map(minos, each))),
    }
    return solvers, values


CONTESTS = {one.__name__: one for one in (batch_decay, tall, portfolios, profiles)}


def report(name: str) -> None:
    """Print a workload's rows."""
    solvers, values = CONTESTS[name]()
    for label, run in solvers.items():
        if not label.startswith(("SciPy", "iminuit")):  # Compile.
            jax.block_until_ready(run())
    times, answers = best_times({label: Entry(run) for label, run in solvers.items()})
    reached = np.array([values(answers[label]) for label in solvers]).reshape(len(solvers), -1)
    least, ours = np.nanmin(reached, axis=0), times[next(iter(solvers))]
    for label, row in zip(solvers, reached, strict=True):
        share = np.mean(row <= least + AS_LOW * np.abs(least))
        cells = f"{1e3 * times[label]:.4g} | {times[label] / ours:.1f} | {share:.1%}"
        print(f"| `{name}` | {label} | {cells} |", flush=True)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CONTESTS))
    chosen = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Workload | Solver | Time (ms) | Over jmize's | At the least value |\n|" + "---|" * 5)
    for name in chosen:
        report(name)


if __name__ == "__main__":
    main()
