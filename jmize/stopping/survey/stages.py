"""The survey's stages, each of which names a line to search and is told what was found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.measure.products import hessian_product
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.stopping.survey.conjugate import Axes
from jmize.stopping.survey.idle import Waking
from jmize.stopping.survey.lines import LEAP, LOWEST, ONCE, SIGNAL, Line, Search
from jmize.stopping.survey.model import Model
from jmize.stopping.survey.probes import MARGIN, SAMPLES, Centre, Noise, Probe, slopes
from jmize.tracing.control import switch
from jmize.tracing.pytree import Array, Scalar, select

NOISE, DIRECTIONS, STEP, WAKING, WOKEN, DONE = range(6)

HIGHEST_POWER = 16
"""On x^p, Newton's step takes a share 1 / (p - 1) off x."""


class Progress(NamedTuple):
    """How far a survey has got."""

    stage: Scalar
    lines: Scalar
    """The number searched in this stage."""
    passes: Scalar
    """The number made before this one, at lower levels of noise."""
    noise: Noise
    model: Model
    unexplained: Scalar
    """The most by which a value along the step disagreed with its slopes."""
    lowest: Point
    """The point to go on from."""
    lacks_gradient: Scalar
    """Whether a probe was lower, but had a gradient that is no number."""
    jitter: Array
    """Samples of the noise in the gradient, as rows."""
    waking: Waking
    elsewhere: Point
    """A point at which the idle entries have an effect, or else the centre."""
    left: Scalar
    """The share of the promised gain that the slopes still show at `lowest`."""


class Question(NamedTuple):
    """A line to search."""

    line: Line
    product: Array | None
    """H times its direction, if autodiff gives that."""


class Stages(NamedTuple):
    """What stays the same in a survey."""

    centre: Centre
    origin: Array
    """The point that the run came from."""

    def ask(self, now: Progress, counts: Counts) -> tuple[Question, Counts]:
        """The next line."""
        asks = (self._ask_noise, self._ask_direction, self._ask_step, self._ask_waking)
        asked = switch(jnp.minimum(now.stage, WAKING), asks, now)
        if self.centre.has_products:
            counts = counts.plus(Counts(0, now.stage == DIRECTIONS))
        return asked, counts

    def tell(self, now: Progress, asked: Question, found: Search) -> Progress:
        """Take in what the search along it has shown."""
        now = now._replace(lines=now.lines + 1)
        tells = (self._tell_noise, self._tell_direction, self._tell_step, self._tell_waking)
        probe = self.centre.probe(found.kept)
        after = switch(jnp.minimum(now.stage, WAKING), tells, now, asked, found, probe)
        # A search that the budget cut short proves nothing.
        return after._replace(stage=select(found.sense == 0, after.stage, now.stage))

    def plain(self, d: Array, goal: Scalar) -> Question:
        """A search from the whole of `d`, which needs no product."""
        product = jnp.zeros_like(d) if self.centre.has_products else None
        return Question(Line.along(d, goal), product)

    def _ask_noise(self, now: Progress) -> Question:
        centre, extra = self.centre, now.lines - SAMPLES
        sizes, seed = centre.spacing, now.lines
        if isinstance(basis := now.model.basis, Axes):
            # Longer moves in opposite pairs show the noise in the slopes, as the rest cancels.
            sizes *= jnp.where(extra < 0, 1, MARGIN**2 * (1 - 2 * (extra % 2)))
            seed -= jnp.maximum(extra, 0) % 2
        elif centre.preconditioner is None:
            sizes = select(extra < 0, sizes, basis.scales)  # Further moves find the scales.
        return self.plain(centre.scattered(sizes, seed), ONCE)

    def _tell_noise(self, now: Progress, _: Question, __: Search, probe: Probe) -> Progress:
        centre, extra, f = self.centre, now.lines - SAMPLES, self.centre.point.f
        noise, y = now.noise.including(probe, f), jnp.where(probe.finite, probe.y, 0)
        waking = now.waking.noting(centre, probe, noise, self.origin)
        after = now._replace(noise=noise, jitter=now.jitter * 0 + y, waking=waking)
        if isinstance(basis := now.model.basis, Axes):
            is_own = lax.iota(jnp.int32, SAMPLES)[:, None] == (extra - 1) // 2
            paired = now._replace(jitter=now.jitter * (extra > 1) + is_own * y)
            is_clean = ~noise.is_cancellation(f, centre.objective.eps)
            ends = ((extra == 0) & is_clean) | (extra == 2 * SAMPLES)
            return self._moved_on(select(extra > 0, paired, after), ends)
        if centre.preconditioner is not None:
            return self._moved_on(after, extra == 0)
        signal = SIGNAL * now.noise.level + MARGIN * now.noise.grain
        basis, ends = basis.rescaled(centre, probe, signal, extra - 1)
        scaled = now._replace(model=now.model._replace(basis=basis))
        return self._moved_on(select(extra > 0, scaled, after), (extra > 0) & ends)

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
        leaps = (now.lines == 0) & vanishes
        d = select(leaps, to_limit, d)
        return self.plain(d, select(leaps, LEAP, select(polishes, ONCE, LOWEST)))

    def _polishes(self, now: Progress) -> Scalar:
        """Whether the step promises no more than the noise, so that only slopes can judge it."""
        return lax.max(now.model.gain, self.centre.point.f - now.lowest.f) <= now.noise.margin

    def _tell_step(self, now: Progress, asked: Question, found: Search, probe: Probe) -> Progress:
        objective, f, line = self.centre.objective, self.centre.point.f, asked.line
        # An exact slope may overrule the values. One that is made from them may not.
        is_sharp = (now.passes == 0) & (not objective.has_gradient_from_values)
        ends = self.centre.point, found.kept
        before, after = (now.model.basis.decrement(slopes(objective, end)) for end in ends)
        # The slopes along the step underflow long before the gradient does.
        flatter = select(probe.near == 0, after < before / 2, lax.abs(probe.far / probe.near) < 0.5)
        polished = (flatter | now.model.drifts) & (probe.rise <= now.noise.margin * is_sharp)
        leapt = -probe.rise >= lax.max(now.noise.margin, (1 - objective.eps) * f)
        taken = probe.finite & (((line.goal == ONCE) & polished) | ((line.goal == LEAP) & leapt))
        lowest, basis = select(taken, found.kept, now.lowest), now.model.basis
        # Only a point that would otherwise pass for a solution has its idle entries moved.
        passes = now.model.is_settled(now.noise) & (f - lowest.f <= now.noise.margin)
        waking = now.waking.begun(self.centre, basis.among(now.waking.idle), self.origin)
        following = jnp.where(passes & jnp.any(waking.idle), WAKING, DONE)
        is_over = (line.goal != LEAP) | taken
        return now._replace(
            stage=jnp.where(is_over, following, now.stage),
            lines=now.lines * ~is_over,
            unexplained=jnp.where(line.goal == LOWEST, found.unexplained, 0),
            lowest=lowest,
            waking=select(is_over, waking, now.waking),
            left=jnp.where(taken & (after < before), (after / before) ** 2, 1),
        )

    def _ask_waking(self, now: Progress) -> Question:
        return self.plain(now.waking.move, ONCE)

    def _tell_waking(self, now: Progress, _: Question, found: Search, probe: Probe) -> Progress:
        waking, ends = now.waking.after(self.centre, probe, now.noise, now.lines)
        # The move that is kept is evaluated, unless it is none or is the one just made.
        is_kept = probe.finite & ((now.stage == WOKEN) | (ends & jnp.all(waking.move == probe.s)))
        is_over = (now.stage == WOKEN) | is_kept | (ends & ~jnp.any(waking.move != 0))
        is_lower = is_kept & (now.lowest.f - found.kept.f > now.noise.margin)
        return now._replace(
            stage=jnp.where(is_over, DONE, jnp.where(ends, WOKEN, now.stage)),
            waking=waking,
            lowest=select(is_lower, found.kept, now.lowest),
            elsewhere=select(is_kept, found.kept, now.elsewhere),
        )
