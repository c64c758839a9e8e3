"""A point to analyse, given as parameters or as a result, which remembers how it was found."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_dense, dense_needs
from jmize.curvature.hessian import hessian_at
from jmize.curvature.mending import is_mendable
from jmize.loop.state import Result
from jmize.problem.box import Bounds
from jmize.problem.constraints import count_equalities
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.problem.sampling import sample
from jmize.routes.choice import run_traced
from jmize.solve.functions import Functions
from jmize.solve.integers import warn_of_integers
from jmize.solve.options import as_args, with_list_as_array
from jmize.solve.recovery import Repair, with_remedies
from jmize.tracing.eager import through_numpy
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.infinities import uncapped
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.types import Array, Function, PyTree

T = TypeVar("T")


@pytree
class Site:
    """An objective, a point and its bounds."""

    objective: Objective
    leaves: list[Any]
    bounds: Bounds | None
    layout: Layout = static()
    maximize: bool = static()
    constrained: Any = np.False_
    """Whether the point is a result at which a constraint holds that is not given here."""
    multipliers: Any = None
    reported: Any = None
    """Those of a result, and its value of f."""
    solved: Any = np.True_
    has_aux: bool = static(default=False)

    @classmethod
    def of(
        cls,
        fn: Function,
        par: PyTree,
        args: Any,
        box: tuple[PyTree, PyTree, PyTree] = (None, None, None),
        *,
        has_aux: bool,
        maximize: bool,
        gr: Any = None,
        order: int = 2,
        sides: tuple[Any, Any] = (None, None),
    ) -> "Site":
        """`box` is `lower`, `upper` and `fixed`. Each that is given replaces a result's own. The
        `sides` are `eq` and `ineq`."""
        result = par if isinstance(par, Result) else None
        if result is not None and np.ndim(result.status):
            raise ValueError(
                f"This result is a batch of shape {np.shape(result.status)}. Use result.best(), "
                "or apply jax.vmap over the result."
            )
        has_aux = has_aux or (result is not None and result.aux is not None)
        functions = Functions(
            fn, gr, has_aux=has_aux, maximize=maximize, eq=sides[0], ineq=sides[1]
        )
        functions.check_signatures(len(as_args(args)))

        def attempt(par: PyTree) -> Site:
            layout = Layout.of(par)
            with dense_needs() as needs:
                way_out = "Use Hessian-vector products instead."
                check_dense("The Hessian", layout.size, layout.size, way_out)
            leaves, carried = layout.split(par)
            shaped = functions.with_shapes(lambda _, f: sample(f, par, as_args(args)), layout.dtype)
            objective = shaped.objective(layout, carried, as_args(args), order=order)
            if objective.constraints and not objective.constraints.size:
                objective = replace(objective, constraints=None)
            check_under_vmap(needs, (objective, leaves))
            if result is None:
                warn_of_integers(functions, layout, par, as_args(args))
                return cls(objective, leaves, Bounds.of(layout, *box), layout, maximize)
            # The solve's own layout has the labels, and is the one that its bounds follow.
            own = result._frame.layout
            site = cls(objective, own.split(result.par)[0], remembered(result, *box), own, maximize)
            return site._with_result(result)

        site = with_list_as_array(attempt, par if result is None else result.par)
        return replace(site, has_aux=has_aux)

    def _with_result(self, result: Result) -> "Site":
        site = replace(self, reported=result._point.f, solved=result.success)
        given, own = self.objective.constraints, result._frame.constraints
        if given is None:
            return replace(site, constrained=_is_held(result))
        if own is None or (given.size, given.equalities) != (own.size, count_equalities(own)):
            raise ValueError("eq and ineq must be the constraints with which res was found.")
        return replace(site, multipliers=result._point.multipliers)

    @staticmethod
    def is_maximised(par: PyTree) -> bool:
        """Whether `par` is the result of a search for the greatest value."""
        return isinstance(par, Result) and par._frame.maximize

    @property
    def carried(self) -> list[Any]:
        """The arrays in `par` that are not optimised."""
        return self.objective.data[0]

    def staged(self, fn: Function, args: tuple[Any, ...], has_aux: bool = False) -> Objective:
        """Another function of the same parameters, with its first derivatives."""
        functions = Functions(fn, has_aux=has_aux)
        functions.check_signatures(len(args))
        return functions.objective(self.layout, self.carried, args, order=1)

    def opened(self) -> tuple[Objective, Array, Array]:
        """The objective with its box, the vector, and which entries are strictly inside."""
        x = self.layout.join(self.leaves)
        if self.bounds is None:
            return self.objective, x, jnp.ones(x.shape, bool)
        box = self.bounds.box(self.layout, x)
        return replace(self.objective, box=box), x, (box.lower < x) & (x < box.upper)

    def hessian(self) -> Array:
        """The whole matrix."""
        return hessian_at(*self.opened()[:2])

    def measured(self, measure: Callable[["Site"], T], is_finite: Callable[[T], Any]) -> T:
        """`measure(self)`. Outside `jit`, differences stand in if autodiff's Hessian is NaN."""

        def again(repair: Repair) -> T:
            objective = repair.of(self.objective, self.layout, "the gradient")
            if is_finite(found := measure(replace(self, objective=objective))):
                repair(~np.isfinite(run_traced(Site.hessian, self)).all(axis=1))
            return found

        def has_fault(found: T) -> bool:
            return is_mendable(self.objective) and not is_finite(found)

        return with_remedies(measure(self), has_fault, again, self, advice="")


def _is_held(result: Result) -> Any:
    eq, ineq = (jax.tree.leaves(side) for side in result.multipliers)
    if any(y.size for y in eq) or not ineq:
        return np.bool_(any(y.size for y in eq))
    return through_numpy(lambda xp, ys: xp.any(xp.stack([xp.any(y != 0) for y in ys])), ineq)


def remembered(result: Result, lower: PyTree, upper: PyTree, fixed: PyTree) -> Bounds | None:
    """The bounds that are given, and the result's own for the others."""
    given, own = Bounds.of(result._frame.layout, lower, upper, fixed), uncapped(result._bounds)
    if given is None or own is None:
        return given or own
    sides: Any = zip((lower, upper, fixed), given, own, strict=True)
    return Bounds(*(old if tree is None else new for tree, new, old in sides))
