"""`curve_fit`: `minimize` on the squares of a model's residuals, and then their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.estimate import Estimate
from jmize.analysis.residual_errors import from_residuals
from jmize.analysis.scatter import automatic_scale
from jmize.analysis.site import Site
from jmize.checks.habits import check_signature, with_pointers
from jmize.checks.validation import advise, choose, is_traced
from jmize.fitting.counts import deviance_residuals, information_residuals
from jmize.fitting.data import Data
from jmize.fitting.fit import Fit
from jmize.fitting.order import advice_on_order, check_order
from jmize.fitting.residuals import Residuals
from jmize.fitting.robust import Round, settled
from jmize.fitting.sets import Sets
from jmize.inputs.arguments import FitArguments, read_args
from jmize.inputs.columns import Column, advice_on_dates, opened, read
from jmize.inputs.host import HostFunction
from jmize.inputs.labels import aligned
from jmize.inputs.layout import as_floats
from jmize.inputs.order import changed
from jmize.inputs.units import converted
from jmize.loop.problem import Problem
from jmize.methods.base import Method
from jmize.problem.budget import Budget, Counts
from jmize.problem.squares import LOSSES, Loss, Squares, squares
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import solved
from jmize.solve.options import Keywords, Options, as_args
from jmize.solve.recovery import as_it_ran
from jmize.solve.scaling import scale_for, scaled
from jmize.stopping.status import Status
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree, Scalar, replace

_LOSSES = ("linear", *LOSSES, "poisson")
_SIDES = ("eq", "ineq")
_WATCHERS = ("callback", "verbose", "progress_bar")


@with_pointers
def curve_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    par0: PyTree,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    loss: str | None = None,
    scale: Scalar | str = 1.0,
    nan_policy: str = "raise",
    method: Method | str | None = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Fit:
    """Fit `model(par, x, *args)` to `y` by least squares. It works under `jit`, `vmap` and `grad`.

    Args:
        model: Returns an array with the shape of `y`. Wrap NumPy code in `from_numpy`.
        x: Any pytree of arrays, or a table.
        y: Real or complex data. For a global fit, a dict or a list of data sets of any lengths;
            the model then returns the like, and `sigma` may be one.
        par0: The start: any pytree. Whole numbers in it are parameters like the rest.
        sigma: The standard deviation of each point, or the covariance matrix of a vector `y`. An
            infinite one masks its point, whose `x` and `y` may then be NaN.
        absolute_sigma: Take `sigma` at its word. Otherwise it gives only the relative weights, and
            the errors are scaled to the scatter of the residuals.
        loss: As for `squares`, on residuals in units of `sigma`. Or "poisson", for the maximum
            likelihood of counts `y` whose means the model gives; it takes no `sigma` or `scale`.
        scale: Likewise. "auto" takes it from the median size of the residuals, so that normal data
            lose 5% of their efficiency.
        nan_policy: "omit" leaves out each point with NaN in `x`, `y` or `sigma`. Points under the
            mask of a masked array are always left out.
        method: As for `minimize`.
        args: Further arguments for `model`.
        **options: The keywords of `minimize`, such as `lower` and `fixed`. Constraints take
            `(par, *args)`, and the standard errors allow for those that are active.

    Raises:
        ValueError: If shapes, labels or units disagree, the data are not finite, float32 blurs `x`
            or a `sigma` is not positive. Traced values give the status `FN_INF` instead.
        TypeError: If the model takes its arguments in SciPy's order.

    >>> import jax.numpy as jnp, jmize
    >>> t, y = [0, 1, 2, 3, 4], [8.1, 3.9, 2.1, 0.9, 0.5]
    >>> fit = jmize.curve_fit(lambda p, t: p["a"] * jnp.exp(-p["k"] * t), t, y, {"a": 1, "k": 1})
    >>> print(f"{fit.par['k']:.3f} +- {fit.stderr['k']:.3f}")
    0.706 +- 0.017
    """
    _check_options(model, options)
    omits = choose("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    args, on_host = as_args(args), isinstance(model, HostFunction)
    check_signature("model", model.fn if on_host else model, ("par", "x"), len(args))  # type: ignore[attr-defined]
    sets, data = Sets.of(y, sigma).joined(x, y, sigma, omits)
    if not on_host:
        data = data._replace(x=changed(_without_mask, data.x))
        extras = iter(aligned([*sets.observed, *read_args(args)])[len(sets.observed) :])
        args = changed(lambda _: next(extras).given, args)
    if (given := Column(scale, "scale")).unit is not None:  # Residuals over sigma have no unit.
        scale = converted(given, sets.observed[0], spread=1) if sigma is None else float(scale)
    is_auto = isinstance(scale, str) and bool(choose("scale", scale, ["auto"]))
    are_counts = loss is not None and choose("loss", loss, _LOSSES) == "poisson"
    if are_counts:
        if sigma is not None or not (isinstance(scale, int | float) and scale == 1):
            raise ValueError(
                'Counts give their own errors, so loss="poisson" takes no sigma or scale. To '
                'leave a point out, make it NaN and pass nan_policy="omit".'
            )
        data, loss, absolute_sigma = data.as_counts(), None, True
    chosen = Loss.of(loss, 1.0 if is_auto else scale)
    task = _Task(data, sets, args, chosen, absolute_sigma, are_counts)
    fitted = task.self_scaled if is_auto and chosen.name else task.fitted
    try:
        fit = fitted(model, par0, method, options)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        dates = advice_on_dates(read("x", x))
        advise(error, (advice_on_order(model) + dates * (dates not in str(error))).strip())
        raise
    quiet: Any = {name: value for name, value in options.items() if name not in _WATCHERS}
    check_order(model, fit, data, lambda swapped: fitted(swapped, par0, method, quiet))
    return fit


class _Task(NamedTuple):
    """A fit's data and loss: all but the model and how it is solved."""

    data: Data
    sets: Sets
    args: tuple[Any, ...]
    loss: Loss
    absolute: bool
    are_counts: bool

    def self_scaled(self, model: Any, par0: PyTree, method: Any, options: Any) -> Fit:
        def fit(par: PyTree, scale: Any) -> Fit:
            loss = Loss() if scale is None else replace(self.loss, scale=scale)
            return self._replace(loss=loss).fitted(model, par, method, options)

        def measured(par: PyTree, scale: Any) -> Round:
            found = fit(par, scale)
            scale = run_traced(_next_scale, found.residuals, self.data.used.sum(), self.loss)
            return Round(found.par, scale, found._run.counts)

        par, scale, spent = settled(measured, par0)
        last = fit(par, scale)
        counts = through_numpy(
            lambda _, a, b: Counts(a.nf + b.nf, a.ng + b.ng), last._run.counts, spent
        )
        return replace(last, _run=last._run._replace(counts=counts))

    def _residuals(self, model: Any, *compare: Any) -> Any:
        if isinstance(model, HostFunction):
            return HostFunction(Residuals(model.fn, True, self.sets, *compare), model.gr)
        return Residuals(model, False, self.sets, *compare)

    def fitted(self, model: Any, par0: PyTree, method: Any, options: Any) -> Fit:
        data, args = self.data, FitArguments((*self.data, *self.args))
        args.observed = [] if isinstance(model, HostFunction) else list(self.sets.observed)
        residuals = for_errors = self._residuals(model)
        if self.are_counts:
            residuals = self._residuals(model, deviance_residuals)
            for_errors = self._residuals(model, information_residuals)
        sides = {name: _without_data(name, options[name]) for name in _SIDES if options.get(name)}
        chosen = Options.of(_objective(residuals, self.loss, data), method, options | sides)
        problem, start = replace(chosen, least_order=1).first_problem(as_floats(par0), args)
        res = solved(_in_range(problem, data), start)
        if not is_traced(res, data) and np.all(np.asarray(res.status) == Status.FN_INF):
            data.check_x()

        site = Site.at(as_it_ran(replace(problem.objective, budget=Budget()), res), res)
        site = replace(site, loss=self.loss, is_scaled=not self.absolute, reported=None)
        is_complex = jnp.iscomplexobj(data.y)
        if isinstance(model, HostFunction) or self.loss.name or self.are_counts or is_complex:
            # Huber's scatter goes with the plain Jacobian. Otherwise outliers must count less.
            weighing = self.loss if self.absolute else Loss()
            like = jax.ShapeDtypeStruct(data.y.shape, jnp.result_type(data.y, res.f))
            site = site.with_residuals(residuals, for_errors, args, weighing, like)
        else:
            site = replace(site, squares=site.objective)
        way_out = "For the estimates alone, use minimize(squares(residuals))."
        site.squares.check_jacobian(way_out)  # type: ignore[union-attr]
        site = replace(site, count=data.used.sum() * (1 + is_complex))
        found, r = run_traced(_with_errors, replace(site, objective=None))
        r = through_numpy(lambda _, r: self.sets.split(r.reshape(data.y.shape)), r)
        return replace(Fit(**vars(res), residuals=r, _estimate=found), _site=site)


def _without_mask(leaf: Any) -> Any:
    """A column or a table with NaN under its masks. Those points have no weight."""
    column = Column(leaf)
    if all(part.mask is None for part in opened([column])):
        return leaf
    return {name: part.numbers for name, part in column.parts.items()} or column.numbers


def _in_range(problem: Problem, data: Data) -> Problem:
    """Scale the problem if the squares of the data would leave the dtype's range, or might."""
    dtype = problem.frame.layout.dtype
    if not is_traced(data.y, data.weights):
        scale = scale_for(np, data.size(dtype))
        return problem if scale == 1 else scaled(problem, scale)
    if dtype == np.float64:
        return problem
    return scaled(problem, scale_for(jnp, lax.stop_gradient(data.size(dtype))))


def _check_options(model: Any, options: Keywords) -> None:
    if not callable(model):
        raise TypeError(f"model must be a function of (par, x); got {model!r}.")
    given: dict[str, Any] = dict(options)
    if given.get("l1") is not None:
        raise TypeError("A penalty would void the errors. Use minimize(squares(residuals), l1=).")
    for name in ("has_aux", "maximize", "fg", "hs", "hi", "hvp", "gr"):
        if given.get(name) and not (name == "gr" and isinstance(given[name], str)):
            raise TypeError(
                f"curve_fit builds the objective itself, so it takes no {name}. For that, use "
                "minimize(squares(residuals))."
            )


def _without_data(name: str, constraint: Any) -> Any:
    """Wrap a constraint of `(par, *args)`, to which `minimize` would hand the data too."""
    if not callable(constraint):
        raise TypeError(f"{name} must be a function; got {constraint!r}.")
    on_host = isinstance(constraint, HostFunction)

    def bare(function: Any) -> Any:
        return function and (lambda par, *args: function(par, *args[len(Data._fields) :]))

    return HostFunction(bare(constraint.fn), bare(constraint.gr)) if on_host else bare(constraint)


def _objective(residuals: Any, loss: Loss, data: Data) -> Any:
    if isinstance(residuals, HostFunction):
        return squares(residuals, loss.name, loss.scale)
    return Squares(residuals, loss, masks=data.may_mask)


def _with_errors(site: Site) -> tuple[Estimate, Array]:
    """The fields that a `Fit` adds to a `Result`."""
    found, r = from_residuals(site)
    return replace(found, diagnosis=None).completed(site.solved), r


def _next_scale(residuals: PyTree, points: Scalar, loss: Loss) -> Scalar:
    assert loss.name is not None
    joined = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(residuals)])
    return automatic_scale(joined, loss.name, points)
