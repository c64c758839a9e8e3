"""The keywords of `minimize`: checked once, then turned into a `Problem` for each call."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from jmize.checks.habits import pointer
from jmize.checks.validation import as_flag, dense_needs, is_traced, need, unknown
from jmize.inputs.arguments import read_args
from jmize.inputs.columns import is_table, numbers_of, read
from jmize.inputs.host import HostFunction, Same
from jmize.inputs.labels import by_name
from jmize.inputs.layout import Layout, is_number_list, list_as_array, widened
from jmize.inputs.sampling import sample
from jmize.inputs.units import check_units
from jmize.linalg.sparse.pattern import Sparsity
from jmize.loop.frame import Frame
from jmize.loop.problem import Problem
from jmize.loop.progress import check_table
from jmize.loop.state import State
from jmize.loop.watch import Watch
from jmize.measure import cost
from jmize.methods.base import METHODS, Method, as_method
from jmize.methods.descent import Descent
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.orthantwise import Orthantwise
from jmize.methods.ss_broyden import SSBroyden
from jmize.problem.bounds import Bounds, known_start
from jmize.problem.box import UNBOUNDED
from jmize.problem.budget import UNLIMITED, Budget, as_limit
from jmize.problem.objective import Objective
from jmize.problem.penalty import weights_for
from jmize.solve.constraints import warm_started
from jmize.solve.functions import Functions
from jmize.solve.integers import check_integers
from jmize.solve.plan import Setting, default_method
from jmize.stopping.tolerances import Tolerances
from jmize.tracing.footprint import check_under_vmap, copies_under_vmap
from jmize.tracing.pytree import Function, PyTree, Scalar, replace
from jmize.tracing.relay import Host


class Keywords(TypedDict, total=False):
    """The keywords that `minimize`, `minimize_batch` and `Optimizer` share."""

    has_aux: bool
    maximize: bool
    gr: Function | str | None
    fg: Function | None
    hs: Function | None
    hi: Function | None
    hvp: Function | None
    lower: PyTree
    upper: PyTree
    fixed: PyTree
    eq: Function | None
    ineq: Function | None
    multipliers: Any
    l1: PyTree
    max_iter: Scalar
    max_fn: Scalar
    max_gr: Scalar
    max_fg: Scalar
    abs_tol: Scalar
    rel_tol: Scalar
    grad_tol: Scalar
    ginf_tol: Scalar
    step_tol: Scalar
    survey: bool
    sparsity: Sparsity | bool | None
    store_progress: bool
    verbose: bool
    progress_bar: bool
    callback: Callable[[State], Any] | None


class _Callback(Same):
    """The user's callback as JAX needs it, with a hash whether or not it has one of its own."""

    def __call__(self, state: State) -> Any:
        return self.value(state)


@dataclasses.dataclass(frozen=True)
class Options:
    """A user's choices, before there is a `par` to apply them to."""

    functions: Functions
    method: Method | None
    box: tuple[PyTree, PyTree, PyTree]
    """The keywords `lower`, `upper` and `fixed`."""
    max_iter: Scalar
    budget: Budget
    tolerances: Tolerances
    store_progress: bool
    watch: Watch
    survey: bool = True
    multipliers: Any = None
    sparsity: Sparsity | bool | None = None
    l1: PyTree = None
    at_once: int = 1
    """The problems that `minimize_batch` must be able to work on together."""
    least_order: int = 0
    """The order of the derivatives that are wanted, whatever the method needs."""
    data_may_change: bool = False
    """Whether the data may change between calls, as between the steps of an `Optimizer`."""

    @classmethod
    def of(cls, fn: Function | None, method: Any, keywords: Keywords) -> "Options":
        """Check everything that can be checked without `par`."""
        given: dict[str, Any] = dict(keywords)
        for name in given.keys() - Keywords.__annotations__.keys():
            raise TypeError(
                pointer("option", name) or unknown("option", name, Keywords.__annotations__)
            )

        def pick(*names: str) -> dict[str, Any]:
            return {name: given[name] for name in names if name in given}

        if (callback := given.get("callback")) is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the state; got {callback!r}.")
        host = None if callback is None else Host(_Callback(callback))
        watch = Watch(0, **pick("verbose", "progress_bar"), callback=host)
        if watch.progress_bar:
            need("tqdm")
        options = cls(
            Functions(
                fn, **pick("gr", "fg", "hs", "hi", "hvp", "has_aux", "maximize", "eq", "ineq")
            ),
            None if method is None else as_method(method),
            (given.get("lower"), given.get("upper"), given.get("fixed")),
            as_limit("max_iter", given.get("max_iter")),
            Budget(*(as_limit(name, given.get(name)) for name in Budget._fields)),
            Tolerances(**pick(*Tolerances._fields)).checked(),
            bool(given.get("store_progress")),
            watch,
            as_flag("survey", given.get("survey", True)),
            given.get("multipliers"),
            given.get("sparsity"),
            given.get("l1"),
        )
        if not isinstance(options.sparsity, Sparsity | bool | None):
            raise TypeError(
                "sparsity must come from jmize.sparsity(fn, par, args), or be False; got "
                f"{type(options.sparsity).__name__}."
            )
        if options.multipliers is not None and not options.functions.is_constrained:
            raise ValueError("multipliers is a warm start for constraints, so it needs eq or ineq.")
        options._check_method()
        return options

    @property
    def bounded(self) -> bool:
        """Whether `lower`, `upper` or `fixed` is given; or `l1`, whose orthants are boxes."""
        return any(side is not None for side in (*self.box, self.l1))

    def _check_method(self) -> None:
        method = self.method
        if self.l1 is not None and self.functions.is_constrained:
            raise ValueError(
                "l1 cannot be combined with eq or ineq. Write each coefficient as the difference "
                "of two that are at least 0, and add their sum to fn."
            )
        if method is None:
            return
        name = type(method).__name__
        if self.l1 is not None and not (isinstance(method, Descent) and method.supports_bounds):
            able = ", ".join(
                sorted(
                    key
                    for key, kind in METHODS.items()
                    if kind.supports_bounds and issubclass(kind, Descent)
                )
            )
            raise ValueError(f"{name} does not take l1. Omit method, or use one of {able}.")
        if self.functions.is_constrained and not method.supports_constraints:
            raise ValueError(
                f"{name} does not take constraints (eq or ineq). Omit method, or use InteriorPoint "
                "or AugmentedLagrangian, which can go around another method."
            )
        if self.bounded and not method.supports_bounds:
            able = ", ".join(sorted(key for key, kind in METHODS.items() if kind.supports_bounds))
            raise ValueError(
                f"{name} does not take bounds (lower, upper or fixed). Omit method, or use one of "
                f"{able}."
            )
        for tolerance in ("grad_tol", "ginf_tol"):
            if getattr(self.tolerances, tolerance) is not None and not method.uses_gradient:
                raise ValueError(
                    f"{name} uses no gradient, so {tolerance} cannot apply. Use abs_tol, rel_tol "
                    "or step_tol."
                )

    def layout_of(self, par: PyTree) -> Layout:
        """The layout by which `par` becomes the vector that the method works on."""
        layout = Layout.of(par, discrete=self.method is not None and self.method.discrete)
        is_free = not (self.bounded or self.functions.is_constrained)
        in_shards = layout.gathers and is_free and self._method_for(layout).keeps_shards
        return layout.in_shards() if in_shards else layout

    def with_method(self, layout: Layout) -> "Options":
        """Settle the method, for a state that is made before the objective is known."""
        return dataclasses.replace(self, method=self._method_for(layout))

    def _method_for(self, layout: Layout) -> Method:
        squares = self.functions.is_least_squares and self.l1 is None
        return self.method or default_method(layout.size, bounded=self.bounded, squares=squares)

    def _order(self, layout: Layout) -> int:
        """The order of the highest derivative which a solve may ask for."""
        if self.method is None and self.functions.is_constrained:
            return 2 if layout.size < cost.LARGEST_MATRIX else 1
        method = self._method_for(layout)
        is_surveyed = self.survey and method.uses_gradient and not self.functions.is_constrained
        return 2 if method.uses_hessian or is_surveyed else int(method.uses_gradient)

    def first_problem(self, par: PyTree, args: tuple[Any, ...]) -> tuple[Problem, list[Any]]:
        """The problem that starts at `par`, and the leaves of `par` that are optimised."""
        self.functions.check_signatures(len(args))
        self.check_units(par, args)

        def attempt(par: PyTree) -> tuple[Problem, list[Any]]:
            layout = self.layout_of(par)
            if not layout.size:
                raise ValueError(f"par must hold at least one number to optimise; got {par!r}.")
            leaves, carried = layout.split(par)
            problem = self.problem(layout, carried, args, leaves)
            check_integers(self.functions, layout, par, args, problem.bounds)
            return problem, leaves

        return with_list_as_array(attempt, par)

    def check_units(self, par: PyTree, args: tuple[Any, ...]) -> None:
        """Refuse a start, bounds and data in units that disagree. NumPy code converts its data."""
        operands = [] if self.functions.on_host else read_args(args)
        for name, tree in zip(("par", "lower", "upper"), (par, *self.box), strict=False):
            operands += [] if tree is None else read(name, tree)
        check_units(operands, getattr(args, "observed", []))

    def problem(
        self,
        layout: Layout,
        carried: list[Any],
        args: tuple[Any, ...],
        leaves: Any,
        resumed: State | None = None,
    ) -> Problem:
        """Trace the user's functions as they behave now, and gather the rest."""
        bounds, l1 = Bounds.of(layout, *self.box), weights_for(layout, self.l1)
        order = max(self._order(layout), self.least_order)
        objective, shapes = self.objective(layout, carried, args, leaves, order, bounds, resumed)
        copies = self.at_once
        if layout.size > cost.SMALL or objective.constraints:
            copies *= copies_under_vmap(
                (objective, leaves, bounds, l1, self.tolerances, self.max_iter)
            )
        setting = Setting(
            objective,
            layout,
            leaves,
            bounds,
            self.sparsity,
            copies,
            resumed,
            self.data_may_change,
            l1 is not None,
        )
        method, objective = setting.chosen(self.method)
        frame = Frame(layout, self.functions.maximize, type(method).__name__, shapes)
        watch = self.watch
        with dense_needs() as needs:
            if self.store_progress:
                watch = dataclasses.replace(watch, rows=self._most_iterations(method, layout) + 1)
                check_table(watch.rows)
            method = (method if self.survey else method.without_survey()).prepare(
                layout, replace(objective, box=bounds.unjoined if bounds else UNBOUNDED)
            )
        limits = self.tolerances, self.max_iter
        problem = Problem(objective, method, *limits, bounds, frame, watch, self.survey)
        if l1 is not None:
            assert isinstance(method, Descent)
            method = Orthantwise(method, self.method is None and isinstance(method, LBFGSB))
            problem = replace(problem, method=method, l1=l1)
        if self.method is None and isinstance(method, SSBroyden) and not setting.is_small:
            # Nobody asked for it, so it refuses nobody.
            needs = [need for need in needs if need.kept]
        check_under_vmap(needs, (problem, leaves))
        return problem

    def objective(
        self,
        layout: Layout,
        carried: list[Any],
        args: tuple[Any, ...],
        leaves: Any,
        order: int,
        bounds: Bounds | None = None,
        resumed: State | None = None,
    ) -> tuple[Objective, Layout | None]:
        """The objective with derivatives up to this order, and the layout of its constraints."""

        def sampled(name: str, function: HostFunction) -> PyTree:
            if resumed is not None and (known := resumed._frame.constraints) is not None:
                return getattr(known.unflatten(np.zeros(known.size)), name)
            start = known_start(layout, leaves, bounds)
            return sample(function, layout.unflatten(start, carried), args)

        functions = self.functions.with_shapes(sampled, layout.dtype)
        objective = functions.objective(layout, carried, args, leaves, order)
        shapes = objective.constraints and objective.constraints.layout
        constraints = objective.constraints if shapes and shapes.size else None
        if constraints and self.multipliers is not None:
            constraints = warm_started(constraints, self.multipliers, functions.maximize)
        return replace(objective, budget=self.budget, constraints=constraints), shapes

    def _most_iterations(self, method: Method, layout: Layout) -> int:
        if self.max_iter is None:
            return method.default_max_iter(layout.size)
        if is_traced(self.max_iter):
            raise ValueError("store_progress needs a max_iter that is known at trace time.")
        return min(int(np.max(self.max_iter)), UNLIMITED - 1)


def with_list_as_array(attempt: Callable[[PyTree], Any], par: PyTree) -> Any:
    """Call `attempt` with the form of `par` that the objective accepts.

    A list of numbers stays a list, unless the objective turns out to need an array.
    A Series is an array, unless the objective turns out to read it by name: then it is a dict.
    """
    if is_table(par):
        return _with_table(attempt, par)
    try:
        return attempt(par)
    except (TypeError, AttributeError):
        if not is_number_list(par):
            raise
    return attempt(list_as_array(par))


def _with_table(attempt: Callable[[PyTree], Any], par: Any) -> Any:
    kind = type(par).__name__
    if is_table(numbers_of(par)):
        raise TypeError(f"par is a {kind}, and must hold only numbers; got {par!r}.")
    try:
        return attempt(par)
    except (TypeError, AttributeError, IndexError) as error:
        with contextlib.suppress(TypeError, AttributeError, KeyError):
            if named := by_name(par):
                return attempt({name: widened(value) for name, value in named.items()})
        raise TypeError(
            f"par is a {kind}, which fn gets as par.to_numpy() or, by name, as a dict. It must "
            f"use no other feature of pandas. With the array it raised {error!r}"
        ) from error


def as_args(args: Any) -> tuple[Any, ...]:
    """The extra arguments as a tuple. Anything but a tuple is the one extra argument."""
    return args if type(args) is tuple else (args,)
