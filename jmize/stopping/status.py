"""Why a run stopped."""

import enum
from collections.abc import Sequence

from jmize.checks.validation import WHY_NO_GRADIENT, listed
from jmize.tracing.pytree import Scalar


class Status(enum.IntEnum):
    """Why a run stopped. `ABS_TOL` to `PRECISION` are successes, and nothing else is.

    >>> from jmize import Status
    >>> Status.GINF_TOL.success, Status.STALLED.success
    (True, False)
    """

    RUNNING = 0
    ABS_TOL = 1
    REL_TOL = 2
    GRAD_TOL = 3
    GINF_TOL = 4
    STEP_TOL = 5
    PRECISION = 6
    MAX_ITER = 7
    MAX_FN = 8
    MAX_GR = 9
    MAX_FG = 10
    FN_INF = 11
    GR_INF = 12
    STALLED = 13
    BAD_BOUNDS = 14
    CALLBACK = 15
    INFEASIBLE = 16

    @property
    def success(self) -> bool:
        """Whether a run that stopped for this reason found a solution."""
        return bool(is_success(self))


class Cause(enum.IntEnum):
    """What lies behind a status, where the run could tell."""

    UNKNOWN = 0
    UNBOUNDED = 1
    WRONG_GRADIENT = 2
    UNRESOLVED = 3
    SURVEYED = 4
    UNSURVEYED = 5
    CONSTRAINT_GRADIENT = 6
    EITHER_GRADIENT = 7
    NO_EFFECT = 8
    CONSTRAINED = 9
    UNCONVERGED = 10
    NO_ROOT = 11
    DRIFT = 12
    ROOT = 13
    UNDERFLOW = 14


def is_success(status: Scalar) -> Scalar:
    """`Status.success` for an array of codes."""
    return (status >= Status.ABS_TOL.value) & (status <= Status.PRECISION.value)


def is_budget(status: Scalar) -> Scalar:
    """Whether a limit on iterations or evaluations was reached."""
    return (status >= Status.MAX_ITER.value) & (status <= Status.MAX_FG.value)


def is_final(status: Scalar) -> Scalar:
    """Whether the stop stands even if the objective's data or the limits change."""
    return (status == Status.BAD_BOUNDS.value) | (status == Status.CALLBACK.value)


_MESSAGES = {
    Status.RUNNING: "The run has not stopped yet.",
    Status.ABS_TOL: "Converged: the change in the objective is within tolerance.",
    Status.REL_TOL: "Converged: the relative change in the objective is within tolerance.",
    Status.GRAD_TOL: "Converged: the gradient's length is within tolerance.",
    Status.GINF_TOL: "Converged: the gradient's largest entry is within tolerance.",
    Status.STEP_TOL: "Converged: the step is within tolerance.",
    Status.PRECISION: "Converged: this is a minimiser as nearly as this dtype can tell.",
    Status.FN_INF: (
        "Failed: the objective is NaN or infinite at the start or at an iterate, or a constraint "
        "is."
    ),
    Status.STALLED: (
        "Failed: no step lowers the objective, yet its slopes do not show a minimum. It may have a "
        "kink here, which could still be the lowest point. Or it is noisy or too badly scaled for "
        "this dtype, or its gradient is wrong."
    ),
    Status.BAD_BOUNDS: "Failed: a lower bound exceeds its upper bound, or a bound is NaN.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INFEASIBLE: (
        "Failed: the constraints cannot be met near here; no move reduces their violation. If some "
        "point does meet them all, start nearer to it."
    ),
}

_LIMITS = {
    Status.MAX_ITER: "iterations (max_iter)",
    Status.MAX_FN: "function evaluations (max_fn)",
    Status.MAX_GR: "gradient evaluations (max_gr)",
    Status.MAX_FG: "function and gradient evaluations (max_fg)",
}

_CAUSES = {
    Cause.UNBOUNDED: "Failed: the objective appears to be unbounded; it improves without limit.",
    Cause.WRONG_GRADIENT: (
        "Failed: it seems that the gradient disagrees with the objective's values. Compare gr with "
        "fn using jmize.check_mize_gradient, or omit gr to use autodiff."
    ),
    Cause.UNRESOLVED: (
        "Failed: rounding hides where the minimum is, because large terms cancel. Centre the data, "
        "or choose parameters that are less correlated."
    ),
    Cause.UNDERFLOW: (
        "Failed: the objective is so small that it underflows, as the squares of tiny data do. "
        "Divide the residuals by a typical size, or pass them to jmize.squares."
    ),
    Cause.UNCONVERGED: (
        "Failed: no step lowers the objective, but conjugate gradients did not converge, so a "
        "lower point may lie along a direction that they missed. If the Hessian is sparse, give "
        "sparsity=jmize.sparsity(fn, par, args). Otherwise centre or decorrelate the parameters."
    ),
    Cause.NO_ROOT: (
        "Failed: the equations are not met, and no move lowers their residuals. There may be no "
        "root, or one that another start would find, or rounding may hide it in this dtype."
    ),
    Cause.ROOT: "Converged: the equations are met as nearly as this dtype can tell.",
    Cause.DRIFT: (
        "Failed: fn changes par by no more than rounding, but contracts too slowly for that to fix "
        "par. It may be drifting with no fixed point, or need float64."
    ),
    Cause.SURVEYED: "Converged: the fall in the objective that is left is lost in its noise.",
    Cause.UNSURVEYED: (
        "Stalled: no step lowers the objective, and no tolerance is met. With survey=False nothing "
        "tests whether this is a minimum, or the gradient is NaN beyond it."
    ),
    Cause.NO_EFFECT: (
        "Failed: no parameter has any effect on the residuals. A constant in the model may have "
        "underflowed to 0, or the start may be far from the data."
    ),
    Cause.CONSTRAINED: (
        "Failed: no step makes progress, yet the slopes do not show a solution. The objective and "
        "the constraints must be smooth, and the usual cause is a kink, as in abs, max or a norm. "
        "Split it: for abs(u), add a parameter t with the inequalities t - u >= 0 and t + u >= 0, "
        "and use t in its place. Otherwise the problem is noisy or badly scaled."
    ),
}

_WIDER = (
    ' If precision or range is at fault, use float64: call jax.config.update("jax_enable_x64", '
    "True) before making any array, and give par in float64."
)


def whose_gradient(cause: int) -> str:
    """The function that lies behind `GR_INF`."""
    if cause == Cause.EITHER_GRADIENT:
        return "the objective or of a constraint"
    return "a constraint" if cause == Cause.CONSTRAINT_GRADIENT else "the objective"


def message(
    status: int, cause: int, method: str, *, narrow: bool, entries: Sequence[str] = ()
) -> str:
    """A few sentences for a person, about a run in float64 or in a `narrow` dtype.

    `entries` names the parameters in which the gradient is no number.
    """
    if status in _LIMITS:
        return (
            f"Stopped at the limit on {_LIMITS[Status(status)]} before {method} had converged. If "
            "store_progress=True shows it still gaining, raise the limit. If not, look for a kink, "
            "rescale the parameters, or try another start or method."
        )
    if status == Status.GR_INF:
        where = f" in {listed(entries)}" if entries else ""
        remedy = 'pass gr="central" to use differences'
        if cause in (Cause.CONSTRAINT_GRADIENT, Cause.EITHER_GRADIENT):
            remedy += " for the objective and the constraints"
        return (
            f"Failed: the gradient of {whose_gradient(cause)} is NaN or infinite{where}, here or "
            f"just downhill, although its value is finite. {WHY_NO_GRADIENT} Remove the cause, or "
            f"{remedy}."
        )
    text = _CAUSES.get(Cause(cause)) or _MESSAGES[Status(status)]
    is_nan = status == Status.FN_INF and cause == Cause.UNKNOWN
    return text + _WIDER if narrow and (status == Status.STALLED or is_nan) else text
