"""Truncated Newton (Nocedal and Wright 2006, Algorithm 7.1)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.directions.limited_memory import Preconditioner, check_preconditioner
from jmize.directions.pairs import Pair
from jmize.linalg import linear_cg
from jmize.linalg.products import all_finite, dot, norm
from jmize.measure.products import hessian_product, product_price
from jmize.methods.base import Iterate
from jmize.methods.descent import Descent, Heading
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, select, static

STRONG_EXIT_SLACK = 1e-15
"""The rise in g.z that ends the inner loop in TNPACK (Xie and Schlick 1999)."""


class Inner(NamedTuple):
    """The last direction, as a start for the inner solve, and that solve's preconditioner."""

    previous: Array | None
    preconditioner: Preconditioner


@pytree
class TN(Descent, named=True):
    """Solves the Newton equations roughly by linear CG, from Hessian-vector products alone.

    Products come from `hvp`, else from autodiff, else from differences; no matrix is formed. The
    solve stops at a relative residual of min(`forcing`, sqrt(|g|)), or on negative curvature. It
    takes the settings of every `Descent`, and these:

    Attributes:
        tn_init: Start the solve from "zero", the "previous" direction or the "L-BFGS" one.
        tn_exit: "curvature", or "strong" to stop also when a step does not lower g.z.
        preconditioner: `None` or "L-BFGS".
        memory: The number of steps that the preconditioner keeps.
        max_inner: The most steps in one solve.
        forcing: The loosest relative residual.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: x**4 / 4 - x, 0.0, "TN").par), 3)
    1.0
    """

    keeps_shards: ClassVar[bool] = True

    tn_init: str = static(default="zero")
    tn_exit: str = static(default="curvature")
    preconditioner: str | None = static(default=None)
    memory: int = static(default=5)
    max_inner: Scalar = 40
    forcing: Scalar = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        start = "zero" if self.tn_init == 0 else self.tn_init
        object.__setattr__(
            self, "tn_init", choose("tn_init", start, ("zero", "previous", "L-BFGS"))
        )
        object.__setattr__(
            self, "tn_exit", choose("tn_exit", self.tn_exit, ("curvature", "strong"))
        )
        object.__setattr__(
            self, "preconditioner", check_preconditioner(self.preconditioner, self.memory)
        )
        check_range("max_inner", self.max_inner, 1)
        check_range("forcing", self.forcing, 0, 1, "()")

    def new_model(self, objective: Objective, point: Point) -> Inner:
        previous = None if self.tn_init == "zero" else jnp.zeros_like(point.x)
        return Inner(previous, Preconditioner.empty(self.preconditioner, self.memory, point.x))

    @property
    def uses_hessian(self) -> bool:
        return True

    def heading(self, objective: Objective, now: Iterate, model: Inner, g: Array) -> Heading:
        exact, price = hessian_product(objective, now.point), product_price(objective, g)

        def product(v: Array) -> Array:
            bv = exact(v)
            return jnp.where(all_finite(bv), bv, 0)

        size = norm(g)
        room = jnp.where((size > 0) & jnp.isfinite(size), objective.room(now.counts, price), 0)
        z, r, warm = jnp.zeros_like(g), g, jnp.asarray(False)
        if model.previous is not None:
            from_model = self.tn_init == "L-BFGS" and self.preconditioner is not None
            guess = -model.preconditioner.apply(g) if from_model else model.previous
            warm = (now.iter > 0) & (room > 0)
            z, r = when(warm, lambda _: (guess, product(guess) + g), (z, r))
        target = jnp.minimum(self.forcing, jnp.sqrt(size)) * size

        def judge(
            before: linear_cg.Iterate, after: linear_cg.Iterate, _: Array
        ) -> linear_cg.Verdict:
            take = (
                self.tn_exit != "strong" or dot(g, after.z) < dot(g, before.z) + STRONG_EXIT_SLACK
            )
            residual = norm(after.r)
            return linear_cg.Verdict(take, stop=(residual < target) | ~jnp.isfinite(residual))

        most = jnp.minimum(self.max_inner, room - warm)
        solved = linear_cg.solve(product, model.preconditioner.apply, z, r, judge, most)
        products, advanced = solved.products + warm, solved.steps > 0
        spent = price.times(products)
        return Heading(select(advanced, solved.z, -g), advanced, spent)

    def searched(self, model: Inner, p: Array, notes: PyTree) -> Inner:
        return model if model.previous is None else model._replace(previous=p)

    def absorb(self, objective: Objective, model: Inner, pair: Pair, g: Array) -> Inner:
        return model._replace(preconditioner=model.preconditioner.update(pair, g, self.safeguard))

    def rebase_model(self, model: Inner, g: Array) -> Inner:
        return model._replace(preconditioner=model.preconditioner.rebase(g))

    def clear(self, model: Inner, now: Scalar) -> Inner:
        return model._replace(preconditioner=model.preconditioner.forget(now))
