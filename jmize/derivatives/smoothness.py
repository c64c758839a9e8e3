"""Whether the gradient near a solution behaves as the implicit function theorem assumes.

Both tests watch the slope along a line that reaches as far as the exact minimiser may lie. Where
rounding could explain a failure the line is lengthened, which a jump in the slope survives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.linalg.dense_hessian import DenseHessian
from jmize.linalg.iterative_hessian import IterativeHessian
from jmize.linalg.products import dot, epsilon, norm_inf
from jmize.measure.sparse.hessian import BandedHessian
from jmize.problem.box import Box
from jmize.tracing.control import loop
from jmize.tracing.devices import typed_together
from jmize.tracing.pytree import Array, Scalar

Hessian = DenseHessian | BandedHessian | IterativeHessian

TOLERANCE = 0.05
"""The share by which a change in slope may differ from that of a smooth function."""

LEAST_ULPS = 16
GROWTH = 4
MOST_LINES = 40
FINE = 1 / 256
"""The spacing, as a share of the line, of the points whose scatter shows the noise."""
NOISE_MARGIN = 16

_ENDS = [1 + FINE * i for i in range(4)]
_PLACES = (0.0, 2.0, -2.0, *_ENDS, *(-end for end in _ENDS))


class _Slopes(NamedTuple):
    centre: Scalar
    far: Array
    """At twice the step, ahead and behind."""
    ends: Array
    """A row for each side: at the step, and at three places just beyond it."""
    expected: Scalar
    """The change over one step, by the Hessian."""


Test = Callable[[_Slopes], tuple[Scalar, Scalar]]
"""Gives a discrepancy, and how large it may be."""


def _jump(slopes: _Slopes) -> tuple[Scalar, Scalar]:
    """Half the line has at most half the change in slope, unless the slope jumps."""
    inner, outer = (jnp.abs(pair[0] - pair[1]) for pair in (slopes.ends[:, 0], slopes.far))
    return inner - outer / 2, TOLERANCE * outer


def _bend(slopes: _Slopes) -> tuple[Scalar, Scalar]:
    changes = (slopes.ends[:, 0] - slopes.centre) * jnp.array([1, -1], slopes.ends.dtype)
    return norm_inf(changes - slopes.expected), TOLERANCE * jnp.abs(slopes.expected)


class Vicinity(NamedTuple):
    """A solution and its surroundings. `g` is zero where an entry is not `free`."""

    gradient: Callable[[Array], Array]
    x: Array
    f: Scalar
    g: Array
    free: Array
    box: Box
    hessian: Hessian

    def is_stationary(self) -> Scalar:
        """Whether the gradient passes through zero nearby, rather than jumping over it."""
        active = self.hessian.active
        scaled = jnp.where(active, self.g / self.hessian.scale, 0)
        size = norm_inf(scaled)
        unit = scaled / jnp.where(size > 0, size, 1)
        steepest = unit / self.hessian.scale
        length = jnp.where(size > 0, dot(unit, scaled) / jnp.abs(self.hessian.energy(steepest)), 0)
        step = length * steepest
        level = jnp.all(active | (self.g == 0))
        return level & self._holds(step) & self._passes(_jump, step)

    def is_quadratic(self, newton: Array) -> Scalar:
        """Whether the Hessian holds as far as the `newton` step, with no bound in the way."""
        clear = self._holds(newton)
        if self.box.has_bounds:  # On a bound that does not push, the derivative is one-sided.
            clear &= jnp.all((self._room > 0) | ~self.hessian.active)
        return clear & self._passes(_bend, newton)

    @property
    def _room(self) -> Array:
        return jnp.minimum(self.x - self.box.lower, self.box.upper - self.x)

    def _holds(self, step: Array) -> Scalar:
        there = self.x - step
        return jnp.all(there == self.box.clip(there))

    def _passes(self, test: Test, step: Array) -> Scalar:
        """Along `step`, widened to move every active entry; then along the entries that are not."""
        x, scale, active = self.x, self.hessian.scale, self.hessian.active
        ulps = LEAST_ULPS * epsilon(x)
        size = jnp.maximum(norm_inf(jnp.where(active, x * scale, 0)), jnp.sqrt(jnp.abs(self.f)))
        # Unequal shares, so that no two entries move in step along a kink such as |a - b|.
        shares = 1 + (jnp.arange(x.size, dtype=x.dtype) * 0.618034) % 1
        least = ulps * shares * jnp.where(size > 0, size, ulps) / scale
        widened = jnp.where(active, step + jnp.where(step < 0, -least, least), 0)
        others = jnp.where(self.free & ~active, ulps * shares * jnp.where(x == 0, ulps, x), 0)
        if self.box.has_bounds:
            widened, others = (
                jnp.clip(v, -self._room / 2, self._room / 2) for v in (widened, others)
            )
        energy = self.hessian.energy(widened)

        def along(is_first: Scalar) -> Scalar:
            v = jnp.where(is_first, widened, others)
            return self._passes_along(test, v, jnp.where(is_first, energy, 0))

        return jnp.all(lax.map(along, jnp.array([True, False])))

    def _passes_along(self, test: Test, v: Array, energy: Scalar) -> Scalar:
        reach = norm_inf(v)  # Slopes are taken per unit of this, so that they do not underflow.

        def slope(place: Scalar) -> Scalar:
            there = self.x + place * v
            g = self.gradient(self.box.clip(there))
            return dot(v / reach, jnp.where(v == 0, 0, g))

        def attempt(state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            count, length, _, _ = state
            found = lax.map(slope, length * jnp.array(_PLACES, v.dtype))
            slopes = _Slopes(
                found[0], found[1:3], found[3:].reshape(2, -1), length * energy / reach
            )
            discrepancy, allowed = test(slopes)
            passed = discrepancy <= allowed
            noise = jnp.max(jnp.abs(jnp.diff(slopes.ends, 2)))
            # Between two steps of a rounded sum the slope hardly changes at all.
            creep = jnp.min(jnp.abs(jnp.diff(slopes.ends)), axis=1)
            stuck = jnp.all(creep < FINE * jnp.abs(slopes.expected) / 2)
            again = ~passed & (stuck | (discrepancy <= NOISE_MARGIN * noise))
            return count + 1, GROWTH * length, passed, again

        moves = jnp.any(v != 0)
        first = typed_together((0, jnp.ones((), v.dtype), ~moves, moves), self.x)
        return loop(lambda state: state[3] & (state[0] < MOST_LINES), attempt, first)[2]
