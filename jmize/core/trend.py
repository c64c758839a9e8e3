"""What a run has shown about the objective's scale, and whether it is still getting anywhere.

Nothing here compares f or its gradient with an absolute constant, except to be stricter. So
multiplying the objective by 1e-12 or 1e12 neither ends a run early nor keeps it from ending.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.core.linalg import dot, norm, norm_inf
from jmize.core.pytree import select
from jmize.core.types import Array, Scalar

NOISE_ULPS = 16
"""A change in f of this many units in the last place is put down to rounding."""

TIGHTEST_DEFAULT = 1e-8
GRADIENT_PROGRESS = 0.5
"""Where f cannot tell, shrinking the gradient by this factor still counts as progress."""


def rounding_noise(f: Scalar, eps: float) -> Scalar:
    """The change in `f` that means nothing."""
    return NOISE_ULPS * eps * lax.abs(f)


def weighted_gradient(x: Array, g: Array) -> Scalar:
    """The most that f changes, to first order, when an entry moves by its own size or by 1."""
    return norm_inf(g * jnp.maximum(jnp.abs(x), 1))


def sensitivity(x: Array, g: Array) -> Scalar:
    """How much f changes, to first order, when every entry moves by its own size."""
    return dot(jnp.abs(g), jnp.abs(x))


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
    """Iterations since the last progress or restart."""
    restarted: Scalar
    """Whether the method has started afresh since the last progress."""

    @classmethod
    def start(cls, x: Array, f: Scalar, g: Array) -> "Trend":
        """At the first point."""
        unknown, zero = jnp.full_like(f, jnp.inf), jnp.zeros((), jnp.int32)
        size = 1 + norm(x)
        return cls(f, weighted_gradient(x, g), size, unknown, f, norm_inf(g), zero, zero > 0)

    def after(
        self, f: Scalar, g: Array, curvature: Scalar, failed: Scalar, patience: int, eps: float
    ) -> tuple["Trend", Scalar, Scalar]:
        """Take in an iteration. Also says whether to restart the method, and whether to give up."""
        ginf = norm_inf(g)
        lower = f < self.record_f - rounding_noise(f, eps)
        progress = lower | (ginf < GRADIENT_PROGRESS * self.record_gradient)
        idle = self.idle + 1
        exhausted = ~progress & (failed | (idle >= patience))
        trend = self._replace(
            softest=select((curvature > 0) & (curvature < self.softest), curvature, self.softest),
            record_f=select(lower, f, self.record_f),
            record_gradient=select(progress, ginf, self.record_gradient),
            idle=select(progress | exhausted, jnp.zeros_like(idle), idle),
            restarted=~progress & (self.restarted | exhausted),
        )
        return trend, exhausted & ~self.restarted, exhausted & self.restarted

    def is_stationary(self, x: Array, f: Scalar, g: Array, eps: float) -> Scalar:
        """The default test. The gradient must be tiny beside its first value, and beside f too.

        Where the least value is zero that second part never holds. There it is enough that x is
        within a tiny relative step of making f vanish, or has itself vanished.
        """
        close, gradient = eps ** (2 / 3), weighted_gradient(x, g)
        tolerance = max(TIGHTEST_DEFAULT, close)
        flat = gradient <= tolerance * jnp.abs(f)
        vanished = (jnp.abs(f) <= close * sensitivity(x, g)) | (
            norm(x) <= close * (self.first_size - 1)
        )
        negligible = gradient <= eps**2 * jnp.minimum(self.first_gradient, 1)
        return negligible | ((gradient <= tolerance * self.first_gradient) & (flat | vanished))

    def at_precision(self, x: Array, f: Scalar, g: Array, promise: Scalar, eps: float) -> Scalar:
        """Whether a run that can go no further has a minimiser, as nearly as `eps` can tell."""
        gradient, size, slight = weighted_gradient(x, g), jnp.abs(f), min(eps**0.25, 1e-3)
        nothing_along_line = promise <= 100 * rounding_noise(f, eps) + 10 * eps**0.5 * gradient
        flat = gradient <= slight * size
        vanished = size <= slight * sensitivity(x, g)
        small = gradient <= min(10 * eps**0.5, 1e-3) * jnp.minimum(self.first_gradient, 1)
        nothing_elsewhere = (dot(g, g / self.softest) <= eps**0.5 * size) & (self.softest < jnp.inf)
        return nothing_along_line & (flat | vanished | small | nothing_elsewhere)

    def is_unbounded(self, f: Scalar, step: Scalar, eps: float) -> Scalar:
        """Whether f is still falling after steps that dwarf the start beyond all precision."""
        far = self.first_size / eps**2
        steep = f < self.first_f - self.first_gradient * far
        return steep | ((step > far) & (f < self.first_f))
