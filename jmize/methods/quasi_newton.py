"""What the methods that keep a dense inverse Hessian share."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jmize.checks.validation import choose
from jmize.directions import dense
from jmize.directions.newton import as_matrix
from jmize.directions.pairs import Pair
from jmize.inputs.layout import Layout
from jmize.linalg.products import all_finite, dot, epsilon
from jmize.measure.products import hessian_matrix
from jmize.methods.base import QUASI_NEWTON_PERIOD, Iterate, Method, Move
from jmize.methods.descent import Descent, Heading, Memory
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey.conjugate import Root
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, Scalar, pytree, select, static


class Inverse(NamedTuple):
    """An approximation to the inverse Hessian."""

    h: Array
    informed: Scalar
    """Whether `h` is more than the identity, so that it gives steps a scale."""
    untouched: Scalar
    """Whether no pair has scaled or updated `h` yet."""


@pytree
class QuasiNewton(Descent):
    """Keeps an n x n inverse Hessian H and steps along -H g.

    H starts as `hi` at the first point, else as the inverse of a positive diagonal of `hs`, else
    as the identity.

    Attributes:
        scaling: How H is resized before an update. "first" matches it to the first usable pair
            (Shanno and Phua 1978). "self" does so, and later enlarges it whenever a pair shows it
            to be too small (Al-Baali 1998). "second-iteration" multiplies it by s.y / y.y after
            the first step only. "none" leaves it alone.
    """

    survey_period: ClassVar[int | None] = QUASI_NEWTON_PERIOD

    scaling: str = static(default="first")

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = ("self", "first", "second-iteration", "none")
        object.__setattr__(self, "scaling", choose("scaling", self.scaling, choices))

    def updated(self, h: Array, pair: Pair, g: Array, usable: Scalar) -> Array:
        """The matrix H updated with a step that led to the gradient `g`."""
        raise NotImplementedError

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        dense.check_fits(type(self).__name__, layout.size)
        return self

    def new_model(self, objective: Objective, point: Point) -> Inverse:
        size, given = point.x.size, objective.inverse_hessian(point.x)
        if given is not None:
            return Inverse(as_matrix(given, size), informed=True, untouched=True)
        if objective.hs is None:
            return Inverse(dense.identity(point.x), informed=False, untouched=True)
        diagonal = jnp.diag(as_matrix(hessian_matrix(objective, point), size))
        positive = jnp.all((diagonal > 0) & jnp.isfinite(diagonal))
        return Inverse(jnp.diag(jnp.where(positive, 1 / diagonal, 1)), positive, untouched=True)

    def heading(self, objective: Objective, now: Iterate, model: Inverse, g: Array) -> Heading:
        return Heading(dot(model.h, -g), model.informed)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        move = super().finish(objective, now, attempt)
        if objective.follows_r or not self.makes_trials:
            return move
        # So short a step means H is so large that an update would leave only its rounding error.
        swollen = now.memory.model.informed & (move.alpha < epsilon(move.alpha) ** 0.5)
        return move._replace(failed=move.failed | swollen)

    def absorb(self, objective: Objective, model: Inverse, pair: Pair, g: Array) -> Inverse:
        usable = self.safeguard.usable(pair)
        h = self.updated(self._resized(model, pair, usable), pair, g, usable)
        untouched = model.untouched & ~usable & (self.scaling != "second-iteration")
        return Inverse(h, model.informed | usable, untouched)

    def clear(self, model: Inverse, now: Scalar) -> Inverse:
        return select(now, Inverse(dense.identity(model.h[0]), False, True), model)

    def recover(self, memory: Memory, now: Scalar, inverse: Root | None) -> Memory:
        if inverse is None:
            return self.forget(memory, now)
        if inverse.products is not None:
            return memory._replace(
                model=when(jnp.any(inverse.known), partial(self._corrected, inverse), memory.model)
            )
        # An entry that the survey could not measure keeps its old scale.
        h = dense.gram(inverse.root)
        h += jnp.where(inverse.known, 0, dense.identity(h[0]) * jnp.abs(memory.model.h))
        usable = jnp.any(inverse.known) & all_finite(h)
        forgetful = self.clear(memory.model, now)
        return memory._replace(model=select(usable, Inverse(h, True, False), forgetful))

    def _corrected(self, measured: Any, model: Inverse) -> Inverse:
        """The BFGS update for all of a survey's conjugate directions at once."""
        s, known, y, scales = measured
        identity = dense.identity(s[0])
        # No entry on the diagonal of an inverse is below one over that of the matrix itself.
        h = jnp.where(model.informed | ~known, model.h, 0)
        h += identity * jnp.maximum(scales * scales - jnp.diag(h), 0)
        rest = identity - dot(s.T, y)
        h = dot(dot(rest, h), rest.T) + dot(s.T, s)
        return self.clear(Inverse(h, True, False), ~all_finite(h))

    def _resized(self, model: Inverse, pair: Pair, usable: Scalar) -> Array:
        if self.scaling == "none":
            return model.h
        yhy = pair.yy if self.scaling == "second-iteration" else dot(pair.y, dot(model.h, pair.y))
        factor = pair.sy / yhy
        wanted = model.untouched | (factor > 1) if self.scaling == "self" else model.untouched
        return jnp.where(usable & wanted & (factor > 0) & (factor < jnp.inf), factor, 1) * model.h
