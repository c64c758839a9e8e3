"""The errors at a point, from whichever source suits it, and the reasons why there may be none."""

import jax.numpy as jnp
from jax import lax

from jmize.analysis.estimate import Estimate, sandwiched
from jmize.analysis.information import from_hessian, refusal
from jmize.analysis.residual_errors import from_residuals
from jmize.analysis.scatter import NARROW_SCALE
from jmize.analysis.site import Site
from jmize.checks.validation import is_traced
from jmize.linalg.products import dot, norm, ratio, row_norms
from jmize.loop.state import Result
from jmize.problem.budget import Counts
from jmize.problem.objective import Point
from jmize.routes.choice import run_traced
from jmize.tracing.pytree import replace

VALUE_ULPS, SLIGHT = 32, 1e-3
"""Two values of f differ if they do by more than this rounding, and this share of the variance."""

NEAR = 0.1
"""A point that is within so many standard errors of the minimum is as good as the minimum."""


def estimate(site: Site) -> Estimate:
    """The errors with their diagnosis. Outside `jit`, terms that are not `fn`'s are refused."""
    found = site.measured(lambda s: run_traced(estimate_at, s), lambda e: e.diagnosis.finite)
    if not (is_traced(found) or found.diagnosis.terms_agree):
        f = float(found.diagnosis.f) * (-1 if site.maximize else 1)
        raise ValueError(
            f"terms must add up to fn, which is {f:.8g} at par; their sum is "
            f"{found.diagnosis.total:.8g}."
        )
    return found


def estimate_at(site: Site) -> Estimate:
    """The traced part of `estimate`. It has no derivative."""
    site = lax.stop_gradient(site)
    objective, x, free = site.opened()
    found = from_hessian(site) if site.squares is None else from_residuals(site)[0]
    f, root, variance, ulps = objective.f(x), found.root, found.variance, VALUE_ULPS * objective.eps
    g = jnp.where(free, objective.gradient(Point(x)), 0) if objective.has_gradient(x) else 0 * x
    is_minimum = norm(dot(root, g)) <= NEAR * variance
    doubts = found.diagnosis._replace(model_root=root, f=f, is_minimum=is_minimum)
    if site.reported is not None:
        # No change in f is seen that is smaller than the rounding of x could make.
        blur = ulps * norm(ratio(lax.abs(x), jnp.max(lax.abs(root), axis=0)))
        allowed = ulps * lax.abs(f) + variance * (SLIGHT + blur * blur)
        allowed += blur * lax.sqrt(variance * lax.abs(f))
        doubts = doubts._replace(is_other=lax.abs(f - site.reported) > allowed)
    if site.terms is not None:
        _, scores, terms, _, _ = site.terms.linearised(x, Counts())
        total, size = jnp.sum(terms), jnp.sum(lax.abs(terms)) + row_norms(f[None, None])[0]
        agree = lax.abs(total - (-f if site.maximize else f)) <= objective.eps**0.5 * size
        doubts = doubts._replace(total=total, terms_agree=agree)
        found = replace(sandwiched(found, scores, site.clusters), count=jnp.int32(terms.size))
    return replace(found, diagnosis=doubts).completed(doubts.terms_agree & doubts.is_believed)


def why_not(site: Site, found: Estimate) -> str:
    """The reason for an estimate that is not valid."""
    if not found.diagnosis.is_believed:
        return "par is not the minimum of fn with these args. Give the fit's own."
    if site.squares is not None and not site.lacks_constraints:
        return NARROW_SCALE if site.loss.name else "The Jacobian is NaN or infinite at par."
    return refusal(site, found)


def checked(site: Site, found: Estimate, res: Result) -> Estimate:
    """The estimate for a fit that has succeeded. Outside `jit`, any fault is an error."""
    if not is_traced(found):
        check_success(res, site.solved)
        if not found.valid:
            raise ValueError(why_not(site, found))
    return found


def check_success(res: Result, solved: object) -> None:
    """Refuse a fit that is known to have failed."""
    if not (is_traced(solved) or solved):
        raise ValueError(f"This fit has failed, so it has no errors. {res.message}")
