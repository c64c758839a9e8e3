"""The value and the standard error of any function of the parameters (the delta method)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.quantities import Quantities
from jmize.analysis.spread import Spread
from jmize.analysis.study import Keywords, Study
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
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
    study = Study.of(fn, res, args, options)
    site, spread = study.site, study.checked(res).information.spread
    quantities = Quantities.of(of, site.layout, site.carried)
    return run_traced(_unknown_slopes, study, quantities, spread)


def propagated(quantities: Quantities, x: Array, spread: Spread) -> tuple[PyTree, PyTree]:
    """The values and their errors."""
    values, slopes = quantities.at(x)
    lower, upper = spread.box
    inside = ((lower < x) & (x < upper))[:, None]
    errors, undetermined = spread.errors_of(jnp.where(inside, slopes, 0))
    is_bounded = jnp.any((slopes != 0) & ~inside & (lower < upper)[:, None], axis=0) & (errors == 0)
    errors = jnp.where(undetermined, np.inf, jnp.where(is_bounded, np.nan, errors))
    return quantities.tree_of(values), quantities.tree_of(errors * spread.one_or_nan())


def _unknown_slopes(study: Study, quantities: Quantities, spread: Spread) -> tuple[PyTree, PyTree]:
    site, x = study.site, study.site.opened()[1]
    values, errors = propagated(quantities, x, spread._replace(valid=spread.valid & site.solved))
    inputs = study, quantities
    return values, jax.tree.map(
        lambda e: with_unknown_derivative(lax.stop_gradient(e), inputs), errors
    )
