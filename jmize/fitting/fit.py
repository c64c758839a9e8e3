"""What `curve_fit` returns."""

from typing import Any

import jax
import numpy as np

from jmize.analysis.propagate import propagated
from jmize.analysis.quantities import Quantities
from jmize.analysis.report import Report, estimate_row, places, title_of
from jmize.analysis.scatter import NARROW_SCALE
from jmize.analysis.spread import Spread
from jmize.checks.validation import is_traced
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import pytree
from jmize.tracing.types import Array, Function, PyTree


@pytree
class Fit(Result):
    """A `Result` with standard errors. It prints as a table.

    Attributes:
        residuals: (model - y) / sigma, or the deviance residuals of counts. They are shaped like
            `y`, and 0 where a point is left out.
    """

    residuals: Any = None
    _spread: Spread = None  # type: ignore[assignment]
    _errors: Any = None
    """Before `_shown_errors` puts in the NaN and infinities, which would trip JAX's checkers."""
    _undetermined: Any = None

    @property
    def stderr(self) -> PyTree:
        """The standard errors, in a tree like `par`.

        One is infinite if the data do not determine its parameter, 0 if that is held, and NaN if it
        is on a bound or the fit failed. Those of a complex number's parts are
        the parts of one.
        """
        layout = self._frame.layout
        return layout.tree_of(self._shown_errors, [None] * len(layout.carried))

    @property
    def _shown_errors(self) -> Array:
        def shown(xp: Any, errors: Array, undetermined: Array, spread: Spread, x: Array) -> Array:
            lower, upper = spread.box
            errors = xp.where(undetermined, np.inf, errors) * spread.one_or_nan(xp)
            errors = xp.where((lower < x) & (x < upper), errors, np.nan)
            return xp.where(lower == upper, 0, errors)

        return through_numpy(shown, self._errors, self._undetermined, self._spread, self._point.x)

    @property
    def covariance(self) -> Array:
        """Of the estimates, in the order of `jax.tree.leaves(par)`.

        Rows and columns are zero for parameters that are held or on a bound, and infinite for those
        that the data do not determine.
        """

        def squared(xp: Any, spread: Spread, errors: Array) -> Array:
            root, unknown = spread.root * spread.one_or_nan(xp)[..., None], xp.isinf(errors)
            with jax.default_matmul_precision("highest"):
                matrix = root.mT @ root
            return xp.where(unknown[..., :, None] | unknown[..., None, :], np.inf, matrix)

        return through_numpy(squared, self._spread, self._shown_errors)

    @property
    def dof(self) -> Array:
        """The degrees of freedom: the residuals that count, less the parameters determined."""
        return through_numpy(lambda _, spread: spread.dof, self._spread)

    def propagate(self, of: Function) -> tuple[PyTree, PyTree]:
        """`of(par)` and its standard errors, as two trees. For a confidence band, let `of` give the
        model at many points.

        Raises:
            ValueError: If the fit has failed. Under `jit` or `vmap` the errors are NaN instead.
        """
        if np.ndim(self.status):
            raise ValueError("This fit is a batch. Use jax.vmap(lambda fit: fit.propagate(of)).")
        if not is_traced(self) and not self.success:
            raise ValueError(f"This fit has failed, so it has no errors. {self.message}")
        quantities = Quantities.of(of, self._frame.layout, self._carried)
        return run_traced(propagated, quantities, self._point.x, self._spread)

    def _report(self) -> Report | None:
        status = self._run.status
        if is_traced(self) or not isinstance(status, jax.Array | np.ndarray) or status.ndim:
            return None
        x, errors, *box = (
            np.asarray(v, float) for v in (self._point.x, self._shown_errors, *self._spread.box)
        )
        remarks = np.where(np.isinf(errors), "not determined", places(x, *box))
        entries = zip(self._frame.layout.entry_names, x, errors, remarks, strict=True)
        rows = [estimate_row(name, value, error, (), str(r)) for name, value, error, r in entries]
        notes = [] if self.success else [f"These may not be the best estimates. {self.message}"]
        if self.success and not self._spread.valid:
            notes.append(f"No standard errors. {NARROW_SCALE}")
        if np.isinf(errors).any() and int(self.dof) > 0 and self._point.x.dtype != np.float64:
            notes.append("Where parameters are nearly redundant, float64 may determine them.")
        title = f"{title_of(self)}, with {self.dof} degrees of freedom"
        return Report(title, [["", "estimate", "std. error", ""], *rows], notes)

    def __repr__(self) -> str:
        report = self._report()
        return Result.__repr__(self) if report is None else report.text()

    def _repr_html_(self) -> str | None:
        report = self._report()
        return None if report is None else report.html()
