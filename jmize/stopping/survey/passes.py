"""A survey is a few passes, a pass a series of lines, and the search of a line a few probes.

Moves of a few units in the last place miss some noise: an adaptive integrator's, or that of a tiny
x added to a large state. It shows in longer probes, as values that their slopes cannot explain.
The survey then makes another pass at that level, and must see a smooth bowl there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import all_finite
from jmize.measure.cost import is_surveyed_by_axes
from jmize.measure.noise import noise_in
from jmize.measure.sparse.hessian import Preconditioner, preconditioner_at
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey import lines
from jmize.stopping.survey.conjugate import Axes, Krylov
from jmize.stopping.survey.idle import Waking
from jmize.stopping.survey.judge import Finding, judge
from jmize.stopping.survey.lines import Line, Search
from jmize.stopping.survey.model import Model
from jmize.stopping.survey.probes import SAMPLES, Centre, Noise, slopes
from jmize.stopping.survey.stages import DIRECTIONS, DONE, NOISE, Progress, Stages
from jmize.tracing.control import blank_result, loop, when
from jmize.tracing.pytree import Array, Scalar, select, strongly_typed

MOST_REPEATS = 3
"""The most passes that look for a smooth bowl above the noise."""

BITS_PER_PASS = 12
"""A pass finds noise about 2^12 times its own level, so a wider float may need more of them."""


class _Pass(NamedTuple):
    """The last pass that was made."""

    number: Scalar
    noisier: Scalar
    """How many of them have found more noise."""
    noise: Noise
    scales: Array | None
    """The lengths that conjugate gradients have measured for the parameters."""
    idle: Array
    found: Finding
    counts: Counts
    is_last: Scalar


class _Probes(NamedTuple):
    """What the probes along one line change."""

    search: Search
    lowest: Point
    lacks_gradient: Scalar
    counts: Counts


class Survey(NamedTuple):
    """The survey of one point."""

    stages: Stages

    @classmethod
    def of(cls, objective: Objective, point: Point, spacing: Scalar, origin: Array) -> "Survey":
        """Survey a point whose entries have the relative `spacing`, on a run from `origin`."""
        return cls(Stages(Centre(objective, point, spacing * lax.abs(point.x)), origin))

    @property
    def centre(self) -> Centre:
        """The point under test."""
        return self.stages.centre

    def preconditioned(self, known: Preconditioner) -> "Survey":
        """The same survey, by conjugate gradients with this factor."""
        centre = self.centre._replace(preconditioner=known)
        return self._replace(stages=self.stages._replace(centre=centre))

    def completed(self, counts: Counts, wanted: Scalar) -> tuple[Finding, Counts]:
        """Make every pass. Under `vmap`, a lane in which the survey is not `wanted` keeps no loop
        going, and its finding means nothing."""
        objective, point = self.centre[:2]
        has_factor = objective.sparsity is not None and not is_surveyed_by_axes(objective, point.x)
        if has_factor and self.centre.preconditioner is None:
            factor, counts = preconditioner_at(objective, point, counts)
            return self.preconditioned(factor).completed(counts, wanted)
        judged, first = jax.jit(lambda now: judge(self.centre, now)), self._first()
        most_noisier = 2 + jnp.finfo(point.x.dtype).nmant // BITS_PER_PASS

        def next_pass(last: _Pass) -> _Pass:
            now, counts = self._searched(self._begun(last), last.counts, ~last.is_last)
            found = judged(self._with_faint_directions(now, ~last.is_last))
            noisier = last.noisier + found.gradient_disagrees
            made = select(found.gradient_disagrees, noisier, now.passes + 1 - noisier)
            most = select(found.gradient_disagrees, most_noisier, MOST_REPEATS)
            repeats = (now.stage == DONE) & (found.higher_noise > 0) & (made <= most)
            return _Pass(now.passes, noisier, now.noise, *_kept(now), found, counts, ~repeats)

        noise = first.noise
        # A gradient by differences is made from the values, so it cannot check them.
        if objective.has_gradient_from_values:
            level, counts = when(
                wanted & self.centre.affords(counts),
                lambda known: noise_in(objective, point, known[1]),
                (noise.level, counts),
            )
            noise = noise._replace(level=level)
        nothing = blank_result(judged, first)._replace(point=point)
        start = _Pass(
            jnp.int32(-1), jnp.int32(0), noise, *_kept(first), nothing, counts, ~jnp.bool_(wanted)
        )
        last = loop(lambda last: ~last.is_last, next_pass, start)
        return last.found, last.counts

    def _first(self) -> Progress:
        centre, (objective, point) = self.centre, self.centre[:2]
        is_dense = centre.preconditioner is None and is_surveyed_by_axes(objective, point.x)
        model = Model.first(centre, (Axes if is_dense else Krylov).first(centre))
        noise, none = Noise.least(point.f, objective.eps), jnp.int32(0)
        zero = jnp.zeros_like(point.f)
        jitter = jnp.stack([jnp.zeros_like(point.x)] * (SAMPLES if is_dense else 1))
        rest = zero, point, False, jitter, Waking.first(centre), point, zero + 1
        return strongly_typed(Progress(none + NOISE, none, none, noise, model, *rest))

    def _begun(self, last: _Pass) -> Progress:
        """The next pass. Any but the first takes the level of noise that the last one asked for."""
        now, is_repeat = self._first(), last.number >= 0
        basis = now.model.basis
        if isinstance(basis, Krylov):
            basis = basis._replace(scales=last.scales)  # type: ignore[arg-type]
        level = select(is_repeat, last.found.higher_noise, last.noise.level)
        return now._replace(
            stage=jnp.where(is_repeat, DIRECTIONS, now.stage),
            passes=last.number + 1,
            noise=last.noise._replace(level=level),
            model=now.model._replace(basis=basis),
            lowest=last.found.point,
            waking=now.waking._replace(idle=last.idle),
        )

    def _searched(self, first: Progress, counts: Counts, wanted: Scalar) -> tuple[Progress, Counts]:
        """Search each line that the stages name, as far as the budget allows."""

        def going(state: tuple[Progress, Counts]) -> Scalar:
            return wanted & (state[0].stage < DONE) & self.centre.affords(state[1])

        def next_line(state: tuple[Progress, Counts]) -> tuple[Progress, Counts]:
            now, goes_on, (question, counts) = state[0], going(state), self.stages.ask(*state)
            search = Search.start(question.line, self.centre.point)
            probes = _Probes(search, now.lowest, now.lacks_gradient, counts)
            search, lowest, lacks, counts = self._along(question.line, now.noise, probes, goes_on)
            now = now._replace(lowest=lowest, lacks_gradient=lacks)
            return self.stages.tell(now, question, search), counts

        return loop(going, next_line, (first, counts))

    def _along(self, line: Line, noise: Noise, first: _Probes, wanted: Scalar) -> _Probes:
        centre, objective = self.centre, self.centre.objective

        def going(now: _Probes) -> Scalar:
            return wanted & (now.search.sense != 0) & centre.affords(now.counts)

        def probe(now: _Probes) -> _Probes:
            x = centre.away(now.search.sense * now.search.t * line.d)
            there, counts = objective.evaluate(x, now.counts)
            search, lowest = lines.advance(centre, line, noise, now.search, there, now.lowest)
            is_lower = (there.f < centre.point.f) & (there.f > -jnp.inf)
            lacks = now.lacks_gradient | (is_lower & ~all_finite(slopes(objective, there)))
            return _Probes(search, lowest, lacks, counts)

        return loop(going, probe, first)

    def _with_faint_directions(self, now: Progress, wanted: Scalar) -> Progress:
        if (known := self.centre.preconditioner) is None:
            return now
        faint = when(
            wanted & now.model.lost, lambda _: known.has_faint_direction(), now.model.faint
        )
        return now._replace(model=now.model._replace(faint=faint))


def _kept(now: Progress) -> tuple[Array | None, Array]:
    """What the first stage has found besides the noise, for later passes that skip it."""
    basis = now.model.basis
    return basis.scales if isinstance(basis, Krylov) else None, now.waking.idle
