"""jmize as a method of `scipy.optimize.minimize`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmize.analysis.covariance import covariance
from jmize.checks.habits import signature_of
from jmize.checks.validation import unknown, warn
from jmize.inputs.host import from_numpy
from jmize.interop.scipy_constraints import bounds_of, constraints_of, dense
from jmize.loop.state import Result, State
from jmize.solve.optimizer import minimize
from jmize.stopping.status import Status, is_budget

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OPTIONS = {
    "method": "method",
    "tol": "ginf_tol",
    "gtol": "ginf_tol",
    "maxiter": "max_iter",
    "maxfun": "max_fn",
    "maxfev": "max_fn",
}
_NEEDLESS = (
    "ftol xtol xatol fatol xrtol barrier_tol catol norm eps finite_diff_rel_step maxls maxcor c1 "
    "c2 iprint verbose workers"
)
"""Options that only tune a solver of SciPy's, or stop it sooner than the survey would."""


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as the `method` of `scipy.optimize.minimize`, and change nothing else.

    The functions are called with NumPy's arrays, and the run is in float64 whatever JAX's setting.
    Derivatives that are not given come from differences. `tol` and `gtol` bound the gradient's
    largest entry; without them the survey decides. The other options that count are `maxiter`,
    `maxfun`, `maxfev`, `disp`, and `method` for one of jmize's.

    The result's `status` is 0 for success, 1 for a spent budget, 99 if the callback raised
    `StopIteration`, and 2 otherwise. Its `hess_inv` is measured when it is first read.

    >>> import jmize, scipy.optimize
    >>> cap = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> res = scipy.optimize.minimize(sum, [0, 0], method=jmize.scipy_method, constraints=cap)
    >>> res.success, res.x.round(6).tolist()
    (True, [-1.0, -1.0])
    """
    from jmize.interop.scipy_result import Outcome  # SciPy's optimize is slow to import.

    x0, keywords = np.array(x0, np.float64), _keywords(options)
    lower, upper = bounds_of(bounds, x0.size)

    def bound(function: Any) -> Any:
        return (lambda *vectors: dense(function(*vectors, *args))) if callable(function) else None

    fn = from_numpy(lambda x: fun(x, *args), bound(jac))
    for name, function in (("hs", hess), ("hvp", hessp)):
        keywords |= {name: from_numpy(bound(function))} if callable(function) else {}
    keywords |= constraints_of(constraints, x0 if bounds is None else np.clip(x0, lower, upper))
    with jax.enable_x64(True):
        watch = callback and functools.partial(_tell, callback, Outcome)
        res = minimize(fn, x0, lower=lower, upper=upper, callback=watch, **keywords)
        result: Any = Outcome(_fields(res), **_outcome(res))
    vars(result)["measure"] = functools.partial(_inverse_hessian, fn, res)
    if disp:
        print(result.message)
    return result


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() - _OPTIONS.keys() - set(_NEEDLESS.split()):
        warn(f"{unknown('option', name, _OPTIONS)} It is ignored.")
    return {ours: options[name] for name, ours in _OPTIONS.items() if options.get(name) is not None}


def _fields(view: State | Result) -> dict[str, Any]:
    fields = {"x": np.array(view.par), "fun": float(view.f), "nit": int(view.iter)}
    fields |= {"nfev": int(view.nf), "njev": int(view.ng), "maxcv": float(view.violation)}
    return fields if view.g is None else fields | {"jac": np.array(view.g)}


def _outcome(res: Result) -> dict[str, Any]:
    status = Status(int(res.status))
    code = (
        0 if status.success else 1 if is_budget(status) else 99 if status == Status.CALLBACK else 2
    )
    return {"success": status.success, "status": code, "message": res.message}


def _tell(callback: Callable[..., Any], kind: type, state: State) -> bool:
    """Call back in whichever of SciPy's three forms the signature asks for."""
    signature, now = signature_of(callback), kind(_fields(state))
    parameters = list(signature.parameters.values()) if signature else []
    needed = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    try:
        if [p.name for p in parameters] == ["intermediate_result"]:
            callback(intermediate_result=now)
        elif len(needed) == 2:
            return bool(callback(now.x, now))
        else:
            callback(now.x)
    except StopIteration:
        return True
    return False


def _inverse_hessian(fn: Any, res: Result) -> Any:
    with jax.enable_x64(True):
        return np.array(covariance(fn, res))
