"""A self-scaled update from Broyden's family (Al-Baali 1998), and its first inverse Hessian."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from jmize.directions import dense
from jmize.directions.boxed import boxed_step
from jmize.directions.pairs import Pair
from jmize.linalg.products import dot, epsilon, norm_inf
from jmize.linesearch.first_trial import Ray, blind_step
from jmize.methods.base import Iterate, Move
from jmize.methods.descent import Heading, Memory
from jmize.methods.quasi_newton import Inverse, QuasiNewton
from jmize.problem.objective import Objective, Point
from jmize.tracing.pytree import Array, Scalar, pytree, select

EVIDENCE = 1e4
"""The parameters' sizes are taken as their units if that makes the gradient's entries more alike by
this factor."""


def relative_metric(point: Point, g: Array) -> tuple[Array, Scalar]:
    """A diagonal first inverse Hessian that scales each entry by its size, and whether to use it.

    It is for parameters in very different units. Steepest descent would move the smallest one
    alone, as far as makes up for the errors in all the others, and that can be into another basin.
    This matrix's step changes no entry by more than half, and f by no more than a sum of squares
    can fall.
    """
    size, slope = lax.abs(point.x), lax.abs(g)
    effect = size * slope

    def spread(v: Array) -> Scalar:
        return norm_inf(jnp.where(effect > 0, v, 0)) / jnp.min(jnp.where(effect > 0, v, jnp.inf))

    # An entry at 0 gets the size at which it matters as much as any other.
    most = norm_inf(effect)
    size = jnp.where(size > 0, size, jnp.minimum(most / slope, jnp.maximum(norm_inf(size), 1)))
    shares = size * slope / most
    length = jnp.minimum(2 * lax.abs(point.f) / most / dot(shares, shares), 0.5)
    diagonal = size * (size / most) * jnp.where(length > 0, length, 0.5)
    usable = jnp.all((diagonal > 0) & (diagonal < jnp.inf))
    return diagonal, usable & (spread(slope) > EVIDENCE * spread(effect))


@pytree
class SSBroyden(QuasiNewton, named=True):
    """A dense quasi-Newton method that picks an update between BFGS and SR1 at each step, and
    enlarges its matrix when that is too small. The default for small problems.

    BFGS is quick to shrink an inverse Hessian that is too large but slow to grow one that is too
    small, which is what stalls it in a badly scaled valley. Al-Baali (1998), "Numerical experience
    with a class of self-scaling quasi-Newton algorithms". It takes bounds, any number of which can
    become active in one step, and the settings of every `Descent`.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: x**4 - x, 0.0, "SSBroyden").par), 3)
    0.63
    """

    supports_bounds: ClassVar[bool] = True

    def new_model(self, objective: Objective, point: Point) -> Inverse:
        model = super().new_model(objective, point)
        diagonal, wanted = relative_metric(point, self.free_gradient(objective, point))
        relative = Inverse(dense.identity(point.x) * diagonal, True, True)
        return select(wanted & jnp.logical_not(model.informed), relative, model)

    def heading(self, objective: Objective, now: Iterate, model: Inverse, g: Array) -> Heading:
        if not objective.box.has_bounds:
            return super().heading(objective, now, model, g)
        # Which bounds are within reach depends on the scale, so the identity needs one.
        blind = blind_step(Ray(now.point, -g, -dot(g, g), False))
        h = jnp.where(model.informed, 1, blind) * model.h
        p, bent = boxed_step(h, objective.box, now.point.x, g)
        return Heading(p, model.informed | bent, notes=bent)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        move = super().finish(objective, now, attempt)
        bent = jnp.asarray(False) if attempt.notes is None else attempt.notes
        return move._replace(memory=move.memory._replace(recovering=bent))

    def gradient_change(self, objective: Objective, before: Point, after: Point) -> Array:
        """The change in gradient, zeroed in the entries that stayed on a bound, since those say
        nothing of the curvature along the step."""
        return jnp.where(
            objective.box.touches(after.x) & (after.x == before.x), 0, after.g - before.g
        )

    def learn(self, objective: Objective, memory: Memory, before: Point, after: Point) -> Memory:
        model = memory.model
        pair = Pair.of(after.x - before.x, self.gradient_change(objective, before, after))
        hy = dot(model.h, pair.y)
        h = dot(pair.y, hy) / pair.sy
        # The step was -alpha H g, so s . H^-1 s needs no inverse.
        b = -memory.last.alpha * dot(self.free_gradient(objective, before), pair.s) / pair.sy
        phi, factor = _parameters(h, b)

        one = jnp.ones_like(phi)
        sound = ~model.untouched & ~memory.recovering & (b > 0) & (factor > 0) & (factor < jnp.inf)
        phi, factor = select(sound, (phi, factor), (one, select(model.untouched, 1 / h, one)))
        usable = self.safeguard.usable(pair) & (h > 0) & (h < jnp.inf)

        # With no branch, XLA updates the matrix in place in one pass.
        updated = Inverse(dense.broyden(model.h, pair, hy, phi, factor), True, False)
        # Rounding can leave the matrix indefinite, and no update would then be made to mend it.
        return memory._replace(model=self.clear(select(usable, updated, model), h < 0))


def _parameters(h: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """The member phi of the family, where 1 is BFGS, and the factor on the matrix.

    `h` is y.Hy / s.y and `b` is s.H^-1 s / s.y; both are 1 if H already suits the pair. theta is
    SR1's parameter, kept where the update stays positive definite and well conditioned.
    """
    a = jnp.maximum(b * h - 1, epsilon(h) ** 0.75)
    rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    # With sigma = 1 + theta a, phi is (1 - theta) / sigma.
    inverse = 1 / jnp.clip(1 + a * (1 - b) / b, rho, 1)
    return inverse - (1 - inverse) / a, jnp.maximum(b, inverse)
