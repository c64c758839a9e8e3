"""R's `optim` and `optimHess`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import choose, warn
from jmize.directions.dense import check_fits
from jmize.inputs.host import HostFunction, in_role
from jmize.inputs.layout import Layout
from jmize.measure.differences import Differences
from jmize.measure.hessian import hessian_at
from jmize.methods.brent import Brent
from jmize.methods.sann import SANN
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.r.control import known, not_finite
from jmize.r.diagnostics import differenced_hessian
from jmize.r.matrix import labelled
from jmize.r.mending import mending
from jmize.r.objective import Scaling, can_differentiate, objective_of
from jmize.r.optim import control as optim_control
from jmize.r.optim.solvers import SOLVERS, Control, Reason
from jmize.r.parameters import Shape, is_bounded
from jmize.r.quirks import OptimDifferences
from jmize.r.results import Located, Outcome, read_by_name, text_for
from jmize.routes.choice import run_traced
from jmize.solve.indices import check_indices
from jmize.solve.options import as_args
from jmize.tracing.control import when
from jmize.tracing.pytree import (
    Array,
    Function,
    PyTree,
    Scalar,
    pytree,
    replace,
    static,
    strongly_typed,
)
from jmize.tracing.staging import calls_host, cast_settings

STAND_INS = {"Nelder-Mead": 1e35, "SANN": 1e35, "Brent": math.inf}
"""Each gradient-free method's stand-in for a non-finite f; infinity means the largest float."""

MESSAGES = {
    Reason.PGTOL: "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL",
    Reason.FACTR: "CONVERGENCE: REL_REDUCTION_OF_F <= FACTR*EPSMCH",
    Reason.MAXIT: "NEW_X",
    Reason.LINE_SEARCH: "ERROR: ABNORMAL_TERMINATION_IN_LNSRCH",
    Reason.EMPTY: "NOTHING TO DO",
}
FAULTS = {
    Reason.BAD_START: "fn is not finite at the initial parameters.",
    Reason.BAD_VALUE: "L-BFGS-B needs finite values of fn and gr; minimize backs off instead.",
    Reason.BAD_GRADIENT: "The gradient, or a finite-difference value, is not finite.",
}


@read_by_name
class CallCounts(NamedTuple):
    """Calls of the function and of the gradient; `None` where R has NA."""

    function: Scalar
    gradient: Scalar


@pytree
class OptimResult(Located):
    """What `optim` returns. Under `jit`, a fault that would raise an error gives code 52."""

    value: Scalar
    counts: CallCounts
    convergence: Scalar
    evaluations: Scalar
    """The calls of `fn` that the search made, also for Brent."""
    _reason: Scalar
    _hessian: Array | None

    _SHOWN = ("par", "value", "counts", "convergence", "message")

    @property
    def message(self) -> Any:
        """L-BFGS-B's reason to stop; otherwise `None`."""
        return text_for(self._reason, {**MESSAGES, **FAULTS})

    @property
    def hessian(self) -> Any:
        """The result of `optim_hess` at `par`, if `hessian=True` was given."""
        return labelled(self._shape, self._hessian)


@mending
def optim(
    par: PyTree,
    fn: Function,
    gr: Function | None = None,
    method: str = "Nelder-Mead",
    lower: PyTree = -math.inf,
    upper: PyTree = math.inf,
    control: Mapping[str, Any] | None = None,
    hessian: bool = False,
    *,
    args: Any = (),
    key: Any = None,
) -> OptimResult:
    """Minimise as R's `optim` does: "Nelder-Mead", "BFGS", "CG", "L-BFGS-B", "SANN" or "Brent".

    A missing `gr` comes from autodiff, or from R's differences if `control` has `ndeps`. For SANN,
    `gr` is the candidate generator `(key, par, *args) -> par` and `key` seeds the chain. The
    manual's page "Coming from R" lists the entries of `control`.

    >>> import jmize
    >>> fn = lambda p: (p["a"] - 1) ** 2 + (p["b"] + 2) ** 2
    >>> res = jmize.optim({"a": 0, "b": 0}, fn, method="BFGS")
    >>> round(float(res.par["b"]), 3), int(res.convergence)
    (-2.0, 0)
    """
    method = choose("method", method, SOLVERS, prefix=True)
    shape = Shape.of(par, discrete=method == "SANN" and gr is not None)
    box = shape.box(lower, upper)
    if is_bounded(box) and method not in ("L-BFGS-B", "Brent"):
        warn("Bounds can only be used with method L-BFGS-B or Brent; switching to L-BFGS-B.")
        method, gr, shape = "L-BFGS-B", None if method == "SANN" else gr, Shape.of(par)
    c = optim_control.read(method, control)
    x = _checked_start(method, shape, par, box, c)

    p = (
        1.0
        if c["parscale"] is None or method == "Brent"
        else shape.vector(c["parscale"], "parscale")
    )
    generator, gr = (gr, None) if method == "SANN" else (None, gr)
    scaling = Scaling(
        p, 1 / c["fnscale"], STAND_INS.get(method), box if is_bounded(box) else UNBOUNDED
    )
    if method in STAND_INS:
        objective = objective_of(shape, args, scaling, fallback=None, fn=fn)
    else:
        objective = _with_gradient(shape, args, scaling, fn, gr, c)
    x, scaled_box = run_traced(Scaling.scaled, scaling, x)
    objective = replace(objective, box=scaled_box)
    settings = optim_control.for_loops(method, c)
    if method == "SANN":
        settings = replace(settings, sann=_annealer(shape, objective, generator, p, args, key, c))

    outcome = run_traced(solve, _Named(method), objective, x, settings)
    for reason, message in FAULTS.items():
        if known(np.equal, outcome.reason, reason.value):
            raise ValueError(message)
    if known(np.equal, outcome.reason, Reason.REPLACED_VALUE.value):
        warn("A non-finite value of fn was replaced by the largest float.")
    x, value = run_traced(_unscaled, outcome.point, box, p, c["fnscale"])
    nf, ng = outcome.counts
    counts = CallCounts(None if method == "Brent" else nf, None if method in STAND_INS else ng)
    matrix = _hessian(shape, x, fn, gr, c, args) if hessian else None
    return OptimResult(shape, x, value, counts, outcome.code, nf, outcome.reason, matrix)


def optim_hess(
    par: PyTree,
    fn: Function,
    gr: Function | None = None,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> Any:
    """The Hessian of `fn`: exact, or by R's differences of the gradient if `control` has `ndeps`.

    >>> import jmize
    >>> jmize.optim_hess([1.0, 2.0], lambda x: x[0] ** 2 * x[1]).tolist()
    [[4.0, 2.0], [2.0, 0.0]]
    """
    shape = Shape.of(par)
    c = optim_control.read("optimHess", control)
    return labelled(shape, _hessian(shape, shape.vector(par, "par"), fn, gr, c, args))


@pytree
class _Named:
    method: str = static()


def solve(named: _Named, objective: Objective, x: Array, control: Control) -> Outcome:
    """Run one of the loops from `x`, unless there is nothing to do or no finite start."""
    method, control = named.method, cast_settings(control, x.dtype)
    if method == "Brent":
        x = Brent().first_point(objective, x)
    start = objective.value(objective.box.clip(x))
    zero = jnp.int32(0)
    if not x.size:
        empty = method == "L-BFGS-B"
        return Outcome(
            start, Counts(zero + 1, zero + (not empty)), zero, Reason.EMPTY.value * empty
        )
    broken = ~jnp.isfinite(start.f)
    if method == "Nelder-Mead":
        broken = start.f == jnp.asarray(STAND_INS[method], x.dtype)
    idle = strongly_typed(
        Outcome(start, Counts(zero, zero), 52 * broken, Reason.BAD_START.value * broken)
    )
    runs = ~broken & ((control.maxit > 0) | (method == "Brent"))
    return when(runs, lambda _: SOLVERS[method](objective, start, control), idle)


def _unscaled(point: Point, box: Box, p: Scalar, fnscale: Scalar) -> tuple[Array, Scalar]:
    return box.clip(point.x * p), point.f * fnscale


def is_no_interval(lower: Any, upper: Any) -> Any:
    """Where the bounds are not finite with `lower < upper`, as a test for `known`."""
    return not_finite(upper - lower) | (lower >= upper)


def _checked_start(method: str, shape: Shape, par: PyTree, box: Box, c: Mapping[str, Any]) -> Array:
    shape.check_box(box)
    x = shape.vector(par, "par")
    if c["ndeps"] is not None:
        shape.vector(c["ndeps"], "ndeps")
    if method == "Brent":
        if shape.size != 1:
            raise ValueError(f"Method Brent is for one parameter; got {shape.size}.")
        if known(is_no_interval, *box):
            raise ValueError("Method Brent needs finite bounds with lower < upper.")
        return x
    if known(not_finite, x):
        raise ValueError(f"par must be finite; got {x}.")
    if method in ("Nelder-Mead", "BFGS"):
        check_fits(method, shape.size, instead="L-BFGS-B")
    if method == "Nelder-Mead" and shape.size == 1 and c["warn_1d_NelderMead"]:
        warn("One-dimensional optimization by Nelder-Mead is unreliable: use Brent.")
    if known(lambda x, box: (x < box.lower) | (x > box.upper), x, box):
        warn("par is outside the bounds; it has been moved to the nearest point within them.")
    return x


def _differences(shape: Shape, c: Mapping[str, Any]) -> Differences:
    if c["ndeps"] is None:
        return OptimDifferences()
    return OptimDifferences(ndeps=shape.vector(c["ndeps"], "ndeps"))


def _with_gradient(
    shape: Shape, args: Any, scaling: Scaling, fn: Function, gr: Any, c: Mapping[str, Any]
) -> Objective:
    rule = _differences(shape, c)
    given = gr is not None or (isinstance(fn, HostFunction) and fn.gr is not None)
    gr = gr if given or c["ndeps"] is None else rule
    return objective_of(shape, args, scaling, fallback=rule, fn=fn, gr=gr)


@dataclasses.dataclass(frozen=True)
class _KeyFirst:
    """A generator of candidates, called as a gradient is: its result is like `par` too."""

    generator: Function

    def __call__(self, par: PyTree, seed: Any, *args: Any) -> PyTree:
        return self.generator(seed, par, *args)


def _annealer(
    shape: Shape,
    objective: Objective,
    generator: Any,
    p: Scalar,
    args: Any,
    key: Any,
    c: Mapping[str, Any],
) -> Any:
    def candidate(key: Array, x: Array) -> Array:
        par = shape.tree(x * p)
        if isinstance(generator, HostFunction):
            on_host = in_role("gr", HostFunction(_KeyFirst(generator.fn), None))
            proposed = on_host(par, jax.random.key_data(key), *as_args(args))
        else:
            proposed = generator(key, par, *as_args(args))
        return shape.vector(proposed, "The candidate") / p

    method = SANN(key, generator and candidate, temp=c["temp"] * 1.0, tmax=c["tmax"])
    ready: Any = method.prepare(Layout.of(shape.layout.vector), objective)
    if generator is not None:
        check_indices("gr", ready.candidate, ())
    return ready


def _hessian(
    shape: Shape, x: Array, fn: Function, gr: Function | None, c: Mapping[str, Any], args: Any
) -> Array:
    check_fits("The Hessian", shape.size, instead="Hessian-vector products")
    p = 1.0 if c["parscale"] is None else shape.vector(c["parscale"], "parscale")
    objective = _with_gradient(shape, args, Scaling(p, 1 / c["fnscale"]), fn, gr, c)
    outer = None if c["ndeps"] is None else _differences(shape, c)
    traced_gr = objective.gr is not None and not calls_host(objective.gr)
    if traced_gr and not can_differentiate(objective, x, "gr"):
        outer = _differences(shape, c)
    return run_traced(_unscaled_hessian, objective, outer, x, p, c["fnscale"])


def _unscaled_hessian(
    objective: Objective, rule: Differences | None, x: Array, p: Scalar, fnscale: Scalar
) -> Array:
    if not x.size:
        return jnp.zeros((0, 0), x.dtype)
    x = x / p
    matrix = hessian_at(objective, x) if rule is None else differenced_hessian(objective, rule, x)
    return matrix * fnscale / jnp.outer(p, p)
