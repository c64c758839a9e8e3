"""What a run has shown about the objective's scale, and whether it is still getting anywhere.

Nothing here compares f or its gradient with an absolute constant, except to be stricter. So
multiplying the objective by 1e-12 or 1e12 neither ends a run early nor keeps it from ending.
The thresholds are powers of eps, set by measurement on the suites in `benchmarks/`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.tracing.linalg import dot, norm, norm_inf
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

TIGHTEST_DEFAULT = 1e-8
"""The default relative tolerance in float64; in float32 it is eps^(2/3)."""

LOOSEST_RATIO = 1e-3
"""However coarse the dtype, no ratio above this counts as negligible."""

PROGRESS_ULPS = 4
GRADIENT_PROGRESS = 0.5
"""Progress is a fall in f by so many units in the last place, or in the gradient by this factor."""


def rounding_noise(f: Scalar, eps: float) -> Scalar:
    """A change in `f` that may be rounding. Objectives cancel terms, so it is well above eps."""
    return eps**0.75 * lax.abs(f)


def weighted_gradient(x: Array, g: Array) -> Scalar:
    """The most that f changes, to first order, when an entry moves by its own size or by 1."""
    return norm_inf(g * jnp.maximum(jnp.abs(x), 1))


def sensitivity(x: Array, g: Array) -> Scalar:
    """How much f changes, to first order, when every entry moves by its own size."""
    return dot(jnp.abs(g), jnp.abs(x))


def is_vanishing(x: Array, f: Scalar, g: Array, share: float) -> Scalar:
    """Whether moving x by this share of its size could take f down to a least value of 0.

    A negative f has no such floor: it may be falling for ever along a steep-sided valley.
    """
    return (f >= 0) & (f <= share * sensitivity(x, g))


class Trend(NamedTuple):
    """A few scalars that summarise the run since the objective's data last changed."""

    first_f: Scalar
    first_gradient: Scalar
    first_size: Scalar
    softest: Scalar
    """The least positive curvature along any step so far."""
    record_f: Scalar
    record_gradient: Scalar
    idle: Scalar
    """Iterations since the last progress. A failed search counts for a whole spell of patience."""

    @classmethod
    def start(cls, x: Array, f: Scalar, g: Array) -> "Trend":
        """At the first point."""
        unknown = jnp.full_like(f, jnp.inf)
        return cls(f, weighted_gradient(x, g), norm(x), unknown, f, norm_inf(g), jnp.int32(0))

    def after(
        self, f: Scalar, g: Array, curvature: Scalar, failed: Scalar, patience: int, eps: float
    ) -> "Trend":
        """Take in an iteration."""
        ginf = norm_inf(g)
        lower = f < self.record_f - PROGRESS_ULPS * eps * lax.abs(f)
        # A failed search can creep downhill for ever, so it has to gain something substantial.
        substantial = LOOSEST_RATIO * jnp.minimum(lax.abs(f), self.first_f - f)
        lower &= select(failed, self.record_f - f > substantial + rounding_noise(f, eps), True)
        progress = lower | (ginf < GRADIENT_PROGRESS * self.record_gradient)
        spell_end = jnp.where(self.idle < patience, patience, 2 * patience)
        return self._replace(
            softest=select((curvature > 0) & (curvature < self.softest), curvature, self.softest),
            record_f=select(lower | failed, jnp.minimum(f, self.record_f), self.record_f),
            record_gradient=select(progress, ginf, self.record_gradient),
            idle=jnp.where(progress, 0, jnp.where(failed, spell_end, self.idle + 1)),
        )

    def is_stationary(self, x: Array, f: Scalar, g: Array, eps: float) -> Scalar:
        """The default test. The gradient must be tiny beside its first value, and beside f too.

        Where the least value is zero that second part never holds. There it is enough that x is
        within a tiny relative step of making f vanish, or has itself vanished.
        """
        close, gradient = eps ** (2 / 3), weighted_gradient(x, g)
        tolerance = max(TIGHTEST_DEFAULT, close)
        flat = gradient <= tolerance * jnp.abs(f)
        vanished = is_vanishing(x, f, g, close) | (norm(x) <= close * self.first_size)
        negligible = gradient <= eps**2 * jnp.minimum(self.first_gradient, 1)
        return negligible | ((gradient <= tolerance * self.first_gradient) & (flat | vanished))

    def at_precision(
        self, x: Array, f: Scalar, g: Array, promise: Scalar, final: Scalar, eps: float
    ) -> Scalar:
        """Whether a run that has stopped making progress is at a minimiser, as nearly as `eps` can
        tell. Until a restart has failed too, which makes it `final`, the evidence must be strong.

        The last direction must have nothing left to give, which rules out a wall and a wrong
        gradient. And the gradient must be negligible, which rules out a kink and a narrow valley.
        """
        gradient, size, root = weighted_gradient(x, g), jnp.abs(f), eps**0.5
        exhausted = promise <= 100 * rounding_noise(f, eps) + 10 * root * gradient
        exhausted |= gradient <= root * self.first_gradient

        swing, first = sensitivity(x, g), jnp.abs(self.first_f)
        slight = jnp.where(final, min(eps**0.25, LOOSEST_RATIO), root)
        # A constant added to f makes any gradient look flat, so try a restart if it has not fallen.
        flat = (gradient <= slight * size) & (final | (gradient <= root * self.first_gradient))
        vanished = is_vanishing(x, f, g, max(100 * eps, 1e-10))
        # What the gradient could still gain if it lay along the softest direction seen.
        gain = jnp.where(self.softest < jnp.inf, dot(g, g / self.softest), jnp.inf)
        spent, close_fit = gain <= eps * first, size <= 100 * eps * first
        # Scaling f down makes any gradient small, so that needs other witnesses.
        small = gradient <= min(10 * root, LOOSEST_RATIO) * jnp.minimum(self.first_gradient, 1)
        small &= spent | (gain <= 10 * LOOSEST_RATIO * size)
        step_is_lost = norm_inf(g / jnp.maximum(jnp.abs(x), 1)) <= 100 * eps * self.softest
        small &= close_fit | (swing <= size) | step_is_lost
        # In a close fit, rounding in a stiff direction keeps the gradient up to no purpose.
        noisy = close_fit & spent & (gain <= root) & (gradient <= 100 * eps * self.first_gradient)
        relatively_flat = (swing <= slight * size) & (gain <= size)
        settled = (swing <= size) | (size <= 10 * eps * first)
        settled &= gain <= LOOSEST_RATIO * size
        circumstantial = small | noisy | relatively_flat | settled
        return exhausted & (flat | vanished | (final & circumstantial))

    def lost_in_error(self, x: Array, f: Scalar, g: Array, error: float) -> Scalar:
        """Whether a gradient with this relative `error` may be nothing but that error."""
        scale = jnp.minimum(self.first_gradient, 10 * jnp.maximum(jnp.abs(f), 1))
        return weighted_gradient(x, g) <= error**0.5 * scale

    def is_unbounded(self, f: Scalar, step: Scalar, eps: float) -> Scalar:
        """Whether f is still falling after steps that dwarf the start beyond all precision."""
        far = (1 + self.first_size) / eps**2
        steep = f < self.first_f - self.first_gradient * far
        return steep | ((step > far) & (f < self.first_f))
