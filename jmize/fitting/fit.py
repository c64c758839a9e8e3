"""`Fit`, the result of `curve_fit`."""

from typing import Any

import jax
import numpy as np

from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import check_success
from jmize.analysis.propagate import Quantities, propagated
from jmize.analysis.site import check_is_single
from jmize.analysis.summary import summary
from jmize.checks.validation import is_traced
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, Function, PyTree, pytree


@pytree
class Fit(Result):
    """A `Result` with standard errors. It prints as its `summary`.

    Attributes:
        residuals: (model - y) / sigma, or the deviance residuals of counts. They are shaped like
            `y`, and 0 where a point is left out.
    """

    residuals: Any = None
    _estimate: Estimate = None  # type: ignore[assignment]

    def __getstate__(self) -> dict[str, Any]:
        """The fields without `_site`, which holds the model and the data for `profile`.

        It is no part of the pytree either, so that a batch does not copy the data for each fit.
        """
        return {name: value for name, value in vars(self).items() if name != "_site"}

    @property
    def stderr(self) -> PyTree:
        """The standard errors, in a tree like `par`.

        One is infinite if the data do not determine its parameter, 0 if that is held, and NaN if it
        is on a bound or the fit failed. A complex parameter has a complex error, whose parts are
        those of its own parts.
        """
        layout = self._frame.layout
        return layout.tree_of(self._shown_errors, [None] * len(layout.carried))

    @property
    def _shown_errors(self) -> Array:
        def shown(xp: Any, found: Estimate, x: Array) -> Array:
            return xp.where(found.box.lower == found.box.upper, 0, found.shown(xp, x))

        return through_numpy(shown, self._estimate, self._point.x)

    @property
    def covariance(self) -> Array:
        """The covariance of the estimates, in the order of `jax.tree.leaves(par)`.

        Rows and columns are zero for parameters that are held or on a bound, and infinite for those
        that the data do not determine.
        """

        def squared(xp: Any, found: Estimate, errors: Array) -> Array:
            root, unknown = found.root * found.one_or_nan(xp)[..., None], xp.isinf(errors)
            with jax.default_matmul_precision("highest"):
                matrix = root.mT @ root
            return xp.where(unknown[..., :, None] | unknown[..., None, :], np.inf, matrix)

        return through_numpy(squared, self._estimate, self._shown_errors)

    @property
    def dof(self) -> Array:
        """The degrees of freedom: the residuals that count, less the parameters determined."""
        return through_numpy(lambda _, found: found.dof, self._estimate)

    def propagate(self, of: Function) -> tuple[PyTree, PyTree]:
        """The value of `of(par)` and its standard errors, as two trees.

        For a confidence band, let `of` give the model at many points.

        Raises:
            ValueError: If the fit has failed. Under `jit` or `vmap` the errors are NaN instead.
        """
        check_is_single(self)
        check_success(self, self.success)
        quantities = Quantities.of(of, self._frame.layout, self._carried)
        return run_traced(propagated, quantities, self._point.x, self._estimate)

    @property
    def _is_printable(self) -> bool:
        status = self._run.status
        return isinstance(status, jax.Array | np.ndarray) and not (is_traced(self) or status.ndim)

    def __repr__(self) -> str:
        return repr(summary(self)) if self._is_printable else Result.__repr__(self)

    def _repr_html_(self) -> str | None:
        return summary(self)._repr_html_() if self._is_printable else None
