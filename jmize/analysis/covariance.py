"""The Hessian at a solution, and its inverse for standard errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_dense, dense_needs, is_traced
from jmize.directions.newton import equilibration, restricted
from jmize.loop.state import Result
from jmize.problem.box import Bounds
from jmize.problem.functions import Function, Functions
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective, Point
from jmize.solve.curvature import ACCURACY
from jmize.solve.curvature.dense import DenseHessian
from jmize.solve.curvature.differenced import by_differences
from jmize.solve.options import as_args, with_list_as_array
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.linalg import dot
from jmize.tracing.modes import Mode
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.staging import call_compiled
from jmize.tracing.types import Array, PyTree, Scalar


def hessian(fn: Function, par: PyTree, args: Any = (), *, has_aux: bool = False) -> Array:
    """The n x n Hessian of `fn(par, *args)`, by autodiff where `fn` allows it.

    `par` may be a `Result`. Rows follow its optimised leaves, each raveled, in the order of
    `jax.tree.leaves`: for a dict, by sorted key.

    >>> import jmize
    >>> jmize.hessian(lambda p: p["a"] ** 2 * p["b"], {"a": 1.0, "b": 2.0}).tolist()
    [[4.0, 2.0], [2.0, 0.0]]
    """
    return call_compiled(_hessian, _site(Functions(fn, has_aux=has_aux), par, args))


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

    Rows and columns are zero for parameters that are `fixed` or on a bound.

    Raises:
        ValueError: If the Hessian is not positive definite over the free parameters, as far as
            the dtype can tell. Under `jit` or `vmap` the result is NaN instead.

    >>> import jax.numpy as jnp, jmize
    >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> nll = lambda mean: jnp.sum((data - mean) ** 2) / 2
    >>> float(jnp.sqrt(jmize.covariance(nll, jmize.minimize(nll, 0.0))[0, 0]))
    0.5
    """
    maximize = maximize or (isinstance(par, Result) and par._frame.maximize)
    site = _site(Functions(fn, has_aux=has_aux, maximize=maximize), par, args)
    site = replace(site, bounds=Bounds.of(site.layout, lower, upper, fixed))
    matrix, least = call_compiled(_covariance, site)
    if not is_traced(matrix) and np.isnan(matrix).any():
        raise ValueError(
            "The Hessian is not positive definite over the free parameters: scaled to a unit "
            f"diagonal, its least eigenvalue is {float(least):.3g}. Either par is not a "
            f"{'maximum' if maximize else 'minimum'}, or the data do not determine every parameter."
        )
    return matrix


@pytree
class _Site:
    objective: Objective
    leaves: list[Any]
    layout: Layout = static()
    bounds: Bounds | None = None


def _site(functions: Functions, par: PyTree, args: Any) -> _Site:
    def attempt(par: PyTree) -> _Site:
        layout = Layout.of(par)
        with dense_needs() as needs:
            way_out = "Use Hessian-vector products instead."
            check_dense("The Hessian", layout.size, layout.size, way_out)
        leaves, carried = layout.split(par)
        site = _Site(functions.objective(layout, carried, as_args(args)), leaves, layout)
        check_under_vmap(needs, site)
        return site

    return with_list_as_array(attempt, par.par if isinstance(par, Result) else par)


def _hessian(site: _Site) -> Array:
    x = site.layout.join(site.leaves)
    return _measured(site.objective, x, jnp.ones(x.shape, bool))[0]


def _measured(objective: Objective, x: Array, free: Array) -> tuple[Array, Scalar]:
    """The Hessian, at least over the free entries, and whether it is good enough to invert."""
    if objective.second_mode(x) is not Mode.DIFFERENCES:
        return objective.hessian(Point(x)), True
    measure = by_differences(lambda x: objective.gradient(Point(x)), x, objective.box)
    dense = DenseHessian.of(measure, x, free)
    return dense.matrix, dense.error <= ACCURACY


def _covariance(site: _Site) -> tuple[Array, Array]:
    x = site.layout.join(site.leaves)
    free, box = jnp.ones(x.shape, bool), None
    if site.bounds is not None:
        box = site.bounds.box(site.layout, x)
        free = (box.lower < x) & (x < box.upper)
    matrix, accurate = _measured(replace(site.objective, box=box), x, free)
    block = restricted(matrix, free)
    scale = equilibration(block)
    values, vectors = jnp.linalg.eigh(block / scale[:, None] / scale)
    definite = accurate & (values[0] > 4 * site.objective.eps * values[-1] * x.size**0.5)
    inverse = dot(vectors / values, vectors.T) / scale[:, None] / scale
    return jnp.where(definite, jnp.where(free[:, None] & free, inverse, 0), jnp.nan), values[0]
