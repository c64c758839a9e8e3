"""A survey names each point to probe and is told the outcome, as a method is.

Moves of a few units in the last place miss some noise: an adaptive integrator's, or that of a tiny
x added to a large state. It shows in longer probes, as values that their slopes cannot explain.
The survey then makes another pass at that level, and must see a smooth bowl there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.curvature.conjugate import Axes, Krylov
from jmize.curvature.noise import noise_in
from jmize.curvature.probes import Centre, Noise
from jmize.problem.budget import Counts
from jmize.problem.differences import Differences
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey import lines
from jmize.stopping.survey.judge import Finding, judge
from jmize.stopping.survey.lines import Search
from jmize.stopping.survey.model import Model
from jmize.stopping.survey.stages import DIRECTIONS, DONE, NOISE, Progress, Question, Stages
from jmize.tracing.control import blank_result, in_place_when, loop, when
from jmize.tracing.devices import is_split
from jmize.tracing.pytree import select, strongly_typed
from jmize.tracing.types import Array, Scalar

LARGEST_FULL = 250
"""Up to this size every direction is measured, and the default method keeps a matrix to match."""

MOST_PASSES = 4


class Earlier(NamedTuple):
    """What a pass takes over from those before it."""

    passes: Scalar
    """If this is 0, a new survey begins, and the rest means nothing."""
    noise: Noise
    lowest: Point
    scales: Array | None
    """Those of conjugate gradients."""

    @classmethod
    def none(cls, point: Point) -> "Earlier":
        """For a run with points like this."""
        zero = jnp.zeros_like(point.f)
        return cls(jnp.int32(0), Noise(zero, zero), point, None if _is_dense(point) else point.x)


class Pass(NamedTuple):
    """A pass under way."""

    progress: Progress
    question: Question
    search: Search
    searching: Scalar
    """Whether that search is still to be told to the stages."""
    going: Scalar


class Survey(NamedTuple):
    """The survey of one point: `begin`, `ask` and `tell` while the pass is going, `conclude`."""

    stages: Stages

    @classmethod
    def of(cls, objective: Objective, point: Point, spacing: Scalar, origin: Array) -> "Survey":
        """For a point whose entries have the relative `spacing`, on a run from `origin`."""
        return cls(Stages(Centre(objective, point, spacing * lax.abs(point.x)), origin))

    @property
    def centre(self) -> Centre:
        """The point under test."""
        return self.stages.centre

    def begin(self, earlier: Earlier, counts: Counts, wanted: Scalar) -> tuple[Pass, Counts]:
        """A new pass. One that is not `wanted` is over at once."""
        centre, is_first = self.centre, earlier.passes == 0
        objective, point, _ = centre
        noise = Noise.least(point.f, objective.eps)
        if isinstance(objective.gr, Differences):  # They are made of values, so cannot check them.
            level, counts = when(
                wanted & is_first & centre.affords(counts),
                lambda known: noise_in(objective, point, known[1]),
                (noise.level, counts),
            )
            noise = noise._replace(level=level)
        basis = (Axes if _is_dense(point) else Krylov).first(centre)
        if isinstance(basis, Krylov):
            basis = basis._replace(scales=select(is_first, basis.scales, earlier.scales))
        noise, lowest = select(is_first, (noise, point), (earlier.noise, earlier.lowest))
        stage, model = jnp.where(is_first, NOISE, DIRECTIONS), Model.first(centre, basis)
        zero = jnp.zeros_like(point.f)
        progress = Progress(stage, jnp.int32(0), earlier.passes, noise, model, zero, lowest)
        question = self.stages.plain(jnp.zeros_like(point.x), lines.ONCE)
        search = Search.start(question.line, point)
        going = wanted & centre.affords(counts)
        return strongly_typed(Pass(progress, question, search, False, going)), counts

    def ask(self, now: Pass, counts: Counts) -> tuple[Pass, Counts, Array, Scalar]:
        """Go on to the next line if need be. Give the point to probe, and whether there is one."""

        def next_line(old: tuple[Question, Search, Counts]) -> tuple[Question, Search, Counts]:
            question, counts = self.stages.ask(now.progress, old[2])
            return question, Search.start(question.line, self.centre.point), counts

        old = now.question, now.search, counts
        question, search, counts = in_place_when(now.going & ~now.searching, next_line, old)
        now = now._replace(question=question, search=search, searching=now.going)
        x = self.centre.away(search.sense * search.t * question.line.d)
        return now, counts, x, self._probes(now, counts)

    def tell(self, now: Pass, counts: Counts, there: Point, probed: Scalar) -> Pass:
        """Take in the probe `there`, if one was made, and then the line if that has ended."""
        progress, question = now.progress, now.question

        def advance(old: tuple[Search, Point]) -> tuple[Search, Point]:
            return lines.advance(self.centre, question.line, progress.noise, old[0], there, old[1])

        search, lowest = when(probed, advance, (now.search, progress.lowest))
        searching = self._probes(now._replace(search=search), counts)
        progress = in_place_when(
            now.searching & ~searching,
            lambda progress: self.stages.tell(progress, question, search),
            progress._replace(lowest=lowest),
        )
        going = searching | (now.going & (progress.stage < DONE) & self.centre.affords(counts))
        return Pass(progress, question, search, searching, going)

    def conclude(self, last: Pass) -> tuple[Finding, Earlier]:
        """The finding, which stands unless the `Earlier` for another pass counts any."""
        now = last.progress
        found, basis, passes = judge(self.centre, now), now.model.basis, now.passes + 1
        again = (now.stage == DONE) & (passes < MOST_PASSES) & (found.higher_noise > 0)
        noise = now.noise._replace(level=found.higher_noise)
        scales = basis.scales if isinstance(basis, Krylov) else None
        return found, Earlier(passes * again, noise, now.lowest, scales)

    def _probes(self, now: Pass, counts: Counts) -> Scalar:
        return now.searching & (now.search.sense != 0) & self.centre.affords(counts)


def survey(
    objective: Objective,
    point: Point,
    counts: Counts,
    spacing: Scalar,
    origin: Array,
    wanted: Scalar,
) -> tuple[Finding, Counts]:
    """A whole survey that makes its own evaluations, for use inside a method.

    Under `vmap`, a lane in which it is not `wanted` keeps no loop going.
    """
    this = Survey.of(objective, point, spacing, origin)

    def probe(state: tuple[Pass, Counts]) -> tuple[Pass, Counts]:
        now, counts, x, probes = this.ask(*state)
        there, counts = when(probes, lambda old: objective.evaluate(x, old[1]), (point, counts))
        return this.tell(now, counts, there, probes), counts

    @jax.jit
    def make_pass(earlier: Earlier, counts: Counts) -> tuple[Finding, Earlier, Counts]:
        last, counts = loop(
            lambda state: state[0].going, probe, this.begin(earlier, counts, wanted)
        )
        return *this.conclude(last), counts

    first = strongly_typed((Earlier.none(point), counts))
    _, found, _, counts = loop(
        lambda state: state[0] | (wanted & (state[2].passes > 0)),
        lambda state: (False, *make_pass(*state[2:])),
        (True, blank_result(make_pass, *first)[0], *first),
    )
    return found, counts


def _is_dense(point: Point) -> bool:
    return point.x.size <= LARGEST_FULL and not is_split(point.x)
