"""The barrier problem φ_μ = f - μ Σ log(gaps) and its Newton step (Wächter and Biegler 2006, §2).

Every test compares changes in f, so that none depends on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.constrained.matrices import Matrix, factored, least_squares, padded
from jmize.constrained.standard_form import VANISHED, StandardForm
from jmize.linalg.kkt import KKT, ULPS, Solution
from jmize.linalg.products import dot, finite, fraction_to_boundary, norm, positive_or, ratio
from jmize.measure.sparse.kkt import SparseKKT
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select

FIRST_SHARE = 0.1
"""μ_0 is this share of the change in f that the start suggests, spread over the bounds."""

CENTRED = 3
"""The paper's κ_ε: μ falls once the gain left at this μ is within this many duality gaps."""

SLOWEST, FASTEST = 0.2, 1e-4
"""The paper's κ_μ, the factor by which μ falls; and the least such factor, which is allowed after a
full step on a convex model."""

FINAL = 0.4
"""Within eps to this power of a solution, the active bounds are known, and steps end on them."""


@pytree
class Duals:
    """The multipliers, and the barrier that goes with them."""

    y: Array
    """The multipliers of the equalities h: the paper's -λ."""
    z: Array
    """The multipliers of the bounds."""
    relaxation: Array
    mu: Scalar
    first_mu: Scalar

    @classmethod
    def centred(cls, form: StandardForm, accuracy: float) -> "Duals":
        """The duals that begin a phase (§3.6): each z times its gap is μ; y is by least squares."""
        bounds, mu = form.bounds, _first_mu(form)
        gaps = bounds.gaps(form.v, bounds.spacing)
        z = jnp.where(bounds.exists, mu / gaps, 0)
        units = lax.min(jnp.min(jnp.where(bounds.exists, gaps, jnp.inf), axis=0), form.lengths)
        units = jnp.where(bounds.places[0] < bounds.places[1], units, 0)
        y = least_squares(form.sparsity, form.jacobian, form.g - bounds.net(z), units, accuracy)
        return cls(y, z, bounds.spacing, mu, mu)

    @classmethod
    def warm(cls, form: StandardForm, y: Array, may_land: Scalar) -> "Duals":
        """The duals for a warm start, like those at the end of a run: μ is at the level of
        rounding, and the active bounds balance the gradient that `y` leaves."""
        bounds, first = form.bounds, _first_mu(form)
        mu = form.eps * positive_or(form.magnitude, form.eps * first) / (2 * bounds.count)
        z, widest = bounds.inward(form.g - dot(y, form.jacobian)), form.eps**0.5 * form.lengths
        is_near = bounds.distances(form.v) <= widest
        is_slack = jnp.arange(form.v.size) >= form.parameters
        relaxation = jnp.where(is_near, lax.min(positive_or(mu / z, widest), widest[None]), 0)
        relaxation = lax.max(relaxation * (may_land | is_slack), bounds.spacing)
        # A slack's multiplier is given, even if new data have taken it off its bound.
        is_given = is_near | is_slack
        z = lax.max(jnp.where(is_given, z, 0), mu / bounds.gaps(form.v, relaxation))
        return cls(y, jnp.where(bounds.exists, z, 0), relaxation, mu, first)

    def tied(self, slacks: int) -> "Duals":
        """The duals with each inequality's multiplier set to that of its slack's bound."""
        first = self.y.size - slacks
        return replace(self, y=self.y.at[first:].set(self.z[0, self.z.shape[1] - slacks :]))


def _first_mu(form: StandardForm) -> Scalar:
    lengths = form.lengths
    change = dot(lax.abs(form.g) + lax.abs(form.hessian.diagonal()) * lengths / 10, lengths)
    return FIRST_SHARE * positive_or(select(form.restoring, form.f, change), 1) / form.bounds.count


class AffineStep(NamedTuple):
    """The affine-scaling step (μ = 0), and what it shows of the distance to a solution."""

    error: Scalar
    """The optimality error E_0, as the fall in f that is left: in the null space, up to the active
    bounds, and off any bound whose multiplier is negative."""
    release: Scalar
    """The part of `error` that comes from leaving bounds whose multipliers are negative."""
    noise: Scalar
    """The rounding that is expected of f. Only the survey measures it."""
    quadratic_terms: Scalar
    """The size of the terms of f, were it written out as a quadratic."""
    y: Array
    z: Array
    active: Array
    """A mask for the bounds whose multipliers the step reduces by less than half."""
    reached: Array
    """A mask for the active bounds that the step also reaches."""
    is_final: Scalar
    """Whether the point is near enough to a solution to step onto the `reached` bounds."""
    next_mu: Scalar
    """The next μ by Mehrotra's rule."""


class Step(NamedTuple):
    """A direction for v, and the multipliers at its end."""

    p: Array
    y: Array
    z: Array
    slope: Scalar
    curve: Scalar
    """Half the negative curvature along the step, if it follows any."""
    scaled_length: Scalar


class Barrier(NamedTuple):
    """The barrier problem at a point, with its Newton equations factored."""

    form: StandardForm
    duals: Duals
    kkt: KKT | SparseKKT
    hessian: Matrix
    """The Hessian of the Lagrangian."""

    @classmethod
    def of(
        cls,
        form: StandardForm,
        duals: Duals,
        constraints_hessian: Matrix,
        damping: Scalar,
        accuracy: float,
    ) -> "Barrier":
        """Form and factor the Newton equations. `constraints_hessian` is that of y.c in x.

        Each parameter is damped (compare §3.7) as if it had a bound at its own length. Without
        that, one in which f is linear would absorb every constraint for nothing, and their
        multipliers would vanish.
        """
        bounds, slacks = form.bounds, form.v.size - form.parameters
        hessian = finite(form.hessian - padded(constraints_hessian, slacks))
        lengths, limits = form.lengths[: form.parameters], jnp.finfo(form.v.dtype)
        if form.sparsity is not None:  # Along a chain, the moves that lengths measure add up.
            lengths *= form.sparsity.chain
        diagonal = jnp.sum(duals.z / bounds.gaps(form.v, duals.relaxation), axis=0)
        diagonal += jnp.pad(damping * duals.mu / lengths / lengths, (0, slacks))
        diagonal = jnp.clip(diagonal, limits.tiny, limits.max * limits.eps)

        pull = lax.abs(form.g) + dot(lax.abs(duals.y), abs(form.jacobian))
        size = form.magnitude + duals.mu * bounds.count + dot(lax.abs(duals.y), form.terms)
        units = lax.rsqrt(lax.abs(hessian.diagonal()) + diagonal + pull * (pull / size))
        units = jnp.where(bounds.places[0] < bounds.places[1], units, 0)
        kkt = factored(form.sparsity, hessian, diagonal, form.jacobian, units, accuracy)
        return cls(form, duals, kkt, hessian)

    @property
    def stiffness(self) -> Array:
        """The size of the Hessian's diagonal."""
        return lax.abs(self.hessian.diagonal())

    @property
    def gaps(self) -> Array:
        """The distances to the relaxed bounds."""
        return self.form.bounds.gaps(self.form.v, self.duals.relaxation)

    def gradient(self, mu: Scalar) -> Array:
        """The gradient of the barrier problem's Lagrangian, for the barrier parameter `mu`."""
        form = self.form
        return form.g - dot(self.duals.y, form.jacobian) - form.bounds.net(mu / self.gaps)

    def direction(self, h: Array) -> Array:
        """The Newton direction for the residuals `h`, as in a second-order correction."""
        return self.kkt.units * self.kkt.step(self.gradient(self.duals.mu), h).p

    def multipliers(self, mu: Scalar, step: Solution) -> tuple[Array, Array]:
        """The multipliers y and z at the end of a step."""
        form, duals, units, gaps = self.form, self.duals, self.kkt.units, self.gaps
        y, p = duals.y + step.y, units * step.p
        z = jnp.where(form.bounds.exists, mu - duals.z * form.bounds.inward(p), 0) / gaps
        # At a bound the step is too small to keep its digits, so z is taken from the forces.
        force = form.g + dot(self.hessian, p) - dot(y, form.jacobian)
        at_bound = duals.z * units * (units / gaps) > 0.9
        return y, jnp.where(at_bound, form.bounds.inward(force) + z[::-1], z)

    def affine_step(self) -> AffineStep:
        """Solve for the step with no barrier, without taking it."""
        form, duals, gaps, eps = self.form, self.duals, self.gaps, self.form.eps
        distances = jnp.maximum(form.bounds.distances(form.v) - ULPS * eps * form.sizes, 0)
        # What is left of a gap is relaxation and rounding, which no step can close.
        mu = duals.z * (gaps - distances)
        step = self.kkt.step(self.gradient(mu), form.significant_h(ULPS))
        closing = form.bounds.inward(self.kkt.units * step.p)
        y, z = self.multipliers(mu, step)

        quadratic_terms = dot(lax.abs(form.hessian.diagonal()) * form.sizes, form.sizes)
        noise = ULPS * eps * (form.magnitude + eps * quadratic_terms)
        noise += eps * VANISHED * (eps * VANISHED * duals.first_mu)
        # Multipliers can grow without limit, so the start's scale caps what they add.
        first = duals.first_mu * form.bounds.count / FIRST_SHARE
        noise += eps * lax.min(dot(lax.abs(duals.y), form.terms), first) * ~form.restoring
        noise += jnp.finfo(noise.dtype).tiny / eps
        pulls = jnp.maximum(-z, 0)
        release = jnp.sum(pulls * jnp.fmin(pulls * self._softness(), form.lengths))
        error = step.decrement + jnp.sum(lax.max(duals.z, z) * distances) + release

        active = form.bounds.exists & (z > duals.z / 2)
        is_final = (error <= eps**FINAL * form.magnitude + noise) & (release <= noise)
        is_final &= self.kkt.is_convex & ~form.restoring & form.is_feasible_to(eps**FINAL)
        now = jnp.sum(duals.z * gaps)
        z_then = duals.z + fraction_to_boundary(duals.z, z - duals.z, 1.0) * (z - duals.z)
        then = jnp.sum(z_then * (gaps + fraction_to_boundary(gaps, closing, 1.0) * closing))
        next_mu = ratio(then, now) ** 2 * now / form.bounds.count
        reached = active & (distances + closing < distances / 10 + (gaps - distances) / 2)
        return AffineStep(
            error, release, noise, quadratic_terms, y, z, active, reached, is_final, next_mu
        )

    def _softness(self) -> Array:
        """How far a unit force would move each entry. A slack gives way as its parameters do."""
        form, n = self.form, self.form.parameters
        own = 1 / (self.stiffness + self.duals.mu / form.lengths / form.lengths)[:n]
        slacks = form.v.size - n
        borrowed = dot(form.jacobian * form.jacobian, jnp.pad(own, (0, slacks)))
        borrowed = jnp.where(
            form.restoring, 1 / self.stiffness[n:], borrowed[form.h.size - slacks :]
        )
        return jnp.concatenate([own, borrowed])

    def least_mu(self, affine: AffineStep) -> Scalar:
        """The floor on μ, at which the duality gap is well within the noise."""
        return affine.noise / (10 * self.form.bounds.count)

    def lowered(self, affine: AffineStep, full_step: Scalar) -> "Barrier":
        """The barrier problem with μ lowered as in (7), if the present one is nearly solved."""
        form, duals, mu, count = self.form, self.duals, self.duals.mu, self.form.bounds.count
        excess = form.beyond_rounding(form.h)
        left = self.kkt.step(self.gradient(mu), form.significant_h(ULPS)).decrement
        left += dot(lax.abs(duals.y), excess)
        left += duals.first_mu * count * dot(form.weights, excess) ** 2
        least = jnp.where(full_step & self.kkt.is_convex, FASTEST, SLOWEST).astype(mu.dtype) * mu
        lower = lax.max(lax.min(SLOWEST * mu, affine.next_mu), lax.max(least, left / count / 1000))
        lower = select(left <= CENTRED * mu * count, lower, mu)
        lower = lax.max(select(affine.is_final, 0 * mu, lower), self.least_mu(affine))
        return self._replace(duals=replace(duals, mu=jnp.fmin(mu, lower)))

    def step(self) -> Step:
        """Newton's step (11), plus negative curvature at a saddle that it would not leave."""
        form, duals, kkt, g = self.form, self.duals, self.kkt, self.gradient(self.duals.mu)
        step, along = kkt.step(g, form.significant_h(1)), dot(kkt.units * g, kkt.downward)
        energy = lax.max(jnp.sum(duals.z * self.gaps), lax.max(duals.mu, form.magnitude / 100))
        length = lax.sqrt(energy / kkt.shift)
        stuck = (lax.abs(along) < length * kkt.shift / 10) & (step.decrement < energy / 10)
        length = jnp.where(stuck & ~kkt.is_convex, jnp.where(along > 0, -length, length), 0)
        step = step._replace(p=step.p + length * kkt.downward)

        p = kkt.units * step.p
        slope = dot(form.g - form.bounds.net(duals.mu / self.gaps), p)
        curve = kkt.least * length * length / 2
        return Step(p, *self.multipliers(duals.mu, step), slope, curve, norm(step.p))

    @property
    def tau(self) -> Scalar:
        """The fraction-to-the-boundary parameter τ of (8)."""
        mu, form = self.duals.mu, self.form
        return jnp.clip(1 - mu / (form.magnitude + mu * form.bounds.count), 0.99, 1 - FASTEST)
