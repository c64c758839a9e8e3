"""A fit with all that its errors and intervals depend on."""

from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.analysis.information import Information, information_at, refusal
from jmize.analysis.residual_errors import Plain, spread_of_residuals
from jmize.analysis.scatter import NARROW_SCALE
from jmize.analysis.site import Site
from jmize.analysis.spread import sandwiched
from jmize.checks.validation import is_traced, unknown
from jmize.linalg.products import dot, norm, ratio, row_norms
from jmize.problem.budget import Counts
from jmize.problem.host import HostFunction
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Point
from jmize.problem.squares import is_squares, squares
from jmize.routes.choice import run_traced
from jmize.solve.options import as_args
from jmize.tracing.pytree import pytree, replace
from jmize.tracing.types import Array, Function, PyTree, Scalar

ULPS, SLIGHT = 32, 1e-3
"""Two values of f differ if they do by more than this rounding, and this share of the variance."""

NEAR = 0.1
"""Standard errors, within which a point is as good as the minimum."""


class Keywords(TypedDict, total=False):
    """Those that say how the errors are found."""

    lower: PyTree
    upper: PyTree
    fixed: PyTree
    has_aux: bool
    maximize: bool
    eq: Function | None
    ineq: Function | None
    terms: Function | None
    clusters: Any


class Outcome(NamedTuple):
    """The errors, and what casts doubt on them."""

    information: Information
    model_root: Array
    """Before any sandwich."""
    errors: Array
    undetermined: Array
    f: Scalar
    is_other: Scalar
    """Whether f is not the value that the result reports."""
    is_minimum: Scalar
    total: Scalar
    terms_agree: Scalar
    """The sum of the terms, and whether that is f."""


@pytree
class Study:
    """`plain` is given if the variance is to come from residuals."""

    site: Site
    plain: Plain | None = None
    terms: LeastSquares | None = None
    clusters: Any = None

    @classmethod
    def of(
        cls, fn: Function, par: PyTree, args: Any, keywords: Keywords, *, scaled: bool = True
    ) -> "Study":
        """Unless it is `scaled`, a sum of squares is taken as a log-likelihood."""
        given: dict[str, Any] = dict(keywords)
        for name in given.keys() - Keywords.__annotations__.keys():
            raise TypeError(unknown("option", name, Keywords.__annotations__))
        site = Site.of(
            fn,
            par,
            args,
            (given.get("lower"), given.get("upper"), given.get("fixed")),
            has_aux=given.get("has_aux", False),
            maximize=given.get("maximize", False) or Site.is_maximised(par),
            sides=(given.get("eq"), given.get("ineq")),
        )
        terms, clusters = given.get("terms"), given.get("clusters")
        if terms is not None:
            each = _staged_terms(terms, site, as_args(args))
            return cls(site, None, each, _numbered(clusters, each.rows))
        if clusters is not None:
            raise ValueError("clusters needs terms, which gives each observation's share of fn.")
        is_scaled = scaled and is_squares(fn) and not site.maximize
        return cls(site, Plain.of(fn, site, as_args(args)) if is_scaled else None)

    def outcome(self) -> Outcome:
        """Outside `jit`, differences stand in if autodiff's Hessian is no number."""
        return self.site.measured(
            lambda site: run_traced(outcome_of, replace(self, site=site)),
            lambda found: found.information.finite,
        )

    def check_terms(self, found: Outcome) -> None:
        """Refuse terms that are not those of `fn`."""
        if not found.terms_agree:
            f = float(-found.f if self.site.maximize else found.f)
            raise ValueError(
                f"terms must add up to fn, which is {f:.8g} at par; their sum is {found.total:.8g}."
            )

    def why_not(self, found: Outcome) -> str:
        """The reason for a spread that is not valid."""
        if found.is_other and not found.is_minimum:
            return "par is not the minimum of fn with these args. Give the fit's own."
        if self.plain is not None and not self.site.constrained:
            return NARROW_SCALE if self.plain.loss else "The Jacobian is NaN or infinite at par."
        return refusal(self.site, found.information, found.undetermined)

    def checked(self, par: PyTree) -> Outcome:
        """The outcome for a fit that has succeeded. Outside `jit`, any fault is an error."""
        found = self.outcome()
        if is_traced(found):
            return found
        if not self.site.solved:
            raise ValueError(f"This fit has failed, so it has no errors. {par.message}")
        self.check_terms(found)
        if not found.information.spread.valid:
            raise ValueError(self.why_not(found))
        return found


def outcome_of(study: Study) -> Outcome:
    """Under any transformation. It has no derivative."""
    study = lax.stop_gradient(study)
    site, (objective, x, free) = study.site, study.site.opened()
    if study.plain is None:
        information = information_at(site)
    else:
        information = Information(spread_of_residuals(*study.plain.at(site)))
    spread, f = information.spread, objective.f(x)
    g = jnp.where(free, objective.gradient(Point(x)), 0) if objective.has_gradient(x) else 0 * x
    is_minimum = norm(dot(spread.root, g)) <= NEAR * spread.variance
    is_other: Scalar = False
    if site.reported is not None:
        # No change in f is seen that is smaller than the rounding of x could make.
        blur = ULPS * objective.eps * norm(ratio(lax.abs(x), jnp.max(lax.abs(spread.root), axis=0)))
        allowed = ULPS * objective.eps * lax.abs(f) + spread.variance * (SLIGHT + blur * blur)
        is_other = lax.abs(f - site.reported) > allowed + blur * lax.sqrt(
            spread.variance * lax.abs(f)
        )
    root, total, agree = spread.root, f, jnp.asarray(True)

    if study.terms is not None:
        _, scores, terms, _, _ = study.terms.linearised(x, Counts())
        total, size = jnp.sum(terms), jnp.sum(lax.abs(terms)) + row_norms(f[None, None])[0]
        agree = lax.abs(total - (-f if site.maximize else f)) <= objective.eps**0.5 * size
        spread = sandwiched(spread, scores, study.clusters)._replace(count=jnp.int32(terms.size))
    spread = spread._replace(valid=spread.valid & agree & (is_minimum | ~jnp.bool_(is_other)))
    information = information._replace(spread=spread)
    return Outcome(information, root, *spread.errors_of(), f, is_other, is_minimum, total, agree)


def _staged_terms(terms: Any, site: Site, args: tuple[Any, ...]) -> LeastSquares:
    if not callable(terms) or isinstance(terms, HostFunction):
        raise TypeError(f"terms must be a function in JAX of (par, *args); got {terms!r}.")
    each = site.staged(squares(terms), args)
    assert isinstance(each, LeastSquares)
    if each.rows < 2:
        raise ValueError("terms must give a value for each observation, rather than their sum.")
    each.check_jacobian("Give terms that are already added up within each cluster.")
    return each


def _numbered(clusters: Any, count: int) -> Any:
    """A number below `count` for each label."""
    if clusters is None:
        return None
    labels = clusters if isinstance(clusters, jax.core.Tracer) else np.asarray(clusters)
    if labels.size != count:
        raise ValueError(
            f"clusters must have a label for each of the {count} terms; got shape {labels.shape}."
        )
    if isinstance(labels, jax.core.Tracer):
        return jnp.unique(labels.ravel(), return_inverse=True, size=count)[1]
    seen: dict[Any, int] = {}
    numbers = np.array([seen.setdefault(label, len(seen)) for label in labels.ravel().tolist()])
    if len(seen) < 2 or any(label is None or label != label for label in seen):
        raise ValueError("clusters must have at least two different labels, and none missing.")
    return numbers.astype(np.int32)
