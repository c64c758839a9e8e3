"""Pictures of a likelihood: its profile in one parameter, and its contours in two."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import scipy.special

from jmize.analysis.ends import Region
from jmize.analysis.estimation import estimate
from jmize.analysis.profile import ends_of, region_of, site_for_profile
from jmize.analysis.propagate import Quantities
from jmize.analysis.site import Keywords, Site
from jmize.analysis.walk import restrictions
from jmize.checks.validation import check_range, choose
from jmize.loop.state import Result
from jmize.plot.runs import axes_or_new
from jmize.solve.batch import minimize_batch
from jmize.tracing.pytree import Function, PyTree

CURVE, GRID = 41, 25
"""The number of points along a profile, and along each side of the contours' grid."""


def profile(
    fn: Function | Result,
    res: Result | None = None,
    name: str | int = 0,
    args: Any = (),
    *,
    level: float = 0.95,
    ax: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """Draw twice the rise in `fn` as one parameter is held and the others are fitted again.

    Lines mark the height and the ends of its interval. For a `Fit`, call `profile(fit, name=)`.
    `name` is a row's name in `summary`, or its position. The rest is as for `jmize.profile`.
    """
    check_range("level", level, 0, 1, "()")
    site, res = site_for_profile(fn, res, args, options)
    (index,), ax = _positions(site, [name]), axes_or_new(ax)
    region, ends = _interval(site, res, [index], level)
    grid = _grid(region, index, ends[:, 0], CURVE)
    ax.plot(grid, 2 * _rises(region, [index], grid[:, None]), label="Profile")
    ax.axhline(
        float(region.reach) ** 2, color="grey", linestyle="--", label=f"{level:.0%} interval"
    )
    for end in ends[np.isfinite(ends)]:
        ax.axvline(end, color="grey", linestyle=":")
    ax.set(xlabel=site.layout.entry_names[index], ylabel="Twice the fall in log-likelihood")
    ax.legend()
    return ax


def contours(
    fn: Function | Result,
    res: Result | None = None,
    names: Sequence[str | int] = (0, 1),
    args: Any = (),
    *,
    levels: Sequence[float] = (0.68, 0.95),
    ax: Any = None,
    **options: Unpack[Keywords],
) -> Any:
    """Draw the regions that cover two parameters together, with the others fitted again.

    `names` are two rows of `summary`, by name or position. The rest is as for `jmize.profile`.
    """
    for level in (levels := sorted(levels)):
        check_range("levels", level, 0, 1, "()")
    site, res = site_for_profile(fn, res, args, options)
    if isinstance(names, str) or len(set(pair := _positions(site, names))) != 2 or len(pair) != 2:
        raise ValueError(f"names must be two different parameters; got {names!r}.")
    heights, ax = scipy.special.chdtri(2, 1 - np.array(levels)), axes_or_new(ax)
    if site.squares is not None and site.is_scaled:  # The variance is itself an estimate.
        heights = 2 * scipy.special.fdtri(2, float(estimate(site).dof), levels)
    region, ends = _interval(site, res, pair, scipy.special.chdtr(1, heights[-1]))
    sides = [_grid(region, index, ends[:, k], GRID) for k, index in enumerate(pair)]
    rises = _rises(region, pair, np.stack(np.meshgrid(*sides), -1).reshape(-1, 2))
    # The distance is nearly linear between the points of the grid, where f is not.
    distances = np.sqrt(2 * np.maximum(rises, 0)).reshape(GRID, GRID)
    lines = ax.contour(*sides, distances, np.sqrt(heights), colors="C0")
    ax.clabel(lines, fmt={line: f"{p:.0%}" for line, p in zip(lines.levels, levels, strict=True)})
    ax.plot(*np.asarray(region.x)[pair], "k+")
    ax.set(
        **{f"{axis}label": site.layout.entry_names[k] for axis, k in zip("xy", pair, strict=True)}
    )
    return ax


def _positions(site: Site, names: Sequence[str | int]) -> list[int]:
    known = site.layout.entry_names
    return [
        known.index(choose("parameter", n, known) if isinstance(n, str) else known[n])
        for n in names
    ]


def _interval(site: Site, res: Result, indices: list[int], level: float) -> tuple[Region, Any]:
    layout = site.layout

    def chosen(par: PyTree) -> Any:
        return layout.flatten(par)[np.array(indices)]

    region = region_of(site, res, Quantities.of(chosen, layout, site.carried), level)
    return region, np.asarray(ends_of(region), float)


def _grid(region: Region, index: int, ends: Any, points: int) -> Any:
    """A grid that goes a little beyond the ends, or twice as far where one is missing."""
    centre, box = float(region.x[index]), region.objective.box.like(region.x)
    widths = np.abs(ends - centre)
    usual = np.max(widths, where=np.isfinite(widths), initial=0) or abs(centre) or 1
    first, last = centre + np.where(np.isfinite(widths), 1.3 * widths, 2 * usual) * [-1, 1]
    return np.linspace(
        max(first, float(box.lower[index])), min(last, float(box.upper[index])), points
    )


def _rises(region: Region, indices: list[int], places: Any) -> Any:
    """The least rise in f for each row of `places`, or NaN if that fit fails."""
    objective, x, root = region.objective, np.asarray(region.x), np.asarray(region.root, float)
    starts = x + np.linalg.lstsq(root[:, indices].T, (places - x[indices]).T)[0].T @ root
    starts[:, indices] = places
    starts = starts.astype(x.dtype)
    given: Any = restrictions(region) | {"fixed": np.isin(np.arange(x.size), indices)}
    found = minimize_batch(objective.f, starts, **given)
    if not np.all(found.success):  # The other parameters may have been put where fn is NaN.
        plain = np.where(given["fixed"], starts, x)
        found = minimize_batch(
            objective.f, np.where(np.asarray(found.success)[:, None], found.par, plain), **given
        )
    return np.where(
        found.success, (np.asarray(found.f) - float(region.least)) / float(region.variance), np.nan
    )
