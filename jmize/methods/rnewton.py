"""Regularised Newton and quasi-Newton methods (Kanzow and Steck 2023)."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.directions import dense, newton
from jmize.directions.compact import Compact
from jmize.directions.damped import DenseModel, LimitedModel
from jmize.directions.history import check_memory
from jmize.directions.pairs import Pair
from jmize.inputs.layout import Layout
from jmize.linalg.products import all_finite, dot, norm
from jmize.measure.noise import rounding_noise
from jmize.measure.products import hessian_matrix, hessian_price
from jmize.methods.base import Iterate, Method, Move, take_step
from jmize.methods.steepest import SD
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, pytree, select, static, strongly_typed

LIMITED, DENSE = ("LBFGS", "LSR1", "LPSB"), ("BFGS", "SR1", "PSB")

RELATIVE_MU = 1e-3
"""Where no absolute damping is given, it starts at this share of the curvature."""


class Damping(NamedTuple):
    """The memory of `RNewton`: its model B, B's initial curvature gamma and the damping mu."""

    model: Any
    """A `LimitedModel`, a `DenseModel` or the Hessian."""
    gamma: Scalar
    mu: Scalar
    opened: Scalar
    """Whether the opening search has been made."""
    moved: Scalar
    """Whether the last step was accepted, so that the model is out of date."""


class Proposal(NamedTuple):
    """A damped step, its predicted and actual decrease, and whether it was accepted."""

    d: Array
    predicted: Scalar
    tried: Scalar
    point: Point
    actual: Scalar
    accepted: Scalar
    mu: Scalar
    """The damping for the next step."""
    counts: Counts


@pytree
class RNewton(Method, named=True):
    """Solves (B + mu I) d = -g, and adjusts the damping mu instead of searching along d.

    Kanzow and Steck (2023), "Regularization of limited memory quasi-Newton methods for
    large-scale nonconvex minimization". One line search opens the run. An iteration is one
    proposal, accepted or not.

    Attributes:
        model: B: "LBFGS", "LSR1" or "LPSB" at O(`memory` * n) an iteration; their dense twins
            "BFGS", "SR1" and "PSB"; or "exact" for `hs` or autodiff.
        memory: The number of pairs that a limited-memory model keeps.
        mu0: The first damping. `None` takes a small share of the first curvature seen.
        sigma1: The factor on mu after a very good step.
        sigma2: The factor on mu after a rejection.
        c1: A step is accepted if it gains more than this share of what was predicted.
        c2: It is very good if it gains more than this share.
        pmin: Reject untried a step whose predicted gain is at most `pmin` |d| |g|.
        min_mu: The floor on mu after a very good step.
        min_raised_mu: The floor after a rejection. `None` scales with the curvature.
        max_gamma: The cap on the curvature assumed in unexplored directions.
        caution: A pair is safe if s.y is at least this times s.s, and positive.
        grad_reject: Let a limited-memory model learn from rejected steps too.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: x**4 - x, 0.0, jmize.RNewton("LSR1")).par), 3)
    0.63
    """

    model: str = static(default="LBFGS")
    memory: int = static(default=10)
    _: dataclasses.KW_ONLY
    mu0: Scalar = None
    sigma1: Scalar = 0.25
    sigma2: Scalar = 4.0
    c1: Scalar = 1e-4
    c2: Scalar = 0.5
    pmin: Scalar = 0.0
    min_mu: Scalar = 0.0
    min_raised_mu: Scalar = None
    max_gamma: Scalar = math.inf
    caution: Scalar = 0.0
    grad_reject: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", choose("model", self.model, (*LIMITED, *DENSE, "exact")))
        check_memory(self.memory)
        for name in ("mu0", "min_mu", "min_raised_mu", "max_gamma", "caution"):
            check_range(name, getattr(self, name))
        for name in ("sigma1", "c1", "pmin"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("sigma2", self.sigma2, 1, ends="()")
        check_range("c2", self.c2, self.c1 if isinstance(self.c1, int | float) else 0, 1)

    @property
    def uses_hessian(self) -> bool:
        return self.model == "exact"

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        if self.model not in LIMITED:
            dense.check_fits(f"RNewton({self.model!r})", layout.size, 'RNewton("LBFGS")')
        return self

    def init(self, objective: Objective, point: Point) -> Damping:
        x, one = point.x, jnp.ones((), point.x.dtype)
        model: Any
        if self.model in LIMITED:
            model = LimitedModel(Compact.empty(self.memory, x), self.model)
        elif self.model in DENSE:
            model = DenseModel(dense.identity(x), False, self.model)
        else:
            model = dense.identity(x)
        return Damping(model, one, one * (0 if self.mu0 is None else self.mu0), False, True)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        memory, counts = self.with_hessian(objective, now, now.memory.opened)
        point = now.point
        zero = jnp.zeros_like(point.f)

        def open_run(_: Move) -> Move:
            move = self.opening(objective, point, counts, SD())
            return move._replace(memory=(memory.mu, point), step=None)

        def damped_step(_: Move) -> Move:
            tried = self.propose(objective, now._replace(memory=memory, counts=counts), g=True)
            hopeless = tried.tried & (tried.predicted <= rounding_noise(point.f, objective.eps))
            return Move(
                select(tried.accepted, tried.point, point),
                (tried.mu, tried.point),
                tried.counts,
                alpha=1,
                moved=tried.accepted,
                failed=hopeless & ~tried.accepted,
            )

        blank = Move(point, (memory.mu, point), counts, None, zero, None, False, False)
        move = when(memory.opened, damped_step, when(~memory.opened, open_run, blank))
        mu, seen = move.memory
        memory = self.learn_from_rejection(memory, point, seen, ~move.moved)
        # A failed opening is tried again if the run goes on.
        opened = memory.opened | move.moved
        return move._replace(memory=memory._replace(mu=mu, opened=opened, moved=move.moved))

    def opening(self, objective: Objective, point: Point, counts: Counts, search: SD) -> Move:
        """Make the run's opening line search, along the steepest descent direction."""
        first = Iterate(point, search.init(objective, point), 0, counts)
        return take_step(search, objective, strongly_typed(first))

    def with_hessian(
        self, objective: Objective, now: Iterate, wanted: Scalar
    ) -> tuple[Damping, Counts]:
        """Evaluate the Hessian of an exact model again, if it is `wanted` and out of date."""
        if self.model != "exact":
            return now.memory, now.counts

        def evaluate(_: Any) -> tuple[Array, Counts]:
            hessian = newton.as_matrix(hessian_matrix(objective, now.point), objective.size)
            return hessian, now.counts.plus(hessian_price(objective, now.point.x))

        hessian, counts = when(now.memory.moved & wanted, evaluate, (now.memory.model, now.counts))
        return now.memory._replace(model=hessian), counts

    def damped(self, objective: Objective, now: Iterate) -> tuple[Array, Array]:
        """The step, which is NaN if the solve fails, and the point that it leads to."""
        (x, _, g, _), memory = now.point, now.memory
        if self.model == "exact":
            d = -newton.solve(newton.factorise(memory.model + memory.mu * dense.identity(g)), g)
        else:
            d = memory.model.solve(g, memory.gamma, memory.mu)
        return d, x + d

    def propose(self, objective: Objective, now: Iterate, *, g: bool) -> Proposal:
        """Make a damped step and judge it. With `g`, its gradient is evaluated along with f."""
        point, mu = now.point, now.memory.mu
        d, x = self.damped(objective, now)
        slope = dot(point.g, d)
        predicted = self.predicted_gain(mu, d, slope)
        tried = all_finite(d) & (predicted > self.pmin * norm(d) * norm(point.g))
        there, counts = when(
            tried,
            lambda _: objective.evaluate(x, now.counts, g=g),
            (point if g else point._replace(g=None), now.counts),
        )
        actual, finite = point.f - there.f, jnp.isfinite(there.f)
        if g:
            lost = jnp.abs(actual) <= rounding_noise(point.f, objective.eps)
            actual = select(lost, -(slope + dot(there.g, d)) / 2, actual)
            finite &= all_finite(there.g)
        accepted = tried & finite & (actual > self.c1 * predicted)
        floor = self.min_raised_mu
        if floor is None:
            floor = RELATIVE_MU * self._curvature_along(now, d, slope)
        lowered = jnp.where(
            actual > self.c2 * predicted, jnp.maximum(self.sigma1 * mu, self.min_mu), mu
        )
        mu = jnp.where(accepted, lowered, jnp.maximum(self.sigma2 * mu, floor))
        return Proposal(d, predicted, tried, there, actual, accepted, mu, counts)

    def predicted_gain(self, mu: Scalar, d: Array, slope: Scalar) -> Scalar:
        """The decrease that the undamped model predicts for the step `d`."""
        return (mu * dot(d, d) - slope) / 2

    def _curvature_along(self, now: Iterate, d: Array, slope: Scalar) -> Scalar:
        """The damped model's curvature along `d`, divided by `RELATIVE_MU`. A damping of that
        curvature would make a real difference to the step."""
        along = -slope / dot(d, d) / RELATIVE_MU
        fallback = now.memory.gamma
        if self.model == "exact":
            largest = jnp.max(jnp.abs(now.memory.model))
            fallback = jnp.where(largest > 0, largest, norm(now.point.g))
        return jnp.where((along > 0) & (along < jnp.inf), along, fallback)

    def learn(self, objective: Objective, memory: Damping, before: Point, after: Point) -> Damping:
        return self._absorb(memory, before, after, memory.moved)

    def learn_from_rejection(
        self, memory: Damping, at: Point, seen: Point, rejected: Scalar
    ) -> Damping:
        """Store the pair from `at` to the rejected point `seen`, if `grad_reject` is set."""
        if not (self.grad_reject and self.model in LIMITED):
            return memory
        return self._absorb(memory, at, seen, rejected & jnp.isfinite(seen.f))

    def _absorb(self, memory: Damping, before: Point, after: Point, wanted: Scalar) -> Damping:
        if self.model == "exact":
            return memory
        pair = Pair.of(after.x - before.x, after.g - before.g)
        wanted &= (pair.ss > 0) & jnp.isfinite(pair.yy) & jnp.isfinite(pair.ss)
        safe = (pair.sy >= self.caution * pair.ss) & (pair.sy > 0) & (pair.yy > 0)
        gamma = jnp.where(
            wanted & safe, jnp.minimum(pair.yy / pair.sy, self.max_gamma), memory.gamma
        )
        return memory._replace(model=memory.model.update(pair, wanted, safe, gamma), gamma=gamma)

    def rebase(self, objective: Objective, memory: Damping, point: Point) -> Damping:
        return memory._replace(moved=True)

    def forget(self, memory: Damping, now: Scalar) -> Damping:
        model = memory.model if self.model == "exact" else memory.model.forget(now)
        mu = jnp.where(now, 0 if self.mu0 is None else self.mu0, memory.mu)
        return memory._replace(
            model=model, mu=mu, opened=memory.opened & ~now, moved=memory.moved | now
        )

    def least_price(self, objective: Objective, x: Array) -> Counts:
        trial = objective.price(f=True, g=True)
        return trial.plus(hessian_price(objective, x)) if self.model == "exact" else trial

    @property
    def patience(self) -> int:
        return 20
