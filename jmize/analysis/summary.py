"""A table of the estimates with their standard errors."""

import dataclasses
import statistics
from typing import Any

import numpy as np

from jmize.analysis.covariance import Inverse, inverse_at, is_maximised, refusal
from jmize.analysis.report import Report, estimate_row, places, title_of
from jmize.analysis.site import Site
from jmize.checks.extras import need
from jmize.checks.validation import check_range, is_traced
from jmize.loop.state import Result
from jmize.problem.box import Box
from jmize.routes.choice import run_traced
from jmize.tracing.types import Function


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summary` returns. Each column has an entry for each row of `covariance`.

    Attributes:
        names: From the tree of the parameters, or from the labels of a pandas start.
        estimate: The parameters.
        stderr: NaN for one that is held or on a bound, and for all if `notes` says why.
        ci_lower: The lower end of the interval, from the normal approximation.
        ci_upper: Its upper end.
        status: "free", "held", "on lower bound" or "on upper bound".
        level: The probability that an interval covers.
        title: The method, its outcome and the objective's value.
        notes: Whatever casts doubt on the table.
    """

    names: tuple[str, ...]
    estimate: Any
    stderr: Any
    ci_lower: Any
    ci_upper: Any
    status: tuple[str, ...]
    level: float
    title: str
    notes: tuple[str, ...]

    def to_dataframe(self) -> Any:
        """The columns as a pandas DataFrame, indexed by name."""
        pandas = need("pandas")
        columns = ("estimate", "stderr", "ci_lower", "ci_upper", "status")
        index = pandas.Index(self.names, name="parameter")
        return pandas.DataFrame({name: getattr(self, name) for name in columns}, index)

    def _report(self) -> Report:
        tail = 50 * (1 - self.level)
        rows = [["", "estimate", "std. error", f"{tail:.4g}%", f"{100 - tail:.4g}%", ""]]
        for k, (name, status) in enumerate(zip(self.names, self.status, strict=True)):
            ends = (self.ci_lower[k], self.ci_upper[k])
            rows.append(estimate_row(name, self.estimate[k], self.stderr[k], ends, status))
        return Report(self.title, rows, self.notes)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def summary(fn: Function, res: Result, args: Any = (), *, level: float = 0.95) -> Summary:
    """The estimates in `res` with their standard errors and intervals, as a table.

    The errors are those of `covariance`, so `fn` must be a negative log-likelihood, or a
    log-likelihood that was maximised. Where `covariance` would raise, they are NaN and a note under
    the table gives the reason.

    >>> import jax.numpy as jnp, jmize
    >>> def nll(p, y):
    ...     return jnp.sum(jnp.log(p["sd"]) + (y - p["mean"]) ** 2 / (2 * p["sd"] ** 2))
    >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> res = jmize.minimize(nll, {"mean": 0.0, "sd": 2.0}, args=(y,), fixed={"sd": True})
    >>> jmize.summary(nll, res, args=(y,)).to_dataframe().round(2).iloc[:, [0, 1, 4]]
               estimate  stderr status
    parameter...
    mean            3.0     1.0   free
    sd              2.0     NaN   held
    """
    if not isinstance(res, Result):
        raise TypeError(f"res must be a result of jmize.minimize; got {type(res).__name__}.")
    if is_traced(res, args):
        raise TypeError(
            "summary makes text, so call it outside jit and vmap; use covariance there."
        )
    check_range("level", level, 0, 1, "()")
    site = Site.of(fn, res, args, has_aux=False, maximize=is_maximised(res))
    inverse = inverse_at(site)
    x, lower, upper, errors = (np.asarray(v, float) for v in run_traced(_columns, site, inverse))
    status = places(x, lower, upper)
    errors = np.where(status == "free", errors, np.nan)
    half = statistics.NormalDist().inv_cdf((1 + level) / 2) * errors

    notes = [] if res.success else [f"These may not be the best estimates. {res.message}"]
    if not inverse.valid:
        notes.append(f"No standard errors. {refusal(site, inverse)}")
    columns = (x, errors, x - half, x + half)
    return Summary(
        tuple(site.layout.entry_names),
        *columns,
        tuple(status.tolist()),
        level,
        title_of(res),
        tuple(notes),
    )


def _columns(site: Site, inverse: Inverse) -> tuple[Any, ...]:
    objective, x, _ = site.opened()
    return x, *(objective.box or Box.everywhere(x)), inverse.matrix.diagonal() ** 0.5
