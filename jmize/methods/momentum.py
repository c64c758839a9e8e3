"""Classical and Nesterov momentum around any gradient step (Sutskever et al. 2013)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.inputs.layout import Layout
from jmize.linalg.products import dot
from jmize.methods.base import Iterate, Method, Move, as_method
from jmize.methods.schedules import NesterovSchedule
from jmize.methods.steepest import SD
from jmize.methods.wrapper import Wrapper
from jmize.problem.budget import UNLIMITED, Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey.conjugate import Root
from jmize.tracing.pytree import Array, PyTree, Scalar, flexible, pytree, replace, select, static
from jmize.tracing.staging import stage


class Velocity(NamedTuple):
    """The momentum scheme's memory, around that of the gradient step."""

    base: PyTree
    v: Array
    t: Scalar
    theta: Scalar
    speed: Scalar
    """The squared length of the last update."""
    last_restart: Scalar


@pytree
class Momentum(Wrapper, named=True):
    """Adds a share mu of the velocity v to a gradient step h.

    Classical momentum moves by h + mu v, and Nesterov's by h + mu (h + v).

    Attributes:
        schedule: mu: a number, a `Ramp`, `Switch` or `NesterovSchedule`, or any traceable
            function of the counter t = 1, 2, ..., such as an optax schedule.
        nesterov: Use Nesterov's form.
        restart: Undo an update and drop the velocity unless it lowers f ("fn"), points downhill
            ("gr") or is longer than the last ("speed"); or `None` (O'Donoghue and Candès 2015).
        restart_wait: Iterations after a restart during which there is no other.
        linear_weight: Multiply h by 1 - mu.
        use_init_mom: Let mu be non-zero in the first iteration.
        base: The method that gives h: `SD()` unless another descent method or `DBD` is given.
        line_search: The search for `base`, if not its own.

    >>> import jmize
    >>> method = jmize.Momentum(0.5, line_search=jmize.Constant(0.1))
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 2)
    2.0
    """

    schedule: Any = flexible(default=0.9)
    _: dataclasses.KW_ONLY
    nesterov: bool = static(default=False, kw_only=True)
    restart: str | None = static(default="fn", kw_only=True)
    restart_wait: Scalar = 1
    linear_weight: bool = static(default=False, kw_only=True)
    use_init_mom: bool = static(default=False, kw_only=True)
    base: Any = None
    line_search: Any = None

    def __post_init__(self) -> None:
        if self.restart is not None:
            object.__setattr__(
                self, "restart", choose("restart", self.restart, ("fn", "gr", "speed"))
            )
        check_range("restart_wait", self.restart_wait)
        if not (callable(self.schedule) or isinstance(self.schedule, NesterovSchedule)):
            check_range("schedule", self.schedule, 0, 1)
        base: Any = SD() if self.base is None else as_method(self.base).under_momentum()
        if self.line_search is not None:
            base = dataclasses.replace(base, line_search=self.line_search)
        object.__setattr__(self, "base", base)

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        schedule = self.schedule
        if callable(schedule):
            try:
                schedule = stage(schedule, jax.ShapeDtypeStruct((), jnp.result_type(int)))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "JAX cannot trace the momentum schedule. Write it with jax.numpy, using "
                    "jnp.where instead of if."
                ) from error
        return replace(self, schedule=schedule, base=self.base.prepare(layout, objective))

    def init(self, objective: Objective, point: Point) -> Velocity:
        one, never = jnp.ones((), point.x.dtype), jnp.int32(-UNLIMITED // 2)
        base = self.base.init(objective, point)
        return Velocity(base, jnp.zeros_like(point.x), jnp.int32(1), one, 0 * one, never)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        memory, k = now.memory, now.iter + 1
        move = super().finish(objective, now, attempt)
        mu, theta = self._coefficient(memory, k)
        h = (1 - mu) * move.step if self.linear_weight else move.step
        u = h + mu * (h + memory.v if self.nesterov else memory.v)
        speed = dot(u, u)

        point, counts = Point(now.point.x + u), move.counts
        if self.restart == "fn":
            # R's counts take the gradient only when the next iteration asks for it.
            point, counts = objective.evaluate(point.x, counts, g=not objective.follows_r)
        rejected = self._rejects(now, point, u, speed)

        going_on = memory._replace(
            v=u - h if self.nesterov else u, t=memory.t + 1, theta=theta, speed=speed
        )
        memory = select(rejected, self._at_rest(memory)._replace(last_restart=k), going_on)
        still = (
            Point(now.point.x)
            if point.f is None
            else now.point._replace(g=point.g if point.g is None else now.point.g)
        )
        moved = ~rejected & (speed > 0)
        return move._replace(
            point=select(rejected, still, point),
            memory=memory._replace(base=self.base.undone(move.memory.base, rejected)),
            counts=counts,
            step=jnp.where(rejected, 0, u),
            mu=mu,
            moved=moved,
            failed=move.failed & (speed == 0),
        )

    def _coefficient(self, memory: Velocity, k: Scalar) -> tuple[Scalar, Scalar]:
        schedule, theta = self.schedule, memory.theta
        if isinstance(schedule, NesterovSchedule):
            t = memory.t.astype(theta.dtype)
            mu, theta = schedule.advance(k, t, theta, self.use_init_mom)
            if not schedule.approximate:
                return mu, theta
        else:
            mu = schedule(memory.t.astype(int)) if callable(schedule) else schedule
        mu = jnp.clip(jnp.asarray(mu, theta.dtype), 0, 1)
        return mu if self.use_init_mom else jnp.where(memory.t == 1, 0, mu), theta

    def _rejects(self, now: Iterate, point: Point, u: Array, speed: Scalar) -> Scalar:
        if self.restart is None:
            return jnp.asarray(False)
        tested = now.iter + 1 - now.memory.last_restart > self.restart_wait
        if self.restart == "fn":
            return tested & ~(point.f < now.point.f)
        return tested & ~(
            dot(now.point.g, u) < 0 if self.restart == "gr" else speed > now.memory.speed
        )

    def _at_rest(self, memory: Velocity) -> Velocity:
        """The memory with zero velocity and the schedule reset. The restart counts as t = 1."""
        one = jnp.ones_like(memory.theta)
        return memory._replace(v=jnp.zeros_like(memory.v), t=jnp.int32(2), theta=one, speed=0 * one)

    def recover(self, memory: Velocity, now: Scalar, inverse: Root | None) -> Velocity:
        return super().recover(select(now, self._at_rest(memory), memory), now, inverse)

    def closing_price(self, objective: Objective) -> Counts:
        return objective.price(f=True, g=True)

    @property
    def monotone(self) -> bool:
        return False


@pytree
class NAG(Momentum, named=True):
    """Nesterov's accelerated gradient: `Momentum` in Nesterov's form with his schedule.

    Nesterov (1983), "A method of solving a convex programming problem with convergence rate
    O(1/k^2)". It takes the settings of `Momentum`.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, "NAG").par), 3)
    2.0
    """

    schedule: Any = flexible(default=NesterovSchedule())
    nesterov: bool = static(default=True, kw_only=True)
