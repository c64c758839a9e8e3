"""How long a user waits outside `jit`, from the call to the printed answer.

python -m benchmarks.first_answer

Each entry runs in a new process, after its imports and the start of JAX's backend, in float32.
"""

import functools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jmize

PROCESSES = 5
REPEATS = 30
"""Of a call that is made again."""

_random = np.random.default_rng(0)
X = np.c_[np.ones(500), _random.normal(size=(500, 5))].astype("f4")
_link = X @ np.array([0.5, 1.0, -0.7, 0.3, 0.0, -0.2])
CHOICES = (_random.logistic(size=500) < _link).astype("f4")
COUNTS = _random.poisson(np.exp(_link / 2)).astype("f4")
T = np.linspace(0, 10, 60, dtype="f4")
SIGNAL = (5 * np.exp(-0.6 * T) + 1 + 0.05 * _random.normal(size=60)).astype("f4")
ZEROS, ONES = np.zeros(6, "f4"), np.ones(3, "f4")


def logistic(w: Array, x: Array, y: Array) -> Array:
    """The negative log-likelihood of a logistic regression."""
    return jnp.sum(jnp.logaddexp(0, x @ w) - y * (x @ w))


def poisson(w: Array, x: Array, y: Array) -> Array:
    """That of a Poisson regression."""
    return jnp.sum(jnp.exp(x @ w) - y * (x @ w))


def decay(p: Array, t: Array) -> Array:
    """An exponential on a constant background."""
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def seconds(call: Callable[[], Any]) -> float:
    """Until the call's result has become text."""
    start = time.perf_counter()
    str(call())
    return time.perf_counter() - start


def _again(solve: Callable[[Any, Any], Any]) -> dict[str, float]:
    times = {}
    for row, dtype in (("again", "f4"), ("again in float64", "f8")):
        with jax.enable_x64(dtype == "f8"):
            data = jax.device_put((X.astype(dtype), CHOICES.astype(dtype)))
            call = functools.partial(solve, ZEROS.astype(dtype), data)
            call()
            times[row] = statistics.median(seconds(call) for _ in range(REPEATS))
    return times


def _solved(res: Any) -> Any:
    assert res.success, res
    return res


def _ours(fn: Any, y: Any, **options: Any) -> jmize.Result:
    return _solved(jmize.minimize(fn, ZEROS, args=(X, y), **options))


def _bfgs(fn: Any, y: Any) -> Array:
    solver = optimistix.BFGS(rtol=1e-5, atol=1e-5)
    return optimistix.minimise(lambda w, a: fn(w, *a), solver, ZEROS, (X, y), throw=False).value


def our_models() -> dict[str, float]:
    """The first model, a second, and the first again."""
    return {
        "first": seconds(lambda: _ours(logistic, CHOICES).par),
        "another": seconds(lambda: _ours(poisson, COUNTS).par),
        **_again(lambda x0, data: _solved(jmize.minimize(logistic, x0, args=data)).par),
    }


def their_models() -> dict[str, float]:
    """The same by optimistix, and the repeated call by SciPy."""
    both = jax.jit(jax.value_and_grad(logistic))

    def by_scipy(x0: Any, data: Any) -> Any:
        return scipy.optimize.minimize(both, x0, data, "BFGS", jac=True).x

    first = seconds(lambda: _bfgs(logistic, CHOICES))
    another = seconds(lambda: _bfgs(poisson, COUNTS))
    return {"first": first, "another": another, "constrained": first, **_again(by_scipy)}


def our_curve() -> dict[str, float]:
    """With its table of standard errors."""
    return {"curve": seconds(lambda: _solved(jmize.curve_fit(decay, T, SIGNAL, ONES)))}


def their_curve() -> dict[str, float]:
    """The estimates alone."""

    def fit() -> Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
        return optimistix.least_squares(lambda p, _: decay(p, T) - SIGNAL, solver, ONES).value

    return {"curve": seconds(fit)}


def our_summary() -> dict[str, float]:
    """With one parameter on its bound."""

    def table() -> Any:
        return jmize.summary(logistic, _ours(logistic, CHOICES, lower=-0.5), (X, CHOICES))

    return {"summary": seconds(table)}


def their_summary() -> dict[str, float]:
    """Without the bound, which optimistix does not take."""

    @jax.jit
    def errors(w: Array) -> Array:
        return jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.hessian(logistic)(w, X, CHOICES))))

    return {"summary": seconds(lambda: errors(_bfgs(logistic, CHOICES)))}


def our_constraints() -> dict[str, float]:
    """An equality and an active inequality."""
    sides = {"eq": lambda w, *_: jnp.sum(w) - 1, "ineq": lambda w, *_: 1 - w @ w}
    return {"constrained": seconds(lambda: _ours(logistic, CHOICES, **sides).par)}


OURS = (our_models, our_curve, our_summary, our_constraints)
THEIRS = (their_models, their_curve, their_summary)
ROWS = {
    "first": ("The first `minimize`, 6 parameters", "optimistix BFGS"),
    "another": ("Another model in the same process", "optimistix BFGS"),
    "again": ("The same call again", "SciPy's BFGS on a jitted gradient"),
    "again in float64": ("The same in float64", "the same"),
    "curve": ("The first `curve_fit`, printed", "optimistix Levenberg-Marquardt"),
    "summary": ("A bounded fit and its `summary`", "optimistix BFGS, then an inverse Hessian"),
    "constrained": ("The first constrained solve", "the first row's"),
}


def _in_new_process(entry: Callable[[], dict[str, float]]) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.first_answer", entry.__name__]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    """Print the table."""
    times: dict[tuple[bool, str], list[float]] = {}
    for entry in (*OURS, *THEIRS) * PROCESSES:
        for row, taken in _in_new_process(entry).items():
            times.setdefault((entry in OURS, row), []).append(taken)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Call | jmize (ms) | Peer | Peer (ms) | Peer over jmize |\n|" + "---|" * 5)
    for row, (call, peer) in ROWS.items():
        ours, theirs = (1e3 * statistics.median(times[side, row]) for side in (True, False))
        print(f"| {call} | {ours:.3g} | {peer} | {theirs:.3g} | {theirs / ours:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.block_until_ready(jax.jit(lambda x: x + 1)(1.0))
        print(json.dumps(globals()[sys.argv[1]]()))
    else:
        main()
