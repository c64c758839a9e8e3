"""A table of the estimates with their standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import numpy as np
import scipy.special

from jmize.analysis.estimate import Estimate
from jmize.analysis.estimation import estimate, why_not
from jmize.analysis.information import runs_off
from jmize.analysis.report import Correlation, Report, estimate_row, places, title_of
from jmize.analysis.scatter import NARROW_SCALE
from jmize.analysis.site import Keywords, Site, check_is_single
from jmize.checks.validation import check_range, is_traced, listed, need
from jmize.loop.state import Result
from jmize.routes.choice import run_traced
from jmize.tracing.eager import uncapped
from jmize.tracing.pytree import Function


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary`. Each column has an entry for each row of `covariance`.

    Attributes:
        names: From the tree of the parameters, or from the labels of a pandas start.
        estimate: The parameters.
        stderr: Infinite for one that the data do not determine. NaN for one that is held or on a
            bound, and wherever `notes` says why.
        ci_lower: The lower end of the interval: from Student's distribution if the variance is
            estimated from residuals, and otherwise from the normal.
        ci_upper: Its upper end.
        status: "free", "held", "on lower bound", "on upper bound", "not determined" or "may be
            infinite".
        level: The probability that an interval covers.
        title: The method, its outcome and the objective's value.
        notes: Whatever casts doubt on the table.
        statistic: The estimate over its error: t or z.
        p_value: The chance of one so far from 0, on either side, were the parameter 0.
        correlation: A matrix, whose entries can be read by position or by name.
        chi2: The sum of the squared residuals; NaN if there are none, or under a robust loss.
        dof: The observations less the parameters determined; NaN if they were not counted.
        aic: Akaike's criterion. Terms that `fn` or `sigma` leave out of the likelihood are left
            out here, and an estimated variance does not count as a parameter.
        bic: Schwarz's criterion, likewise. It needs residuals or `terms`, to count them.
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
    statistic: Any = None
    p_value: Any = None
    correlation: Any = None
    chi2: float = np.nan
    dof: float = np.nan
    aic: float = np.nan
    bic: float = np.nan
    _method: str = ""
    """A sentence on how the errors were found."""
    _letter: str = "z"

    def to_dataframe(self) -> Any:
        """The columns as a pandas DataFrame, indexed by name."""
        pandas = need("pandas")
        columns = ("estimate", "stderr", "ci_lower", "ci_upper", "status", "statistic", "p_value")
        index = pandas.Index(self.names, name="parameter")
        return pandas.DataFrame({name: getattr(self, name) for name in columns}, index)

    def _report(self) -> Report:
        tail = 50 * (1 - self.level)
        ends = f"{tail:.4g}%", f"{100 - tail:.4g}%"
        rows = [["", "estimate", "std. error", *ends, self._letter, "p", ""]]
        for k, (name, status) in enumerate(zip(self.names, self.status, strict=True)):
            interval = (self.ci_lower[k], self.ci_upper[k])
            *row, remark = estimate_row(name, self.estimate[k], self.stderr[k], interval, status)
            test = f"{self.statistic[k]:.2f}", f"{self.p_value[k]:.2g}"
            rows.append([*row, *(test if self.stderr[k] > 0 else "--"), remark])
        figures = {
            "χ²": self.chi2,
            "degrees of freedom": self.dof,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        known = ", ".join(f"{name} {v:.6g}" for name, v in figures.items() if np.isfinite(v))
        lines = [known, self._method, self.correlation.strongest(), *self.notes]
        return Report(self.title, rows, list(filter(None, lines)))

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def summary(
    fn: Function | Result,
    res: Result | None = None,
    args: Any = (),
    *,
    level: float = 0.95,
    **options: Unpack[Keywords],
) -> Summary:
    """The estimates in `res` with their standard errors, intervals and tests, as a table.

    `fn` is a negative log-likelihood, a log-likelihood that was maximised, or a sum of `squares`
    whose residuals give the variance. A `Fit` needs nothing else: `summary(fit)`. The `options` are
    those of `covariance`. Where that would raise, a note under the table gives the reason.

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
    is_fit = res is None and not options and hasattr(fn, "_estimate")
    given: Any = fn if is_fit else res
    if not isinstance(given, Result) or (isinstance(fn, Result) and not is_fit):
        raise TypeError(
            "res must be a result of jmize.minimize, unless a Fit is given alone; got "
            f"{type(res).__name__}."
        )
    if is_traced(given, args):
        raise TypeError(
            "summary makes text, so call it outside jit and vmap; use covariance there."
        )
    check_range("level", level, 0, 1, "()")
    if is_fit:
        check_is_single(given)
        own = given._estimate  # type: ignore[attr-defined]
        has_none = given.success and not own.valid
        return _table(given, own, False, level, int(has_none) * [_NONE + NARROW_SCALE])
    site = Site.of(fn, given, args, options)  # type: ignore[arg-type]
    found, notes, is_infinite = estimate(site), [], np.asarray(False)
    if found.diagnosis.is_other:
        f = float(found.diagnosis.f) * (-1 if site.maximize else 1)
        notes.append(
            f"With these args fn is {f:.8g} at par, but the result has {float(given.f):.8g}: it "
            "may belong to other data."
        )
    has_hessian = site.squares is None and not site.objective.derivatives.by_differences
    if has_hessian and found.diagnosis.finite:
        is_infinite = np.asarray(run_traced(runs_off, site, found.diagnosis.model_root))
    if not found.valid or np.asarray(found.diagnosis.idle).any():
        notes.append(_NONE * (not found.valid) + why_not(site, found))
    return _table(given, found, is_infinite, level, notes)


_NONE = "No standard errors. "

_METHODS = {
    "Hessian": "",
    "residuals": "The variance is estimated from the residuals.",
    "terms": "The errors are sandwich errors.",
    "clusters": "The errors are clustered sandwich errors.",
}


def _table(
    res: Result, found: Estimate, is_infinite: Any, level: float, notes: list[str]
) -> Summary:
    found = jax.tree.map(np.asarray, found)
    x, names = np.asarray(res._point.x, float), res._frame.layout.entry_names
    errors, is_infinite = found.shown(np, x).astype(float), np.asarray(is_infinite)
    undetermined = np.isinf(errors)
    errors = np.where(is_infinite & ~undetermined, np.nan, errors)
    remarks = ["not determined", "may be infinite"]
    status = np.select([undetermined, is_infinite], remarks, places(x, *uncapped(found.box)))
    failure = [] if res.success else [f"These may not be the best estimates. {res.message}"]
    notes = [*failure, *notes, *_notes_on(np.array(names), undetermined, is_infinite, found)]

    dof = float(found.dof) if found.is_scaled else np.inf
    half = scipy.special.stdtrit(dof, (1 + level) / 2) * errors
    with np.errstate(all="ignore"):
        statistic, correlation = x / errors, Correlation.of(found.root.astype(float), errors, names)
    chi2, freedom, aic, bic = _figures(found)
    return Summary(
        names=tuple(names),
        estimate=x,
        stderr=errors,
        ci_lower=x - half,
        ci_upper=x + half,
        status=tuple(status.tolist()),
        level=level,
        title=title_of(res),
        notes=tuple(notes),
        statistic=statistic,
        p_value=2 * scipy.special.stdtr(dof, -abs(statistic)),
        correlation=correlation,
        chi2=chi2,
        dof=freedom,
        aic=aic,
        bic=bic,
        _method=_METHODS[found.source] if found.source != "residuals" or found.is_scaled else "",
        _letter="t" if found.is_scaled else "z",
    )


def _notes_on(names: Any, undetermined: Any, is_infinite: Any, found: Estimate) -> Sequence[str]:
    notes, is_infinite = [], is_infinite & ~undetermined
    if undetermined.any():
        notes.append(
            f"The data do not determine {listed(names[undetermined].tolist())}: one is redundant, "
            "or its estimate is infinite. The other errors stand."
        )
        if found.source == "residuals" and found.dof > 0 and found.root.dtype != np.float64:
            notes.append("Where parameters are nearly redundant, float64 may determine them.")
    if is_infinite.any():
        notes.append(
            f"The estimate of {listed(names[is_infinite].tolist())} may be infinite, as under "
            "separation: fn levels off that way. Use jmize.profile for an interval."
        )
    return notes


def _figures(found: Estimate) -> tuple[float, ...]:
    """χ², the degrees of freedom, AIC and BIC."""
    count, k = float(found.count) or np.nan, float(found.determined)
    deviance, has_residuals = float(found.deviance), found.source == "residuals"
    deviance = deviance if deviance >= 0 or not has_residuals else np.nan
    chi2 = deviance if has_residuals else np.nan
    if found.is_scaled:
        with np.errstate(all="ignore"):
            deviance = float(count * (np.log(2 * np.pi * deviance / count) + 1))
    return chi2, count - k, deviance + 2 * k, deviance + k * float(np.log(count))
