"""Small parts that exist only so that `optim` and `optimr` take R's steps."""

import jax.numpy as jnp
from jax import lax

from jmize.directions.conjugate import Products
from jmize.linalg.products import norm, norm_inf
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.base import Search, Trial
from jmize.linesearch.first_trial import LastSearch, Ray
from jmize.linesearch.more_thuente import MoreThuente
from jmize.measure.differences import Axis, Differences
from jmize.methods.cg import CG
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective
from jmize.r.control import EPS
from jmize.tracing.pytree import Array, Scalar, pytree, select, static

NEARLY_ZERO = 1.781e-5
"""Below this size numDeriv and optimx treat a parameter as zero when they choose a step."""


@pytree
class OptimCG(CG):
    """Keeps the whole of the last direction when beta's denominator is not positive."""

    def beta(self, products: Products) -> Scalar:
        denominator = products.py if self.update == "HS" else products.old_old
        return jnp.where(denominator > 0, super().beta(products), 1)


@pytree
class HalfStep(Backtracking):
    """Backtracking that also tries half of an accepted downhill step, kept in `inner` (or 0)."""

    def start(self, origin: Trial, alpha: Scalar) -> Search:
        return super().start(origin, alpha)._replace(inner=jnp.zeros_like(alpha))

    def advance(self, search: Search, trial: Trial) -> Search:
        halved = search.inner > 0
        accepted = ~halved & self.accepts(search.origin, trial)
        return search._replace(
            best=select(accepted | (halved & (trial.f < search.best.f)), trial, search.best),
            alpha=jnp.where(accepted, 0.5, self.step_down) * trial.alpha,
            done=halved | (accepted & (search.origin.slope >= 0)),
            inner=jnp.where(accepted, trial.alpha, search.inner),
        )

    def worth_trying(self, search: Search, x: Array, candidate: Array) -> Scalar:
        return (search.inner > 0) | super().worth_trying(search, x, candidate)

    def step_to_remember(self, search: Search, taken: Scalar) -> Scalar:
        return search.inner


@pytree
class IntolerantSearch(MoreThuente):
    """Ends on a non-finite trial and returns it, so that `optim` can raise R's error."""

    def advance(self, search: Search, trial: Trial) -> Search:
        search = super().advance(search, trial)
        return search._replace(
            best=select(trial.finite, search.best, trial), done=search.done | ~trial.finite
        )


@pytree
class FirstIteration:
    """L-BFGS-B's first trial: 1, or a step of unit length where `normalise` says so."""

    normalise: Scalar

    def guess(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts
    ) -> tuple[Scalar, Counts]:
        """The first trial step length."""
        return jnp.where(self.normalise, 1 / norm(line.p), 1), counts


@pytree
class NashFirstTrial:
    """Rtnmin's first trial: at most 1, with a move of at most 10 and a predicted fall ≤ 2|f|."""

    def guess(
        self, objective: Objective, line: Ray, last: LastSearch, counts: Counts
    ) -> tuple[Scalar, Counts]:
        """The first trial step length."""
        size = jnp.abs(line.point.f)
        alpha = jnp.minimum(1, 10 / (norm_inf(line.p) + EPS))
        return jnp.where(
            size >= EPS, jnp.minimum(alpha, 2 * size / jnp.abs(line.slope)), alpha
        ), counts


@pytree
class OptimDifferences(Differences):
    """Central differences with the steps `ndeps`, each side cut to the room that the box leaves."""

    ndeps: Scalar = 1e-3

    def steps(self, x: Array, eps: float) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.ndeps, x.dtype), x.shape)

    def slope(self, axis: Axis, step: Scalar) -> Scalar:
        quotients, (ahead, behind) = lax.map(axis.quotient, jnp.stack([step, -step]))
        rise = jnp.where(ahead == 0, 0, quotients[0] * ahead)
        return (rise - jnp.where(behind == 0, 0, quotients[1] * behind)) / (ahead - behind)


@pytree
class OptimxDifferences(Differences):
    """optimx's named difference rules. In float32 its steps vanish, so the native ones serve."""

    name: str = static(default="grfwd")

    def steps(self, x: Array, eps: float) -> Array:
        if eps > EPS or self.name == "grpracma":
            return super().steps(x, eps) if eps > EPS else jnp.full_like(x, EPS ** (1 / 3))
        size, delta = jnp.abs(x), 1e-6
        if self.name == "grnd":
            return 1e-4 * (size + (size < NEARLY_ZERO))
        step = jnp.where(size < NEARLY_ZERO, delta, delta * (size + delta))
        return step / 2 if self.name == "grcentral" else step


DIFFERENCE_RULES = {
    name: OptimxDifferences(rule, name)
    for name, rule in (
        ("grfwd", "forward"),
        ("grback", "backward"),
        ("grcentral", "central"),
        ("grpracma", "central"),
        ("grnd", "richardson"),
    )
}
