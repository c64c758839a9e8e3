"""optimx's checks of bounds, functions, derivatives and scale, and its difference gradients."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import choose
from jmize.directions.newton import as_matrix
from jmize.measure.products import hessian_matrix
from jmize.problem.box import Box
from jmize.problem.objective import Objective, Point
from jmize.r.diagnostics import differenced_hessian
from jmize.r.objective import objective_of
from jmize.r.optimx.positions import also_in_r_order, is_flag, is_level
from jmize.r.optimx.solvers import SLACK
from jmize.r.parameters import Shape
from jmize.r.quirks import DIFFERENCE_RULES
from jmize.r.results import Located, read_by_name, text_for
from jmize.routes.choice import run_traced
from jmize.solve.options import as_args
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace

MASK_OFFSET = 100.0
"""The offset for detecting masks: bounds that are equal once it is added fix their parameter."""

STATUS_LETTERS = {0: " ", 1: "L", 2: "U", 3: "M"}


def statuses(x: Array, box: Box) -> Array:
    """Each parameter's status (free, on a bound or masked), as a key to `STATUS_LETTERS`."""
    on_lower, on_upper = (box.blocked(x, jnp.full_like(x, way), SLACK) for way in (-1, 1))
    return jnp.select([box.lower == box.upper, on_lower, on_upper], [3, 1, 2], 0)


@pytree
class BoundsCheck(Located):
    """What `bmchk` returns."""

    admissible: Scalar
    feasible: Scalar
    parchanged: Scalar
    maskadded: Scalar
    onbound: Scalar
    _box: Box
    """The box, with equal bounds on every masked parameter."""

    _SHOWN = ("admissible", "feasible", "parchanged", "maskadded", "onbound", "bvec")

    @property
    def bvec(self) -> PyTree:
        """The start, moved into the box."""
        return self.par

    @property
    def bchar(self) -> Any:
        """Each parameter's status: "L" or "U" on a bound, "M" if masked, else a space."""
        return text_for(run_traced(statuses, self._x, self._box), STATUS_LETTERS).tolist()

    status = bchar


def bmchk(
    par: PyTree, lower: PyTree = None, upper: PyTree = None, bdmsk: PyTree = None, trace: int = 0
) -> BoundsCheck:
    """Check a start against bounds and masks (0 in `bdmsk` fixes a parameter), and move it inside.

    >>> import jmize
    >>> check = jmize.bmchk([5.0, 0.5], lower=0, upper=1)
    >>> bool(check.feasible), check.bvec.tolist(), check.bchar
    (False, [1.0, 0.5], ['U', ' '])
    """
    shape = Shape.of(par)
    x, given = shape.vector(par, "par"), shape.box(lower, upper)
    free = shape.vector(1 if bdmsk is None else bdmsk, "bdmsk", repeat=True)
    return BoundsCheck(shape, *run_traced(_moved_inside, x, given, free))


def _moved_inside(x: Array, given: Box, free: Array) -> tuple[Any, ...]:
    masked = free == 0
    pinched = (MASK_OFFSET + given.lower == MASK_OFFSET + given.upper) & ~masked
    moved = jnp.select([masked, pinched], [x, (given.lower + given.upper) / 2], given.clip(x))
    box = Box(*(jnp.where(masked | pinched, moved, side) for side in given))
    feasible, code = jnp.all(masked | pinched | (moved == x)), statuses(moved, box)
    flags = (
        given.admissible,
        feasible,
        jnp.any(moved != x),
        jnp.any(pinched),
        jnp.any((code == 1) | (code == 2)),
    )
    return moved, *flags, box


@read_by_name
class FunctionCheck(NamedTuple):
    """What `fnchk` returns. `excode` is 0 if all is well, -4 for a result that is not a scalar,
    and -1 for an error or a value that is not a finite number."""

    fval: Any
    infeasible: bool
    excode: int
    msg: str


def fnchk(xpar: PyTree, ffn: Function, trace: int = 0, *, args: Any = ()) -> FunctionCheck:
    """Call `ffn`, outside `jit`, and say whether it gives one finite number.

    >>> import jmize
    >>> jmize.fnchk([1.0, 2.0], lambda x: x**2).excode
    -4
    """
    shape = Shape.of(xpar)
    try:
        value = np.asarray(ffn(shape.tree(shape.vector(xpar, "xpar")), *as_args(args)))
        with contextlib.suppress(TypeError, ValueError):  # Only tracing shows a clamped index.
            objective_of(shape, args, fallback=None, fn=ffn)
    except Exception as error:
        return FunctionCheck(None, True, -1, f"The function raised {error!r}.")
    if value.size != 1:
        return FunctionCheck(
            None, True, -4, f"The function returned shape {value.shape}, not a scalar."
        )
    if value.dtype.kind not in "iuf" or not np.isfinite(value).all():
        return FunctionCheck(None, True, -1, f"The function returned {value}, not a finite number.")
    return FunctionCheck(value.item(), False, 0, "The function is fine.")


@also_in_r_order("xpar ffn ggr trace testtol", lambda given, _: any(map(is_level, given[3:4])))
def grchk(
    xpar: PyTree,
    ffn: Function,
    ggr: Function,
    testtol: Scalar = None,
    *,
    trace: int = 0,
    args: Any = (),
) -> Array:
    """Whether `ggr` is within `testtol` * (1 + |f|) of Richardson differences of `ffn`.

    `testtol` defaults to the cube root of eps.

    >>> import jmize
    >>> bool(jmize.grchk(1.0, lambda x: x**2, lambda x: 3 * x))
    False
    """
    shape = Shape.of(xpar)
    return run_traced(
        gradient_agrees,
        objective_of(shape, args, fn=ffn, gr=ggr),
        shape.vector(xpar, "xpar"),
        testtol,
    )


@also_in_r_order(
    "xpar ffn ggr hhess trace testtol", lambda given, _: any(map(is_level, given[4:5]))
)
def hesschk(
    xpar: PyTree,
    ffn: Function,
    ggr: Function | None,
    hhess: Function,
    testtol: Scalar = None,
    *,
    trace: int = 0,
    args: Any = (),
) -> Array:
    """Whether `hhess` is within `testtol` * (1 + |f|) of Richardson differences of the gradient.

    >>> import jmize
    >>> bool(jmize.hesschk(1.0, lambda x: x**2, None, lambda x: 2.0))
    True
    """
    shape = Shape.of(xpar)
    objective = objective_of(shape, args, fn=ffn, gr=ggr, hs=hhess)
    return run_traced(hessian_agrees, objective, shape.vector(xpar, "xpar"), testtol)


def gradient_agrees(objective: Objective, x: Array, tolerance: Scalar) -> Array:
    """Whether an objective's gradient passes the test of `grchk`."""
    point = objective.value(x)
    estimate = replace(objective, derivatives=DIFFERENCE_RULES["grnd"]).gradient(point)
    given = objective.box.without_fixed(objective.gradient(point))
    return _within(objective, point, given - estimate, tolerance)


def hessian_agrees(objective: Objective, x: Array, tolerance: Scalar) -> Array:
    """Whether an objective's Hessian passes the test of `hesschk`."""
    point, estimate = (
        objective.value(x),
        differenced_hessian(objective, DIFFERENCE_RULES["grnd"], x),
    )
    errors = as_matrix(hessian_matrix(objective, point), x.size) - estimate
    free = objective.box.movable(x)
    return _within(objective, point, jnp.where(free[:, None] & free, errors, 0), tolerance)


def _within(objective: Objective, point: Point, errors: Array, tolerance: Scalar) -> Array:
    tolerance = objective.eps ** (1 / 3) if tolerance is None else tolerance
    return jnp.max(jnp.abs(errors)) < tolerance * (1 + jnp.abs(point.f))


@read_by_name
class ScaleCheck(NamedTuple):
    """The orders of magnitude spanned by the parameters and by the widths of their bounds."""

    lpratio: Scalar
    lbratio: Scalar
    rescale: Scalar
    """Whether either ratio exceeds `scaletol`, so that a `parscale` would help."""


@also_in_r_order("par lower upper bdmsk dowarn", lambda given, _: any(map(is_flag, given[4:5])))
def scalechk(
    par: PyTree,
    lower: PyTree = None,
    upper: PyTree = None,
    bdmsk: PyTree = None,
    scaletol: Scalar = 3,
    *,
    dowarn: bool = True,
) -> ScaleCheck:
    """Measure how unevenly the free parameters are scaled. A ratio with no entries is NaN.

    >>> import jmize
    >>> bool(jmize.scalechk([1e-3, 1e3]).rescale)
    True
    """
    shape = Shape.of(par)
    box = bmchk(par, lower, upper, bdmsk)._box

    def span(sizes: Array) -> Scalar:
        counted = (box.lower < box.upper) & (sizes > 0) & jnp.isfinite(sizes)
        logs = jnp.where(counted, jnp.log10(sizes), jnp.nan)
        return jnp.nanmax(logs) - jnp.nanmin(logs)

    spans = span(jnp.abs(shape.vector(par, "par"))), span(box.upper - box.lower)
    return ScaleCheck(*spans, (spans[0] > scaletol) | (spans[1] > scaletol))


def difference_gradient(
    par: PyTree,
    fn: Function,
    rule: str = "grfwd",
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    args: Any = (),
) -> PyTree:
    """The gradient by "grfwd", "grback", "grcentral", "grpracma" or "grnd", within the bounds.

    >>> import jmize
    >>> round(float(jmize.r.difference_gradient(3.0, lambda x: x**2, "grcentral")), 2)
    6.0
    """
    shape = Shape.of(par)
    objective = objective_of(
        shape, args, fn=fn, gr=DIFFERENCE_RULES[choose("rule", rule, DIFFERENCE_RULES)]
    )
    objective = replace(objective, box=shape.box(lower, upper))
    return shape.tree(run_traced(Objective.gradient, objective, Point(shape.vector(par, "par"))))
