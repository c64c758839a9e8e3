"""Bounds on the flat vector."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.tracing.pytree import Array, Scalar


class Box(NamedTuple):
    """Bounds on the flat vector. They may be infinite; equal bounds fix an entry."""

    lower: Array
    upper: Array

    @property
    def has_bounds(self) -> bool:
        """Whether the program must allow for any bound."""
        return True

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords by which `minimize` is given this box."""
        return self._asdict() if self.has_bounds else {}

    def like(self, x: Array) -> "Box":
        """The same box, with an array shaped like `x` for each side."""
        return self

    def entry(self, i: Array) -> "Box":
        """The bounds of entry `i`."""
        return Box(self.lower[i], self.upper[i])

    def movable(self, x: Array) -> Array:
        """The entries of `x` that are not fixed."""
        return self.lower < self.upper

    def without_fixed(self, v: Array) -> Array:
        """`v` with zeros in the entries that are fixed."""
        return jnp.where(self.lower == self.upper, 0, v)

    def narrowed(self, x: Array, moving: Array) -> "Box":
        """The box in which only the `moving` entries can leave `x`."""
        return Box(jnp.where(moving, self.lower, x), jnp.where(moving, self.upper, x))

    def room(self, x: Array, direction: Scalar) -> Array:
        """How far each entry can go from `x`, in the sense that `direction` gives it."""
        return jnp.where(direction > 0, self.upper - x, x - self.lower)

    def touches(self, x: Array) -> Array:
        """The entries of `x` that lie on a bound."""
        return (x == self.lower) | (x == self.upper)

    @property
    def admissible(self) -> Scalar:
        """Whether the box holds a finite point."""
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    @property
    def is_empty(self) -> Scalar:
        """Whether it holds none."""
        return self.has_bounds and ~self.admissible

    def clip(self, x: Array) -> Array:
        """The nearest point of the box."""
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def divided(self, scale: Scalar) -> "Box":
        """The box for `x / scale`."""
        lower = jnp.minimum(self.lower / scale, self.upper / scale)
        upper = jnp.maximum(self.lower / scale, self.upper / scale)
        empty = self.lower > self.upper
        return Box(jnp.where(empty, upper, lower), jnp.where(empty, lower, upper))

    def blocked(self, x: Array, p: Array, slack: float = 0.0) -> Array:
        """The entries in which a move along `p` would leave the box at once.

        An entry within `slack * (|bound| + 1)` of a bound counts as on it.
        """

        def within(distance: Array, bound: Array) -> Array:
            return (distance <= 0) | (distance < slack * (jnp.abs(bound) + 1) if slack else False)

        on_lower, on_upper = within(x - self.lower, self.lower), within(self.upper - x, self.upper)
        return (self.lower == self.upper) | (on_lower & (p < 0)) | (on_upper & (p > 0))

    def project(self, x: Array, g: Array, slack: float = 0.0) -> Array:
        """The gradient without the entries that a bound holds."""
        return jnp.where(self.blocked(x, -g, slack), 0, g)

    def breakpoints(self, x: Array, p: Array) -> Array:
        """The step along `p` at which each entry meets its bound; infinite if it never does."""
        return jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, self.upper, self.lower) - x) / p)

    def longest_step(self, x: Array, p: Array) -> Scalar:
        """The largest step along `p` that stays inside."""
        return jnp.min(self.breakpoints(x, p), initial=jnp.inf)

    def move(self, x: Array, p: Array, alpha: Scalar) -> Array:
        """`x + alpha * p`, with each entry that reaches its bound exactly on it."""
        bound = jnp.where(p > 0, self.upper, self.lower)
        return jnp.where(alpha >= self.breakpoints(x, p), bound, self.clip(x + alpha * p))


@jax.tree_util.register_static
class Unbounded(Box):
    """The box of a problem with no bounds. It has no leaves, and adds nothing to a program."""

    @property
    def has_bounds(self) -> bool:
        return False

    @property
    def admissible(self) -> Scalar:
        return True

    def like(self, x: Array) -> Box:
        return Box(jnp.full_like(x, -np.inf), jnp.full_like(x, np.inf))

    def entry(self, i: Array) -> Box:
        return self

    def divided(self, scale: Scalar) -> Box:
        return self

    def movable(self, x: Array) -> Array:
        return jnp.ones_like(x, bool)

    def touches(self, x: Array) -> Array:
        return jnp.zeros_like(x, bool)

    def blocked(self, x: Array, p: Array, slack: float = 0.0) -> Array:
        return self.touches(x)

    def room(self, x: Array, direction: Scalar) -> Array:
        return jnp.full_like(x, np.inf)

    def without_fixed(self, v: Array) -> Array:
        return v

    def clip(self, x: Array) -> Array:
        return x

    def project(self, x: Array, g: Array, slack: float = 0.0) -> Array:
        return g

    def longest_step(self, x: Array, p: Array) -> Scalar:
        return jnp.asarray(np.inf, x.dtype)

    def move(self, x: Array, p: Array, alpha: Scalar) -> Array:
        return x + alpha * p


UNBOUNDED = Unbounded(-np.inf, np.inf)  # type: ignore[arg-type]
