"""A point to analyse, given as parameters or as a result, with all that its errors depend on."""

from collections.abc import Callable
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_dense, dense_needs, unknown
from jmize.inputs.arguments import read_args
from jmize.inputs.columns import Column
from jmize.inputs.host import HostFunction, call_for_array
from jmize.inputs.labels import aligned
from jmize.inputs.layout import Layout
from jmize.inputs.sampling import sample
from jmize.loop.state import Result
from jmize.measure.hessian import hessian_at
from jmize.measure.mending import is_mendable
from jmize.problem.bounds import Bounds
from jmize.problem.constraints import count_equalities
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective
from jmize.problem.squares import Loss, is_squares, squares
from jmize.routes.choice import run_traced
from jmize.solve.functions import Functions
from jmize.solve.integers import check_integers
from jmize.solve.options import Options, as_args, with_list_as_array
from jmize.solve.recovery import Repair, with_remedies
from jmize.tracing.eager import through_numpy, uncapped
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, replace, static

T = TypeVar("T")


class Keywords(TypedDict, total=False):
    """The keywords that say how the errors are found. A bound replaces a result's own."""

    lower: PyTree
    upper: PyTree
    fixed: PyTree
    has_aux: bool
    maximize: bool
    eq: Function | None
    ineq: Function | None
    terms: Function | None
    clusters: Any


@pytree
class Site:
    """An objective, a point and its bounds; and the residuals or terms that give the variance."""

    objective: Objective
    leaves: list[Any]
    bounds: Bounds | None
    layout: Layout = static()
    maximize: bool = static()
    lacks_constraints: Any = np.False_
    """Whether the point is a result with an active constraint that is not given here."""
    multipliers: Any = None
    reported: Any = None
    """The value of f that a result reports."""
    solved: Any = np.True_
    terms: LeastSquares | None = None
    clusters: Any = None

    squares: LeastSquares | None = None
    """The residuals whose Jacobian gives the errors, if that is so. Its `aux`, if it has any, is
    the residuals whose scatter counts."""
    from_host: Array | None = None
    """The residuals whose scatter counts, if NumPy code makes them."""
    loss: Loss = Loss()
    count: Scalar = 0
    is_scaled: bool = static(default=True)
    """Whether the variance comes from the residuals' scatter, rather than being 1."""

    @classmethod
    def of(
        cls,
        fn: Function,
        par: PyTree,
        args: Any,
        keywords: Keywords,
        *,
        scaled: bool = True,
        signed: bool = True,
    ) -> "Site":
        """Stage `fn` at `par`. Unless it is `scaled`, a sum of squares is taken as a likelihood. If
        it is `signed`, the `fn` of a result that was maximised is negated."""
        given, args = dict[str, Any](keywords), as_args(args)
        for name in given.keys() - Keywords.__annotations__.keys():
            raise TypeError(unknown("option", name, Keywords.__annotations__))
        terms, clusters = given.pop("terms", None), given.pop("clusters", None)
        result = par if isinstance(par, Result) else None
        if result is not None:
            check_is_single(result)
            given["maximize"] = given.get("maximize") or (result._frame.maximize and signed)
            given["has_aux"] = given.get("has_aux") or result.aux is not None
        options = Options.of(fn, None, given)  # type: ignore[arg-type]
        options.functions.check_signatures(len(args))
        options.check_units(par if result is None else None, args)

        def attempt(par: PyTree) -> Site:
            layout = Layout.of(par)
            with dense_needs() as needs:
                way_out = "Use Hessian-vector products instead."
                check_dense("The Hessian", layout.size, layout.size, way_out)
            leaves, carried = layout.split(par)
            objective, _ = options.objective(layout, carried, args, leaves, order=2)
            check_under_vmap(needs, (objective, leaves))
            if result is not None:
                return cls.at(objective, result, options.box, options.functions.maximize)
            bounds = Bounds.of(layout, *options.box)
            check_integers(options.functions, layout, par, args, bounds)
            return cls(objective, leaves, bounds, layout, options.functions.maximize)

        site = with_list_as_array(attempt, par if result is None else result.par)
        if terms is not None:
            return site._with_terms(terms, clusters, args)
        if clusters is not None:
            raise ValueError("clusters needs terms, which gives each observation's share of fn.")
        if not (scaled and is_squares(fn)) or site.maximize:
            return site
        return site._with_own_residuals(fn, args, options.functions.has_aux)

    @classmethod
    def at(
        cls, objective: Objective, result: Result, box: Any = (None,) * 3, maximize: bool = False
    ) -> "Site":
        """The site of a result's answer. It keeps the result's layout, which has the labels."""
        layout, own, given = result._frame.layout, result._frame.constraints, objective.constraints
        site = cls(
            objective, layout.split(result.par)[0], remembered(result, *box), layout, maximize
        )
        site = replace(site, reported=result._point.f, solved=result.success)
        if given is None:
            return replace(site, lacks_constraints=_has_active_constraint(result))
        if own is None or (given.size, given.equalities) != (own.size, count_equalities(own)):
            raise ValueError("eq and ineq must be the constraints with which res was found.")
        return replace(site, multipliers=result._point.multipliers)

    def with_residuals(
        self, residuals: Any, for_errors: Any, args: tuple[Any, ...], loss: Loss, like: Any = None
    ) -> "Site":
        """Add residuals.

        The errors come from the Jacobian of `for_errors` under this `loss`, and the scatter from
        `residuals`. If those are made on the host, `like` gives their type.
        """
        how, from_host = self.objective.derivatives, None

        def both(*inputs: Any) -> tuple[PyTree, Array]:
            r = residuals(*inputs)
            flat = jnp.concatenate([1.0 * jnp.ravel(leaf) for leaf in jax.tree.leaves(r)])
            return r if for_errors is residuals else for_errors(*inputs), flat

        if on_host := isinstance(residuals, HostFunction):
            from_host = call_for_array(residuals.fn, like, self.par, args).ravel()
        fn = squares(for_errors if on_host else both, loss.name, loss.scale)
        staged = self._staged(Functions(fn, how, has_aux=not on_host), args)
        staged = replace(staged, constraints=self.objective.constraints)
        return replace(self, squares=staged, from_host=from_host)

    def _with_own_residuals(self, fn: Any, args: tuple[Any, ...], has_aux: bool) -> "Site":
        """Add the residuals of `fn`. Huber's scatter goes with their Jacobian without the loss."""
        own: Any = fn.fn if isinstance(fn, HostFunction) else fn
        like = None
        residuals: Any = (lambda *inputs: own.residuals(*inputs)[0]) if has_aux else own.residuals
        if isinstance(fn, HostFunction):
            residuals = HostFunction(lambda *xs: _masked_vector(own.residuals(*xs)), None)
            like = jax.ShapeDtypeStruct(sample(residuals, self.par, args).shape, self.layout.dtype)
        site: Any = self.with_residuals(residuals, residuals, args, Loss(), like)
        site.squares.check_jacobian("Use covariance, which takes fn as a log-likelihood.")
        return replace(site, loss=own.loss, count=like.size if like else site.squares.rows)

    def _with_terms(self, terms: Any, clusters: Any, args: tuple[Any, ...]) -> "Site":
        if not callable(terms) or isinstance(terms, HostFunction):
            raise TypeError(f"terms must be a function in JAX of (par, *args); got {terms!r}.")
        each = self._staged(Functions(squares(terms)), args)
        if each.rows < 2:
            raise ValueError("terms must give a value for each observation, rather than their sum.")
        each.check_jacobian("Give terms that are already added up within each cluster.")
        clusters = aligned([*read_args(args), Column(clusters, "clusters")])[-1].given
        return replace(self, terms=each, clusters=_numbered(clusters, each.rows))

    def _staged(self, functions: Functions, args: tuple[Any, ...]) -> Any:
        functions.check_signatures(len(args))
        return functions.objective(self.layout, self.carried, args, order=1)

    @property
    def carried(self) -> list[Any]:
        """The arrays in `par` that are not optimised."""
        return self.objective.data[0]

    @property
    def par(self) -> PyTree:
        """The point as the user's functions take it."""
        return self.layout.unflatten(self.layout.join(self.leaves), self.carried)

    def opened(self) -> tuple[Objective, Array, Array]:
        """The objective with its box, the vector, and which entries are strictly inside."""
        x = self.layout.join(self.leaves)
        if self.bounds is None:
            return self.objective, x, jnp.ones(x.shape, bool)
        box = self.bounds.box(self.layout, x)
        return replace(self.objective, box=box), x, (box.lower < x) & (x < box.upper)

    def hessian(self) -> Array:
        """The Hessian at the point, as a dense matrix."""
        return hessian_at(*self.opened()[:2])

    def measured(self, measure: Callable[["Site"], T], is_finite: Callable[[T], Any]) -> T:
        """Call `measure(self)`. Outside `jit`, differences stand in if autodiff gives NaN."""

        def again(repair: Repair) -> T:
            objective = repair.of(self.objective, self.layout, "the gradient")
            if is_finite(found := measure(replace(self, objective=objective))):
                repair(~np.isfinite(run_traced(Site.hessian, self)).all(axis=1))
            return found

        def has_fault(found: T) -> bool:
            return is_mendable(self.objective) and not is_finite(found)

        return with_remedies(measure(self), has_fault, again, self, advice="")


def _masked_vector(residuals: PyTree) -> Any:
    """The residuals of NumPy code as one real vector. At a solution, a NaN is a gap in the data."""
    vector = Loss().vector(np, residuals)
    return np.ma.array(vector, mask=np.isnan(vector))


def check_is_single(result: Result) -> None:
    """Refuse a result that is a batch."""
    if np.ndim(result.status):
        raise ValueError(
            f"This result is a batch of shape {np.shape(result.status)}. Use result.best(), or "
            "apply jax.vmap over the result."
        )


def remembered(result: Result, lower: PyTree, upper: PyTree, fixed: PyTree) -> Bounds | None:
    """The bounds that are given, and the result's own for the others."""
    given, own = Bounds.of(result._frame.layout, lower, upper, fixed), uncapped(result._bounds)
    if given is None or own is None:
        return given or own
    sides: Any = zip((lower, upper, fixed), given, own, strict=True)
    return Bounds(*(old if tree is None else new for tree, new, old in sides))


def _has_active_constraint(result: Result) -> Any:
    eq, ineq = (jax.tree.leaves(side) for side in result.multipliers)
    if any(y.size for y in eq) or not ineq:
        return np.bool_(any(y.size for y in eq))
    return through_numpy(lambda xp, ys: xp.any(xp.stack([xp.any(y != 0) for y in ys])), ineq)


def _numbered(clusters: Any, count: int) -> Any:
    """A number below `count` for each label."""
    if clusters is None:
        return None
    labels = clusters if isinstance(clusters, jax.core.Tracer) else np.asarray(clusters)
    if labels.size != count:
        raise ValueError(
            f"clusters must have a label for each of the {count} terms; got shape {labels.shape}."
        )
    if isinstance(labels, jax.core.Tracer):
        return jnp.unique(labels.ravel(), return_inverse=True, size=count)[1]
    seen: dict[Any, int] = {}
    numbers = np.array([seen.setdefault(label, len(seen)) for label in labels.ravel().tolist()])
    if len(seen) < 2 or any(label is None or label != label for label in seen):
        raise ValueError("clusters must have at least two different labels, and none missing.")
    return numbers.astype(np.int32)
