"""What the soundings of a point add up to."""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.stopping.survey.sounding import Marks, Sounding
from jmize.tracing.types import Array, Scalar


class Chart(NamedTuple):
    """A quadratic model's minimiser, and how far the model can be believed."""

    step: Array
    gain: Scalar
    """The fall in f that `step` promises: the Newton decrement g.H^-1 g / 2."""
    excess: Scalar
    marks: Marks
    """Of any sounding."""

    @classmethod
    def blank(cls, x: Array) -> "Chart":
        """Before any sounding."""
        zero = jnp.zeros((), x.dtype)
        return cls(jnp.zeros_like(x), zero, zero, Marks())

    def including(self, found: Sounding, slope: Scalar, length: Scalar) -> "Chart":
        """Go `length` along a direction that has this `slope`."""
        return Chart(
            self.step + length * found.d,
            self.gain - length * (slope + length / 2),
            lax.max(self.excess, found.excess),
            Marks(*map(operator.or_, self.marks, found.marks)),
        )


class Root(NamedTuple):
    """The inverse Hessian over the `known` entries, as `root.T @ root`."""

    root: Array
    known: Array


class Curvature(NamedTuple):
    """A chart, and what else its soundings showed."""

    chart: Chart
    extent: Scalar
    """x.H x: what the whole of x is worth in the units of f."""
    inverse: Root | None
