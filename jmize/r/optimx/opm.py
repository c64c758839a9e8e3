"""optimx's `opm`: several methods on one problem, in one table."""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jmize.checks.validation import choose, need, warn
from jmize.measure.products import hessian_matrix
from jmize.methods.base import Method
from jmize.methods.rnewton import DENSE, LIMITED
from jmize.problem.box import Box
from jmize.problem.objective import Objective, Point
from jmize.r.mize import options as mize_options
from jmize.r.mize.whole import mize
from jmize.r.objective import Scaling
from jmize.r.optimx import control as optimx_control
from jmize.r.optimx.checks import STATUS_LETTERS, statuses
from jmize.r.optimx.kktchk import kktchk
from jmize.r.optimx.optimr import FAILED, METHODS, UNBOUNDED, optimr
from jmize.r.optimx.positions import Given, also_in_r_order, hessian_is_eighth
from jmize.r.optimx.problem import optimx_objective
from jmize.r.optimx.start import checked_start, run_start_tests
from jmize.r.parameters import Shape
from jmize.r.results import text_for
from jmize.r.rnewton import rnewton
from jmize.routes.choice import run_traced
from jmize.solve.optimizer import minimize
from jmize.stopping.status import Status
from jmize.tracing.pytree import Array, Function, PyTree, replace

if TYPE_CHECKING:
    import pandas

UNTESTED_FROM = 9000

_MIZE = [f"mize:{name}" for name in mize_options.METHODS]
_RNEWTON = [f"rnewton:{name}" for name in (*LIMITED, *DENSE, "exact")]
_SHORT = {"mize": "mize:L-BFGS", "rnewton": "rnewton:LBFGS"}
_SHORT |= {
    name: f"mize:{name}" for name in ("Newton", "PHESS", "SR1", "TN", "NAG", "Momentum", "DBD")
}
_SHORT |= {name: f"rnewton:{name}" for name in ("LSR1", "LPSB", "PSB")}
_ALL = [*(name for name in METHODS if name not in ("nvm", "snewtonm")), "mize", "rnewton"]


class _Row(NamedTuple):
    par: PyTree
    value: Any
    calls: tuple[Any, ...]
    code: int
    message: Any


def _bounds_come_first(given: Given, keywords: Mapping[str, Any]) -> bool:
    """Whether a call uses the order of R's `opm`, with `lower` and `upper` before `method`."""
    if len(given) < 5:
        return False
    listed = given[4] if isinstance(given[4], Collection) and np.iterable(given[4]) else [given[4]]
    listed = listed.values() if isinstance(listed, Mapping) else listed
    return len(listed) > 0 and not any(isinstance(one, str | Method) for one in listed)


@also_in_r_order("par fn gr hess lower upper method hessian control", _bounds_come_first)
@also_in_r_order("par fn gr hess method lower upper hessian control", hessian_is_eighth)
def opm(
    par: PyTree,
    fn: Function,
    gr: Function | str | None = None,
    hess: Function | str | None = None,
    method: Sequence[str | Method] | str = ("Nelder-Mead", "BFGS"),
    lower: PyTree = -math.inf,
    upper: PyTree = math.inf,
    bdmsk: PyTree = None,
    hessian: bool = False,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> "pandas.DataFrame":
    """Run several methods from one start and compare them. It needs pandas, and no `jit`.

    A method is a name that `optimr` knows, "mize:<method>", "rnewton:<method>", or an instance
    such as `LBFGS()`; "ALL" is every one of `optimr`'s that suits, and the other two systems'
    defaults. A method that raises an error gets code 9999, and the rest still run.

    The columns are the parameters, `value`, `fevals`, `gevals`, `hevals`, `convergence`, `kkt1`,
    `kkt2` and `xtime` (seconds, compilation included). `table.attrs["details"][method]` has the
    `message`, `status`, and final gradient `ngatend` and Hessian `nhatend`.

    >>> import jmize
    >>> table = jmize.opm([0.0, 0.0], lambda x: sum((x - 2) ** 2), method=["ncg", "mize:BFGS"])
    >>> table["kkt1"].tolist()
    [True, True]
    """
    pandas, shape, c = need("pandas"), Shape.of(par), optimx_control.read(control)
    x, box = checked_start(shape, par, lower, upper, bdmsk, c)
    problem = _Problem(shape, x, fn, gr, hess, box, c | {"starttests": False}, args)
    bounds = box.keywords
    if c["starttests"]:
        run_start_tests(*problem.scaled()[:2], c)
    names = shape.names or [f"p{i + 1}" for i in range(shape.size)]
    rows, details = {}, {}
    for label, one in _chosen(
        "ALL" if c["all_methods"] else method, box.has_bounds, c["dowarn"]
    ).items():
        began = time.perf_counter()
        try:
            row = jax.block_until_ready(problem.run(one))
        except IndexError:
            raise  # The fault is in fn, whatever the method.
        except Exception as error:
            row = _Row(None, c["badval"], (None,) * 3, FAILED, f"{type(error).__name__}: {error}")
        seconds = time.perf_counter() - began

        kept = row.code != FAILED and (row.code == 0 or c["save_failures"])
        found = shape.vector(row.par, "par") if kept else x * np.nan
        if c["follow_on"] and row.code < UNTESTED_FROM:
            problem = problem._replace(x=shape.vector(row.par, "par"))
        test = None
        if kept and row.code < UNTESTED_FROM and (c["kkt"] or hessian):
            test = kktchk(row.par, fn, gr, hess, **bounds, control=control, args=args)
        calls = [None if count is None or not kept else int(count) for count in row.calls]
        verdicts = (None, None) if test is None else (bool(test.kkt1), bool(test.kkt2))
        value = float(row.value) if kept else c["badval"]
        rows[label] = [*np.asarray(found), value, *calls, row.code, *verdicts, seconds]
        details[label] = {
            "message": row.message,
            "status": text_for(run_traced(statuses, found, box), STATUS_LETTERS).tolist(),
            "ngatend": test and np.asarray(test._g).tolist(),
            "nhatend": test and np.asarray(test._hessian).tolist(),
        }
    columns = [
        *names,
        "value",
        "fevals",
        "gevals",
        "hevals",
        "convergence",
        "kkt1",
        "kkt2",
        "xtime",
    ]
    table = pandas.DataFrame.from_dict(rows, orient="index", columns=columns)
    table.attrs["details"] = details
    return table


def _chosen(method: Any, bounded: bool, dowarn: bool) -> dict[str, Any]:
    """The methods to run, by the label of their row."""
    everything = isinstance(method, str) and method.upper() == "ALL"
    given = _ALL if everything else [method] if isinstance(method, str | Method) else method
    chosen: dict[str, Any] = {}
    for one in given:
        if isinstance(one, Method):
            label, suits = f"jmize:{type(one).__name__}", one.supports_bounds
            while label in chosen and chosen[label] != one:
                label += "'"
        else:
            label, one = (
                one,
                choose("method", one, [*METHODS, *_MIZE, *_RNEWTON], prefix=True, aliases=_SHORT),
            )
            suits = one in METHODS and one not in UNBOUNDED
        duplicate = one in chosen.values()
        if not duplicate and (suits or not bounded):
            chosen[label] = one
        elif dowarn and not everything:
            reason = "it is a duplicate" if duplicate else "it cannot use bounds or masks"
            warn(f"Dropping {label}: {reason}.")
    if not chosen:
        raise ValueError(
            "No method is left to run: each one given is unable to use bounds or masks."
        )
    return chosen


class _Problem(NamedTuple):
    shape: Shape
    x: Array
    fn: Function
    gr: Any
    hess: Any
    box: Box
    c: Mapping[str, Any]
    args: Any

    def scaled(self) -> tuple[Objective, Array, Any]:
        """The objective and the start as a method sees them, and `parscale`."""
        shape, c = self.shape, self.c
        p = 1.0 if c["parscale"] is None else shape.vector(c["parscale"], "parscale")
        scaling = Scaling(p, c["fnscale"], box=self.box)
        objective = optimx_objective(shape, self.args, scaling, self.fn, self.gr, self.hess, c)
        x, box = run_traced(Scaling.scaled, scaling, self.x)
        return replace(objective, box=box), x, p

    def run(self, method: Any) -> _Row:
        """Give the problem to the front end that the method belongs to."""
        if isinstance(method, str) and method in METHODS:
            given = self.shape.tree(self.x), self.fn, self.gr, self.hess, method
            res = optimr(*given, **self.box.keywords, control=self.c, args=self.args)
            return _Row(res.par, res.value, res.scounts, int(res.convergence), res.message)
        objective, x, p = self.scaled()
        run_start_tests(objective, x, self.c)
        maxit = optimx_control.with_limits("", x.size, self.c)["maxit"]
        row = _run_elsewhere(method, objective, x, maxit)
        found = self.box.clip(row.par * p)
        return row._replace(par=self.shape.tree(found), value=row.value / self.c["fnscale"])


def _run_elsewhere(method: Any, objective: Objective, x: Array, maxit: int) -> _Row:
    """Run a method that is not `optimr`'s, through `minimize`, `mize` or `rnewton`.

    The code is 0 for convergence, 1 for a spent budget and 3 for any other stop.
    """

    def fn(x: Array) -> Array:
        return objective.value(x).f

    def gradient(x: Array) -> Array:
        return objective.gradient(Point(x))

    how = objective.derivatives
    gr: Any = gradient if how.is_given else how if how.by_differences else None
    hess = None if objective.hs is None else lambda x: hessian_matrix(objective, Point(x))
    bounds = objective.box.keywords
    if isinstance(method, Method):
        res = minimize(fn, x, method, gr=gr, hs=hess, max_iter=maxit, **bounds)
        spent = Status.MAX_ITER <= int(res.status) <= Status.MAX_FG
        return _Row(res.par, res.f, (res.nf, res.ng, None), _code(res.success, spent), res.message)
    system, name = method.split(":")
    if system == "mize":
        run = mize(
            x,
            {"fn": fn, "gr": gr, "hs": hess if name in ("Newton", "PHESS") else None},
            name,
            max_iter=maxit,
        )
        return _Row(
            run.par,
            run.f,
            (run.nf, run.ng, None),
            _code(run.converged, run.status == "budget_exhausted"),
            run.message,
        )
    exact = name == "exact"
    out = rnewton(x, fn, gr, hess, not exact, "LBFGS" if exact else name, control={"maxit": maxit})
    return _Row(
        out.par,
        out.objective,
        (out._evalf, out.evalg, None),
        _code(out.convergence, out.info == 5),
        f"info {out.info}",
    )


def _code(converged: Any, spent: Any) -> int:
    return 0 if converged else 1 if spent else 3
