"""`curve_fit`: `minimize` on the squares of a model's residuals, and then their errors."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jmize.analysis.site import Site
from jmize.checks.validation import is_traced
from jmize.fitting.data import Data, Residuals
from jmize.fitting.errors import Spread, scatter_of, spread_at
from jmize.fitting.fit import Fit
from jmize.loop.state import Result
from jmize.methods.base import Method
from jmize.problem.host import HostFunction, call_for_array
from jmize.problem.layout import is_array, widened
from jmize.problem.least_squares import LeastSquares
from jmize.problem.squares import Loss, Squares, squares
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import minimize
from jmize.solve.options import Keywords, as_args
from jmize.stopping.status import Status, is_success
from jmize.tracing.linalg import row_norms
from jmize.tracing.pytree import pytree, static
from jmize.tracing.types import Array, PyTree, Scalar


def curve_fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    par0: PyTree,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    loss: str | None = None,
    scale: Scalar = 1.0,
    method: Method | str | None = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Fit:
    """Fit `model(par, x, *args)` to `y` by least squares. It works under `jit`, `vmap` and `grad`.

    Args:
        model: Returns an array with the shape of `y`. Wrap NumPy code in `from_numpy`.
        x: Any pytree, or a pandas table.
        y: Real or complex data.
        par0: The start: any pytree. Whole numbers in it are parameters like the rest.
        sigma: The standard deviation of each point, or the covariance matrix of a vector `y`. An
            infinite one masks its point, whose `x` and `y` may then be NaN.
        absolute_sigma: Take `sigma` at its word. Otherwise it gives only the relative weights, and
            the errors are scaled to the scatter of the residuals.
        loss: As for `squares`, on residuals in units of `sigma`.
        scale: Likewise.
        method: As for `minimize`.
        args: Further arguments for `model`.
        **options: The keywords of `minimize`, such as `lower` and `fixed`. Constraints take
            `(par, *args)`, and one that holds makes the standard errors NaN.

    Raises:
        ValueError: If the shapes do not match, the data are not finite or a `sigma` is not
            positive. When the values are traced, the last two give the status `FN_INF` instead.

    >>> import jax.numpy as jnp, jmize
    >>> t, y = [0, 1, 2, 3, 4], [8.1, 3.9, 2.1, 0.9, 0.5]
    >>> fit = jmize.curve_fit(lambda p, t: p["a"] * jnp.exp(-p["k"] * t), t, y, {"a": 1, "k": 1})
    >>> print(f"{fit.par['k']:.3f} +- {fit.stderr['k']:.3f}")
    0.706 +- 0.017
    """
    _check_options(model, options)
    data, robust = Data.of(x, y, sigma), Loss.of(loss, scale)
    args = (*data, *as_args(args))
    if isinstance(model, HostFunction):
        residuals: Any = HostFunction(Residuals(model.fn, on_host=True), model.gr)
    else:
        residuals = Residuals(model, on_host=False)
        data.warn_of_rounding()
    fn = _objective(residuals, robust, data)
    given: dict[str, Any] = dict(options)
    given |= {name: _without_data(name, given[name]) for name in ("eq", "ineq") if given.get(name)}
    res = minimize(fn, _as_floats(par0), method, args=args, **given)
    if not is_traced(res, data) and np.all(np.asarray(res.status) == Status.FN_INF):
        data.check_x()

    # Huber's scatter goes with the plain Jacobian. Without a scatter, outliers must count for less.
    weighing = robust if absolute_sigma else Loss()
    site, r = _site(residuals, weighing, data, res, args, options.get("gr"))
    scaling = _Scaling(robust.name, bool(absolute_sigma), robust.scale)
    extras = run_traced(_extras, site, r, data.used.sum(), scaling, res.status)
    return Fit(res._run, res._carried, res._frame, res._bounds, *extras)


def _check_options(model: Any, options: Keywords) -> None:
    if not callable(model):
        raise TypeError(f"model must be a function of (par, x); got {model!r}.")
    given: dict[str, Any] = dict(options)
    for name in ("has_aux", "maximize", "fg", "hs", "hi", "hvp", "gr"):
        if given.get(name) and not (name == "gr" and isinstance(given[name], str)):
            raise TypeError(
                f"curve_fit builds the objective itself, so it takes no {name}. For that, use "
                "minimize(squares(residuals))."
            )


def _without_data(name: str, constraint: Any) -> Any:
    """A constraint takes `(par, *args)`, and `minimize` would hand it the data too."""
    if not callable(constraint):
        raise TypeError(f"{name} must be a function; got {constraint!r}.")
    on_host = isinstance(constraint, HostFunction)
    function = constraint.fn if on_host else constraint

    def bare(par: PyTree, *args: Any) -> PyTree:
        return function(par, *args[len(Data._fields) :])

    return HostFunction(bare, constraint.gr) if on_host else bare


def _as_floats(par: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        is_whole = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
        return leaf.astype(float) if is_whole else widened(leaf)

    return jax.tree.map(convert, par)


def _objective(residuals: Any, loss: Loss, data: Data) -> Any:
    if isinstance(residuals, HostFunction):
        return squares(residuals, *loss)
    return Squares(residuals, loss, masks=data.may_mask)


def _site(
    residuals: Any, loss: Loss, data: Data, res: Result, args: tuple[Any, ...], gr: Any
) -> tuple[Site, Array | None]:
    """The solution, with its residuals: beside it from the host, and otherwise as its `aux`."""
    r, on_host = None, isinstance(residuals, HostFunction)
    if on_host:
        like = jax.ShapeDtypeStruct(data.y.shape, jnp.result_type(data.y, res.f))
        r = call_for_array(residuals.fn, like, res.par, args)
    fn = _objective(residuals if on_host else lambda *a: (residuals(*a),) * 2, loss, data)
    site = Site.of(fn, res, args, has_aux=not on_host, maximize=False, gr=gr, order=1)
    assert isinstance(site.objective, LeastSquares)
    site.objective.check_jacobian("For the estimates alone, use minimize(squares(residuals)).")
    return site, r


@pytree
class _Scaling:
    loss: str | None = static()
    absolute: bool = static()
    scale: Scalar = 1.0


def _extras(
    site: Site, residuals: Array | None, points: Scalar, scaling: _Scaling, status: Scalar
) -> tuple[Array, Spread, Array]:
    """The fields that a `Fit` adds to a `Result`."""
    objective, x, _ = site.opened()
    r = objective.value(x).aux if residuals is None else residuals
    count = points * (2 if jnp.iscomplexobj(r) else 1)
    spread, scatter = spread_at(site, count), jnp.ones((), x.dtype)
    if not scaling.absolute:
        scatter = scatter_of(r, Loss(scaling.loss, scaling.scale), count, spread.dof)
    known = scatter < jnp.inf
    root = spread.root * jnp.where(known, scatter, 0).astype(x.dtype)
    valid = is_success(status) & ~site.constrained
    spread = spread._replace(root=root, undetermined=spread.undetermined | ~known, valid=valid)
    return r, spread, row_norms(root.T)
