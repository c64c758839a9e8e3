"""A user's functions of a pytree, checked and turned into an `Objective` of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jmize.checks.habits import check_signature
from jmize.checks.validation import choose
from jmize.inputs.arguments import Arguments
from jmize.inputs.host import HostFunction, in_role, jacobian_of, returning, runs_on_host
from jmize.inputs.layout import Layout
from jmize.inputs.results import constraint_values
from jmize.measure.autodiff import Autodiff, Given, with_staged_derivatives
from jmize.measure.differences import EVALUATIONS
from jmize.measure.steps import MeasuredDifferences
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Derivatives, Objective
from jmize.problem.squares import Squares, for_one_solve, is_squares
from jmize.solve.adapter import Adapter
from jmize.solve.constraints import Side, joined
from jmize.tracing.devices import vector_type
from jmize.tracing.pytree import Function, PyTree, replace
from jmize.tracing.staging import Program

FORWARD_GRADIENT = 32
"""Up to so many parameters, a gradient in forward mode is affordable."""


@dataclasses.dataclass(frozen=True)
class Functions:
    """The objective and its derivatives as the user wrote them: each takes `(par, *args)`."""

    fn: Function | None
    gr: Any = None
    """A function, the name of a rule, or `Derivatives`. The last two go to `derivatives`."""
    fg: Function | None = None
    hs: Function | None = None
    hi: Function | None = None
    hvp: Function | None = None
    has_aux: bool = False
    maximize: bool = False
    eq: Function | None = None
    ineq: Function | None = None
    jacobians: tuple[Function | None, Function | None] = (None, None)
    """The Jacobians of `eq` and `ineq`, if those run on the host and have any."""
    derivatives: Derivatives = Autodiff()
    asks_for_differences: bool = False
    """Whether the user has named such a rule, which then mends the constraints' autodiff too."""

    def __post_init__(self) -> None:
        if self.fn is None and self.fg is None:
            raise TypeError("fn must be a function, unless fg is given; got None.")
        for name in ("fn", "gr", "fg", "hs", "hi", "hvp", "eq", "ineq"):
            value = getattr(self, name)
            is_rule = name == "gr" and isinstance(value, str | Derivatives)
            if not (value is None or callable(value) or is_rule):
                raise TypeError(f"{name} must be a function; got {value!r}.")
            object.__setattr__(self, name, in_role(name, value))
        if isinstance(self.fn, Squares):
            object.__setattr__(self, "fn", dataclasses.replace(self.fn, has_aux=self.has_aux))
        object.__setattr__(self, "fn", for_one_solve(self.fn))
        gr = self.gr
        object.__setattr__(self, "asks_for_differences", isinstance(gr, str) and gr != "jvp")
        if gr is None and self.fg is None and isinstance(self.fn, HostFunction):
            gr = "central" if self.fn.gr is None else self.fn.gradient
        if isinstance(gr, str):
            rule = choose("gr rule", gr, ["jvp", *EVALUATIONS])
            is_jvp = rule == "jvp"
            gr = Autodiff(True) if is_jvp else MeasuredDifferences(rule, sloped=self.is_constrained)
        if isinstance(gr, Derivatives):
            if self.fg is not None:
                raise ValueError(f"gr={self.gr!r} names a rule, but fg already gives the gradient.")
            vars(self).update(gr=None, derivatives=gr)
        elif gr is not None or self.fg is not None:
            vars(self).update(gr=gr, derivatives=Given())

    @property
    def is_least_squares(self) -> bool:
        """Whether the objective is a sum of squares that is to be made small."""
        return is_squares(self.fn) and not self.maximize

    @property
    def is_constrained(self) -> bool:
        """Whether `eq` or `ineq` is given."""
        return self.eq is not None or self.ineq is not None

    def with_shapes(
        self, sampled: Callable[[str, HostFunction], PyTree], dtype: Any
    ) -> "Functions":
        """Add the shapes of the constraints that run on the host, which JAX cannot find out."""
        changes: dict[str, Any] = {}
        jacobians = dict.fromkeys(("eq", "ineq"))
        for name in jacobians:
            if isinstance(function := getattr(self, name), HostFunction):
                like = constraint_values(name, sampled(name, function), dtype, np)
                changes[name], jacobians[name] = (
                    returning(function, like),
                    jacobian_of(function, like),
                )
        return replace(self, **changes, jacobians=tuple(jacobians.values()))

    def check_signatures(self, extra: int) -> None:
        """Require that the functions take `par` and so many `args`."""
        for name in ("fn", "eq", "ineq"):
            if (function := getattr(self, name)) is not None:
                check_signature(name, _written(function), ("par",), extra)

    @property
    def on_host(self) -> bool:
        """Whether every function runs on the host."""
        functions = (self.fn, self.gr, self.fg, self.hs, self.hi, self.hvp, self.eq, self.ineq)
        return all(map(runs_on_host, filter(callable, functions)))

    def objective(
        self,
        layout: Layout,
        carried: list[Any],
        args: tuple[Any, ...],
        leaves: Any = (),
        order: int = 2,
    ) -> Objective:
        """Trace each function once. Its `data` is `(carried, the arrays in args)`.

        `leaves` is the vector or its pieces, in case their types say how they lie across devices.
        `order` is that of the highest derivative that will be asked for.
        """
        arguments = Arguments(args, layout.labels, on_host=self.on_host)
        adapter = Adapter(layout, carried, arguments, self.has_aux, self.maximize)
        adapter.vector = vector_type(layout.vector, () if layout.gathers else leaves, adapter.data)
        staged = {
            name: adapter.stage(name, function)
            for name in ("fn", "gr", "fg", "hs", "hi", "hvp")
            if callable(function := getattr(self, name))
        }
        parts: dict[str, Any] = {"fn": None, "derivatives": self.derivatives, **staged}
        sides = [
            Side(adapter.stage(name, f), jacobian and adapter.stage("jacobian", jacobian))
            if (f := getattr(self, name))
            else None
            for name, jacobian in zip(("eq", "ineq"), self.jacobians, strict=True)
        ]
        kind = Objective
        if self.is_least_squares:
            kind, parts = LeastSquares, parts | self._for_squares(adapter, staged["fn"])
        objective = kind(**parts, data=adapter.data, size=layout.size, eps=adapter.eps)
        objective = with_staged_derivatives(objective, order, adapter.vector)
        if not self.is_constrained:
            return objective
        derive = functools.partial(with_staged_derivatives, order=order, vector=adapter.vector)
        constraints = joined(sides, objective, adapter.vector, derive, self.asks_for_differences)
        return replace(objective, constraints=constraints)

    def _for_squares(self, adapter: Adapter, program: Program) -> dict[str, Any]:
        if isinstance(self.fn, HostFunction):
            host: Any = self.fn.fn
            norm = adapter.stage("fn", HostFunction(host.norm, None))
            return {"spans": adapter.stage("spans", host.spans), "norm": norm}
        assert isinstance(self.fn, Squares)
        is_cheap = adapter.layout.size <= FORWARD_GRADIENT and not program.has_rules
        forward = self.fn.masks and is_cheap and self.derivatives.is_autodiff
        return {
            "rows": adapter.rows,
            "derivatives": Autodiff(True) if forward else self.derivatives,
        }


def _written(function: Any) -> Any:
    """The user's own code inside `from_numpy` and `squares`."""
    function = function.fn if isinstance(function, HostFunction) else function
    return function.residuals if is_squares(function) else function
