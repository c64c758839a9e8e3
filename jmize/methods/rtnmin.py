"""S. G. Nash's truncated Newton method (Nash 1984, 1985)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair
from jmize.linalg import linear_cg
from jmize.linalg.products import dot, norm_inf
from jmize.measure.products import hessian_product, product_price
from jmize.methods.base import Iterate
from jmize.methods.descent import Descent, Heading, Memory
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, select

MOST_INNER_STEPS = 50
TRUNCATION = 0.5
"""The inner solve stops once a step's gain in the model is at most this share of the average."""
FIRST_ETA = 0.05


class Scaling(NamedTuple):
    """The preconditioner: a diagonal, and two pairs that update it."""

    diagonal: Array
    earlier: tuple[Array, ...]
    """The sums of s and of y since the last renewal, without the latest."""
    latest: tuple[Array, ...]
    steps: Scalar
    gain: Scalar
    """The fall in f since the last renewal."""
    eta: Scalar

    @classmethod
    def identity(cls, x: Array) -> "Scaling":
        """The preconditioner before any step: the identity."""
        none, zero = (jnp.zeros_like(x),) * 2, jnp.zeros((), x.dtype)
        return cls(jnp.ones_like(x), none, none, jnp.int32(0), zero, zero + FIRST_ETA)


@pytree
class Rtnmin(Descent, named=True):
    """Truncated Newton with an automatic diagonal and two-step BFGS preconditioner.

    Nash (1985), "Preconditioning of truncated-Newton methods". It takes bounds, the settings of
    every `Descent`, and these:

    Attributes:
        threshold: Inner products and diagonal entries at or below this count as zero. Nash's is
            1e-6, which ties the method to the scale of the objective.
        max_inner: The most steps in one solve; `None` is Nash's: about n / 2, at most 50.

    >>> import jmize
    >>> float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "Rtnmin", upper=1).par)
    1.0
    """

    supports_bounds: ClassVar[bool] = True

    threshold: Scalar = 0.0
    max_inner: Scalar = MOST_INNER_STEPS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("threshold", self.threshold)
        check_range("max_inner", self.max_inner, 1)

    def new_model(self, objective: Objective, point: Point) -> Scaling:
        return Scaling.identity(point.x)

    @property
    def uses_hessian(self) -> bool:
        return True

    def heading(self, objective: Objective, now: Iterate, model: Scaling, g: Array) -> Heading:
        point, box = now.point, objective.box
        free = ~box.blocked(point.x, -point.g, self.slack)
        product, price = hessian_product(objective, point), product_price(objective, g)
        latest = Pair.of(*model.latest)
        earlier = Pair.of(*(jnp.where(latest.sy > 0, v, 0) for v in model.earlier))
        inverse = LimitedMemory.of_pairs(earlier, latest)
        tiny = self.threshold * norm_inf(g)

        def judge(
            before: linear_cg.Iterate, after: linear_cg.Iterate, bv: Array
        ) -> linear_cg.Verdict:
            curvature = dot(before.v, bv)
            informative = (before.rw > self.threshold) & (curvature > self.threshold)
            refined = self._positive(before.notes - before.r**2 / before.rw + bv**2 / curvature)
            old, new = (dot(g + it.r, it.z) for it in (before, after))
            truncate = after.steps * (1 - old / new) <= TRUNCATION
            take = (before.rw >= tiny) & (curvature >= tiny)
            return linear_cg.Verdict(
                take, truncate | (after.rw < tiny), select(informative, refined, before.notes)
            )

        most = (
            min(MOST_INNER_STEPS, 1 + round((g.size + 1) / 2))
            if self.max_inner is None
            else self.max_inner
        )
        solved = linear_cg.solve(
            lambda v: jnp.where(free, product(v), 0),
            lambda r: jnp.where(free, inverse.times(r, lambda v: v / model.diagonal), 0),
            jnp.zeros_like(g),
            g,
            judge,
            objective.room(now.counts, price, most),
            self._positive(_updated_diagonal(model.diagonal, earlier, latest)),
        )
        advanced = solved.steps > 0
        return Heading(
            select(advanced, solved.z, -g), advanced, price.times(solved.products), solved.notes
        )

    def _positive(self, diagonal: Array) -> Array:
        healthy = (diagonal > self.threshold) & (diagonal < jnp.inf)
        typical = jnp.max(jnp.where(healthy, diagonal, 0))
        return jnp.where(
            healthy, diagonal, jnp.where((self.threshold > 0) | (typical == 0), 1, typical)
        )

    def searched(self, model: Scaling, p: Array, notes: PyTree) -> Scaling:
        return model._replace(diagonal=notes)

    def learn(self, objective: Objective, memory: Memory, before: Point, after: Point) -> Memory:
        model, gain = memory.model, before.f - after.f
        just_renewed = model.steps == 1
        factor = jnp.where(gain > 2 * model.gain, 2, jnp.where(gain < model.gain / 2, 0.5, 1))
        eta = jnp.where(just_renewed, factor * model.eta, model.eta)
        renew = (
            (model.steps == 0)
            | (model.steps >= after.x.size - 1)
            | (gain < eta * (model.gain + gain))
        )
        earlier = tuple(
            jnp.where(renew, 0, a + b) for a, b in zip(model.earlier, model.latest, strict=True)
        )
        latest = (after.x - before.x, self.gradient_change(objective, before, after))
        steps, total = select(renew, (jnp.int32(1), gain), (model.steps + 1, model.gain + gain))
        return memory._replace(model=Scaling(model.diagonal, earlier, latest, steps, total, eta))

    def clear(self, model: Scaling, now: Scalar) -> Scaling:
        return select(now, Scaling.identity(model.diagonal), model)


def _updated_diagonal(diagonal: Array, first: Pair, second: Pair) -> Array:
    """The diagonal of a diagonal matrix after direct BFGS updates by the usable pairs."""

    def terms(pair: Pair, bs: Array) -> list[tuple[Array, Scalar]]:
        """The update as a sum of weight * u u^T."""
        weights = (-1 / dot(pair.s, bs), 1 / pair.sy)
        return [
            (u, jnp.where(pair.sy > 0, w, 0)) for u, w in zip((bs, pair.y), weights, strict=True)
        ]

    update = terms(first, diagonal * first.s)
    bs = diagonal * second.s + sum(w * dot(u, second.s) * u for u, w in update)
    return diagonal + sum(w * u**2 for u, w in update + terms(second, bs))
