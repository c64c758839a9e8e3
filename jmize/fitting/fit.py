"""What `curve_fit` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.report import Report, estimate_row, places, title_of
from jmize.checks.validation import is_traced
from jmize.fitting.errors import Spread
from jmize.loop.state import Result
from jmize.tracing.pytree import pytree
from jmize.tracing.types import Array, PyTree


@pytree
class Fit(Result):
    """A `Result` with standard errors. It prints as a table.

    Attributes:
        residuals: (model - y) / sigma, with the shape of `y`; 0 where a point is masked.
    """

    residuals: Any = None
    _spread: Spread = None  # type: ignore[assignment]
    _errors: Any = None

    @property
    def stderr(self) -> PyTree:
        """The standard errors, in a tree like `par`.

        One is infinite if the data do not determine its parameter, 0 if that is held, and NaN if it
        is on a bound, a constraint holds or the fit failed. Those of a complex number's parts are
        the parts of one.
        """
        layout = self._frame.layout
        return layout.unflatten(self._errors, [None] * len(layout.carried))

    @property
    def covariance(self) -> Array:
        """Of the estimates, in the order of `jax.tree.leaves(par)`.

        Rows and columns are zero for parameters that are held or on a bound, and infinite for those
        that the data do not determine.
        """
        root, unknown = self._spread.root, jnp.isinf(self._errors)
        matrix = jnp.matmul(root.mT, root, precision=lax.Precision.HIGHEST)
        return jnp.where(unknown[..., :, None] | unknown[..., None, :], jnp.inf, matrix)

    @property
    def dof(self) -> Array:
        """The degrees of freedom: the residuals that count, less the parameters determined."""
        return self._spread.dof

    def _report(self) -> Report | None:
        status = self._run.status
        if is_traced(self) or not isinstance(status, jax.Array | np.ndarray) or status.ndim:
            return None
        x, errors, *box = (
            np.asarray(v, float) for v in (self._point.x, self._errors, *self._spread.box)
        )
        remarks = np.where(np.isinf(errors), "not determined", places(x, *box))
        entries = zip(self._frame.layout.entry_names, x, errors, remarks, strict=True)
        rows = [estimate_row(name, value, error, (), str(r)) for name, value, error, r in entries]
        notes = [] if self.success else [f"These may not be the best estimates. {self.message}"]
        if np.isinf(errors).any() and self.dof > 0 and self._point.x.dtype != np.float64:
            notes.append("Where parameters are nearly redundant, float64 may determine them.")
        title = f"{title_of(self)}, with {self.dof} degrees of freedom"
        return Report(title, [["", "estimate", "std. error", ""], *rows], notes)

    def __repr__(self) -> str:
        report = self._report()
        return Result.__repr__(self) if report is None else report.text()

    def _repr_html_(self) -> str | None:
        report = self._report()
        return None if report is None else report.html()
