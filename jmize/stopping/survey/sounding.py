"""The curvature along one direction, from a probe whose length suits the noise.

A probe is long enough once the slope changes over it by far more than the noise. It is too long if
the slope changes by much more still and f is no parabola over it. Where f shows nothing on one side
of the point, the other side is tried: that is how the edge of a plateau is found.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from jmize.stopping.survey.noise import MARGIN, Noise
from jmize.stopping.survey.probes import Probe, Site, Tally
from jmize.tracing.control import computed_once, loop
from jmize.tracing.linalg import dot, epsilon
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

SIGNAL, WINDOW = 1000, 10
"""A probe aims at s.y = SIGNAL times the noise, and may miss by the factor WINDOW."""

BENT = 0.02
"""With an error of this share in the trapezoid rule, the curvature is out by a tenth."""

FAINT = 100
"""A curvature is faint below this many units in the last place of its terms."""

MOST_TRIES = 24
"""On one side. Bisection needs about 20 to find a narrow edge among all the floats."""


class Basis(Protocol):
    """The directions that have been measured, each scaled to unit curvature."""

    @property
    def stiffness(self) -> Array:
        """About the square root of the Hessian's diagonal, as far as it is known."""

    def shares(self, y: Array) -> Array:
        """How much of each direction is in the step that changed the gradient by `y`."""

    def shares_of_step(self, s: Array) -> Array:
        """The same, foreseen from the step alone."""

    def step(self, shares: Array) -> Array:
        """The sum of the directions, so weighted."""

    def change(self, shares: Array) -> Array:
        """The change in gradient over that sum."""


class Course(NamedTuple):
    """A direction to sound."""

    s: Array
    """The first probe."""
    reach: tuple[Scalar, Scalar]
    """The largest multiples of `s` and of `-s` to try."""
    back: Scalar
    """The signed multiple that leads back to where the run came from."""
    least: Scalar
    """The least s.y to aim at."""
    partners: Array | None = None
    """Steps in the entries that may join the direction if it has no curvature by itself."""


class Marks(NamedTuple):
    """What casts doubt on a measured curvature."""

    faint: Scalar = False
    """It is what is left after nearly all digits have cancelled."""
    lost: Scalar = False
    """Nothing is left at all, so a curvature was assumed."""
    bent: Scalar = False
    """Along a valley, far softer than its axes, f was measurably no parabola over the probe."""
    crooked: Scalar = False
    """f was far from a parabola on either side, as at a wall or in a curved valley."""


class Sounding(NamedTuple):
    """A direction `d` that is conjugate to the basis, with H d = `y` and |d.y| = 1 at most."""

    d: Array
    y: Array
    measured: Scalar
    """Whether there is such a direction. If not, `d` and `y` are zero."""
    convex: Scalar
    excess: Scalar
    """How far the probe's value was from anything that its slopes could explain."""
    marks: Marks


class _Line(NamedTuple):
    """The next probe is `t * s`. Multiples outside `short` to `long` are known not to suit."""

    s: Array
    t: Scalar
    short: Scalar
    long: Scalar
    tries: Scalar
    side: Scalar
    """0 on the first side, 1 on the other, 2 when done."""
    found: Sounding
    tally: Tally


def sound(
    site: Site, noise: Noise, basis: Basis, course: Course, tally: Tally
) -> tuple[Sounding, Tally]:
    """Probe along `course`, first on the side that it points to."""
    zero, one = jnp.zeros_like(noise.level), jnp.ones_like(noise.level)
    nothing = Sounding(0 * course.s, 0 * course.s, False, False, zero, Marks())

    def setting_out(s: Array, side: Scalar, found: Sounding, tally: Tally) -> _Line:
        reach = select(side == 0, *course.reach)
        side = jnp.where(reach > 0, side, 2)
        return _Line(s, lax.min(one, reach), zero, one * jnp.inf, jnp.int32(0), side, found, tally)

    def attempt(line: _Line) -> _Line:
        step = line.t * line.s
        probe, counts = site.probe(step, line.tally.counts)
        shares = basis.shares(probe.y)
        s, y = probe.s - basis.step(shares), probe.y - basis.change(shares)
        # Rounding and the box move a probe off its line. That is no fault of the direction.
        astray = basis.shares_of_step(probe.s - step)
        # Not s.y: over a long probe f can be a parabola while its slopes in other entries are not
        # linear, and the basis's changes in gradient are then wrong in those entries.
        curvature = dot(s, probe.y)
        whole = dot(basis.stiffness * s, basis.stiffness * s)
        size = lax.max(lax.abs(curvature), _least_curvature(site, noise) * whole)
        fit = _Fit.of(probe, noise, size, lax.max(course.least, jnp.sum(astray**2)))

        # What is left after taking out the other directions must not be all error.
        clean = jnp.sum(shares**2) <= 3 * size * jnp.exp2(line.tries.astype(size.dtype))
        measured = computed_once(fit.suits & clean)
        lost = lax.abs(curvature) < size / WINDOW
        marks = line.found.marks._replace(
            faint=~lost & (size < FAINT * epsilon(s) * whole), lost=lost
        )
        root = jnp.where(size > 0, lax.rsqrt(select(lost, size, lax.abs(curvature))), 0)
        sounding = Sounding(root * s, root * y, True, curvature > 0, probe.excess - size / 4, marks)
        found = select(measured, sounding, line.found)
        tally = line.tally._replace(counts=counts).seen(
            probe, -probe.rise > noise.margin + lax.min(size, course.least) / 20
        )

        bend = lax.abs(probe.far - probe.near)
        linear = probe.error <= bend / SIGNAL
        corrects = fit.finite & (linear | ~fit.long)
        direction = select(corrects, line.s - basis.step(shares - astray) / line.t, line.s)
        if course.partners is not None:
            # A zero on the Hessian's diagonal, beside an entry that is not zero, marks a saddle.
            hollow = probe.finite & (size == 0) & (line.tries == 0) & (line.side == 0)
            direction -= jnp.where(hollow, lax.sign(probe.y) * course.partners, 0)
        reach = select(line.side == 0, *course.reach)
        back = select(line.side == 0, course.back, -course.back)
        after = _resized(line, fit, reach, back)._replace(s=direction, found=found, tally=tally)

        blocked = ~measured & (after.tries >= MOST_TRIES)
        over = computed_once(measured | blocked | (fit.short & (line.t >= reach)))
        # With no slope to point the way, only a parabola vouches for the other side.
        settled = measured & (fit.parabola | (lax.abs(probe.near) > noise.margin))
        crooked = marks.crooked | blocked | (probe.error > bend / WINDOW)
        allowed = BENT * size + MARGIN / 2 * lax.max(noise.level, noise.grain)
        bent = marks.bent | blocked | ((size < whole / WINDOW**2) & (probe.error > allowed))
        found = found._replace(marks=found.marks._replace(bent=bent, crooked=crooked))
        turned = setting_out(-direction, jnp.where(settled, 2, line.side + 1), found, tally)
        return select(over, turned, after)

    line = loop(
        lambda line: (line.side < 2) & site.affords(line.tally.counts),
        attempt,
        setting_out(course.s, jnp.int32(0), nothing, tally),
    )
    return line.found, line.tally


def _least_curvature(site: Site, noise: Noise) -> Scalar:
    """The share of the diagonal's curvature to assume where the true one cancels, as it does
    between redundant parameters.

    An entry of the gradient is in error by about eps sqrt(|f| H_ii). With this much curvature that
    error promises no more gain than the noise.
    """
    return epsilon(noise.level) ** 2 * jnp.maximum(lax.abs(site.point.f) / noise.level, 16)


class _Fit(NamedTuple):
    """How a probe's length suits the noise."""

    finite: Scalar
    short: Scalar
    long: Scalar
    parabola: Scalar
    factor: Scalar
    """What the length should be multiplied by, if f is a parabola; infinite if nothing shows."""

    @classmethod
    def of(cls, probe: Probe, noise: Noise, size: Scalar, aim: Scalar) -> "_Fit":
        bend = lax.abs(probe.far - probe.near)
        # Far out on an asymptote the slope has changed, but only by vanishing.
        level = lax.max(lax.abs(probe.rise), lax.abs(probe.far)) <= noise.margin
        levelled = level & (bend > size / 2) & (bend > 2 * noise.margin)
        # Beyond a bump the slope may be as it was, though f is not.
        size = select(size <= noise.margin, lax.max(size, probe.excess), size)
        parabola = probe.error <= size / SIGNAL + 2 * noise.level
        finite = probe.finite & lax.is_finite(size)
        # At the brink of a drop the slope shows before the fall does.
        brink = (probe.far < lax.min(probe.near, 0 * aim) - size / 2) & (-probe.rise < aim / WINDOW)
        short = finite & ((size < aim / WINDOW) | levelled | brink)
        long = ~finite | (~short & ~parabola & (size > aim * WINDOW))
        factor = jnp.where(levelled, jnp.inf, lax.sqrt(aim) / lax.sqrt(size))
        factor = jnp.where(brink, jnp.maximum(factor, 2), factor)
        short, long = computed_once(short), computed_once(long)
        return cls(finite, short, long, parabola, jnp.where(finite, factor, 0))

    @property
    def suits(self) -> Scalar:
        return ~(self.short | self.long)


def _resized(line: _Line, fit: _Fit, reach: Scalar, back: Scalar) -> _Line:
    """The next length: as a parabola suggests, unless a bracket says to bisect."""
    short, long = select(fit.short, line.t, line.short), select(fit.long, line.t, line.long)
    # Each stride is longer than the last, so that any scale is soon reached.
    stride = jnp.exp2(jnp.minimum(10 + 5 * line.tries, 60).astype(line.t.dtype))
    t = line.t * jnp.clip(fit.factor, 1 / stride, stride)
    t = select((line.t < back) & (back < t) & (fit.factor > stride), back, t)
    trusted = (short < t) & (t < long) & (fit.suits | (line.tries < 2))
    bisects = (short > 0) & (long < jnp.inf) & ~trusted
    t = lax.min(select(bisects, lax.sqrt(short) * lax.sqrt(long), t), reach)
    return line._replace(t=t, short=short, long=long, tries=line.tries + 1)
