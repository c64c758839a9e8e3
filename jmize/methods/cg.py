"""Nonlinear conjugate gradients."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import choose
from jmize.directions.conjugate import UPDATES, Products
from jmize.directions.limited_memory import Preconditioner, check_preconditioner
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, norm
from jmize.methods.base import Iterate
from jmize.methods.descent import Descent, Heading
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, static


class Conjugacy(NamedTuple):
    """The last direction, its coefficient beta in the next one, and the preconditioner."""

    p: Array
    beta: Scalar
    preconditioner: Preconditioner


@pytree
class CG(Descent, named=True):
    """Steps along -g + beta * (the last direction): a few vectors of storage.

    Hager and Zhang (2006), "A survey of nonlinear conjugate gradient methods". It takes the
    settings of every `Descent`, and these:

    Attributes:
        update: The formula for beta: "PR+", "FR", "CD", "DY", "HS", "HS+", "PR", "LS", "HZ",
            "HZ+", "PRFR", or "DYHS" for Dai and Yuan's hybrid.
        preconditioner: `None` or "L-BFGS".
        memory: The number of steps that the preconditioner keeps.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, jmize.CG(update="FR")).par), 3)
    2.0
    """

    c2: ClassVar[float] = 0.1
    keeps_shards: ClassVar[bool] = True

    update: str = static(default="PR+")
    preconditioner: str | None = static(default=None)
    memory: int = static(default=5)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "update", choose("update", self.update, UPDATES))
        object.__setattr__(
            self, "preconditioner", check_preconditioner(self.preconditioner, self.memory)
        )

    def new_model(self, objective: Objective, point: Point) -> Conjugacy:
        preconditioner = Preconditioner.empty(self.preconditioner, self.memory, point.x)
        return Conjugacy(jnp.zeros_like(point.x), jnp.zeros((), point.x.dtype), preconditioner)

    def heading(self, objective: Objective, now: Iterate, model: Conjugacy, g: Array) -> Heading:
        return Heading(model.beta * model.p - model.preconditioner.apply(g), scaled=False)

    def searched(self, model: Conjugacy, p: Array, notes: PyTree) -> Conjugacy:
        return model._replace(p=p)

    def absorb(self, objective: Objective, model: Conjugacy, pair: Pair, g: Array) -> Conjugacy:
        p, y, guard = model.p, pair.y, self.safeguard.guard
        preconditioner = model.preconditioner.update(pair, g, self.safeguard)
        old = g - y
        w, old_w = preconditioner.apply(g), preconditioner.apply(old)
        products = Products(
            gg=dot(g, w),
            gy=dot(y, w),
            yy=dot(y, w - old_w),
            old_old=dot(old, old_w) + guard,
            pg=dot(p, g),
            py=dot(p, y) + guard,
            p_old=dot(p, old) + guard,
            p_norm=norm(p),
            old_norm=norm(old),
        )
        beta = self.beta(products)
        return Conjugacy(p, jnp.where(jnp.isfinite(beta), beta, 0), preconditioner)

    def beta(self, products: Products) -> Scalar:
        """The coefficient of the last direction in the next one."""
        return UPDATES[self.update](products)

    def rebase_model(self, model: Conjugacy, g: Array) -> Conjugacy:
        return model._replace(preconditioner=model.preconditioner.rebase(g))

    def clear(self, model: Conjugacy, now: Scalar) -> Conjugacy:
        return Conjugacy(model.p, jnp.where(now, 0, model.beta), model.preconditioner.forget(now))

    @property
    def patience(self) -> int:
        return max(10, super().patience)
