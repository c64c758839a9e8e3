"""Names and signatures from SciPy, lmfit and iminuit, and their counterparts in jmize."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_SECTIONS = {
    "option": {
        "fun func fcn": "the first argument, fn",
        "f": "the first argument, model",
        "x0": "the second argument, par",
        "p0 params": "the start: par0 in curve_fit, and par in minimize",
        "xdata": "x",
        "ydata": "y",
        "jac grad": "gr, which autodiff supplies if it is left out",
        "hess": "hs",
        "hessp": "hvp",
        "tol gtol": "ginf_tol",
        "ftol fatol": "rel_tol or abs_tol",
        "xtol xatol": "step_tol",
        "bounds limits": "lower and upper",
        "constraints": "eq and ineq",
        "options": "keywords of their own, such as max_iter and ginf_tol",
        "maxiter": "max_iter",
        "maxfev maxfun max_nfev ncall": "max_fn",
        "disp": "verbose",
        "f_scale": "scale",
        "weights": "1 / sigma",
        "full_output": "always so: the result has every field",
    },
    "method": {
        "SLSQP trust-constr COBYLA COBYQA": '"InteriorPoint", the default with eq or ineq',
        "lm trf dogbox leastsq least_squares": '"LevenbergMarquardt", the default for squares',
        "Newton-CG trust-ncg trust-krylov": '"TN"',
        "TNC": '"Rtnmin"',
        "trust-exact dogleg": '"Newton"',
        "Powell nelder simplex": '"NelderMead"',
        "bounded golden": '"Brent", with lower and upper',
        "migrad": '"SSBroyden", the default',
    },
    "field": {
        "x popt params values best_values": "par",
        "fun fval cost": "f",
        "chisqr": "2 * f",
        "jac grad": "g",
        "nit": "iter",
        "nfev nfcn": "nf",
        "njev ngrad": "ng",
        "valid": "success",
        "maxcv": "violation",
        "errors": "stderr of a fit, or jmize.summary(fn, res, args)",
        "hess_inv pcov covar": "covariance of a fit, or jmize.covariance(fn, res, args)",
    },
}
NAMES = {
    (kind, name.lower()): ours
    for kind, section in _SECTIONS.items()
    for names, ours in section.items()
    for name in names.split()
}


def pointer(kind: str, name: str) -> str | None:
    """The message for another library's name of an "option", a "method" or a "field"."""
    ours = NAMES.get((kind, name.lower()))
    return ours and f"Unknown {kind} {name!r}. In jmize that is {ours}."


def with_pointers(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse another library's keyword by name, before Python complains of a missing argument."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if message := pointer("option", name):
                raise TypeError(message)
        return function(*args, **keywords)

    return call


def signature_of(function: Any) -> inspect.Signature | None:
    """The function's signature, or `None`. Any wrapper but `jit` may change the arguments."""
    try:
        return inspect.signature(function, follow_wrapped=isinstance(function, jax.stages.Wrapped))
    except (TypeError, ValueError):
        return None


def check_signature(name: str, function: Any, leading: tuple[str, ...], extra: int) -> None:
    """Require that the function takes the `leading` arguments, and `extra` more from `args`."""
    if (signature := signature_of(function)) is None:
        return
    try:
        signature.bind(*leading, *range(extra))
    except TypeError as error:
        wanted, rest = ", ".join(leading), "".join(f"{one}, " for one in leading[1:])
        shown = f"{name}({', '.join(signature.parameters)})"
        raise TypeError(
            f"jmize calls {name}({wanted}, *args), and args has {extra} "
            f"{'entry' if extra == 1 else 'entries'}. That does not suit {shown}: {error}. The "
            f"parameters come first, all in one argument. To spread them, pass lambda {wanted}: "
            f"{name}({rest}*par), or **par for a dict."
        ) from None
