"""The covariance from the Hessian of a negative log-likelihood, and why there may be none."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.estimate import Diagnosis, Estimate
from jmize.analysis.site import Site
from jmize.analysis.surface import Surface
from jmize.checks.validation import listed
from jmize.linalg.products import dot, norm_inf
from jmize.measure.hessian import hessian_at, measured_hessian
from jmize.problem.objective import Point
from jmize.tracing.eager import capped
from jmize.tracing.pytree import Array, Scalar

LARGEST_ERROR = 0.04
"""The most relative error in the Hessian's worst direction. A standard error has half as much."""

LEAST_ULPS = 32
"""Rounding a flat direction by so many units in the last place would give it some curvature."""

NEAR, CROOKED = 0.25, 10
"""So many standard errors away, no slope should fall short of the parabola's by this factor."""


def from_hessian(site: Site) -> Estimate:
    """Measure the Hessian along its own axes, so that a soft one is not lost beside the stiff."""
    site = lax.stop_gradient(site)
    objective, x, _ = site.opened()
    surface = Surface.at(site, lambda: lax.sqrt(lax.abs(jnp.diag(hessian_at(objective, x)))))
    dense = measured_hessian(surface.lagrangian, x, surface.free, surface.basis)
    floor, idle = LEAST_ULPS * objective.eps, surface.free & ~dense.active

    weights = jnp.where(dense.is_flat, 0, lax.rsqrt(lax.abs(dense.values)))
    root = weights[:, None] * dot(dense.vectors.T, dense.axes.rows)
    root = surface.whole(jnp.where(dense.active, root, 0))
    null = jnp.where(
        dense.active, dense.flats.T / dense.scale / (floor * norm_inf(dense.axes.roots)), 0
    )
    null = surface.whole(jnp.concatenate([null, jnp.diag(idle * jnp.finfo(x.dtype).max ** 0.5)]))
    least = jnp.min(jnp.where(dense.is_flat, 1, dense.curvatures))
    valid = (least > floor**2) & (dense.error <= LARGEST_ERROR) & jnp.all(jnp.isfinite(root))

    determined = jnp.sum(dense.active) - jnp.sum(dense.is_flat)
    box, deviance = capped(objective.box.like(x)), 2 * objective.f(x)
    finite = jnp.all(jnp.isfinite(dense.values))
    diagnosis = Diagnosis(jnp.min(dense.curvatures), dense.error, finite, idle)
    valid &= ~site.lacks_constraints
    return Estimate(
        root, null, box, determined, 0 * determined, deviance, valid=valid, diagnosis=diagnosis
    )


def runs_off(site: Site, root: Array) -> Array:
    """The parameters whose error comes from a direction in which f is nothing like a parabola, as
    where it falls for ever towards a limit."""
    objective, x, _ = site.opened()
    box = objective.box
    g = objective.gradient(Point(x))

    def is_crooked(row: Array) -> Scalar:
        there = x + NEAR * row
        change = jnp.where(row == 0, 0, objective.gradient(Point(box.clip(there))) - g)
        share = dot(change, row) / NEAR
        return jnp.all(there == box.clip(there)) & jnp.any(row != 0) & (share < 1 / CROOKED)

    crooked = jnp.any(lax.map(is_crooked, jnp.concatenate([root, -root])).reshape(2, -1), axis=0)
    shares = (root / jnp.max(lax.abs(root), axis=0)) ** 2
    return dot(crooked.astype(root.dtype), shares) > jnp.sum(shares, axis=0) / 2


def refusal(site: Site, estimate: Estimate) -> str:
    """The reason for having no covariance. It blames the model only if rounding is clear."""
    found, undetermined = estimate.diagnosis, estimate.undetermined
    eps, least, names = site.objective.eps, float(found.least), np.array(site.layout.entry_names)
    is_narrow = bool(eps > np.finfo(np.float64).eps)
    wider = 'Fit in float64: set jax.config.update("jax_enable_x64", True) and use float64 arrays.'
    indefinite = "The Hessian is not positive definite over the free parameters"
    if site.lacks_constraints:
        return "A constraint is active at par. Give the fit's own as eq= and ineq= here too."
    if not found.finite:
        return "The Hessian is NaN or infinite at par." + f" If it overflowed: {wider}" * is_narrow
    if np.asarray(found.idle).any():
        idle = listed(names[np.asarray(found.idle)].tolist())
        return f"{indefinite}: fn has no curvature in {idle}. Hold it with fixed=."
    scaled = f"scaled to a unit diagonal, its least eigenvalue is {least:.3g} of the greatest"
    if least < -(eps**0.5) and found.error < 1:
        return (
            f"{indefinite}: {scaled}. So par is not a {'maximum' if site.maximize else 'minimum'}."
        )
    loose = names[np.asarray(undetermined)].tolist()
    which = f" It leaves {listed(loose)} undetermined." if loose else ""
    if is_narrow:
        return (
            "The precision of this dtype is too low for the covariance: the Hessian is not "
            f"positive definite by enough to outweigh rounding ({scaled}).{which} {wider}"
        )
    if least > eps**0.5:
        return (
            f"The Hessian could be measured only to {float(found.error):.0%}. fn is noisy or not "
            "smooth at par; if it holds a solver, tighten that solver's tolerance."
        )
    return (
        f"{indefinite}, as far as float64 can tell: {scaled}.{which} The data do not determine "
        "every parameter, or some are so nearly collinear that they should be centred."
    )
