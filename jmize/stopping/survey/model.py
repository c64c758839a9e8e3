"""The quadratic model of f at the point under test, built one conjugate direction at a time.

The curvature along a direction is autodiff's. Where there is none, or it is not finite, the change
in the gradient over the direction's own search stands in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import dot, epsilon, norm_inf, row_norms
from jmize.stopping.survey.conjugate import Axes, Krylov
from jmize.stopping.survey.lines import FIRST_CHANGE, SIGNAL, Line, Search
from jmize.stopping.survey.probes import MARGIN, Centre, Noise, Probe
from jmize.tracing.control import computed_once, loop
from jmize.tracing.pytree import Array, Scalar, select

SUM_ULPS = 4
"""The error of a sum, in units in the last place of its terms."""

MOST_REPEATS = 3
"""How often a direction is measured again, if it holds more of the earlier ones than of its own."""


class Model(NamedTuple):
    """The directions so far, the Newton step in them, and what casts doubt on it."""

    basis: Axes | Krylov
    step: Array
    residual: Array
    """The model's gradient at the end of `step`."""
    gain: Scalar
    """The fall in f that `step` promises: the Newton decrement g.H^-1 g / 2."""
    again: Array | None
    repeats: Scalar
    """If not 0, the next direction is `again`. Only `Axes` are repeated."""
    unexplained: Scalar
    crooked: Scalar
    """The largest `Search.unexplained` so far, and whether any search was `crooked`."""
    lost: Scalar
    """Whether some curvature has cancelled altogether."""
    faint: Scalar
    """Whether another is so slight that it might have."""
    drifts: Scalar
    """Whether the step goes far along a direction in which f is all but level."""

    @classmethod
    def first(cls, centre: Centre, basis: Axes | Krylov) -> "Model":
        """Start with no direction."""
        zeros, zero = jnp.zeros_like(centre.point.x), jnp.zeros_like(centre.point.f)
        again = zeros if isinstance(basis, Axes) else None
        return cls(basis, zeros, centre.g, zero, again, jnp.int32(0), zero, *[False] * 4)

    def is_complete(self, noise: Noise) -> Scalar:
        """Whether enough directions have been measured."""
        return self.basis.is_complete(self.spare(noise))

    def spare(self, noise: Noise) -> Scalar:
        """The further gain that would not matter: what the noise hides, or a slight share."""
        return lax.max(noise.margin, self.gain / MARGIN**2)

    def is_settled(self, noise: Noise) -> Scalar:
        """A step that promises up to twice the margin may gain less than the margin."""
        return self.gain <= 2 * noise.margin + noise.grain

    def direction(self, centre: Centre, noise: Noise) -> Array:
        """The next direction to measure, pointing downhill."""
        signal = SIGNAL * noise.level + MARGIN * noise.grain
        d = self.basis.next(centre, self.residual, signal)
        d = d if self.again is None else select(self.repeats > 0, self.again, d)
        return jnp.where(dot(self.residual, d) > 0, -d, d)

    def line(
        self, centre: Centre, noise: Noise, origin: Array, d: Array, product: Array | None
    ) -> Line:
        """The search along `d`, for which `product` is H d if that is known."""
        x, own, stiffness = centre.point.x, self.basis.own, self.basis.stiffness

        def multiple(lengths: Array) -> Scalar:
            """The multiple at which the first of the direction's own entries has gone so far."""
            return 1 / norm_inf(jnp.where(own & (d != 0), d / lengths, 0))

        diagonal = dot(stiffness * d, stiffness * d)
        assumed, first = _least_curvature(centre, noise) * diagonal, jnp.ones_like(diagonal)
        if product is not None:
            exact = lax.abs(dot(d, product))
            is_real = (exact > _rounding(d) * diagonal) & _is_normal(exact)
            curvature = select(is_real, exact, assumed)
            assumed = lax.min(assumed, curvature)
            first = jnp.where(
                curvature > 0, lax.sqrt(SIGNAL * noise.level) / lax.sqrt(curvature), 1
            )
        # Rounding moves a probe off its line, and the rise from that must not hide the rest.
        astray = stiffness * lax.min(first * lax.abs(d), centre.spacing)
        aim = SIGNAL * noise.level + MARGIN**2 * dot(astray, astray)
        if product is not None:  # Far out on a plateau the curvature says nothing of its width.
            far = multiple(jnp.where(x == 0, 1, lax.abs(x)))
            first = lax.min(first * lax.sqrt(aim / (SIGNAL * noise.level)), far)

        is_dense = isinstance(self.basis, Axes)
        rooms = (centre.room(v) if is_dense else jnp.inf for v in (d, -d))
        ahead, behind = (multiple(jnp.minimum(room, centre.last_steps)) for room in rooms)
        if product is not None and isinstance(self.basis, Krylov):
            is_known = is_real & (dot(d, product) > _least_curvature(centre, noise) * diagonal)
            ahead, behind = jnp.where(
                self.basis.wants_search | ~is_known, jnp.stack([ahead, behind]), 0
            )
        back = jnp.sum(jnp.where(own, (origin - x) / d, 0)) if is_dense else 0 * first
        shortest = multiple(MARGIN * centre.spacing) * is_dense
        blur = SUM_ULPS * epsilon(d) * lax.sqrt(lax.abs(centre.point.f)) * lax.sqrt(diagonal)
        first = lax.max(first, shortest)
        return Line(FIRST_CHANGE, d, first, shortest, ahead, behind, back, aim, assumed, blur)

    def including(
        self,
        centre: Centre,
        noise: Noise,
        d: Array,
        product: Array | None,
        found: Search,
        probe: Probe,
    ) -> "Model":
        """Add what the search along `d` has shown, or else prepare to repeat it."""
        basis, s, y, is_exact = self.basis, probe.s, probe.y, jnp.asarray(False)
        if product is not None:
            is_exact = _is_normal(dot(d, product))
            s, y = select(is_exact, (d, product), (s, y))
        s, y, curvature, removed = basis.conjugated(s, y)
        diagonal = dot(basis.stiffness * s, basis.stiffness * s)
        assumed = _least_curvature(centre, noise) * diagonal
        size = lax.abs(curvature)
        cancelled = ~(size > select(is_exact, _rounding(d) * diagonal, assumed / MARGIN))
        # Less than is assumed would turn rounding into a long step, so the probe must confirm it.
        confirmed = probe.bends_by((dot(y, probe.s) * lax.rsqrt(size)) ** 2)
        lost = cancelled | (is_exact & (size < assumed) & ~confirmed)
        size = select(lost, assumed, size)
        measured = (is_exact | found.suited) & (size > 0) & (size < jnp.inf)

        repeats, unfinished = False, self
        if isinstance(basis, Axes):
            # A zero on the Hessian's diagonal, beside an entry that is not zero, marks a saddle.
            partners = jnp.where((curvature == 0) & probe.finite, basis.partners(centre, y), 0)
            is_mixed = (measured & (removed > size)) | (norm_inf(partners) > 0)
            repeats = computed_once(is_mixed & (self.repeats < MOST_REPEATS))
            unfinished = self._replace(again=s + partners, repeats=self.repeats + 1)

        root = lax.rsqrt(size)
        s, y = (jnp.where(measured, root * v, 0) for v in (s, y))
        slope, kept = dot(self.residual, s), measured & ~lost
        length = -slope
        if centre.objective.box.has_bounds and isinstance(basis, Axes):
            # An entry that would cross its bound stops there, and no later direction may move it.
            room = jnp.sum(jnp.where(basis.own, centre.room(length * s) / lax.abs(s), 0))
            crosses = lax.abs(length) > room
            length = jnp.where(
                crosses, lax.sign(length) * room * (1 + SUM_ULPS * epsilon(s)), length
            )
            kept &= ~crosses
        met = None
        if isinstance(basis, Krylov) and basis.sides is not None:
            length, met = self._to_first_bound(centre, length, s)
        gain = -length * (slope + length / 2)
        if product is not None:  # With no curvature at the point, a slope ends in a kink.
            kinked = (norm_inf(product) == 0) & found.suited
            gain = lax.max(gain, jnp.where(kinked, -probe.near, 0))

        foretold = dot(y, probe.s) ** 2
        as_foretold = probe.bends_by(foretold)
        crooked = found.crooked | (kept & ~as_foretold)
        # Where f has risen, the least along the line is nearer, whatever the curvature says.
        longest = jnp.where(kept & (probe.rise > noise.margin), lax.sqrt(foretold) / 2, jnp.inf)
        if isinstance(basis, Krylov):  # No later direction will show a valley's floor beside it.
            longest = jnp.where(probe.rise > noise.margin, lax.sqrt(foretold) / 2, jnp.inf)
            gain = lax.min(gain, jnp.where(slope == 0, gain, lax.abs(slope) * longest))
        length = jnp.clip(length, -longest, longest)
        is_far = jnp.any(basis.own & (lax.abs(length * s) > centre.first_steps))
        finished = Model(
            basis.including(s, y, jnp.where(kept, lax.sign(curvature), 0), found.crooked),
            self.step + length * s,
            self.residual + jnp.where(lost, 0, length * y),
            self.gain + gain,
            self.again,
            jnp.int32(0),
            lax.max(self.unexplained, found.unexplained * (as_foretold | ~found.suited)),
            self.crooked | crooked,
            self.lost | (cancelled & measured),
            self.faint | (kept & ~crooked & (size < SUM_ULPS**2 * epsilon(s) * diagonal)),
            self.drifts | (kept & crooked & is_far & (size > epsilon(s) ** 0.5 * diagonal)),
        )
        after: Any = finished.basis
        after = after if met is None else after.stopped(met)
        finished = finished._replace(basis=after.aimed(centre, finished.residual, gain, noise))
        return select(repeats, unfinished, finished)

    def _to_first_bound(self, centre: Centre, length: Scalar, s: Array) -> tuple[Scalar, Array]:
        """The part of `length` that the box allows, and the sense in which entries then meet it."""
        move = length * s
        room = jnp.maximum(centre.room(move) - lax.sign(move) * self.step, 0)
        shares = jnp.where(move == 0, jnp.inf, room / lax.abs(move))
        share = jnp.minimum(jnp.min(shares), 1)
        return length * share * (1 + SUM_ULPS * epsilon(s)), jnp.where(
            shares <= share, lax.sign(move), 0
        )

    def within_box(self, centre: Centre, wanted: Scalar) -> "Model":
        """Hold each entry that later directions have taken across its bound, the worst first."""
        x, box = centre.point.x, centre.objective.box
        if not (box.has_bounds and isinstance(self.basis, Axes)):
            return self

        def overshoots(step: Array, root: Array, free: Array) -> tuple[Array, Array]:
            """How far each entry is beyond its bound, and twice the gain that holding it costs."""
            beyond = step - jnp.clip(step, box.lower - x, box.upper - x)
            return beyond, jnp.where(free & (beyond != 0), (beyond / row_norms(root.T)) ** 2, 0)

        def hold(state: tuple[Array, Array, Array, Scalar]) -> tuple[Array, Array, Array, Scalar]:
            step, root, free, gain = state
            beyond, costs = overshoots(step, root, free)
            worst = lax.iota(jnp.int32, x.size) == lax.argmax(costs, 0, jnp.int32)
            column = jnp.sum(jnp.where(worst, root, 0), axis=1)
            column /= norm_inf(column)
            moves = dot(column, root)
            step -= moves * jnp.sum(jnp.where(worst, beyond / moves, 0))
            root -= column[:, None] * (moves / dot(column, column))
            return step, root, free & ~worst, gain - jnp.max(costs) / 2

        is_convex = wanted & jnp.all(self.basis.signs >= 0)
        first = self.step, self.basis.s, (self.basis.signs > 0) & is_convex, self.gain
        step, _, _, gain = loop(lambda state: jnp.max(overshoots(*state[:3])[1]) > 0, hold, first)
        return self._replace(step=step, gain=gain)


def _is_normal(curvature: Scalar) -> Scalar:
    """Whether it is finite, and has lost no digits to underflow."""
    limits = jnp.finfo(curvature.dtype)
    return (lax.abs(curvature) > limits.tiny / limits.eps) & lax.is_finite(curvature)


def _rounding(like: Array) -> float:
    """The share of the diagonal's curvature that a direction has if rounding alone moved it."""
    return (SUM_ULPS * epsilon(like)) ** 2


def _least_curvature(centre: Centre, noise: Noise) -> Scalar:
    """The share of the diagonal's curvature to assume where the true one cancels, as it does
    between redundant parameters.

    An entry of the gradient is in error by about eps sqrt(|f| H_ii). With this much curvature that
    error promises no more gain than the noise.
    """
    f = centre.point.f
    return epsilon(f) ** 2 * jnp.maximum(lax.abs(f) / noise.level, SUM_ULPS**2)
