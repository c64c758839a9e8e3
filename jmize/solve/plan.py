"""The choice behind `method=None`, and of how the Hessian is measured."""

import functools
from typing import Any, NamedTuple

import jax

from jmize.constrained.augmented_lagrangian import AugmentedLagrangian
from jmize.constrained.interior_point import InteriorPoint
from jmize.inputs.layout import Layout
from jmize.linalg.sparse.band import Band
from jmize.linalg.sparse.pattern import Sparsity
from jmize.loop.state import State
from jmize.measure import cost
from jmize.measure.products import has_exact_products
from jmize.methods.base import Method
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.levenberg_marquardt import LevenbergMarquardt
from jmize.methods.newton_cg import NewtonCG
from jmize.methods.quasi_newton import QuasiNewton
from jmize.methods.ss_broyden import SSBroyden
from jmize.problem.bounds import Bounds
from jmize.problem.least_squares import LeastSquares
from jmize.problem.objective import Objective
from jmize.solve.sparsity import is_probeable, sparsity_of, with_unknown_data
from jmize.tracing.devices import is_split
from jmize.tracing.pytree import replace

_NO_PATTERN = (
    "This state belongs to a sparse InteriorPoint, but no pattern was found now, as none is with "
    "traced indices. Give the optimizer sparsity=jmize.sparsity(...)."
)


@functools.lru_cache
def default_method(
    size: int,
    *,
    bounded: bool = False,
    constraints: int = 0,
    squares: bool = False,
    sparse: bool = False,
    costly: bool = False,
) -> Method:
    """The manual's table of defaults. A matrix is cheap beside `costly` functions."""
    if constraints:
        is_small = size + constraints <= cost.SMALL_CONSTRAINED
        return InteriorPoint() if is_small or sparse or costly else AugmentedLagrangian()
    if squares:
        return LevenbergMarquardt()
    if sparse or (costly and bounded):  # Each active bound would take a pass over SSBroyden's.
        return NewtonCG()
    if size <= cost.SMALL or costly:
        return SSBroyden()
    return LBFGSB() if bounded else LBFGS()


class Setting(NamedTuple):
    """What the choice goes by."""

    objective: Objective
    layout: Layout
    leaves: Any
    bounds: Bounds | None
    sparsity: Sparsity | bool | None
    """The user's keyword."""
    copies: int
    """Problems that are worked on together."""
    resumed: State | None = None
    data_may_change: bool = False
    """Whether later steps may get other `args`, so that a pattern must not rest on their values."""
    is_penalised: bool = False

    def chosen(self, named: Method | None) -> tuple[Method, Objective]:
        """The method, and the objective with the structure that goes with it."""
        objective, method = self.objective, named or self._kept()
        may_factor = method is None or isinstance(
            method, NewtonCG | LevenbergMarquardt | InteriorPoint
        )
        sparsity = self.pattern(looks=may_factor)
        has_matrix = sparsity is None and not self.is_small and self._affords_matrix
        method = method or self._default(sparsity is not None, has_matrix)
        if isinstance(method, AugmentedLagrangian) and method.method is None:
            inner = default_method(self.layout.size, bounded=self._is_bounded)
            method = replace(method, method=inner)
        if sparsity is None:
            sparsity = self._without_pattern(method, has_matrix)
        if objective.constraints and not isinstance(method, InteriorPoint):
            sparsity = None
        keeps_matrix = isinstance(method, QuasiNewton | NewtonCG | LevenbergMarquardt)
        is_dense = isinstance(method, InteriorPoint) and sparsity is None and not self._has_few
        affords = (has_matrix and keeps_matrix) or is_dense
        return method, replace(objective, sparsity=sparsity, affords_matrix=affords)

    def pattern(self, looks: bool) -> Sparsity | None:
        """The one that is given, or else that is found if it `looks`; unless it is of no use."""
        found = self.sparsity
        if isinstance(found, Sparsity) and found.shape != (self._constraints, self.layout.size):
            raise ValueError(
                f"sparsity must be found for the same par, eq and ineq, with {self.layout.size} "
                f"parameters and {self._constraints} constraints; got {found}."
            )
        looks = looks and not self.is_small and self._work <= cost.MOST_PROBED_WORK
        is_wanted = isinstance(found, Sparsity) or (found is not False and looks)
        if not is_wanted or self._was_dense or not is_probeable(self.objective, self.leaves):
            return None
        if not isinstance(found, Sparsity):
            objective = (
                with_unknown_data(self.objective) if self.data_may_change else self.objective
            )
            found = sparsity_of(objective, self.layout, self.leaves, self.bounds)
        elif not has_exact_products(self.objective, self.layout.vector):
            return None
        return found if found.band and cost.affords_factor(found.band, self.copies) else None

    @property
    def is_small(self) -> bool:
        """Whether a matrix is affordable whatever the functions cost."""
        size = self.layout.size + self._constraints
        return size <= cost.SMALL_CONSTRAINED if self._constraints else self._has_few

    @property
    def _is_bounded(self) -> bool:
        return self.bounds is not None or self.is_penalised

    @property
    def _has_few(self) -> bool:
        return self.layout.size <= cost.SMALL

    @property
    def _constraints(self) -> int:
        return self.objective.constraints.size if self.objective.constraints else 0

    @property
    def _work(self) -> int:
        constraints = self.objective.constraints
        return self.objective.work + (constraints.weighted.work if constraints else 0)

    @property
    def _is_placed_whole(self) -> bool:
        return not any(map(is_split, jax.tree.leaves(self.leaves)))

    @property
    def _affords_matrix(self) -> bool:
        size = self.layout.size + self._constraints
        return self._is_placed_whole and cost.affords_matrix(size, self._work, self.copies)

    @property
    def _was_dense(self) -> bool:
        """Whether the state is an interior point's that holds its matrices."""
        return getattr(self.resumed and self.resumed._run.point, "derivatives", None) is not None

    def _kept(self) -> Method | None:
        """A stored state keeps its method, if that is a default for a problem like this."""
        if self.resumed is None or (self.is_small and not isinstance(self.sparsity, Sparsity)):
            return None
        kinds = [
            NewtonCG(),
            SSBroyden(),
            default_method(self.layout.size, bounded=self._is_bounded),
        ]
        if self._constraints:
            kinds = [InteriorPoint(), AugmentedLagrangian()]
        return next(
            (one for one in kinds if type(one).__name__ == self.resumed._frame.method), None
        )

    def _default(self, is_sparse: bool, has_matrix: bool) -> Method:
        squares = isinstance(self.objective, LeastSquares) and not self.is_penalised
        needs_factor = self._is_bounded and not (self._constraints or squares)
        return default_method(
            self.layout.size,
            bounded=self._is_bounded,
            constraints=self._constraints,
            squares=squares,
            sparse=is_sparse,
            costly=has_matrix and (not needs_factor or self._affords_dense_factor),
        )

    @property
    def _affords_dense_factor(self) -> bool:
        fits = is_probeable(self.objective, self.leaves) and cost.affords_factor(
            Band.dense(self.layout.size), self.copies
        )
        return fits and has_exact_products(self.objective, self.layout.vector)

    def _without_pattern(self, method: Method, has_matrix: bool) -> Sparsity | None:
        size, run = self.layout.size, self.resumed and self.resumed._run
        if isinstance(method, InteriorPoint) and run and run.memory and not self._was_dense:
            raise ValueError(_NO_PATTERN)
        objective = self.objective
        is_unfactored = isinstance(objective, LeastSquares) and not objective.stores_jacobian
        is_levenberg = isinstance(method, LevenbergMarquardt) and is_unfactored
        is_newton = isinstance(method, NewtonCG)
        wants_factor = (is_newton and self.is_small) or ((is_newton or is_levenberg) and has_matrix)
        if wants_factor and self._affords_dense_factor:
            return Sparsity.dense(size)
        return Sparsity.diagonal(size) if is_newton else None
