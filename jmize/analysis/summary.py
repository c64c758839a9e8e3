"""A table of the estimates with their standard errors."""

import dataclasses
import html
import statistics
from typing import Any

import numpy as np

from jmize.analysis.covariance import Inverse, invert, is_maximised, refusal
from jmize.analysis.site import Site
from jmize.checks.extras import need
from jmize.checks.validation import check_range, is_traced
from jmize.loop.state import Result
from jmize.problem.box import Box
from jmize.problem.functions import Function
from jmize.tracing.staging import call_compiled

MOST_ROWS = 60
"""A longer table is shown without its middle."""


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

    def _cells(self) -> list[list[str]]:
        tail = 50 * (1 - self.level)
        rows = [["", "estimate", "std. error", f"{tail:.4g}%", f"{100 - tail:.4g}%", ""]]
        for k, (name, status) in enumerate(zip(self.names, self.status, strict=True)):
            value, error = self.estimate[k], self.stderr[k]
            # Enough digits to show the interval, however narrow it is beside the estimate.
            ratio = abs(value) / error if error > 0 else 1
            digits = int(np.clip(np.log10(max(ratio, 1)) + 3, 6, 17))
            ends = [f"{end[k]:.{digits}g}" for end in (self.ci_lower, self.ci_upper)]
            spread = [f"{error:.4g}", *ends] if error > 0 else ["-"] * 3
            rows.append([name, f"{value:.{digits}g}", *spread, "" if status == "free" else status])
        if len(self.names) > MOST_ROWS:
            rows[1 + MOST_ROWS // 2 : -MOST_ROWS // 2] = [["...", "", "", "", "", ""]]
        return rows

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(map(format, row, map("{}{}".format, "<>>>><", widths))).rstrip()
            for row in rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def _repr_html_(self) -> str:
        head, *body = [list(map(html.escape, row)) for row in self._cells()]
        top = "".join(f"<th>{cell}</th>" for cell in head)
        rows = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for name, *cells in body
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead><tr>{top}</tr></thead><tbody>{rows}</tbody></table>{notes}"
        )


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
    inverse = call_compiled(invert, site)
    x, lower, upper, errors = (np.asarray(v, float) for v in call_compiled(_columns, site, inverse))
    places = [lower == upper, x <= lower, x >= upper]
    status = np.select(places, ["held", "on lower bound", "on upper bound"], "free")
    errors = np.where(status == "free", errors, np.nan)
    half = statistics.NormalDist().inv_cdf((1 + level) / 2) * errors

    notes = [] if res.success else [f"These may not be the best estimates. {res.message}"]
    if not inverse.valid:
        notes.append(f"No standard errors. {refusal(site, inverse)}")
    outcome = "converged" if res.success else "DID NOT CONVERGE"
    title = f"{res._frame.method} {outcome}: f = {float(res.f):.8g} after {res.nf} evaluations"
    columns = (x, errors, x - half, x + half)
    return Summary(tuple(site.names), *columns, tuple(status.tolist()), level, title, tuple(notes))


def _columns(site: Site, inverse: Inverse) -> tuple[Any, ...]:
    objective, x, _ = site.opened()
    return x, *(objective.box or Box.everywhere(x)), inverse.matrix.diagonal() ** 0.5
