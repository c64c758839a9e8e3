"""The value and the standard error of any function of the parameters (the delta method)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import checked, estimate
from jmize.analysis.site import Keywords, Site
from jmize.inputs.host import HostFunction
from jmize.inputs.layout import Layout
from jmize.loop.state import Result
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares
from jmize.problem.squares import squares
from jmize.routes.choice import run_traced
from jmize.solve.functions import Functions
from jmize.tracing.modes import with_unknown_derivative
from jmize.tracing.pytree import Array, Function, PyTree, pytree, replace, static


@pytree
class Quantities:
    """Functions of the parameters, staged as residuals so that they have a Jacobian."""

    residuals: LeastSquares
    layout: Layout = static()
    """The layout of the quantities' tree."""

    @classmethod
    def of(
        cls, function: Function, layout: Layout, carried: list[Any], gr: Any = None
    ) -> "Quantities":
        """Stage a function of parameters with this `layout`. `gr` may name a rule."""
        if not callable(function) or isinstance(function, HostFunction):
            raise TypeError(f"of must be a function of par, written in JAX; got {function!r}.")
        found = []

        def flat(par: PyTree) -> Array:
            values = jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), function(par))
            found.append(Layout.of(values))
            if not found[-1].size:
                raise ValueError(f"of must return at least one number; got {values!r}.")
            return found[-1].flatten(values).astype(layout.dtype)

        residuals = Functions(squares(flat), gr).objective(layout, carried, (), order=1)
        assert isinstance(residuals, LeastSquares)
        return cls(residuals, found[-1])

    def values(self, x: Array) -> Array:
        """The quantities at `x`, as one vector."""
        return self.residuals.squared(x).residuals

    def at(self, x: Array) -> tuple[Array, Array]:
        """The quantities at `x`, and the gradient of each as a column."""
        _, slopes, values, _, _ = self.residuals.linearised(x, Counts())
        return values, slopes

    def tree_of(self, vector: Array) -> PyTree:
        """A vector as a tree like the function's result."""
        return self.layout.unflatten(vector.astype(self.layout.dtype))


def propagate(
    fn: Function, res: Result, args: Any = (), *, of: Function, **options: Unpack[Keywords]
) -> tuple[PyTree, PyTree]:
    """The value of `of(res.par)` and its standard errors. It works under `jit` and `vmap`.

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
    """The values of the quantities and their errors, as two trees."""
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
