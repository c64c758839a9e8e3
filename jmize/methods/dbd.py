"""Delta-bar-delta (Jacobs 1988)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.directions.steepest import steepest
from jmize.linalg.products import dot, norm
from jmize.linesearch.first_trial import STEP0_RULES, Ray, opening_step, rule_or_number
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, flexible, pytree, replace, select, static


class Gains(NamedTuple):
    """The memory of `DBD`. Entry i steps by `base * gains[i]` times its gradient."""

    base: Scalar
    gains: Array
    average: Array
    ceiling: Scalar
    """The highest value of f that a step may lead to, if the method is `guarded`."""


@pytree
class DBD(Method, named=True):
    """One step length for each parameter, raised while its gradient keeps its sign.

    Jacobs (1988), "Increased rates of convergence through learning rate adaptation". There is no
    line search.

    Attributes:
        step0: The first step length, or the name of a rule for it (see `FirstTrial`).
        step_up: What raises a gain.
        step_down: The factor on a gain whose gradient has changed sign.
        step_up_fun: "*" to multiply a gain by `step_up`, "+" to add it.
        weight: The share of the past in the running average of the gradient.
        norm_direction: Scale the gradient to unit length.
        guarded: Undo a step that takes f above its first value, or to NaN, and lower every gain.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "DBD").par), 2)
    2.0
    """

    step0: Scalar = flexible(default="hz")
    step_up: Scalar = 1.1
    step_down: Scalar = 0.5
    step_up_fun: str = static(default="*")
    weight: Scalar = 0.1
    norm_direction: bool = static(default=False)
    guarded: bool = static(default=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "step0", rule_or_number("step0", self.step0, STEP0_RULES))
        choose("step_up_fun", self.step_up_fun, ("*", "+"))
        check_range("step_up", self.step_up, ends="()")
        check_range("step_down", self.step_down, 0, 1)
        check_range("weight", self.weight, 0, 1)

    def under_momentum(self) -> Method:
        """The method with the last update in place of the average, as `weight=None` marks."""
        return replace(self, weight=None, guarded=False)

    def init(self, objective: Objective, point: Point) -> Gains:
        x = point.x
        return Gains(
            jnp.zeros((), x.dtype),
            jnp.ones_like(x),
            jnp.zeros_like(x),
            point.f if self.guarded else None,
        )

    def rebase(self, objective: Objective, memory: Gains, point: Point) -> Gains:
        return memory._replace(ceiling=point.f) if self.guarded else memory

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        point, memory, g = now.point, now.memory, now.point.g
        p = steepest(g, self.norm_direction)
        base = self.step0
        if isinstance(base, str):
            if point.f is None:
                point = point._replace(f=jnp.zeros_like(memory.base))
            first = opening_step(base, Ray(point, p, dot(g, p), scaled=False))
            base = jnp.where(memory.base > 0, memory.base, jnp.where(jnp.isfinite(first), first, 0))

        agrees = (jnp.sign(memory.average) == jnp.sign(g)) | jnp.all(memory.average == 0)
        gains = memory.gains
        raised = gains * self.step_up if self.step_up_fun == "*" else gains + self.step_up
        # The gain of an entry whose gradient is always zero must not grow to infinity.
        gains = jnp.where(
            agrees, jnp.where(jnp.isfinite(base * raised), raised, gains), gains * self.step_down
        )
        average = memory.average
        if self.weight is not None:
            average = (1 - self.weight) * g + self.weight * average
        step = base * gains * p
        move = Move(
            Point(point.x + step),
            Gains(base, gains, average, memory.ceiling),
            now.counts,
            step,
            base * norm(gains),
        )
        if not self.guarded:
            return move
        there, counts = objective.evaluate(move.point.x, now.counts)
        sound = there.f <= memory.ceiling
        cautious = memory._replace(base=base, gains=self.step_down * memory.gains)
        point, memory = select(sound, (there, move.memory), (now.point, cautious))
        return move._replace(point=point, memory=memory, counts=counts, moved=sound)

    def learn(self, objective: Objective, memory: Gains, before: Point, after: Point) -> Gains:
        return memory._replace(average=before.x - after.x) if self.weight is None else memory

    def least_price(self, objective: Objective, x: Array) -> Counts:
        return Counts()

    def closing_price(self, objective: Objective) -> Counts:
        return objective.price(f=True, g=True)

    @property
    def monotone(self) -> bool:
        return False
