"""The primal-dual step on f - mu sum(log gaps), and how far from a solution it shows the point.

Every test compares changes in f, so that none depends on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.base import ULPS, positive_or, ratio
from jmize.constrained.model import Model
from jmize.constrained.newton import Surface, System
from jmize.tracing.linalg import dot
from jmize.tracing.pytree import select
from jmize.tracing.types import Array, Scalar

FIRST_SHARE = 0.1
"""The barrier starts with this share of the change in f that the start suggests."""

CENTRED = 3
"""mu falls once what is left to gain at this mu is within so many times the duality gap."""

SLOWEST, FASTEST = 0.2, 1e-4
"""The factors by which it falls. It hurries only after a full step on a convex model."""

LEAP = 0.4
"""Within eps to this power of a solution, the bounds that hold are known and are stepped onto."""


class Duals(NamedTuple):
    """The multipliers, and the barrier that goes with them."""

    y: Array
    """Of the equalities h."""
    z: Array
    """Of the walls."""
    cushions: Array
    mu: Scalar
    first_mu: Scalar

    @classmethod
    def centred(cls, model: Model, accuracy: float) -> "Duals":
        """To begin a phase: every z times its gap is mu, and y balances the gradient best."""
        walls, lengths = model.walls, model.lengths
        change = dot(lax.abs(model.g) + lax.abs(jnp.diag(model.hessian)) * lengths / 10, lengths)
        mu = FIRST_SHARE * positive_or(select(model.restoring, model.f, change), 1) / walls.count
        gaps = walls.gaps(model.v, walls.grain)
        z = jnp.where(walls.exists, mu / gaps, 0)
        units = lax.min(jnp.min(jnp.where(walls.exists, gaps, jnp.inf), axis=0), lengths)
        units = jnp.where(walls.places[0] < walls.places[1], units, 0)
        inverse = Surface.of(model.jacobian * units, accuracy).inverse
        return cls(dot(units * (model.g - walls.net(z)), inverse), z, walls.grain, mu, mu)

    def tied(self, slacks: int) -> "Duals":
        """An inequality's multiplier is that of its slack's bound."""
        first = self.y.size - slacks
        return self._replace(y=self.y.at[first:].set(self.z[0, self.z.shape[1] - slacks :]))


class Assessment(NamedTuple):
    """What the step with no barrier shows."""

    error: Scalar
    """The fall in f that is left: along the surface, up to the walls, and off any that pull."""
    noise: Scalar
    """The rounding error in f."""
    bend: Scalar
    """The size of the terms of f, were it written out as a quadratic."""
    y: Array
    z: Array
    holds: Array
    """The walls whose multipliers that step keeps."""
    touches: Array
    """Those of them that it also reaches."""
    can_leap: Scalar
    next_mu: Scalar
    """By Mehrotra's rule."""


class Step(NamedTuple):
    """A direction for v, and the multipliers at its end."""

    p: Array
    y: Array
    z: Array
    slope: Scalar
    curve: Scalar
    """Half the negative curvature that it follows, if any."""
    scaled_length: Scalar


class Barrier(NamedTuple):
    """The barrier problem at a point, with its Newton equations factored."""

    model: Model
    duals: Duals
    system: System
    hessian: Array
    """Of the Lagrangian."""

    @classmethod
    def of(
        cls, model: Model, duals: Duals, bending: Array, damping: Scalar, accuracy: float
    ) -> "Barrier":
        """`bending` is the Hessian of y.c in x.

        Each parameter is damped as if it had a wall at its own length. Without that, one in which
        f is linear would absorb every constraint for nothing, and their multipliers would vanish.
        """
        walls, slacks = model.walls, model.v.size - len(bending)
        hessian = model.hessian - jnp.pad(bending, (0, slacks))
        hessian = jnp.where(lax.is_finite(hessian), hessian, 0)
        lengths, limits = model.lengths[: len(bending)], jnp.finfo(hessian.dtype)
        diagonal = jnp.sum(duals.z / walls.gaps(model.v, duals.cushions), axis=0)
        diagonal += jnp.pad(damping * duals.mu / lengths / lengths, (0, slacks))
        diagonal = jnp.clip(diagonal, limits.tiny, limits.max * limits.eps)

        pull = lax.abs(model.g) + dot(lax.abs(duals.y), lax.abs(model.jacobian))
        size = model.magnitude + duals.mu * walls.count + dot(lax.abs(duals.y), model.terms)
        units = lax.rsqrt(lax.abs(jnp.diag(hessian)) + diagonal + pull * (pull / size))
        units = jnp.where(walls.places[0] < walls.places[1], units, 0)
        system = System.of(hessian, diagonal, model.jacobian, units, accuracy)
        return cls(model, duals, system, hessian)

    @property
    def stiffness(self) -> Array:
        """The size of the Hessian's diagonal."""
        return lax.abs(jnp.diag(self.hessian))

    @property
    def gaps(self) -> Array:
        """To the walls."""
        return self.model.walls.gaps(self.model.v, self.duals.cushions)

    def gradient(self, mu: Scalar) -> Array:
        """Of the Lagrangian with the barrier `mu`."""
        model = self.model
        return model.g - dot(self.duals.y, model.jacobian) - model.walls.net(mu / self.gaps)

    def direction(self, h: Array) -> Array:
        """Newton's, were the residuals `h`."""
        return self.system.units * self.system.step(self.gradient(self.duals.mu), h)[0]

    def multipliers(self, mu: Scalar, step: Array) -> tuple[Array, Array]:
        """y and z at the end of a scaled step."""
        model, duals, units, gaps = self.model, self.duals, self.system.units, self.gaps
        y, p = duals.y + self.system.multipliers(self.gradient(mu), step), units * step
        z = jnp.where(model.walls.exists, mu - duals.z * model.walls.inward(p), 0) / gaps
        # At a wall the step is too small to keep its digits, so z is taken from the forces.
        force = model.g + dot(self.hessian, p) - dot(y, model.jacobian)
        at_wall = duals.z * units * (units / gaps) > 0.9
        return y, jnp.where(at_wall, model.walls.inward(force) + z[::-1], z)

    def assess(self) -> Assessment:
        """Take the step with no barrier, on paper."""
        model, duals, gaps, eps = self.model, self.duals, self.gaps, self.model.eps
        distances = jnp.maximum(model.walls.distances(model.v) - ULPS * eps * model.sizes, 0)
        # What is left of a gap is cushion and rounding, which no step can close.
        mu = duals.z * (gaps - distances)
        step, decrement = self.system.step(self.gradient(mu), model.sure_h(ULPS))
        closing = model.walls.inward(self.system.units * step)
        y, z = self.multipliers(mu, step)

        bend = dot(self.stiffness * model.sizes, model.sizes)
        noise = ULPS * eps * (model.magnitude + eps * bend) + eps**4 * duals.first_mu
        # Multipliers can grow without limit, so the start's scale caps what they add.
        first = duals.first_mu * model.walls.count / FIRST_SHARE
        noise += eps * lax.min(dot(lax.abs(duals.y), model.terms), first) * ~model.restoring
        noise += jnp.finfo(noise.dtype).tiny / eps
        pulls = jnp.maximum(-z, 0)
        release = jnp.sum(pulls * jnp.fmin(pulls * self._softness(), model.lengths))
        error = decrement + jnp.sum(lax.max(duals.z, z) * distances) + release

        holds = model.walls.exists & (z > duals.z / 2)
        can_leap = (error <= eps**LEAP * model.magnitude + noise) & (release <= noise)
        can_leap &= self.system.is_convex & ~model.restoring & model.is_feasible_to(eps**LEAP)
        now = jnp.sum(duals.z * gaps)
        z_then = duals.z + longest_step(duals.z, z - duals.z, 1.0) * (z - duals.z)
        then = jnp.sum(z_then * (gaps + longest_step(gaps, closing, 1.0) * closing))
        next_mu = ratio(then, now) ** 2 * now / model.walls.count
        touches = holds & (distances + closing < distances / 10 + (gaps - distances) / 2)
        return Assessment(error, noise, bend, y, z, holds, touches, can_leap, next_mu)

    def _softness(self) -> Array:
        """How far a unit force would move each entry. A slack gives way as its parameters do."""
        model, n = self.model, self.model.parameters
        own = 1 / (self.stiffness + self.duals.mu / model.lengths / model.lengths)[:n]
        slopes = model.jacobian[model.h.size - model.v.size + n :, :n]
        borrowed = jnp.where(model.restoring, 1 / self.stiffness[n:], dot(slopes * slopes, own))
        return jnp.concatenate([own, borrowed])

    def least_mu(self, found: Assessment) -> Scalar:
        """At which the duality gap is well within the noise."""
        return found.noise / (10 * self.model.walls.count)

    def lowered(self, found: Assessment, brisk: Scalar) -> "Barrier":
        """With a lower mu, if the point is near enough to the minimum for the present one."""
        model, duals, mu, count = self.model, self.duals, self.duals.mu, self.model.walls.count
        excess = model.beyond_rounding(model.h)
        left = self.system.step(self.gradient(mu), model.sure_h(ULPS))[1] + dot(
            lax.abs(duals.y), excess
        )
        left += duals.first_mu * count * dot(model.weights, excess) ** 2
        least = jnp.where(brisk & self.system.is_convex, FASTEST, SLOWEST).astype(mu.dtype) * mu
        lower = lax.max(lax.min(SLOWEST * mu, found.next_mu), lax.max(least, left / count / 1000))
        lower = select(left <= CENTRED * mu * count, lower, mu)
        lower = lax.max(select(found.can_leap, 0 * mu, lower), self.least_mu(found))
        return self._replace(duals=duals._replace(mu=jnp.fmin(mu, lower)))

    def step(self) -> Step:
        """Newton's step and, at a saddle that it would not leave, one down the saddle."""
        model, duals, system, curvature = self.model, self.duals, self.system, self.system.curvature
        g = self.gradient(duals.mu)
        step, decrement = system.step(g, model.sure_h(1))
        along = dot(system.units * g, curvature.downward)
        energy = lax.max(jnp.sum(duals.z * self.gaps), lax.max(duals.mu, model.magnitude / 100))
        length = lax.sqrt(energy / curvature.shift)
        stuck = (lax.abs(along) < length * curvature.shift / 10) & (decrement < energy / 10)
        length = jnp.where(stuck & ~system.is_convex, jnp.where(along > 0, -length, length), 0)
        step += length * curvature.downward

        p = system.units * step
        return Step(
            p,
            *self.multipliers(duals.mu, step),
            dot(model.g - model.walls.net(duals.mu / self.gaps), p),
            curvature.least * length * length / 2,
            lax.sqrt(dot(step, step)),
        )

    @property
    def share(self) -> Scalar:
        """Of the way to a wall that one step may go."""
        mu, model = self.duals.mu, self.model
        return jnp.clip(1 - mu / (model.magnitude + mu * model.walls.count), 0.99, 1 - FASTEST)


def longest_step(positive: Array, change: Array, share: Scalar) -> Scalar:
    """The longest step, up to 1, that takes no more than this `share` from any entry."""
    return jnp.min(jnp.where(change < 0, -share * positive / change, 1), initial=1)
