"""Intervals from the profile likelihood."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jmize.analysis.ends import Region
from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import checked, estimate
from jmize.analysis.propagate import Quantities
from jmize.analysis.site import Keywords, Site, check_is_single
from jmize.analysis.walk import walked
from jmize.checks.validation import advise, check_range, is_traced, warn
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
from jmize.tracing.eager import through_numpy
from jmize.tracing.modes import with_unknown_derivative
from jmize.tracing.pytree import Array, Function, PyTree, Scalar

LARGEST_ROUNDING = 0.02
"""The most rounding in f, as a share of its rise. An end is out by half that share."""

_DOFS = np.append(np.inf, np.arange(200, 0, -1))
"""The degrees of freedom in a table of Student's t, which beyond it is linear in their inverse."""

_NO_REGION = (
    "The intervals are NaN: the residuals leave no variance, or the rounding of fn hides its rise. "
    "If fn is large, use float64."
)
_NO_END = "Some ends could not be found, and are NaN. fn may be noisy, or level along a curve."


class Interval(NamedTuple):
    """The result of `profile`: two trees, like `par` or like `of(par)`."""

    lower: PyTree
    upper: PyTree


def profile(
    fn: Function | Result,
    res: Result | None = None,
    args: Any = (),
    *,
    of: Function | None = None,
    level: float = 0.95,
    **options: Unpack[Keywords],
) -> Interval:
    """Likelihood intervals for the parameters, or for `of(par)`. It works under `jit` and `vmap`.

    Each end is the extreme value for which `fn` stays near enough to its minimum, within the bounds
    and any `eq` and `ineq`. `fn` is a negative log-likelihood, or a sum of `squares` whose
    residuals give the variance. A `Fit` needs nothing else: `profile(fit)`. An end is a bound if it
    reaches one, infinite if `fn` never rises enough or `of` passes a pole, and NaN if it could not
    be found. The `options` are those of `covariance`, but for `terms` and `clusters`.

    Raises:
        ValueError: If the fit has failed, or belongs to other `args`. Under `jit` or `vmap` the
            ends are NaN instead.

    >>> import jax.numpy as jnp, jmize
    >>> nll = lambda rate: rate - 4 * jnp.log(rate)
    >>> ends = jmize.profile(nll, jmize.minimize(nll, 1.0, lower=0))
    >>> print(f"{ends.lower:.2f} to {ends.upper:.2f}")
    1.24 to 9.29
    """
    check_range("level", level, 0, 1, "()")
    site, res = site_for_profile(fn, res, args, options)
    quantities = None if of is None else Quantities.of(of, site.layout, site.carried)
    ends = ends_of(region_of(site, res, quantities, level))
    if is_traced(site, quantities):
        ends = with_unknown_derivative(ends, (site, quantities))
    layout = site.layout if quantities is None else quantities.layout
    sides = through_numpy(lambda _, ends: tuple(ends), ends)
    return Interval(*(layout.tree_of(side, [None] * len(layout.carried)) for side in sides))


def site_for_profile(fn: Any, res: Any, args: Any, options: Keywords) -> tuple[Site, Result]:
    """The point to profile and its result. The likelihood is believed, so there is no sandwich."""
    if hasattr(fn, "_estimate") and res is None and not options:
        check_is_single(fn)
        if "_site" not in vars(fn):
            raise TypeError(
                "A fit that comes out of jit, vmap or a pickle has left its data behind. Call "
                "profile(fit) beside curve_fit, or use profile(squares(residuals), fit, args)."
            )
        return vars(fn)["_site"], fn
    if isinstance(fn, Result) or not isinstance(res, Result):
        raise TypeError(
            "res must be a result of jmize.minimize, unless a Fit is given alone, as in "
            f"profile(fit); got {type(res).__name__}."
        )
    if options.get("terms") is not None or options.get("clusters") is not None:
        raise TypeError("A profile takes no terms or clusters. For robust errors, use propagate.")
    try:
        return Site.of(fn, res, args, options), res
    except TypeError as error:
        advise(error, "A Fit holds its own model: call profile(fit)." * hasattr(res, "_estimate"))
        raise


def region_of(site: Site, res: Result, quantities: Quantities | None, level: Scalar) -> Region:
    """The likelihood region, with a `reach` of NaN if there is none. It needs no errors."""
    if is_traced(level):
        raise TypeError("level must be known at trace time.")
    found = estimate(site)
    if not is_traced(found):
        has_no_variance = site.squares is not None and not found.valid
        is_wrong = not (site.solved and found.diagnosis.is_believed)
        if is_wrong or site.lacks_constraints or has_no_variance:
            checked(site, found, res)
    reaches = scipy.special.stdtrit(_DOFS, (1 + level) / 2).astype(found.root.dtype)
    return run_traced(_region, site, quantities, found, reaches)


def _region(site: Site, quantities: Quantities | None, found: Estimate, reaches: Array) -> Region:
    site, quantities = lax.stop_gradient((site, quantities))
    (objective, x, _), believed = site.opened(), found.diagnosis.is_believed
    dof = jnp.where(found.is_scaled, found.dof, np.inf).astype(x.dtype)
    f, reach = objective.f(x), jnp.interp(1 / jnp.maximum(dof, 1), 1 / _DOFS, reaches)
    reach = jnp.where(dof > 0, reach, np.nan).astype(x.dtype)
    is_sharp = objective.eps * lax.abs(f) <= LARGEST_ROUNDING * found.variance * reach * reach / 2
    believed &= (
        site.solved & ~site.lacks_constraints & is_sharp & (found.valid | (site.squares is None))
    )
    is_regular = found.valid & ~jnp.any(found.null != 0)
    root, variance = jnp.where(is_regular, found.root, 0), jnp.asarray(found.variance, x.dtype)
    return Region(objective, quantities, x, f, root, variance, jnp.where(believed, reach, np.nan))


def ends_of(region: Region) -> Array:
    """The intervals, as a row of lower ends and a row of upper ends."""
    weights, ends, is_open, strays = run_traced(_by_newton, region)
    if is_traced(ends):
        ends = lax.map(lambda one: _unless_found(region, *one), (weights, ends, is_open))
        return _joined(jnp, ends, strays)
    found, rows = np.array(ends), np.asarray(weights)
    for index in np.flatnonzero(is_open):
        found[index] = walked(region, rows[index])
    if np.isnan(region.reach):
        warn(_NO_REGION)
    elif np.isnan(found).any():
        warn(_NO_END)
    return jax.device_put(_joined(np, found, np.asarray(strays)))


def _joined(xp: Any, ends: Any, strays: Any) -> Array:
    """The ends with their signs, widened to hold the `strays`.

    A quantity that runs to infinity on one side and comes back from the other has passed a pole.
    """
    ends, strays = ends.reshape(2, -1), strays.reshape(2, -1)
    beyond = xp.where(xp.isinf(ends) & xp.isfinite(strays), np.inf, -strays)[::-1]
    return xp.maximum(ends, beyond) * xp.array([[-1], [1]], ends.dtype) + 0


def _by_newton(region: Region) -> tuple[Array, Array, Array, Array]:
    """The weights that each end makes greatest, that value, whether it is open, and its stray.

    A stray is a value on the region's edge that lies on the wrong side of the estimate, and is
    infinite if there is none.
    """
    values, box = region.values(region.x), region.objective.box
    weights = jnp.kron(
        jnp.array([[-1], [1]], values.dtype), jnp.eye(values.size, dtype=values.dtype)
    )
    ends, is_found = jnp.append(-values, values), jnp.zeros(len(weights), bool)
    strays = jnp.full_like(ends, np.inf)
    if region.has_newton:
        found, is_found = lax.map(region.end, weights)
        strays, is_found = (
            jnp.where(is_found & (found < ends), found, strays),
            is_found & (found >= ends),
        )
        ends = jnp.where(is_found, found, ends)
    if region.quantities is None and box.has_bounds:  # It cannot go further that way.
        is_stopped = jnp.append(region.x == box.lower, region.x == box.upper)
        ends = jnp.where(is_stopped, jnp.append(-values, values), ends)
        is_found |= is_stopped
    exists = region.reach > 0
    return weights, jnp.where(exists, ends, np.nan), exists & ~is_found, strays


def _unless_found(region: Region, weights: Array, end: Scalar, is_open: Scalar) -> Scalar:
    return jnp.where(is_open, walked(region, weights, is_open), end)
