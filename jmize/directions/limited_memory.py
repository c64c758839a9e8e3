"""The limited-memory BFGS approximation H to the inverse Hessian (Liu and Nocedal 1989).

With R the upper triangle of S Y^T, oldest pair first, each loop of the two-loop recursion is a
triangular solve with R (Byrd, Nocedal and Schnabel 1994). Keeping R's inverse turns both loops
into matrix products that read the history once each. Dropping the oldest pair only deletes a row
and a column of that inverse, so it can stay in the ring's order.

It also serves as the optional preconditioner of CG and truncated Newton.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import choose
from jmize.directions.history import History, check_memory, combine
from jmize.directions.pairs import Pair, Safeguard
from jmize.linalg.products import dot
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar


class LimitedMemory(NamedTuple):
    """The L-BFGS matrix H: a history and a few small arrays. Unused rows of `r_inverse` are 0."""

    history: History
    r_inverse: Array
    sy: Array
    sg: Array
    """The product S g at the current point. H g needs it; its change, S y, is R's next column."""
    gamma: Scalar
    """The inverse curvature that the newest pair shows; 1 before there is one."""
    informed: Scalar

    @classmethod
    def empty(cls, memory: int, x: Array) -> "LimitedMemory":
        """The identity, with room for `memory` pairs."""
        zeros, square = jnp.zeros(memory, x.dtype), jnp.zeros((memory, memory), x.dtype)
        one = jnp.ones((), x.dtype)
        return cls(History.empty(memory, x), square, zeros, zeros, one, jnp.asarray(False))

    @classmethod
    def of_pairs(cls, *pairs: Pair) -> "LimitedMemory":
        """Build H from the usable ones among `pairs`, oldest first."""
        model, g = cls.empty(len(pairs), pairs[0].s), jnp.zeros_like(pairs[0].y)
        for pair in pairs:
            g += pair.y
            model = model.update(pair, g, Safeguard())
        return model

    def update(self, pair: Pair, g: Array, safeguard: Safeguard) -> "LimitedMemory":
        """Learn from the step that led to the gradient `g`."""
        usable, new = safeguard.usable(pair), self.history.next_row
        history = self.history.push(pair, usable)
        sg, sy = dot(history.s, g), pair.sy + safeguard.guard

        def learn(_: Any) -> tuple[Array, Array, Scalar]:
            # The pair that was overwritten was the oldest: its column touches no row that is kept.
            above = jnp.where(self.informed, -dot(self.r_inverse, sg - self.sg), 0)
            kept = jnp.where((~new & self.informed)[:, None], self.r_inverse, 0)
            r_inverse = jnp.where(new, (jnp.where(new, 1, above) / sy)[:, None], kept)
            return r_inverse, jnp.where(new, sy, self.sy), sy / (pair.yy + safeguard.guard)

        r_inverse, diagonal, gamma = when(usable, learn, (self.r_inverse, self.sy, self.gamma))
        return LimitedMemory(history, r_inverse, diagonal, sg, gamma, self.informed | usable)

    def rebase(self, g: Array) -> "LimitedMemory":
        """Recompute S g for a gradient `g` that was not reached by a stored step."""
        return self._replace(sg=dot(self.history.s, g))

    def forget(self, now: Scalar) -> "LimitedMemory":
        """Reset H to the identity if `now`, without touching the history."""
        return self._replace(gamma=jnp.where(now, 1, self.gamma), informed=self.informed & ~now)

    def times(self, v: Array, base: Callable[[Array], Array] | None = None) -> Array:
        """The product H v, with the map `base` as the initial matrix, or else `gamma` I."""
        return self._times(v, dot(self.history.s, v), base)

    def direction(self, g: Array, base: Callable[[Array], Array] | None = None) -> Array:
        """The direction -H g at the current point, with one pass fewer than `times`."""
        return self._times(-g, -self.sg, base)

    def _times(self, v: Array, sv: Array, base: Callable[[Array], Array] | None) -> Array:
        s, y, _ = self.history
        alpha = jnp.where(self.informed, dot(self.r_inverse, sv), 0)
        q = v - combine(alpha, y)
        r = self.gamma * q if base is None else base(q)

        def second_loop(r: Array) -> Array:
            return r + combine(dot(self.sy * alpha - dot(y, r), self.r_inverse), s)

        # The branch also keeps XLA from reading Y again to make r a second time.
        return when(self.informed, second_loop, r)


class Preconditioner(NamedTuple):
    """The L-BFGS preconditioner of CG and truncated Newton (Morales and Nocedal 2000). It is the
    identity, at no cost, if `model` is `None`."""

    model: LimitedMemory | None

    @classmethod
    def empty(cls, kind: str | None, memory: int, x: Array) -> "Preconditioner":
        """The preconditioner before any step."""
        return cls(None if kind is None else LimitedMemory.empty(memory, x))

    def apply(self, v: Array) -> Array:
        """Apply the preconditioner to `v`."""
        return v if self.model is None else self.model.times(v)

    def update(self, pair: Pair, g: Array, safeguard: Safeguard) -> "Preconditioner":
        """Learn from the step that led to the gradient `g`."""
        return Preconditioner(self.model and self.model.update(pair, g, safeguard))

    def rebase(self, g: Array) -> "Preconditioner":
        """Adjust the model to a gradient `g` that was not reached by a step."""
        return Preconditioner(self.model and self.model.rebase(g))

    def forget(self, now: Scalar) -> "Preconditioner":
        """Reset the preconditioner to the identity if `now`."""
        return Preconditioner(self.model and self.model.forget(now))


def check_preconditioner(kind: str | None, memory: int) -> str | None:
    """The preconditioner's name in its usual spelling, or `None`."""
    check_memory(memory)
    return choose("preconditioner", kind, ["L-BFGS"]) if kind else None
