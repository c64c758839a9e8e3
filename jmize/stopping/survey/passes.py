"""A survey names each point to probe and is told the outcome, as a method is.

Moves of a few units in the last place miss some noise: an adaptive integrator's, or that of a tiny
x added to a large state. It shows in longer probes, as values that their slopes cannot explain.
The survey then makes another pass at that level, and must see a smooth bowl there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.curvature.conjugate import Axes, Krylov
from jmize.curvature.cost import is_surveyed_by_axes
from jmize.curvature.noise import noise_in
from jmize.curvature.probes import Centre, Noise, Preconditioner, slopes
from jmize.curvature.sparse.hessian import preconditioner_at
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey import lines
from jmize.stopping.survey.judge import Finding, judge
from jmize.stopping.survey.lines import Search
from jmize.stopping.survey.model import Model
from jmize.stopping.survey.stages import DIRECTIONS, DONE, NOISE, Progress, Question, Stages
from jmize.tracing.control import Guard, loop, when
from jmize.tracing.linalg import all_finite
from jmize.tracing.pytree import select, strongly_typed
from jmize.tracing.types import Array, Scalar

MOST_PASSES = 4


class Pass(NamedTuple):
    """The pass under way, or else the last."""

    progress: Progress
    question: Question
    search: Search
    searching: Scalar
    """Whether that search is still to be told to the stages."""
    is_open: Scalar
    """Whether it has begun, and is still to be concluded."""
    next_level: Scalar
    """Of the noise in the next pass, or 0 if that begins a new survey."""


class Survey(NamedTuple):
    """The survey of one point. A pass is `begin`, `ask` and `tell` until it `is_over`, and
    `conclude`."""

    stages: Stages
    guard: Guard

    @classmethod
    def of(
        cls, objective: Objective, point: Point, spacing: Scalar, origin: Array, guard: Guard
    ) -> "Survey":
        """For a point whose entries have the relative `spacing`, on a run from `origin`."""
        return cls(Stages(Centre(objective, point, spacing * lax.abs(point.x)), origin), guard)

    @property
    def centre(self) -> Centre:
        """The point under test."""
        return self.stages.centre

    def preconditioned(self, known: Preconditioner) -> "Survey":
        """By conjugate gradients with a factor."""
        centre = self.centre._replace(preconditioner=known)
        return self._replace(stages=self.stages._replace(centre=centre))

    def unopened(self) -> Pass:
        """The first pass as it would begin."""
        centre, (objective, point) = self.centre, self.centre[:2]
        is_dense = centre.preconditioner is None and is_surveyed_by_axes(objective, point.x)
        model = Model.first(centre, (Axes if is_dense else Krylov).first(centre))
        noise = Noise.least(point.f, objective.eps)
        zero, none = jnp.zeros_like(point.f), jnp.int32(0)
        progress = Progress(none + NOISE, none, none, noise, model, zero, point, False)
        question = self.stages.plain(jnp.zeros_like(point.x), lines.ONCE)
        search = Search.start(question.line, point)
        return strongly_typed(Pass(progress, question, search, False, False, zero))

    def begin(self, last: Pass, counts: Counts, wanted: Scalar) -> tuple[Pass, Counts]:
        """A new pass, if one is `wanted`."""
        (objective, point), level = self.centre[:2], last.next_level

        def fresh(old: tuple[Progress, Counts]) -> tuple[Progress, Counts]:
            (before, counts), now = old, self.unopened().progress
            # A gradient by differences is made from the values, so it cannot check them.
            if objective.has_gradient_from_values:
                measured, counts = when(
                    wanted & (level == 0) & self.centre.affords(counts),
                    lambda known: noise_in(objective, point, known[1]),
                    (now.noise.level, counts),
                )
                now = now._replace(noise=now.noise._replace(level=measured))
            basis = now.model.basis
            if isinstance(basis, Krylov):
                basis = basis._replace(scales=before.model.basis.scales)  # type: ignore[union-attr]
            again = now._replace(
                stage=DIRECTIONS,
                passes=before.passes + 1,
                noise=before.noise._replace(level=level),
                model=now.model._replace(basis=basis),
                lowest=before.lowest,
            )
            return select(level > 0, again, now), counts

        progress, counts = self.guard(wanted, fresh, (last.progress, counts))
        return last._replace(progress=progress, is_open=last.is_open | wanted), counts

    def ask(self, now: Pass, counts: Counts) -> tuple[Pass, Counts, Array, Scalar]:
        """Go on to the next line if need be. Give the point to probe, and whether there is one."""

        def next_line(old: tuple[Question, Search, Scalar, Counts]) -> tuple[Any, ...]:
            question, counts = self.stages.ask(now.progress, old[3])
            return question, Search.start(question.line, self.centre.point), True, counts

        is_due = now.is_open & ~now.searching & ~self.is_over(now, counts)
        old = now.question, now.search, now.searching, counts
        question, search, searching, counts = self.guard(is_due, next_line, old)
        now = now._replace(question=question, search=search, searching=searching)
        x = self.centre.away(search.sense * search.t * question.line.d)
        return now, counts, x, searching & self._can_probe(search, counts)

    def tell(self, now: Pass, counts: Counts, there: Point, probed: Scalar) -> Pass:
        """Take in the probe `there`, if one was made, and then the line if that has ended."""
        objective, progress, question = self.centre.objective, now.progress, now.question

        def advance(old: tuple[Search, Point]) -> tuple[Search, Point]:
            return lines.advance(self.centre, question.line, progress.noise, old[0], there, old[1])

        search, lowest = self.guard(probed, advance, (now.search, progress.lowest))
        is_lower = probed & (there.f < self.centre.point.f) & (there.f > -jnp.inf)
        lacks = progress.lacks_gradient | (is_lower & ~all_finite(slopes(objective, there)))
        progress, searching = self.guard(
            now.searching & ~self._can_probe(search, counts),
            lambda old: (self.stages.tell(old[0], question, search), False),
            (progress._replace(lowest=lowest, lacks_gradient=lacks), now.searching),
        )
        return now._replace(progress=progress, search=search, searching=searching)

    def is_over(self, now: Pass, counts: Counts) -> Scalar:
        """Whether its last line has been searched, or the budget is spent."""
        return ~now.searching & ~((now.progress.stage < DONE) & self.centre.affords(counts))

    def conclude(self, last: Pass) -> tuple[Finding, Pass]:
        """The finding, which stands unless there is a `next_level`."""
        now = last.progress
        found, may_go_on = judge(self.centre, now), now.passes + 1 < MOST_PASSES
        level = jnp.where((now.stage == DONE) & may_go_on, found.higher_noise, 0)
        return found, last._replace(is_open=False, next_level=jnp.where(level > 0, level, 0))

    def completed(self, counts: Counts, wanted: Scalar) -> tuple[Finding, Counts]:
        """Every pass, with evaluations of its own. Under `vmap`, a lane in which the survey is not
        `wanted` keeps no loop going."""
        objective, point = self.centre[:2]
        has_factor = objective.sparsity is not None and not is_surveyed_by_axes(objective, point.x)
        if has_factor and self.centre.preconditioner is None:
            factor, counts = preconditioner_at(objective, point, counts)
            return self.preconditioned(factor).completed(counts, wanted)

        def probe(state: tuple[Scalar, Pass, Counts]) -> tuple[Scalar, Pass, Counts]:
            begins, now, counts = state
            now, counts, x, probes = self.ask(*self.begin(now, counts, begins))
            there, counts = when(probes, lambda old: objective.evaluate(x, old[1]), (point, counts))
            now = self.tell(now, counts, there, probes)
            now = self.guard(self.is_over(now, counts), lambda now: self.conclude(now)[1], now)
            return ~now.is_open & (now.next_level > 0), now, counts

        first = wanted, self.unopened(), counts
        _, last, counts = loop(lambda state: wanted & (state[0] | state[1].is_open), probe, first)
        progress, model = last.progress, last.progress.model
        if (known := self.centre.preconditioner) is not None:
            faint = when(wanted & model.lost, lambda _: known.has_faint_direction(), model.faint)
            progress = progress._replace(model=model._replace(faint=faint))
        return judge(self.centre, progress), counts

    def _can_probe(self, search: Search, counts: Counts) -> Scalar:
        return (search.sense != 0) & self.centre.affords(counts)
