"""The `control` list of `optim`."""

import math
from collections.abc import Mapping
from typing import Any

from jmize.checks.validation import check_range, is_traced, warn
from jmize.problem.budget import as_limit
from jmize.r.control import SQRT_EPS, read_control, whole
from jmize.r.loops import Tracer
from jmize.r.optim.solvers import Control

DEFAULTS: dict[str, Any] = {
    "fnscale": 1.0,
    "parscale": None,
    "ndeps": None,
    "maxit": 100,
    "abstol": -math.inf,
    "reltol": SQRT_EPS,
    "alpha": 1.0,
    "beta": 0.5,
    "gamma": 2.0,
    "warn_1d_NelderMead": True,
    "type": 1,
    "lmm": 5,
    "factr": 1e7,
    "pgtol": 0.0,
    "temp": 10.0,
    "tmax": 10,
    "trace": 0,
    "REPORT": 10,
}
BY_METHOD = {"Nelder-Mead": {"maxit": 500}, "SANN": {"maxit": 10_000, "REPORT": 100}}


def read(method: str, control: Mapping[str, Any] | None) -> dict[str, Any]:
    """Every entry of `control`, checked and with its default filled in. It gives R's warnings."""
    defaults = DEFAULTS | BY_METHOD.get(method, {})
    c = read_control(control, defaults, strict=False)
    if c["trace"] < 0:
        warn("control's trace should not be negative.")
    if method == "L-BFGS-B" and {"reltol", "abstol"} & set(control or ()):
        warn("Method L-BFGS-B uses factr and pgtol instead of reltol and abstol.")
    if method == "CG" and c["type"] not in (1, 2, 3):
        raise ValueError(f"control's type must be 1, 2 or 3; got {c['type']!r}.")
    if method == "L-BFGS-B":
        check_range("factr", c["factr"])
    if method == "Brent":
        check_range("reltol", c["reltol"], ends="(]")
    if method in ("BFGS", "L-BFGS-B") or (method == "SANN" and c["trace"] > 0):
        check_range("REPORT", c["REPORT"], 1)
    if not is_traced(c["fnscale"]) and c["fnscale"] == 0:
        raise ValueError("control's fnscale must not be 0.")
    return c


def for_loops(method: str, c: Mapping[str, Any]) -> Control:
    """The entries that the loops read."""
    every = {"Nelder-Mead": 1, "CG": 1, "SANN": c["REPORT"] * c["tmax"]}.get(method, c["REPORT"])
    maxit = c["maxit"] if is_traced(c["maxit"]) else as_limit("maxit", max(c["maxit"], 0))
    reals = [
        c[name] * 1.0 for name in ("abstol", "reltol", "alpha", "beta", "gamma", "factr", "pgtol")
    ]
    lmm = whole("lmm", c["lmm"]) if method == "L-BFGS-B" else 1
    return Control(maxit, *reals, int(c["type"]), lmm, Tracer(int(every) if c["trace"] > 0 else 0))  # type: ignore[call-arg]
