"""The Hessian at a solution, and its inverse for standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.site import Site
from jmize.checks.validation import WHY_NO_GRADIENT, is_traced, warn
from jmize.curvature.hessian import hessian_at, measured_hessian
from jmize.curvature.mending import is_mendable, mended
from jmize.curvature.products import hessian_matrix, is_exact
from jmize.loop.state import Result
from jmize.problem.objective import Point
from jmize.routes.choice import is_local, run_traced
from jmize.tracing.eager import through_numpy
from jmize.tracing.linalg import dot
from jmize.tracing.pytree import replace
from jmize.tracing.types import Array, Function, PyTree, Scalar

LARGEST_ERROR = 0.04
"""In the Hessian, relative, in its worst direction. A standard error has half as much."""

LEAST_ULPS = 32
"""Rounding a flat direction by so many units in the last place would give it some curvature."""

_BY_DIFFERENCES = (
    f"The Hessian from autodiff is NaN at par, so differences stand in for it. {WHY_NO_GRADIENT}"
)


def hessian(fn: Function, par: PyTree, args: Any = (), *, has_aux: bool = False) -> Array:
    """The n x n Hessian of `fn(par, *args)`, by autodiff, or by differences where that fails.

    `par` may be a `Result`. Rows follow its optimised leaves, each raveled, in the order of
    `jax.tree.leaves`: for a dict, by sorted key.

    >>> import jmize
    >>> jmize.hessian(lambda p: p["a"] ** 2 * p["b"], {"a": 1.0, "b": 2.0}).tolist()
    [[4.0, 2.0], [2.0, 0.0]]
    """
    site = Site.of(fn, par, args, has_aux=has_aux, maximize=False)
    matrix = run_traced(_hessian, site)
    if not (_may_mend(site, matrix) and np.isnan(matrix).any()):
        return matrix
    whole = through_numpy(
        lambda xp, a, b: xp.where(xp.isnan(a), b, a), matrix, run_traced(_hessian, _mended(site))
    )
    if not np.isnan(whole).any():
        warn(_BY_DIFFERENCES)
    return whole


def covariance(
    fn: Function,
    par: PyTree,
    args: Any = (),
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    fixed: PyTree = None,
    has_aux: bool = False,
    maximize: bool = False,
) -> Array:
    """The inverse of `hessian` over the free parameters: for a negative log-likelihood at its
    minimum, or a log-likelihood with `maximize`, the covariance of the estimates.

    Rows and columns are zero for parameters that are `fixed` or on a bound. A `Result` as `par`
    remembers its `lower`, `upper`, `fixed`, `has_aux` and `maximize`.

    Raises:
        ValueError: If the Hessian is not positive definite over the free parameters, or if the
            dtype or the noise in `fn` would leave a standard error wrong by over 2%. The message
            says which. Also if a constraint from `eq` or `ineq` holds. Under `jit` or `vmap` the
            result is NaN instead.

    >>> import jax.numpy as jnp, jmize
    >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> nll = lambda mean: jnp.sum((data - mean) ** 2) / 2
    >>> float(jnp.sqrt(jmize.covariance(nll, jmize.minimize(nll, 0.0))[0, 0]))
    0.5
    """
    maximize = maximize or is_maximised(par)
    site = Site.of(fn, par, args, (lower, upper, fixed), has_aux=has_aux, maximize=maximize)
    if is_traced(site):
        return run_traced(_differentiable, site)
    inverse = inverse_at(site)
    if not is_traced(inverse) and not inverse.valid:
        raise ValueError(refusal(site, inverse))
    return inverse.matrix


def is_maximised(par: PyTree) -> bool:
    """Whether `par` is the result of a search for the greatest value."""
    return isinstance(par, Result) and par._frame.maximize


class Inverse(NamedTuple):
    """The covariance, or NaN and what is needed to say why."""

    matrix: Array
    valid: Scalar
    least: Scalar
    """The least eigenvalue over the greatest, with the Hessian scaled to a unit diagonal."""
    error: Scalar
    finite: Scalar
    idle: Array
    """The free entries that have no curvature at all."""


def inverse_at(site: Site) -> Inverse:
    """`invert`; outside `jit`, by differences if autodiff's Hessian is no number."""
    inverse = run_traced(invert, site)
    if _may_mend(site, inverse) and not inverse.finite:
        inverse = run_traced(invert, _mended(site))
        if inverse.finite:
            warn(_BY_DIFFERENCES)
    return inverse


def _may_mend(site: Site, result: Any) -> bool:
    return is_local((site, result)) and is_mendable(site.objective)


def _mended(site: Site) -> Site:
    return replace(site, objective=mended(site.objective))


def invert(site: Site) -> Inverse:
    """Measure the Hessian along its own axes, so that a soft one is not lost beside the stiff."""
    objective, x, free = lax.stop_gradient(site).opened()
    dense = measured_hessian(objective, x, free)
    root = dot(dense.vectors.T, dense.axes.rows) / jnp.sqrt(dense.values)[:, None]
    root = jnp.where(free, root, 0)
    matrix, least, idle = dot(root.T, root), jnp.min(dense.curvatures), free & ~dense.active
    variances = jnp.where(free, jnp.diag(matrix), 1)
    valid = (least > (LEAST_ULPS * objective.eps) ** 2) & (dense.error <= LARGEST_ERROR)
    valid &= ~jnp.any(idle | dense.is_flat) & jnp.all((variances > 0) & (variances < jnp.inf))
    valid &= ~site.constrained
    finite = jnp.all(jnp.isfinite(dense.values))
    return Inverse(jnp.where(valid, matrix, jnp.nan), valid, least, dense.error, finite, idle)


def refusal(site: Site, inverse: Inverse) -> str:
    """Why there is no covariance. The model is blamed only for what rounding cannot explain."""
    eps, least = site.objective.eps, float(inverse.least)
    is_narrow = bool(eps > np.finfo(np.float64).eps)
    wider = 'Fit in float64: set jax.config.update("jax_enable_x64", True) and use float64 arrays.'
    indefinite = "The Hessian is not positive definite over the free parameters"
    if site.constrained:
        return (
            "A constraint holds at par, and the inverse Hessian would ignore it. Solve the "
            "constraint for one parameter, and fit the others."
        )
    if not inverse.finite:
        return "The Hessian is NaN or infinite at par." + f" If it overflowed: {wider}" * is_narrow
    if np.any(inverse.idle):
        names = ", ".join(np.array(site.layout.entry_names)[np.asarray(inverse.idle)][:10])
        return f"{indefinite}: fn has no curvature in {names}. Hold it with fixed=."
    scaled = f"scaled to a unit diagonal, its least eigenvalue is {least:.3g} of the greatest"
    if least < -(eps**0.5) and inverse.error < 1:
        return (
            f"{indefinite}: {scaled}. So par is not a {'maximum' if site.maximize else 'minimum'}."
        )
    if is_narrow:
        return (
            "The precision of this dtype is too low for the covariance: the Hessian is not "
            f"positive definite by enough to outweigh rounding ({scaled}). {wider}"
        )
    if least > eps**0.5:
        return (
            f"The Hessian could be measured only to {float(inverse.error):.0%}. fn is noisy or not "
            "smooth at par; if it holds a solver, tighten that solver's tolerance."
        )
    return (
        f"{indefinite}, as far as float64 can tell: {scaled}. The data do not determine every "
        "parameter, or some are so nearly collinear that they should be centred."
    )


def _hessian(site: Site) -> Array:
    objective, x, _ = site.opened()
    return hessian_at(objective, x)


def _differentiable(site: Site) -> Array:
    """The measurement has no derivative of its own, so that of an inverse is attached to it."""
    (objective, x, _), matrix = site.opened(), invert(site).matrix
    if not is_exact(objective, x):
        return matrix
    return _as_inverse(matrix, hessian_matrix(objective, Point(x)))


@jax.custom_jvp
def _as_inverse(matrix: Array, hessian: Array) -> Array:
    return matrix


@_as_inverse.defjvp
def _as_inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    matrix = _as_inverse(*primals)
    used = jnp.diag(matrix) != 0
    return matrix, -dot(matrix, dot(jnp.where(used[:, None] & used, tangents[1], 0), matrix))
