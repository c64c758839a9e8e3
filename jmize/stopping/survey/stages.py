"""The survey's stages, each of which names a line to search and is told what was found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import norm_inf
from jmize.measure.products import hessian_product
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.stopping.survey.conjugate import Krylov
from jmize.stopping.survey.lines import LEAP, LOWEST, ONCE, SIGNAL, Line, Search
from jmize.stopping.survey.model import Model
from jmize.stopping.survey.probes import MARGIN, SAMPLES, Centre, Noise, Probe
from jmize.tracing.control import switch
from jmize.tracing.pytree import Array, Scalar, select

NOISE, DIRECTIONS, STEP, DONE = range(4)

HIGHEST_POWER = 16
"""On x^p, Newton's step takes a share 1 / (p - 1) off x."""


class Progress(NamedTuple):
    """How far a survey has got."""

    stage: Scalar
    lines: Scalar
    """Searched in this stage."""
    passes: Scalar
    """Made before this one, at lower levels of noise."""
    noise: Noise
    model: Model
    unexplained: Scalar
    """The most by which a value along the step disagreed with its slopes."""
    lowest: Point
    """The point to go on from."""
    lacks_gradient: Scalar
    """Whether a probe was lower, but had a gradient that is no number."""


class Question(NamedTuple):
    """A line to search."""

    line: Line
    product: Array | None
    """H times its direction, if autodiff gives that."""


class Stages(NamedTuple):
    """What stays the same in a survey."""

    centre: Centre
    origin: Array
    """Where the run came from."""

    def ask(self, now: Progress, counts: Counts) -> tuple[Question, Counts]:
        """The next line."""
        asked = switch(now.stage, (self._ask_noise, self._ask_direction, self._ask_step), now)
        if self.centre.has_products:
            counts = counts.plus(Counts(0, now.stage == DIRECTIONS))
        return asked, counts

    def tell(self, now: Progress, asked: Question, found: Search) -> Progress:
        """Take in what the search along it has shown."""
        now = now._replace(lines=now.lines + 1)
        tells = (self._tell_noise, self._tell_direction, self._tell_step)
        after = switch(now.stage, tells, now, asked, found, self.centre.probe(found.kept))
        # A search that the budget cut short proves nothing.
        return after._replace(stage=select(found.sense == 0, after.stage, now.stage))

    def plain(self, d: Array, goal: Scalar) -> Question:
        """A search from the whole of `d`, which needs no product."""
        product = jnp.zeros_like(d) if self.centre.has_products else None
        return Question(Line.along(d, goal), product)

    def _ask_noise(self, now: Progress) -> Question:
        sizes = self.centre.spacing
        if isinstance(basis := now.model.basis, Krylov) and self.centre.preconditioner is None:
            sizes = select(now.lines < SAMPLES, sizes, basis.scales)  # Further moves find them.
        return self.plain(self.centre.scattered(sizes, now.lines), ONCE)

    def _tell_noise(self, now: Progress, _: Question, __: Search, probe: Probe) -> Progress:
        centre, ends = self.centre, now.lines == SAMPLES
        after = now._replace(noise=now.noise.including(probe, centre.point.f))
        if isinstance(basis := now.model.basis, Krylov) and centre.preconditioner is None:
            signal = SIGNAL * now.noise.level + MARGIN * now.noise.grain
            basis, ends = basis.rescaled(centre, probe, signal, now.lines - SAMPLES - 1)
            scaled = now._replace(model=now.model._replace(basis=basis))
            after, ends = select(now.lines > SAMPLES, (scaled, ends), (after, jnp.asarray(False)))
        return self._moved_on(after, ends)

    def _ask_direction(self, now: Progress) -> Question:
        centre, product = self.centre, None
        d = now.model.direction(centre, now.noise)
        if centre.has_products:
            product = hessian_product(centre.objective, centre.point)(d)
        return Question(now.model.line(centre, now.noise, self.origin, d, product), product)

    def _tell_direction(
        self, now: Progress, asked: Question, found: Search, probe: Probe
    ) -> Progress:
        model = now.model.including(
            self.centre, now.noise, asked.line.d, asked.product, found, probe
        )
        model = model.within_box(self.centre, model.is_complete(now.noise))
        return self._moved_on(now._replace(model=model), True)

    def _moved_on(self, now: Progress, ends: Scalar) -> Progress:
        stage = jnp.where(now.model.is_complete(now.noise), STEP, DIRECTIONS)
        return now._replace(
            stage=jnp.where(ends, stage, now.stage), lines=now.lines * ~jnp.bool_(ends)
        )

    def _ask_step(self, now: Progress) -> Question:
        (x, f, _, _), model = self.centre.point, now.model
        fall, polishes = f - now.lowest.f, self._polishes(now)
        # Off a saddle or a plateau, a probe has done better than the model promises.
        d = select(fall > lax.max(model.gain, now.noise.margin), now.lowest.x - x, model.step)
        # If most of f is promised, it may be a power of x, which is 0 at 0, or an exponential,
        # which doubling x squares. Every scale of those looks alike, with no noise to stop at.
        shrinks = (x * d < 0) & (lax.abs(x) <= HIGHEST_POWER * lax.abs(d))
        to_limit = select(jnp.any(shrinks), jnp.where(shrinks, -x, d), x)
        vanishes = ~polishes & (f > 0) & (4 * model.gain > f)
        # Entries that have no effect may have been thrown onto a plateau together.
        back = jnp.where(model.basis.is_idle & (self.centre.g == 0), self.origin - x, 0)
        leaps = (now.lines == 0) & (vanishes | (polishes & (norm_inf(back) > 0)))
        d = select(leaps, select(vanishes, to_limit, back), d)
        return self.plain(d, select(leaps, LEAP, select(polishes, ONCE, LOWEST)))

    def _polishes(self, now: Progress) -> Scalar:
        """Whether the step promises no more than the noise, so that only slopes can judge it."""
        return lax.max(now.model.gain, self.centre.point.f - now.lowest.f) <= now.noise.margin

    def _tell_step(self, now: Progress, asked: Question, found: Search, probe: Probe) -> Progress:
        objective, f, line = self.centre.objective, self.centre.point.f, asked.line
        # An exact slope may overrule the values. One that is made from them may not.
        is_sharp = (now.passes == 0) & (not objective.has_gradient_from_values)
        flatter = (lax.abs(probe.far) < lax.abs(probe.near) / 2) | now.model.drifts
        polished = (line.goal == ONCE) & flatter & (probe.rise <= now.noise.margin * is_sharp)
        enough = lax.max(now.noise.margin, (1 - objective.eps) * f * ~self._polishes(now))
        leapt = (line.goal == LEAP) & (-probe.rise >= enough)
        taken = probe.finite & (polished | leapt)
        return now._replace(
            stage=jnp.where((line.goal == LEAP) & ~taken, now.stage, DONE),
            unexplained=jnp.where(line.goal == LOWEST, found.unexplained, 0),
            lowest=select(taken, found.kept, now.lowest),
        )
