"""A user's functions of a pytree, checked and turned into an `Objective` of one flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import choose
from jmize.curvature.products import with_products
from jmize.curvature.steps import MeasuredDifferences
from jmize.problem.arguments import Arguments
from jmize.problem.constraints import Constraints, Multipliers
from jmize.problem.differences import EVALUATIONS, Differences
from jmize.problem.host import HostFunction, in_role, returning, runs_on_host
from jmize.problem.layout import Layout
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective, Point
from jmize.problem.squares import Squares, is_squares
from jmize.solve.adapter import Adapter, constraint_values
from jmize.tracing.devices import vector_type
from jmize.tracing.modes import runnable
from jmize.tracing.opaque import HostProgram, runs_python
from jmize.tracing.pytree import replace
from jmize.tracing.staging import Program, stage
from jmize.tracing.types import Array, Function, PyTree

FORWARD_GRADIENT = 32
"""Up to so many parameters, a gradient in forward mode is affordable."""


@dataclasses.dataclass(frozen=True)
class Functions:
    """The objective and its derivatives as the user wrote them: each takes `(par, *args)`."""

    fn: Function | None
    gr: Function | Differences | str | None = None
    fg: Function | None = None
    hs: Function | None = None
    hi: Function | None = None
    hvp: Function | None = None
    has_aux: bool = False
    maximize: bool = False
    eq: Function | None = None
    ineq: Function | None = None

    def __post_init__(self) -> None:
        if self.fn is None and self.fg is None:
            raise TypeError("fn must be a function, unless fg is given; got None.")
        for name in ("fn", "gr", "fg", "hs", "hi", "hvp", "eq", "ineq"):
            value = getattr(self, name)
            is_rule = name == "gr" and isinstance(value, str | Differences)
            if not (value is None or callable(value) or is_rule):
                raise TypeError(f"{name} must be a function; got {value!r}.")
            object.__setattr__(self, name, in_role(name, value))
        if isinstance(self.fn, Squares):
            object.__setattr__(self, "fn", dataclasses.replace(self.fn, has_aux=self.has_aux))
        gr = self.gr
        if gr is None and self.fg is None and isinstance(self.fn, HostFunction):
            gr = "central" if self.fn.gr is None else self.fn.gradient
        if isinstance(gr, str):
            rule = choose("gr rule", gr, ["jvp", *EVALUATIONS])
            gr = rule if rule == "jvp" else MeasuredDifferences(rule, sloped=self.is_constrained)
        if isinstance(gr, str | Differences) and self.fg is not None:
            raise ValueError(f"gr={self.gr!r} names a rule, but fg already gives the gradient.")
        object.__setattr__(self, "gr", gr)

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
        """With the shapes of the constraints that run on the host, which JAX cannot find out."""
        shaped: dict[str, Any] = {
            name: returning(function, constraint_values(name, sampled(name, function), dtype, np))
            for name in ("eq", "ineq")
            if isinstance(function := getattr(self, name), HostFunction)
        }
        return replace(self, **shaped)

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
        arguments = Arguments(args, on_host=self.on_host)
        adapter = Adapter(layout, carried, arguments, self.has_aux, self.maximize)
        adapter.vector = vector_type(layout.vector, () if layout.gathers else leaves, adapter.data)
        staged = {
            name: adapter.stage(name, function)
            for name in ("fn", "gr", "fg", "hs", "hi", "hvp")
            if callable(function := getattr(self, name))
        }
        parts: dict[str, Any] = {"fn": None, "gr": self.gr, **staged}
        sides = [
            adapter.stage(name, f) if (f := getattr(self, name)) else None
            for name in ("eq", "ineq")
        ]
        kind = Objective
        if self.is_least_squares:
            kind, parts = LeastSquares, parts | self._for_squares(adapter, staged["fn"])
        objective = kind(**parts, data=adapter.data, size=layout.size, eps=adapter.eps)
        objective = _with_derivatives(objective, order, adapter.vector)
        if not self.is_constrained:
            return objective
        constraints = _constraints(sides[0], sides[1], objective, adapter.vector, order)
        return replace(objective, constraints=constraints)

    def _for_squares(self, adapter: Adapter, program: Program) -> dict[str, Any]:
        if isinstance(self.fn, HostFunction):
            return {"spans": adapter.stage("spans", self.fn.fn.spans)}  # type: ignore[attr-defined]
        assert isinstance(self.fn, Squares)
        is_cheap = adapter.layout.size <= FORWARD_GRADIENT and not program.has_rules
        forward = self.fn.masks and is_cheap and self.gr is None and self.fg is None
        return {"rows": adapter.rows, "gr": "jvp"} if forward else {"rows": adapter.rows}


def _constraints(
    eq: Program | None, ineq: Program | None, objective: Objective, vector: Any, order: int
) -> Constraints:
    """Join the two programs, and find the best rule for derivatives that they allow."""

    def trees(x: Array, data: PyTree) -> Multipliers:
        return Multipliers(eq and eq(x, data), ineq and ineq(x, data))

    layout = Layout.of(jax.eval_shape(trees, vector, objective.data))

    def weighted(x: Array, both: tuple[PyTree, Array]) -> tuple[Array, Array]:
        c = layout.join(jax.tree.leaves(trees(x, both[0]))).astype(x.dtype)
        return jnp.sum(both[1] * c), c

    def gradient(candidate: Objective, x: Array, data: PyTree) -> Array:
        return replace(candidate, data=data).gradient(Point(x))

    data = objective.data, jax.ShapeDtypeStruct((layout.size,), vector.dtype)
    program = stage(weighted, vector, data)
    if runs_python(eq) or runs_python(ineq):
        program = HostProgram.of(program)
    for rule in (None, "jvp", MeasuredDifferences("central", sloped=True)):
        plain = Objective(program, rule, data=data, size=objective.size, eps=objective.eps)
        chosen = replace(_with_derivatives(plain, order, vector), data=None)
        if isinstance(rule, Differences) or runnable(gradient, chosen, vector, data):
            break
    return Constraints(chosen, layout)


def _with_derivatives(objective: Objective, order: int, vector: Any) -> Objective:
    objective = objective.with_derivatives(order, vector)
    return with_products(objective, vector) if order == 2 else objective
