"""Newton's method with a line search (Nocedal and Wright 2006, section 3.4)."""

from typing import Any

import jax.numpy as jnp

from jmize.checks.validation import choose
from jmize.directions import dense, newton
from jmize.inputs.layout import Layout
from jmize.linalg import factors
from jmize.linalg.products import all_finite, apply_matrix, dot
from jmize.measure.products import hessian_matrix, hessian_price
from jmize.methods.base import Iterate, Method
from jmize.methods.descent import Descent, Heading
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, pytree, static


@pytree
class Newton(Descent, named=True):
    """Solves H p = -g with the Hessian: `hs` if given, else `hi`, else autodiff.

    `hs` may return a matrix, a diagonal, or one block that repeats along the diagonal. It takes
    the settings of every `Descent`, and these:

    Attributes:
        indefinite: What to do where H is not positive definite. "reflect" makes its eigenvalues
            positive, "steepest" steps along -g, and "reverse" solves anyway and turns an uphill
            direction round.
        frozen: Factorise H once, at the first point (the partial Hessian method).

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Newton", max_iter=1).par), 5)
    2.0
    """

    indefinite: str = static(default="reflect")
    frozen: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = ("reflect", "steepest", "reverse")
        object.__setattr__(self, "indefinite", choose("indefinite", self.indefinite, choices))
        if self.frozen and self.indefinite == "reverse":
            raise ValueError('frozen=True needs indefinite="reflect" or "steepest"; got "reverse".')

    @property
    def uses_hessian(self) -> bool:
        return True

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if objective.hs is None and (objective.hi is None or self.frozen):
            dense.check_fits("Newton", layout.size, instead="TN")
        return self

    def new_model(self, objective: Objective, point: Point) -> Array | None:
        return self._factor(hessian_matrix(objective, point)) if self.frozen else None

    def heading(self, objective: Objective, now: Iterate, model: Any, g: Array) -> Heading:
        point = now.point
        if self.frozen:
            return Heading(-newton.solve(model, g), scaled=True)
        if objective.hs is None and (inverse := objective.inverse_hessian(point.x)) is not None:
            return Heading(-apply_matrix(inverse, g), scaled=True)
        hessian, price = hessian_matrix(objective, point), hessian_price(objective, point.x)
        if self.indefinite == "reverse":
            p = factors.solve(newton.as_matrix(hessian, g.size), -g)
            return Heading(jnp.where(dot(g, p) > 0, -p, p), True, price)
        return Heading(-newton.solve(self._factor(hessian), g), True, price)

    def init_price(self, objective: Objective, x: Array) -> Counts:
        return hessian_price(objective, x) if self.frozen else Counts()

    def least_price(self, objective: Objective, x: Array) -> Counts:
        trial = super().least_price(objective, x)
        needs_hessian = not self.frozen and objective.hi is None
        return trial.plus(hessian_price(objective, x)) if needs_hessian else trial

    def _factor(self, hessian: Array) -> Array:
        """Factorise the Hessian. A NaN factor gives a NaN direction, and so steepest descent."""
        factor = newton.factorise(hessian)
        if self.indefinite == "steepest":
            return factor
        broken = jnp.any(factor < 0) if factor.ndim == 1 else ~all_finite(factor)
        return when(broken, lambda _: newton.factorise(newton.made_positive(hessian)), factor)
