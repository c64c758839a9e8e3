"""The changes that earlier transformations in an optax chain have made to the gradient.

`optax.lbfgs` takes its direction from the incoming updates and its step length from the objective.
A method of jmize's needs one function for both, so the objective is tilted until its gradient here
points along the updates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jmize.inputs.layout import Layout
from jmize.linalg.products import dot, norm
from jmize.tracing.pytree import Array, PyTree, Scalar

ROUNDING = 8
"""The tolerance, in units of eps, within which the updates are taken to fit a pattern."""


class Tilt(NamedTuple):
    """The terms added to the objective around `origin`."""

    origin: Array
    held: Array
    """The entries whose updates were set to zero."""
    slope: Array
    curvature: Array
    decay: Array
    """The rate of weight decay that fits the updates best, whether or not it was believed."""
    bent: Scalar
    """Whether the updates follow no known pattern, so that a step may raise the objective."""

    @classmethod
    def of(
        cls, layout: Layout, x: Array, g: Array, updates: Array, touched: Array, foreseen: Array
    ) -> "Tilt":
        """Read the updates. `foreseen` is what they add to `g` if the last `decay` was real."""
        held = touched & (updates == 0)
        g, free_x, foreseen = (jnp.where(held, 0, v) for v in (g, x, foreseen))
        added, slack = updates - g, ROUNDING * layout.eps * (norm(updates) + norm(g))

        rates, start = [], 0
        for slot in layout.slots:
            leaf = slice(start, start := start + slot.size)
            rates.append(jnp.full(slot.size, _share(added[leaf], free_x[leaf])))
        decay = jnp.where(held, 0, jnp.concatenate(rates))
        factor = _share(updates, g)
        is_scaled = (factor > 0) & (
            norm(updates - factor * g) <= ROUNDING * layout.eps * norm(updates)
        )
        # Where x is parallel to g the two look alike, and only decay keeps its rate between steps.
        as_foreseen = norm(added - foreseen) <= slack + layout.eps**0.5 * norm(added)
        is_decay = (norm(added - decay * x) <= slack) & (as_foreseen | ~is_scaled)

        # Otherwise the length of the updates means nothing: along them, the tilt is zero.
        across = jnp.where(is_scaled, 0, _share(g, updates) * updates - g)
        slope, curvature = jnp.where(is_decay, added, across), jnp.where(is_decay, decay, 0)
        return cls(x, held, slope, curvature, decay, ~is_decay & ~is_scaled)

    def gradient(self, g: Array) -> Array:
        """The gradient of the tilted objective at `origin`."""
        return jnp.where(self.held, 0, g + self.slope)

    def applied(self, fn: Callable[[PyTree], Scalar], layout: Layout) -> Callable[[PyTree], Scalar]:
        """The tilted objective. A held entry is hidden from `fn`, and sits in a bowl of its own."""

        def tilted(params: PyTree) -> Scalar:
            leaves, carried = layout.split(params)
            x = layout.join(leaves)
            move, curvature = x - self.origin, jnp.where(self.held, 1, self.curvature)
            f = fn(layout.unflatten(jnp.where(self.held, self.origin, x), carried))
            return jnp.asarray(f, x.dtype) + dot(self.slope + curvature * move / 2, move)

        return tilted


def _share(v: Array, along: Array) -> Scalar:
    """The multiple of `along` that is nearest to `v`, or 0 if that is negative."""
    size = dot(along, along)
    return jnp.maximum(dot(v, along), 0) / jnp.where(size > 0, size, 1)
