"""The jobs of the accelerator's benchmark, in float32 and by the defaults, each with its peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as ox

import jmize

Random = np.random.Generator

TOLERANCE = 1e-4
"""optimistix has no default. In float32 this is about the least that its solvers can meet."""


class Contest(NamedTuple):
    """Each solver maps the `data` of one problem to its answer, whether it claims success, and
    anything else that it is to compute. `value(answer, data)` is least at the solution."""

    ours: Callable[[Any], Any]
    peers: dict[str, Callable[[Any], Any]]
    value: Callable[[Any, Any], Any]
    data: Any
    slack: float = 1e-4
    """An answer counts if its value is within this share of the least, whose size is at least 1."""


def _by_optimistix(function: Any, fn: Any, solver: Any, start: Any) -> Callable[[Any], Any]:
    def solve(data: Any) -> tuple[Any, Any]:
        found = function(fn, solver(TOLERANCE, TOLERANCE), start(data), data, throw=False)
        return found.value, found.result == ox.RESULTS.successful

    return solve


def _by_projection(fn: Any, project: Any, start: Any, curvature: Any) -> Callable[[Any], Any]:
    """Projected gradients with Nesterov's momentum, which restarts when it points uphill."""

    def solve(data: Any) -> tuple[Any, Any]:
        rate = 1 / curvature(data)

        def step(state: Any) -> Any:
            x, ahead, age, count, _ = state
            new = project(ahead - rate * jax.grad(fn)(ahead, data))
            age = jnp.where(jnp.vdot(ahead - new, new - x) > 0, 0, age + 1)
            is_still = jnp.max(abs(new - ahead)) <= TOLERANCE / 10 * jnp.max(abs(new))
            return new, new + age / (age + 3) * (new - x), age, count + 1, is_still

        first = start, start, 0, 0, False
        last = jax.lax.while_loop(lambda state: ~state[4] & (state[3] < 5000), step, first)
        return last[0], last[4]

    return solve


def _minimised(fn: Any, start: Any, **options: Any) -> Callable[[Any], Any]:
    def solve(data: Any) -> tuple[Any, Any]:
        res = jmize.minimize(fn, start, args=(data,), **options)
        return res.par, res.success

    return solve


def _curves(model: Any, x: Any, start: Any, ys: Any) -> Contest:
    def ours(y: Any) -> tuple[Any, ...]:
        fit = jmize.curve_fit(model, x, y, start(y))
        return fit.par, fit.success, fit.stderr

    def residuals(p: Any, y: Any) -> Any:
        return model(p, x) - y

    peer = _by_optimistix(ox.least_squares, residuals, ox.LevenbergMarquardt, start)
    return Contest(
        ours, {"optimistix": peer}, lambda p, y: jnp.log(jnp.sum(residuals(p, y) ** 2)), ys
    )


def spots(rng: Random, count: int) -> Contest:
    """A Gaussian on a background, fitted with its errors to 7 by 7 counts."""

    def model(p: Any, at: Any) -> Any:
        return p[0] * jnp.exp(-((at[0] - p[1]) ** 2 + (at[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    at = np.mgrid[-3:4, -3:4].reshape(2, -1).astype("f4")
    truth = rng.uniform([100, -0.5, -0.5, 0.9, 5], [900, 0.5, 0.5, 1.5, 30], (count, 5))
    ys = rng.poisson(model(truth.T[..., None], at))
    return _curves(model, at, lambda y: jnp.stack([y.max() - y.min(), 0, 0, 1.2, y.min()]), ys)


def decays(rng: Random, count: int) -> Contest:
    """Two exponentials, fitted with their errors to 32 points."""

    def model(p: Any, t: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    t = np.linspace(0, 5, 32, dtype="f4")
    truth = rng.uniform([1, 0.2, 1, 2], [3, 0.6, 3, 5], (count, 4))
    ys = model(truth.T[..., None], t) + 0.01 * rng.normal(size=(count, 32))
    return _curves(model, t, lambda _: jnp.array([1, 0.1, 1, 1]), ys)


def likelihoods(rng: Random, count: int) -> Contest:
    """A Weibull distribution for 40 lifetimes."""

    def nll(p: Any, times: Any) -> Any:
        z = jnp.exp(p[0]) * (jnp.log(times) - p[1])
        return jnp.sum(jnp.exp(z) - z - p[0])

    scales, shapes = rng.uniform([1, 0.8], [5, 3], (count, 2)).T[..., None]
    peer = _by_optimistix(ox.minimise, nll, ox.BFGS, lambda _: jnp.zeros(2))
    data = scales * rng.weibull(shapes, (count, 40))
    return Contest(_minimised(nll, np.zeros(2, "f4")), {"optimistix": peer}, nll, data)


def bounded(rng: Random, count: int) -> Contest:
    """The amounts of 6 overlapping bands in a spectrum of 32 channels. Half of them are 0."""
    bands = np.exp(-(((np.arange(32)[:, None] - np.linspace(4, 27, 6)) / 6) ** 2)).astype("f4")
    amounts = np.maximum(rng.normal(size=(count, 6)), 0)
    start, stiffest = np.zeros(6, "f4"), float(np.linalg.norm(bands, 2) ** 2)

    def misfit(p: Any, y: Any) -> Any:
        return jnp.sum((jnp.matmul(bands, p, precision="highest") - y) ** 2) / 2

    peer = _by_projection(
        misfit, optax.projections.projection_non_negative, start, lambda _: stiffest
    )
    data = amounts @ bands.T + 0.1 * rng.normal(size=(count, 32))
    return Contest(_minimised(misfit, start, lower=0), {"optax's projection": peer}, misfit, data)


def roots(rng: Random, count: int) -> Contest:
    """Four coupled cubic equations."""

    def equations(x: Any, b: Any) -> Any:
        return x**3 + 2 * x - jnp.roll(x, 1) - b

    def ours(b: Any) -> tuple[Any, Any]:
        res = jmize.root(equations, np.zeros(4, "f4"), args=(b,))
        return res.par, res.success

    peer = _by_optimistix(ox.root_find, equations, ox.Newton, lambda _: jnp.zeros(4))
    data = rng.uniform(1, 10, (count, 4))
    return Contest(ours, {"optimistix": peer}, lambda x, b: abs(equations(x, b)).max(), data)


def portfolios(rng: Random, count: int) -> Contest:
    """Weights for 8 assets that sum to 1 and are not negative, for the best return less risk."""
    start = np.full(8, 1 / 8, "f4")

    def loss(w: Any, data: Any) -> Any:
        returns, own, loadings = data[0], data[1], data[2:]
        return 100 * (jnp.sum(jnp.sum(loadings * w, 1) ** 2) + jnp.sum((own * w - returns) * w))

    def stiffest(data: Any) -> Any:
        return 200 * (jnp.sum(data[2:] ** 2) + data[1].max())

    ours = _minimised(loss, start, lower=0, eq=lambda w, _: w.sum() - 1)
    peer = _by_projection(loss, optax.projections.projection_simplex, start, stiffest)
    data = [rng.uniform(0.01, 0.1, (count, 2, 8)), 0.1 * rng.normal(size=(count, 3, 8))]
    return Contest(ours, {"optax's projection": peer}, loss, np.concatenate(data, 1))


BATCHES = (spots, decays, likelihoods, bounded, roots, portfolios)


def _lbfgs_steps(loss: Any, start: Any, steps: int, data: Any) -> Contest:
    """So many steps of L-BFGS in a jitted loop. Each solver claims the value that it reaches."""

    def ours(data: Any) -> tuple[Any, Any]:
        opt = jmize.Optimizer(loss, jmize.LBFGS(10))
        step = functools.partial(opt.step, fresh=False)
        last = jax.lax.fori_loop(0, steps, lambda _, s: step(s, data), opt.init(start(), data))
        return last.par, True

    def theirs(data: Any) -> tuple[Any, Any]:
        tx, fn = optax.lbfgs(memory_size=10), lambda par: loss(par, data)

        def step(_: Any, both: Any) -> Any:
            par, state = both
            value, grad = optax.value_and_grad_from_state(fn)(par, state=state)
            updates, state = tx.update(grad, state, par, value=value, grad=grad, value_fn=fn)
            return optax.apply_updates(par, updates), state

        return jax.lax.fori_loop(0, steps, step, (start(), tx.init(start())))[0], True

    return Contest(ours, {"optax": theirs}, lambda *both: jnp.log(loss(*both)), data, slack=0.25)


def long_vector(rng: Random, size: int) -> Contest:
    """30 steps on a quadratic of `size` parameters, with a condition number of 10⁴."""
    stiffness = 10 ** rng.uniform(0, 4, size)
    return _lbfgs_steps(
        lambda x, k: jnp.mean(k * (x - 1) ** 2), lambda: jnp.zeros(size), 30, stiffness
    )


def network(rng: Random, rows: int) -> Contest:
    """100 steps for a network of 17,665 weights, on so many `rows` of 8 features."""
    shapes = (8, 128), (128, 128), (128, 1)
    layers = [(np.float32(rng.normal(size=s) / s[0] ** 0.5), np.zeros(s[1], "f4")) for s in shapes]

    def loss(layers: Any, x: Any) -> Any:
        hidden = functools.reduce(lambda h, wb: jnp.tanh(h @ wb[0] + wb[1]), layers[:-1], x)
        predicted = (hidden @ layers[-1][0] + layers[-1][1])[:, 0]
        return jnp.mean((predicted - jnp.sin(x).prod(1) - jnp.cos(x.sum(1) / 2)) ** 2)

    return _lbfgs_steps(loss, lambda: layers, 100, rng.normal(size=(rows, 8)))


def small_solve(rng: Random, size: int) -> Contest:
    """Rosenbrock's function of `size` parameters, from zeros."""

    def valley(x: Any, centre: Any) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (centre - x[:-1]) ** 2)

    peer = _by_optimistix(ox.minimise, valley, ox.BFGS, lambda _: jnp.zeros(size))
    return Contest(_minimised(valley, np.zeros(size, "f4")), {"optimistix": peer}, valley, 1.0)
