"""Idle parameters: those that could move by their own size, or back to the start, unnoticed.

A saddle of higher order, a product at 0 and a saturated sigmoid all look so, and no line through
the point need show a fall. So each idle entry is moved until f has a slope in it, and the method
then runs from there. One that never has any stays where it was.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.stopping.survey.lines import SIGNAL
from jmize.stopping.survey.probes import Centre, Noise, Probe
from jmize.tracing.pytree import Array, Scalar, select

STRIDE = 16.0
"""An entry of 0 first moves by one over this. A move that shows nothing grows by this factor."""

ROUNDS, SHRINKING_ROUNDS = 12, 7
"""The most rounds for an entry of 0, and for any other."""


class Waking(NamedTuple):
    """The search for a place where the idle entries have an effect."""

    idle: Array
    move: Array
    """The move to try next."""
    woken: Array
    """The last move that gave any entries a slope, in those entries alone."""

    @classmethod
    def first(cls, centre: Centre) -> "Waking":
        """Every entry that is free to move is taken for idle, until it shows otherwise."""
        (x, _, g, _), box = centre.point, centre.objective.box
        idle = ~box.blocked(x, -g) & ((x != 0) | (g == 0))
        return cls(idle, jnp.zeros_like(x), jnp.zeros_like(x))

    def noting(self, centre: Centre, probe: Probe, noise: Noise, origin: Array) -> "Waking":
        """Take in a probe of the noise, which shows about how f curves in each entry."""
        size = lax.max(lax.abs(centre.point.x), lax.abs(centre.point.x - origin))
        curving = jnp.where(probe.s == 0, 0, lax.abs(probe.y * (size / probe.s)))
        return self._replace(idle=self.idle & (size * (lax.abs(centre.g) + curving) <= noise.level))

    def begun(self, centre: Centre, idle: Array, origin: Array) -> "Waking":
        """An entry goes back to the start if it has left it. Otherwise it goes towards 0."""
        x = centre.point.x
        off_zero = centre.scattered(jnp.full_like(x, 1 / STRIDE), 0)
        move = jnp.where(x == 0, off_zero, jnp.where(origin == x, -x / 2, origin - x))
        return self._replace(idle=idle, move=jnp.where(idle, move, 0))

    def after(
        self, centre: Centre, probe: Probe, noise: Noise, rounds: Scalar
    ) -> tuple["Waking", Scalar]:
        """Take in the probe of this round, and say whether the next move is the one to keep."""
        (x, f, _, _), is_zero = centre.point, centre.point.x == 0
        awake = self.idle & (lax.abs((centre.g + probe.y) * probe.s) > SIGNAL * noise.level)
        is_steep = (f != 0) & (probe.rise > lax.abs(f)) & jnp.any(awake & is_zero)
        is_far = ~probe.finite | is_steep
        woken = select(probe.finite & jnp.any(awake), jnp.where(awake, probe.s, 0), self.woken)
        shrunk = x * jnp.exp2((-rounds * (rounds + 1) // 2).astype(x.dtype)) - x
        further = jnp.where(is_zero, STRIDE * self.move, shrunk)
        asleep = self.idle & ~awake & (is_zero | (rounds < SHRINKING_ROUNDS))
        nearer = self.move / jnp.where(is_zero | ~probe.finite, STRIDE**0.5, 1)
        move = select(is_far, nearer, jnp.where(asleep, further, self.move))
        ends = (rounds >= ROUNDS) | ~(is_far | jnp.any(asleep))
        return Waking(self.idle, select(ends, woken, move), woken), ends
