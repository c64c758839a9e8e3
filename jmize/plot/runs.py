"""Pictures of runs: their convergence, their paths and their line searches."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import choose, need
from jmize.inputs.layout import Layout
from jmize.linalg.products import dot
from jmize.linesearch import ray
from jmize.linesearch.base import as_line_search
from jmize.linesearch.first_trial import Ray
from jmize.linesearch.more_thuente import MoreThuente
from jmize.loop.progress import Progress
from jmize.loop.state import Result
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective
from jmize.solve.functions import Functions
from jmize.solve.options import as_args, with_list_as_array
from jmize.tracing.pytree import Function, PyTree

Results = Result | Sequence[Result] | Mapping[str, Result]

LABELS = {
    "iter": "Iteration",
    "nf": "Function evaluations",
    "ng": "Gradient evaluations",
    "f": "f",
    "g2n": "Gradient norm",
    "ginfn": "Largest gradient entry",
    "step": "Step length",
}
GRID, CURVE = 160, 400
"""The number of points along each side of a contour plot, and along a line search's curve."""


def convergence(
    results: Results, x: str = "iter", y: str = "f", *, f_min: float | None = None, ax: Any = None
) -> Any:
    """One curve for each result, which must have been run with `store_progress=True`.

    Args:
        results: One result, several, or a dict from labels to results.
        x: "iter", "nf" or "ng".
        y: "f", "g2n", "ginfn" or "step". The scale is logarithmic unless a value is negative.
        f_min: Draw the distance of f from this.
        ax: The axes to draw on; new ones by default.
    """
    x, y = choose("x", x, ("iter", "nf", "ng")), choose("y", y, ("f", "g2n", "ginfn", "step"))
    records, ax, lows = _records(results), axes_or_new(ax), []
    shifted = y == "f" and f_min is not None
    for label, progress in records.items():
        if y not in progress:
            raise ValueError(f"{label} has no column {y!r}; it has {list(progress)}.")
        values = np.abs(progress[y] - f_min) if shifted else progress[y]
        ax.plot(progress[x], values, label=label)
        lows.append((np.nanmin(values), np.nanmax(values)))
    if all(low >= 0 and high > 0 for low, high in lows):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=LABELS[x], ylabel="Distance of f from its optimum" if shifted else LABELS[y])
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def path(
    fn: Function, results: Results, *, args: Any = (), has_aux: bool = False, ax: Any = None
) -> Any:
    """The iterates of runs with two parameters and `store_progress=True`, on contours of `fn`."""
    records = _records(results)
    if any(progress.path is None or progress.path.shape[1] != 2 for progress in records.values()):
        raise ValueError("path draws runs with exactly two parameters.")
    objective, _ = _objective(fn, next(iter(_labelled(results).values())).par, args, has_aux)
    points = np.concatenate([progress.path for progress in records.values()])
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.15 * np.where(high > low, high - low, 1)
    grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, GRID).T), axis=-1)
    heights = np.asarray(
        jax.vmap(jax.vmap(lambda x: objective.value(x).f))(grid.astype(points.dtype))
    )
    # Levels at quantiles show a valley's floor however steep its walls are.
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.03, 0.98, 16) ** 2))

    ax = axes_or_new(ax)
    ax.contour(
        grid[..., 0],
        grid[..., 1],
        heights,
        levels,
        colors="0.75",
        linewidths=0.7,
        linestyles="solid",
    )
    for label, progress in records.items():
        (line,) = ax.plot(*progress.path.T, ".-", label=label, markersize=5, linewidth=1.1)
        ax.plot(*progress.path[-1], "*", color=line.get_color(), markersize=12)
    ax.set(xlabel="First parameter", ylabel="Second parameter")
    ax.legend()
    return ax


def line_search(
    fn: Function,
    par: PyTree,
    search: Any = None,
    *,
    direction: PyTree = None,
    alpha: float = 1.0,
    args: Any = (),
    ax: Any = None,
) -> Any:
    """The trials of one search from `par`, numbered, on the curve of `fn` along the direction.

    Args:
        fn: The objective.
        par: Where the search starts.
        search: Any line search; `MoreThuente()` by default.
        direction: A tree like `par`; by default, against the gradient.
        alpha: The first trial.
        args: Further arguments for `fn`.
        ax: The axes to draw on; new ones by default.
    """
    search = as_line_search(MoreThuente() if search is None else search)
    objective, (layout, x) = _objective(fn, par, args, False)
    point = objective.value_and_gradient(x)
    p = -point.g if direction is None else layout.flatten(direction, "direction")
    walk = ray.start(search, objective, Ray(point, p, dot(point.g, p), False), alpha, Counts())

    @jax.jit
    def trial(walk: ray.Walk) -> ray.Walk:
        there, _ = objective.evaluate(
            ray.position(objective, x, walk), Counts(), g=search.uses_slope
        )
        return ray.tell(search, objective, point, walk, there)

    alphas = []
    while not walk.done:
        alphas.append(float(walk.search.alpha))
        walk = trial(walk)
    taken = float(ray.land(search, objective, point, walk).alpha)

    def phi(steps: Any) -> Any:
        return np.asarray(
            jax.vmap(lambda step: objective.value(x + step * p).f)(jnp.asarray(steps, x.dtype))
        )

    ax, steps = axes_or_new(ax), np.linspace(0, 1.08 * max([*alphas, taken, 0]) or alpha, CURVE)
    ax.plot(steps, phi(steps), color="0.4")
    ax.plot(alphas, phi(alphas), "o", label="Trials")
    for number, place in enumerate(zip(alphas, phi(alphas), strict=True), start=1):
        ax.annotate(str(number), place, xytext=(0, 7), textcoords="offset points", ha="center")
    ax.plot([taken], phi([taken]), "*", markersize=14, label="Step taken")
    ax.set(xlabel="Step length", ylabel="f", title=type(search).__name__)
    ax.legend()
    return ax


def axes_or_new(ax: Any) -> Any:
    """The axes to draw on: those that are given, or new ones."""
    return need("matplotlib.pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _labelled(results: Any) -> dict[str, Any]:
    if isinstance(results, Mapping):
        return dict(results)
    results = list(results) if isinstance(results, list | tuple) else [results]
    names = [res._frame.method if isinstance(res, Result) else "mize" for res in results]
    return {
        name if names.count(name) == 1 else f"{name} {i + 1}": res
        for i, (name, res) in enumerate(zip(names, results, strict=True))
    }


def _records(results: Results) -> dict[str, Progress]:
    labelled = _labelled(results)
    if not labelled or any(res.progress is None for res in labelled.values()):
        raise ValueError("There is nothing to draw: pass results of runs with store_progress=True.")
    return {label: res.progress.trimmed() for label, res in labelled.items()}


def _objective(fn: Function, par: PyTree, args: Any, has_aux: bool) -> tuple[Objective, Any]:
    def attempt(par: PyTree) -> tuple[Objective, Any]:
        layout = Layout.of(par)
        leaves, carried = layout.split(par)
        objective = Functions(fn, has_aux=has_aux).objective(
            layout, carried, as_args(args), order=0
        )
        return objective, (layout, layout.join(leaves))

    return with_list_as_array(attempt, par)
