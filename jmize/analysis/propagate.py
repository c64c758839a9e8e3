"""The value and the standard error of any function of the parameters (the delta method)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import checked, estimate
from jmize.analysis.quantities import Quantities
from jmize.analysis.site import Keywords, Site
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import replace
from jmize.tracing.tangents import with_unknown_derivative
from jmize.tracing.types import Array, Function, PyTree


def propagate(
    fn: Function, res: Result, args: Any = (), *, of: Function, **options: Unpack[Keywords]
) -> tuple[PyTree, PyTree]:
    """`of(res.par)` and its standard errors, as two trees. It works under `jit` and `vmap`.

    `fn` is a negative log-likelihood, or a sum of `squares` whose residuals give the variance. An
    error is infinite if the data do not determine its quantity, and NaN if that depends only on
    parameters which are on their bounds. The `options` are those of `covariance`.

    Raises:
        ValueError: If the fit has failed, or as `covariance` does. Under `jit` or `vmap` the errors
            are NaN instead.

    >>> import jax.numpy as jnp, jmize
    >>> counts = jnp.array([3.0, 5, 4, 4])
    >>> nll = lambda log_rate: jnp.sum(jnp.exp(log_rate) - counts * log_rate)
    >>> rate, error = jmize.propagate(nll, jmize.minimize(nll, 0.0), of=jnp.exp)
    >>> print(f"{rate:.2f} +- {error:.2f}")
    4.00 +- 1.00
    """
    site = Site.of(fn, res, args, options)
    found = checked(site, estimate(site), res)
    quantities = Quantities.of(of, site.layout, site.carried)
    return run_traced(_unknown_slopes, site, quantities, found)


def propagated(quantities: Quantities, x: Array, found: Estimate) -> tuple[PyTree, PyTree]:
    """The values and their errors."""
    within = replace(quantities.residuals, box=found.box)  # No difference may leave the box.
    values, slopes = replace(quantities, residuals=within).at(x)
    lower, upper = found.box
    inside = ((lower < x) & (x < upper))[:, None]
    errors, undetermined = found.errors_of(jnp.where(inside, slopes, 0))
    is_bounded = jnp.any((slopes != 0) & ~inside & (lower < upper)[:, None], axis=0) & (errors == 0)
    errors = jnp.where(undetermined, np.inf, jnp.where(is_bounded, np.nan, errors))
    return quantities.tree_of(values), quantities.tree_of(errors * found.one_or_nan())


def _unknown_slopes(site: Site, quantities: Quantities, found: Estimate) -> tuple[PyTree, PyTree]:
    found = replace(found, valid=found.valid & site.solved)
    values, errors = propagated(quantities, site.opened()[1], found)
    inputs = site, quantities
    return values, jax.tree.map(
        lambda e: with_unknown_derivative(lax.stop_gradient(e), inputs), errors
    )
