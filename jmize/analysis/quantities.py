"""A user's function of the parameters, whose values are to get errors or intervals."""

from typing import Any

import jax
import jax.numpy as jnp

from jmize.problem.budget import Counts
from jmize.problem.host import HostFunction
from jmize.problem.layout import Layout
from jmize.problem.least_squares import LeastSquares
from jmize.problem.squares import squares
from jmize.solve.functions import Functions
from jmize.tracing.pytree import pytree, static
from jmize.tracing.types import Array, Function, PyTree


@pytree
class Quantities:
    """They are staged as residuals, which gives them a Jacobian by whatever mode they allow."""

    residuals: LeastSquares
    layout: Layout = static()
    """Of their tree."""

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
        """As one vector."""
        return self.residuals.squared(x).residuals

    def at(self, x: Array) -> tuple[Array, Array]:
        """That, and the gradient of each as a column."""
        _, slopes, values, _, _ = self.residuals.linearised(x, Counts())
        return values, slopes

    def tree_of(self, vector: Array) -> PyTree:
        """In the shape of the function's result."""
        return self.layout.unflatten(vector.astype(self.layout.dtype))
