"""The Hessian at a solution, and its inverse for standard errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import estimate, estimate_at
from jmize.analysis.information import refusal
from jmize.analysis.site import Keywords, Site
from jmize.checks.validation import is_traced
from jmize.linalg.products import all_finite, dot
from jmize.measure import cost
from jmize.measure.products import hessian_matrix, hessian_product, is_exact
from jmize.measure.sparse.hessian import BandedHessian, banded_hessian
from jmize.problem.objective import Point
from jmize.routes.choice import run_traced
from jmize.solve.plan import Setting
from jmize.tracing.eager import through_numpy
from jmize.tracing.modes import with_unknown_derivative
from jmize.tracing.pytree import Array, Function, PyTree, replace


def hessian(fn: Function, par: PyTree, args: Any = (), *, has_aux: bool = False) -> Array:
    """The n x n Hessian of `fn(par, *args)`, by autodiff, or by differences where that fails.

    `par` may be a `Result`. Rows follow its optimised leaves, each raveled, in the order of
    `jax.tree.leaves`: for a dict, by sorted key.

    >>> import jmize
    >>> jmize.hessian(lambda p: p["a"] ** 2 * p["b"], {"a": 1.0, "b": 2.0}).tolist()
    [[4.0, 2.0], [2.0, 0.0]]
    """
    site = Site.of(fn, par, args, {"has_aux": has_aux}, scaled=False, signed=False)
    exact = run_traced(Site.hessian, site)

    def measure(one: Site) -> Array:
        other = exact if one is site else run_traced(Site.hessian, one)
        return through_numpy(lambda xp, a, b: xp.where(xp.isnan(a), b, a), exact, other)

    return site.measured(measure, lambda matrix: not np.isnan(matrix).any())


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
    eq: Function | None = None,
    ineq: Function | None = None,
    terms: Function | None = None,
    clusters: Any = None,
) -> Array:
    """The inverse of `hessian` over the free parameters: for a negative log-likelihood at its
    minimum, or a log-likelihood with `maximize`, the covariance of the estimates.

    Rows and columns are zero for parameters that are `fixed` or on a bound. A `Result` as `par`
    remembers its `lower`, `upper`, `fixed`, `has_aux` and `maximize`.

    Other Parameters:
        eq (function): The fit's equalities, within which the estimates vary.
        ineq (function): Its inequalities. One that is active counts as an equality.
        terms (function): `terms(par, *args)` gives each observation's share of `fn`. The result is
            then the sandwich, with no factor for a small sample.
        clusters (array): A label for each term. Terms that share one may be correlated.

    Raises:
        ValueError: If the Hessian is not positive definite over the free parameters, or if the
            dtype or the noise in `fn` would leave a standard error wrong by over 2%. The message
            says which. Also if an active constraint is not given, or the `terms` do not add up
            to `fn`. Under `jit` or `vmap` the result is NaN instead.

    >>> import jax.numpy as jnp, jmize
    >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> nll = lambda mean: jnp.sum((data - mean) ** 2) / 2
    >>> float(jnp.sqrt(jmize.covariance(nll, jmize.minimize(nll, 0.0))[0, 0]))
    0.5
    """
    given: Keywords = {"lower": lower, "upper": upper, "fixed": fixed, "eq": eq, "ineq": ineq}
    given |= {"has_aux": has_aux, "maximize": maximize, "terms": terms, "clusters": clusters}
    site = replace(Site.of(fn, par, args, given, scaled=False), reported=None)
    if (sparse := _with_pattern(site)) is not None:
        matrix = run_traced(_by_factor, sparse)
        if is_traced(matrix) or not np.isnan(matrix).any():
            return matrix
    if is_traced(site):
        return run_traced(_differentiable, site)
    found = estimate(site)
    matrix = run_traced(_squared, found)
    if not is_traced(matrix) and np.isnan(matrix).any():
        raise ValueError(refusal(site, found))
    return matrix


def _with_pattern(site: Site) -> Site | None:
    """The site, if it is large and its Hessian can be factored as a band."""
    if site.layout.size <= cost.LARGEST_WHOLE or site.terms or site.objective.constraints:
        return None
    setting = Setting(site.objective, site.layout, site.leaves, site.bounds, None, copies=1)
    if (pattern := setting.pattern(looks=True)) is None:
        return None
    return replace(site, objective=replace(site.objective, sparsity=pattern))


def _by_factor(site: Site) -> Array:
    """The covariance from a banded factor, by one solve for each column."""
    objective, x, free = lax.stop_gradient(site).opened()
    product, places = hessian_product(objective, Point(x)), jnp.arange(x.size)
    found = BandedHessian.of(
        lambda v: jnp.where(free, product(v), 0), banded_hessian(objective, x), free
    )
    columns = lax.map(lambda j: found.solve((free & (places == j)).astype(x.dtype)), places)
    valid = found.is_regular & all_finite(columns) & ~site.lacks_constraints
    return with_unknown_derivative(jnp.where(valid, (columns + columns.T) / 2, jnp.nan), site)


def _squared(found: Estimate) -> Array:
    """The covariance, or NaN."""
    matrix, is_used = dot(found.root.T, found.root), found.errors > 0
    in_range = jnp.all(
        jnp.where(is_used, (jnp.diag(matrix) > 0) & (jnp.diag(matrix) < jnp.inf), True)
    )
    return jnp.where(found.valid & in_range & ~jnp.any(found.null != 0), matrix, jnp.nan)


def _differentiable(site: Site) -> Array:
    """The measurement has no derivative of its own, so that of an inverse is attached to it."""
    (objective, x, _), matrix = site.opened(), _squared(estimate_at(site))
    if site.terms or objective.constraints:
        return with_unknown_derivative(matrix, site)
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
