"""When a survey is worth its cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import norm, norm_inf
from jmize.tracing.pytree import Array, Scalar, select

PROGRESS_ULPS = 4
GRADIENT_PROGRESS = 0.5
"""Progress is a fall in f by so many units in the last place, or in the gradient by this factor."""

RIVALRY = 0.01
"""After a survey, progress must also match this share of its gain, or another is the better buy."""


class Trend(NamedTuple):
    """A few scalars that summarise the run since the objective's data last changed."""

    first_f: Scalar
    first_gradient: Scalar
    """The most that f changed there, to first order, if an entry moved by its own size or by 1."""
    first_size: Scalar
    creeping: Scalar
    """The surveys that have gained next to nothing since the last real gain."""
    record_f: Scalar
    record_gradient: Scalar
    idle: Scalar
    """Iterations since the last progress."""

    @classmethod
    def start(cls, x: Array, f: Scalar, g: Array) -> "Trend":
        """The trend at the first point of a run."""
        weighted = norm_inf(g * jnp.maximum(jnp.abs(x), 1))
        return cls(f, weighted, norm(x), jnp.zeros_like(f), f, norm_inf(g), jnp.int32(0))

    def after(self, f: Scalar, g: Array, eps: float) -> "Trend":
        """Take in an iteration."""
        ginf, fall, size = norm_inf(g), self.record_f - f, lax.abs(f)
        lower = fall > PROGRESS_ULPS * eps * size
        progress = lower | (ginf < GRADIENT_PROGRESS * self.record_gradient)
        return self._replace(
            creeping=self.creeping * (fall <= eps**0.25 * size),
            record_f=select(lower, f, self.record_f),
            record_gradient=select(progress, ginf, self.record_gradient),
            idle=(self.idle + 1) * ~progress,
        )

    def after_survey(
        self, x: Array, f: Scalar, g: Array, fall: Scalar, crept: Scalar, eps: float
    ) -> "Trend":
        """Go on from a survey's point, measuring from there if the first is out of sight."""
        fresh = Trend.start(x, f, g)._replace(
            creeping=(self.creeping + 1) * crept, record_f=f - fall * RIVALRY
        )
        kept = fresh._replace(
            first_f=self.first_f, first_gradient=self.first_gradient, first_size=self.first_size
        )
        return select(self.has_vanished(f, eps) | self.has_run_off(f, norm(x), eps), fresh, kept)

    def is_negligible(self, gain: Scalar, f: Scalar, eps: float) -> Scalar:
        """Whether a step's gain is lost in the rounding of f, even with a constant taken out."""
        size = lax.abs(f)
        return gain <= eps * lax.max(lax.min(size, self.first_f - f), eps * size)

    def has_vanished(self, f: Scalar, eps: float) -> Scalar:
        """Whether f has all but gone. It could shrink for ever, with no step negligible."""
        return lax.abs(f) < eps**2 * self.first_f

    def has_run_off(self, f: Scalar, step: Scalar, eps: float) -> Scalar:
        """Whether f is still falling after steps that dwarf the start beyond all precision."""
        far = (1 + self.first_size) / eps**2
        return (f < self.first_f - self.first_gradient * far) | ((step > far) & (f < self.first_f))
