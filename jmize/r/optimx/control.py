"""The `control` list of `optimr`, `opm` and the checks."""

import math
import sys
from collections.abc import Mapping
from typing import Any

from jmize.checks.validation import check_range, choose
from jmize.problem.budget import as_limit
from jmize.r.control import EPS, read_control
from jmize.r.loops import Tracer
from jmize.r.optim import control as optim_control
from jmize.r.optimx.solvers import Control

DEFAULTS: dict[str, Any] = {
    "maxit": None,
    "maxfeval": None,
    "maximize": False,
    "fnscale": None,
    "parscale": None,
    "acctol": 1e-4,
    "stepredn": None,
    "stepinc": 10.0,
    "defstep": 1.0,
    "reltest": 100.0,
    "eps": 1e-7,
    "tol": 0.0,
    "epstol": EPS,
    "line_search": None,
    "bigval": 0.01 * sys.float_info.max,
    "badval": 0.5 * sys.float_info.max,
    "keepinputpar": False,
    "checkgrad": False,
    "grtesttol": None,
    "hesstesttol": None,
    "scaletol": 3.0,
    "kkt": True,
    "kkttol": 1e-3,
    "kkt2tol": 1e-6,
    "kkt2chol": True,
    "save_failures": True,
    "all_methods": False,
    "trace": 0,
    "dowarn": True,
    "starttests": False,
    "follow_on": False,
    "defgrapprox": "grfwd",
    "usenumDeriv": False,
}
_ALIASES = {"offset": "reltest", "stepdec": "stepredn"}
WITHOUT_EFFECT = (
    *("allmeth", "allpkg", "bdmeth", "maskmeth", "nogrmeth", "weakmeth", "hesspkg", "defmethod"),
    *("have_bounds", "parchanged", "checkbounds", "hessasymtol", "sort_result", "watch"),
    *("stopbadupdate", "steplen0", "stepmax", "stepmin", "lamstart", "laminc", "lamdown"),
    *("grcheckfwithg", "grcheckfnog"),
)
"""Entries of R's lists that are accepted all the same. The manual gives the reason for each."""
_FOR_OPTIM = (
    "ndeps",
    "abstol",
    "reltol",
    "alpha",
    "beta",
    "gamma",
    "type",
    "lmm",
    "factr",
    "pgtol",
    "REPORT",
    "temp",
    "tmax",
    "warn_1d_NelderMead",
)


def read(control: Mapping[str, Any] | None) -> dict[str, Any]:
    """Every entry of `control`, with defaults, and with `maximize` folded into `fnscale`."""
    inherited = {name: optim_control.DEFAULTS[name] for name in _FOR_OPTIM}
    defaults = DEFAULTS | inherited | dict.fromkeys(WITHOUT_EFFECT)
    c = read_control(control, defaults, aliases=_ALIASES)
    if c["fnscale"] is None:
        c["fnscale"] = -1.0 if c["maximize"] else 1.0
    elif c["maximize"]:
        c["fnscale"] = -abs(c["fnscale"])
    return c


def with_limits(method: str, size: int, c: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the entries whose defaults depend on the method and the size."""
    root = round(math.sqrt(size + 1))
    defaults = {
        "maxit": 500 * root,
        "maxfeval": 150 * size if method == "Rtnmin" else 5000 * root,
        "stepredn": 0.15 if method == "Rcgmin" else 0.2,
        "line_search": "quadratic" if method in ("DFP", "SD") else "backtracking",
    }
    return {**c, **{name: value for name, value in defaults.items() if c[name] is None}}


def for_loops(method: str, c: Mapping[str, Any]) -> Control:
    """The entries that Nash's loops read."""
    check_range("stepredn", c["stepredn"], 0, 1, "()")
    check_range("acctol", c["acctol"], 0, 1, "[)")
    check_range("stepinc", c["stepinc"], 1, ends="()")
    search = choose("line_search", c["line_search"], ("backtracking", "quadratic"), prefix=True)
    limits = {name: as_limit(name, c[name]) for name in ("maxit", "maxfeval")}
    names = ("acctol", "stepredn", "stepinc", "defstep", "reltest", "eps", "tol", "epstol")
    return Control(
        **limits,
        **{name: c[name] * 1.0 for name in names},
        interpolates=method in ("Rcgmin", "ncg") or (search == "quadratic" and method != "snewton"),
        tracer=Tracer(int(c["trace"] > 0)),
    )
