"""optimx's test of the Karush-Kuhn-Tucker conditions."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.directions.dense import check_fits
from jmize.linalg.products import all_finite
from jmize.loop.state import Result
from jmize.problem.objective import Objective
from jmize.r.diagnostics import Spectrum, factorises
from jmize.r.matrix import labelled
from jmize.r.objective import Scaling
from jmize.r.optimx import control as optimx_control
from jmize.r.optimx.checks import bmchk, statuses
from jmize.r.optimx.problem import full_hessian, optimx_objective
from jmize.r.optimx.solvers import SLACK
from jmize.r.parameters import Shape
from jmize.r.results import Record
from jmize.routes.choice import run_traced
from jmize.tracing.eager import uncapped
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace, static

LEAST_PIVOT = 1e-7


@pytree
class KKTResult(Record):
    """What `kktchk` returns. When maximising, everything refers to `-fn`."""

    gmax: Scalar
    evratio: Scalar
    kkt1: Scalar
    kkt2: Scalar
    _eigenvalues: Array
    _g: Array
    _hessian: Array

    _SHOWN = ("kkt1", "kkt2", "gmax", "evratio")

    @property
    def hev(self) -> Array:
        """The free block's eigenvalues, descending; under `jit` or `vmap`, padded with NaN."""
        values = self._eigenvalues
        return values if is_traced(values) or values.ndim > 1 else values[~np.isnan(values)]

    @property
    def ngatend(self) -> PyTree:
        """The gradient."""
        return self._shape.tree(self._g)

    @property
    def nhatend(self) -> Any:
        """The Hessian."""
        return labelled(self._shape, self._hessian)


@pytree
class _Tolerances:
    kkttol: Scalar
    kkt2tol: Scalar
    cholesky: bool = static()


def kktchk(
    par: PyTree,
    fn: Function,
    gr: Function | str | None = None,
    hess: Function | str | None = None,
    upper: PyTree = None,
    lower: PyTree = None,
    maximize: bool = False,
    control: Mapping[str, Any] | None = None,
    *,
    bdmsk: PyTree = None,
    args: Any = (),
) -> KKTResult:
    """Test whether `par`, or the `par` of any result, is a local minimum within the bounds.

    `kkt1` says that the gradient is negligible apart from entries that a bound holds, and `kkt2`
    that the Hessian is positive definite over the parameters that are not on a bound.

    >>> import jmize
    >>> fn = lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2
    >>> check = jmize.kktchk(jmize.minimize(fn, [0.0, 0.0]), fn)
    >>> bool(check.kkt1), bool(check.kkt2)
    (True, True)
    """
    c = optimx_control.read(control)
    negate = maximize or c["fnscale"] < 0 or (isinstance(par, Result) and par._frame.maximize)
    if isinstance(par, Record):
        par = par._shape.tree(par._x) if hasattr(par, "_x") else par["par"]
    if isinstance(par, Result):
        if par._bounds is not None and lower is upper is bdmsk is None:
            layout = par._frame.layout
            box = uncapped(par._bounds).box(layout, par._point.x)
            lower, upper = (layout.unflatten(side, par._carried) for side in box)
        par = par.par
    shape = Shape.of(par)
    check_fits("kktchk", shape.size, instead="the gradient's norm")
    shape.check_box(shape.box(lower, upper))
    objective = optimx_objective(
        shape, args, Scaling(factor=-1.0 if negate else 1.0), fn, gr, hess, c
    )
    objective = replace(objective, box=bmchk(par, lower, upper, bdmsk)._box)
    tolerances = _Tolerances(c["kkttol"], c["kkt2tol"], bool(c["kkt2chol"]))
    return KKTResult(shape, *run_traced(_test, objective, shape.vector(par, "par"), tolerances))


def _test(objective: Objective, x: Array, tolerances: _Tolerances) -> tuple[Any, ...]:
    box = objective.box
    point = objective.value_and_gradient(x)
    hessian, free = full_hessian(objective, x), statuses(x, box) == 0
    gmax = jnp.max(jnp.abs(box.project(x, point.g, SLACK)))
    values, least, greatest = Spectrum.of(hessian, free)
    if tolerances.cholesky:
        kkt2 = factorises(hessian, free, LEAST_PIVOT)
    else:
        kkt2 = ~jnp.any(free) | ((least > 0) & (least / greatest > tolerances.kkt2tol))
    kkt1 = all_finite(point.g) & (gmax <= tolerances.kkttol * (1 + jnp.abs(point.f)))
    return gmax, least / greatest, kkt1, kkt2, values, point.g, hessian
