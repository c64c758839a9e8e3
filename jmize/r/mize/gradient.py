"""mize's check of a gradient against differences."""

from typing import Any

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.measure.differences import Differences
from jmize.problem.objective import Objective
from jmize.r.control import known, not_finite
from jmize.r.diagnostics import Errors
from jmize.r.mize.problem import mize_objective
from jmize.r.parameters import Shape
from jmize.r.results import Record, read_by_name
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, replace, static


@pytree
class _Rule(Differences):
    rel_eps: Scalar = None
    abs_eps: Scalar = 0.0

    def steps(self, x: Array, eps: float) -> Array:
        if self.rel_eps is None:
            return self.abs_eps + super().steps(x, eps)
        return self.abs_eps + self.rel_eps * jnp.maximum(jnp.abs(x), 1)


@read_by_name
class _Errors(Errors):
    pass


@pytree
class Consistency:
    """How the two results of `fg` differ from those of `fn` and `gr`, if it was `checked`."""

    checked: bool = static()
    fn: Errors | None = None
    gr: Errors | None = None

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


@pytree
class GradientCheck(Record):
    """What `check_mize_gradient` returns. `error` is `gr` minus `gr_fd`."""

    par: Array
    method: str = static()
    step: Array
    fn: Array
    gr: Array
    gr_fd: Array
    error: Array
    abs_error: Array
    rel_error: Array
    max_abs_error: Array
    max_rel_error: Array
    fg_consistency: Consistency

    _SHOWN = ("method", "max_abs_error", "max_rel_error")

    @property
    def by_coord(self) -> dict[str, Array]:
        """A table with a row for each entry, as a dict of columns. `index` counts from 0."""
        names = ("par", "step", "gr", "gr_fd", "error", "abs_error", "rel_error")
        return {"index": jnp.arange(self.par.shape[-1]), **{name: self[name] for name in names}}

    @property
    def worst_abs(self) -> dict[str, Array]:
        """The row with the largest absolute error."""
        return self._row(jnp.argmax(self.abs_error))

    @property
    def worst_rel(self) -> dict[str, Array]:
        """The row with the largest relative error."""
        return self._row(jnp.argmax(self.rel_error))

    def _row(self, index: Array) -> dict[str, Array]:
        return {name: column[index] for name, column in self.by_coord.items()}


def check_mize_gradient(
    fg: Any,
    par: PyTree,
    method: str = "central",
    rel_eps: Scalar = None,
    abs_eps: Scalar = 0,
    *,
    args: Any = (),
) -> GradientCheck:
    """Compare `gr` with "central" or "forward" differences of `fn`. It gives no verdict.

    The step of entry i is `abs_eps + rel_eps * max(|par[i]|, 1)`; `rel_eps` defaults to the cube
    root of eps for central differences and its square root for forward ones.

    >>> import jax.numpy as jnp, jmize
    >>> fg = {"fn": lambda x: jnp.sum(x**2), "gr": lambda x: x * jnp.array([2.0, 3.0])}
    >>> int(jmize.check_mize_gradient(fg, [1.0, 1.0]).worst_abs["index"])
    1
    """
    check_range("rel_eps", rel_eps, ends="()")
    check_range("abs_eps", abs_eps, ends="[)")
    rule = _Rule(choose("method", method, ("central", "forward"), prefix=True), rel_eps, abs_eps)
    shape = Shape.of(par)
    objective, x = mize_objective(shape, fg, args), shape.vector(par, "par")
    if known(not_finite, x):
        raise ValueError(f"par must be finite; got {x}.")
    report = GradientCheck(shape, x, rule.rule, *run_traced(_compare, objective, rule, x))
    for name in ("fn", "gr", "gr_fd"):
        if known(not_finite, report[name]):
            raise ValueError(f"{name} must be finite at par; got {report[name]}.")
    return report


def _compare(objective: Objective, rule: _Rule, x: Array) -> tuple[Any, ...]:
    point = objective.value(x)
    g, estimate = objective.gradient(point), replace(objective, derivatives=rule).gradient(point)
    consistency = Consistency(False)
    if objective.fg is not None:
        both = objective.value_and_gradient(x)
        consistency = Consistency(
            True, _Errors.between(both.f, point.f), _Errors.between(both.g, g)
        )
    return (
        rule.steps(x, objective.eps),
        point.f,
        g,
        estimate,
        *Errors.between(g, estimate),
        consistency,
    )
