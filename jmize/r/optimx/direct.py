"""optimx's solvers called by their own names: `optimr` with their arguments, limits and results."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.inputs.host import HostFunction, in_role
from jmize.inputs.order import in_order
from jmize.problem.box import Box
from jmize.problem.objective import Objective, Point
from jmize.r.objective import Scaling, objective_of
from jmize.r.optimx import control as optimx_control
from jmize.r.optimx.optimr import OptimrResult, optimr
from jmize.r.optimx.problem import optimx_objective
from jmize.r.parameters import Shape
from jmize.r.results import Record
from jmize.routes.choice import run_traced
from jmize.solve.options import as_args
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace


def Rvmmin(
    par: PyTree,
    fn: Function,
    gr: Function | str | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    bdmsk: PyTree = None,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> OptimrResult:
    """Minimise by Nash's variable metric method, as optimx's `Rvmmin` does.

    The result is `optimr`'s; codes 0 and 2 are both successes. `maxit` defaults to 500 + 2n and
    `maxfeval` to 3,000 + 10n.

    >>> import jmize
    >>> res = jmize.r.Rvmmin([0.0, 0.0], lambda x: sum((x - 2) ** 2), upper=[1, 5])
    >>> res.par.round(3).tolist(), res.bdmsk.tolist()
    ([1.0, 2.0], [-1, 1])
    """
    n = Shape.of(par).size
    c = _limited(control, maxit=500 + 2 * n, maxfeval=3000 + 10 * n)
    return optimr(par, fn, gr, None, "Rvmmin", lower, upper, bdmsk=bdmsk, control=c, args=args)


def Rcgmin(
    par: PyTree,
    fn: Function,
    gr: Function | str | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    bdmsk: PyTree = None,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> OptimrResult:
    """Minimise by Dai and Yuan's conjugate gradients, as optimx's `Rcgmin` does.

    The result is `optimr`'s. `maxit` defaults to 500 and `maxfeval` to 10,000.

    >>> import jmize
    >>> jmize.r.Rcgmin([0.0, 0.0], lambda x: sum((x - 2) ** 2), bdmsk=[1, 0]).par.round(3).tolist()
    [2.0, 0.0]
    """
    c = _limited(control, maxit=500, maxfeval=10_000)
    return optimr(par, fn, gr, None, "Rcgmin", lower, upper, bdmsk=bdmsk, control=c, args=args)


def _limited(control: Mapping[str, Any] | None, **limits: int) -> dict[str, Any]:
    c = optimx_control.read(control)
    return c | {name: limit for name, limit in limits.items() if c[name] is None}


@pytree
class TruncatedNewtonResult(Record):
    """What `tn` and `tnbc` return. `ierror` is 0 for convergence, 2 after 150n evaluations, 3 if
    the search found no lower point, and -1 for a start where `f` is not finite."""

    _x: Array
    f: Scalar
    _g: Array
    ierror: Scalar
    nfngr: Scalar
    """The number of gradient evaluations. Each Hessian-vector product counts as one."""

    _SHOWN = ("xstar", "f", "ierror", "nfngr")

    @property
    def xstar(self) -> PyTree:
        """The point, with the structure of the start."""
        return self._shape.tree(self._x)

    @property
    def g(self) -> PyTree:
        """The gradient at `xstar`."""
        return self._shape.tree(self._g)


def tn(x: PyTree, fgfun: Function, trace: int = 0, *, args: Any = ()) -> TruncatedNewtonResult:
    """Minimise by S. G. Nash's truncated Newton method, as optimx's `tn` does.

    `fgfun` returns `(value, gradient)`, or the value alone for autodiff. The result has `xstar`,
    `f`, `g`, `ierror` and `nfngr`.

    >>> import jmize
    >>> res = jmize.r.tn([0.0, 0.0], lambda x: (sum((x - 2) ** 2), 2 * (x - 2)))
    >>> res.xstar.round(3).tolist(), int(res.ierror)
    ([2.0, 2.0], 0)
    """
    return tnbc(x, fgfun, None, None, trace, args=args)


def tnbc(
    x: PyTree, fgfun: Function, lower: PyTree, upper: PyTree, trace: int = 0, *, args: Any = ()
) -> TruncatedNewtonResult:
    """Minimise by truncated Newton within bounds, as optimx's `tnbc` does.

    >>> import jmize
    >>> jmize.r.tnbc([0.0, 0.0], lambda x: sum((x - 2) ** 2), 0, [1, 5]).xstar.round(3).tolist()
    [1.0, 2.0]
    """
    shape = Shape.of(x)
    box = shape.box(lower, upper)
    fn, gr = _apart(shape, x, box, fgfun, args)
    control = {"trace": trace, "maxit": math.inf}
    res = optimr(x, fn, gr, None, "Rtnmin", lower, upper, control=control, args=args)
    objective = optimx_objective(shape, args, Scaling(), fn, gr, None, optimx_control.read(None))
    objective = replace(objective, box=box)
    g = run_traced(Objective.gradient, objective, Point(res._x))
    ran = res.convergence <= 3
    f, ierror = jnp.where(ran, res.value, jnp.nan), jnp.where(ran, res.convergence, -1)
    return TruncatedNewtonResult(shape, res._x, f, g, ierror, res.scounts.gradient)


def _apart(
    shape: Shape, x: PyTree, box: Box, fgfun: Function, args: Any
) -> tuple[Function, Function | None]:
    """Split `fgfun` into functions for the value and, if it returns one, the gradient."""
    if isinstance(fgfun, HostFunction) and fgfun.gr is None and not is_traced(x, box, args):
        with jax.ensure_compile_time_eval():
            start = jax.tree.map(np.array, in_order(shape.tree(box.clip(shape.vector(x, "x")))))
            if _parts(fgfun.fn(start, *as_args(args)))[1] is not None:
                fgfun = in_role("fg", fgfun)
    if isinstance(fgfun, HostFunction) or not callable(fgfun):
        return fgfun, None
    has_gradient = False

    def value(*given: Any) -> Any:
        nonlocal has_gradient
        f, g = _parts(fgfun(*given))
        has_gradient = g is not None
        return f

    objective_of(shape, args, fn=value, fallback=None)
    return value, (lambda *given: _parts(fgfun(*given))[1]) if has_gradient else None


def _parts(result: Any) -> tuple[Any, Any]:
    if isinstance(result, Mapping) and set(result) == {"fn", "gr"}:
        return result["fn"], result["gr"]
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    return (result[0], result[1]) if is_pair else (result, None)
