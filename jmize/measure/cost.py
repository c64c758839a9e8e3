"""When a Hessian is worth measuring whole, and when a band is worth factoring.

The default method, the survey and the derivative of a solve all go by these limits.
"""

from jmize.checks.validation import MAX_DENSE_ENTRIES
from jmize.linalg.sparse.band import Band
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective
from jmize.tracing.devices import is_split
from jmize.tracing.pytree import Array

SMALL, SMALL_CONSTRAINED = 250, 1000
"""Up to so many parameters, or parameters and constraints, a matrix is always affordable. The
alternative for constraints is far slower, and so gets its turn later."""

ENTRIES_PER_OPERATION = 2
"""With so many entries for each operation of the objective, a matrix makes an iteration four to
six times as dear. It saves far more iterations than that."""

FEW_AXES = 64
"""The survey measures each of so many axes. Beyond that, conjugate gradients end far sooner."""

SHORT_PERIOD = 100
"""The iterations between routine surveys whose conjugate gradients keep their directions."""

LARGEST_WHOLE = 1000
"""Directions that are measured one by one. Each takes several passes over their matrix."""

LARGEST_MATRIX = 2500
"""A quasi-Newton matrix takes about n iterations to learn, and a run has 10,000 by default."""

MOST_FACTOR_WORK = 2**31
"""The parameters times the square of the band's width. That takes about a second."""

MOST_PROBED_WORK = 2**28
"""Operations in an objective whose pattern is looked for unasked."""

FACTOR_COPIES = 8
"""Factoring holds so many entries for each of the band's."""


def affords_matrix(size: int, work: int, copies: int) -> bool:
    """Whether a matrix is cheap beside functions of so much `work`, in `copies` of a problem."""
    fits = size <= LARGEST_MATRIX and copies * size**2 <= MAX_DENSE_ENTRIES
    return fits and size**2 <= ENTRIES_PER_OPERATION * work


def affords_factor(band: Band, copies: int) -> bool:
    """Whether a band's factor is cheap, and fits in memory for `copies` of a problem."""
    entries = band.size * band.width
    fits = copies * FACTOR_COPIES * entries <= MAX_DENSE_ENTRIES
    return fits and entries * band.width <= MOST_FACTOR_WORK


def is_whole(objective: Objective, x: Array) -> bool:
    """Whether the Hessian is measured in every direction."""
    is_cheap = objective.affords_matrix and x.size <= LARGEST_WHOLE
    return (x.size <= SMALL or is_cheap) and not is_split(x)


def is_factored(objective: Objective, x: Array) -> bool:
    """Whether it is left to conjugate gradients with a factor instead."""
    return objective.sparsity is not None and not is_whole(objective, x)


def survey_period(most: int | None, objective: Objective, x: Array) -> int | None:
    """The iterations between routine surveys. Conjugate gradients that keep their directions learn
    the curvature far sooner than a method does, and so get their turn sooner.

    Fewer residuals than parameters can vanish, and Gauss and Newton's method then needs no help.
    """
    if isinstance(objective, LeastSquares) and objective.rows < x.size:
        return None
    keeps_directions = is_whole(objective, x) and not is_surveyed_by_axes(objective, x)
    return min(most, SHORT_PERIOD) if most and keeps_directions else most


def is_surveyed_by_axes(objective: Objective, x: Array) -> bool:
    """An axis along which f is flat takes some hundred probes, and most of a network's are so.

    Beyond the small sizes that is borne only beside a method that factors a matrix at every step;
    and where bounds hold entries by a gradient that is not autodiff's, and so has to be checked.
    """
    needs_checks = objective.box.has_bounds and not objective.derivatives.is_autodiff
    is_worthwhile = x.size <= FEW_AXES or objective.is_within_constraints or needs_checks
    return is_whole(objective, x) and is_worthwhile
