"""mize's options, translated into a method and its limits."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, choose, is_traced
from jmize.directions.conjugate import UPDATES
from jmize.directions.pairs import Safeguard
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.base import LineSearch
from jmize.linesearch.bold_driver import BoldDriver
from jmize.linesearch.constant import Constant
from jmize.linesearch.first_trial import FirstTrial
from jmize.linesearch.hager_zhang import HagerZhang
from jmize.linesearch.more_thuente import MoreThuente
from jmize.linesearch.rasmussen import Rasmussen
from jmize.linesearch.schmidt import Schmidt
from jmize.linesearch.wolfe import WolfeSearch
from jmize.methods.base import Method
from jmize.methods.bfgs import BFGS
from jmize.methods.cg import CG
from jmize.methods.dbd import DBD
from jmize.methods.lbfgs import LBFGS
from jmize.methods.momentum import Momentum
from jmize.methods.newton import Newton
from jmize.methods.schedules import NesterovSchedule, Ramp, Switch
from jmize.methods.sr1 import SR1
from jmize.methods.steepest import SD
from jmize.methods.tn import TN
from jmize.problem.budget import UNLIMITED, Budget, as_limit
from jmize.r.control import EPS, SQRT_EPS, whole
from jmize.stopping.tolerances import Tolerances
from jmize.tracing.pytree import Scalar, pytree, replace, static

Options = Mapping[str, Any]

METHODS = ("L-BFGS", "SD", "Newton", "PHESS", "CG", "BFGS", "SR1", "TN", "NAG", "Momentum", "DBD")
SEARCHES = (
    "More-Thuente",
    "Rasmussen",
    "Schmidt",
    "Hager-Zhang",
    "Backtracking",
    "Bold Driver",
    "Constant",
)
ALIASES = {
    "MT": "More-Thuente",
    "minFunc": "Schmidt",
    "HZ": "Hager-Zhang",
    "Armijo": "Backtracking",
}
NEWTON_LIKE = ("Newton", "PHESS", "BFGS", "L-BFGS", "TN")

SMALLEST_MOVE = 1e-9
"""The step length at which Schmidt's search and backtracking give up."""
SAFEGUARD = Safeguard(min_cosine=1e-8, guard=EPS)


class Unset:
    """The default of an argument that follows another, or that keeps an earlier value."""

    def __repr__(self) -> str:
        return "unset"


UNSET: Any = Unset()


class Limits(NamedTuple):
    """The limits on iterations and evaluations, and the tolerances, that end a run."""

    max_iter: Scalar
    budget: Budget
    tolerances: Tolerances

    @classmethod
    def of(cls, options: Options, earlier: "Limits | None" = None) -> "Limits":
        """The limits in `options`, with those given `earlier` for any that are unset."""
        given = (
            {}
            if earlier is None
            else {
                "max_iter": earlier.max_iter,
                **earlier.budget._asdict(),
                **earlier.tolerances._asdict(),
            }
        )
        given |= {name: value for name, value in options.items() if value is not UNSET}
        if options["rel_tol"] is UNSET and options["abs_tol"] is not UNSET:
            given["rel_tol"] = options["abs_tol"]
        max_iter, *budget = (
            as_limit(name, _or(given[name], math.inf)) for name in ("max_iter", *Budget._fields)
        )
        return cls(
            max_iter,
            Budget(*budget),
            Tolerances(*(given[name] for name in Tolerances._fields)).checked(),
        )

    def wanted(self) -> tuple[bool, bool]:
        """Whether a check needs f, and whether it needs g."""

        def finite(*values: Scalar) -> bool:
            return any(
                v is not None and (is_traced(v) or bool(np.all(np.isfinite(v)))) for v in values
            )

        t = self.tolerances
        return finite(t.abs_tol, t.rel_tol), finite(t.grad_tol, t.ginf_tol)


@pytree
class _ScheduleWithEnd:
    """A user's momentum schedule that takes both the iteration counter and `max_iter`."""

    function: Callable[..., Scalar] = static()
    end: Scalar = UNLIMITED

    def __call__(self, t: Scalar) -> Scalar:
        return self.function(t, self.end)


def with_max_iter(method: Method, max_iter: Scalar) -> Method:
    """Give `max_iter` to a momentum schedule that depends on the length of the run."""
    if isinstance(method, Momentum) and isinstance(method.schedule, Ramp | _ScheduleWithEnd):
        return replace(method, schedule=replace(method.schedule, end=max_iter))
    return method


def build_method(o: Options) -> Method:
    """The method that mize's options describe."""
    name = choose("method", o["method"], METHODS, prefix=True)
    _check_ranges(o)
    base = _build_dbd(o) if name == "DBD" else _build_descent(name, o)
    restart = (
        None
        if o["restart"] is None
        else choose("restart", o["restart"], ("none", "fn", "gr", "speed"), prefix=True)
    )
    kind = choose(
        "mom_type", _or(o["mom_type"], "classical"), ("classical", "nesterov"), prefix=True
    )
    schedule = _or(o["mom_schedule"], {"Momentum": 0.9, "NAG": "nsconvex"}.get(name))
    if schedule is None:
        return base
    return Momentum(
        _build_schedule(schedule, o),
        nesterov=name == "NAG" or kind == "nesterov",
        restart=None if restart == "none" else restart,
        restart_wait=o["restart_wait"],
        linear_weight=bool(o["mom_linear_weight"]),
        use_init_mom=bool(o["use_init_mom"]),
        base=base,
    )


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _check_ranges(o: Options) -> None:
    """Check the options' ranges. One out of range is an error even if the method ignores it."""
    whole("memory", o["memory"])
    check_range("restart_wait", o["restart_wait"], 1)
    for name in ("nest_q", "step_down", "dbd_weight"):
        check_range(name, o[name], 0, 1)
    for name in ("step_up", "ls_max_alpha", "ls_max_alpha_mult"):
        check_range(name, o[name], ends="(]")
    for name in ("nest_burn_in", "ls_max_fn", "ls_max_gr", "ls_max_fg"):
        check_range(name, o[name])
    WolfeSearch(o["c1"], o["c2"])


def _build_dbd(o: Options) -> Method:
    step0 = _or(o["step0"], "rasmussen")
    return DBD(
        step0,
        o["step_up"],
        _or(o["step_down"], 0.5),
        o["step_up_fun"],
        o["dbd_weight"],
        bool(o["norm_direction"]),
        guarded=False,
    )


def _build_descent(name: str, o: Options) -> Method:
    search = choose("line_search", o["line_search"], SEARCHES, prefix=True, aliases=ALIASES)
    hz = search == "Hager-Zhang"
    first_trial = FirstTrial(
        _or(o["step0"], "hz" if hz else "rasmussen"),
        _or(o["step_next_init"], "hz" if hz else "quadratic"),
        bool(_or(o["try_newton_step"], name in NEWTON_LIKE or name == "SR1")),
        o["ls_max_alpha_mult"],
        negligible=EPS,
    )
    c2 = _or(o["c2"], 0.9 if name in NEWTON_LIKE else 0.1)
    shared: dict[str, Any] = {
        "line_search": _build_search(search, c2, o),
        "first_trial": first_trial,
        "safeguard": SAFEGUARD,
    }

    memory, scaling = (
        whole("memory", o["memory"]),
        "second-iteration" if o["scale_hess"] else "none",
    )
    preconditioner = o["preconditioner"] and choose(
        "preconditioner", o["preconditioner"], ["L-BFGS"], prefix=True
    )
    update = choose("cg_update", o["cg_update"], [u for u in UPDATES if u != "DYHS"], prefix=True)
    start = (
        "zero"
        if o["tn_init"] in (0, "0")
        else choose("tn_init", o["tn_init"], ("previous", "L-BFGS"), prefix=True)
    )
    leave = choose("tn_exit", o["tn_exit"], ("curvature", "strong"), prefix=True)
    builders: dict[str, Callable[[], Method]] = {
        "L-BFGS": lambda: LBFGS(memory, bool(o["scale_hess"]), **shared),
        "Newton": lambda: Newton("steepest", **shared),
        "PHESS": lambda: Newton("steepest", frozen=True, **shared),
        "CG": lambda: CG(update, preconditioner, memory, **shared),
        "BFGS": lambda: BFGS(scaling, **shared),
        "SR1": lambda: SR1(scaling, **shared),
        "TN": lambda: TN(start, leave, preconditioner, memory, max_inner=40, forcing=0.5, **shared),
    }
    return builders.get(name, lambda: SD(bool(o["norm_direction"]), **shared))()


def _build_search(name: str, c2: Scalar, o: Options) -> LineSearch:
    step0 = None if isinstance(o["step0"], str) else o["step0"]
    xp: Any = jnp if is_traced(o["ls_max_fn"], o["ls_max_gr"], o["ls_max_fg"]) else np
    most_fn, most_gr, most_fg = (
        as_limit(key, o[key]) for key in ("ls_max_fn", "ls_max_gr", "ls_max_fg")
    )
    trials = xp.minimum(xp.minimum(most_fn, most_gr), most_fg // 2)
    if name == "Constant":
        if step0 is None:
            raise ValueError(
                f"The Constant line search needs a number as step0; got {o['step0']!r}."
            )
        return Constant(step0)
    if name == "Bold Driver":
        factors = o["step_up"], _or(o["step_down"], 0.5)
        return BoldDriver(*factors, step0=_or(step0, 1.0), min_alpha=SQRT_EPS, max_trials=most_fn)
    if name == "Backtracking":
        trials = trials if o["step_down"] is None else xp.minimum(most_fn, most_fg)
        return Backtracking(
            o["c1"], o["step_down"], max_trials=trials, min_step=SMALLEST_MOVE, offset=None
        )

    hz = name == "Hager-Zhang"
    wolfe = {
        "c1": o["c1"],
        "c2": c2,
        "max_trials": trials,
        "strong_curvature": bool(_or(o["strong_curvature"], not hz)),
        "approx_armijo": bool(_or(o["approx_armijo"], hz)),
        "denoise": False,
    }
    if name == "More-Thuente":
        return MoreThuente(
            **wolfe, max_alpha=o["ls_max_alpha"], safe_cubic=bool(o["ls_safe_cubic"]), salvage=False
        )
    if name == "Schmidt":
        return Schmidt(**wolfe, min_step=SMALLEST_MOVE)
    return HagerZhang(**wolfe) if hz else Rasmussen(**wolfe)


def _build_schedule(schedule: Any, o: Options) -> Any:
    if callable(schedule):
        parameters = inspect.signature(schedule).parameters.values()
        required = [
            p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        ]
        return _ScheduleWithEnd(schedule) if len(required) == 2 else schedule
    if not isinstance(schedule, str):
        check_range("mom_schedule", schedule, -math.inf)
        return (jnp if is_traced(schedule) else np).clip(schedule, 0.0, 1.0)
    name = choose("mom_schedule", schedule, ("ramp", "switch", "nsconvex"), prefix=True)
    if name == "nsconvex":
        return NesterovSchedule(o["nest_q"], o["nest_burn_in"], bool(o["nest_convex_approx"]))
    needed = ["mom_init", "mom_final", *["mom_switch_iter"] * (name == "switch")]
    if missing := [key for key in needed if o[key] is None]:
        raise ValueError(f"mom_schedule={name!r} needs {' and '.join(missing)}.")
    values = [o[key] for key in needed]
    if name == "switch":
        return Switch(*values)
    return Ramp(values[0], values[1], UNLIMITED, begin=1 if o["use_init_mom"] else 2)
