"""Differences in place of the entries of a derivative that autodiff gives as NaN or infinite.

The chain rule makes 0 times infinity of a power of 0, an overflow or an unused branch, though the
function itself is smooth there.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jmize.linalg.products import all_finite, dot, row_norms
from jmize.measure.autodiff import Autodiff
from jmize.measure.steps import MeasuredDifferences
from jmize.problem import jacobian
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.least_squares import LeastSquares, Linearised
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Array, Scalar, pytree, replace
from jmize.tracing.relay import Host

T = TypeVar("T")


@pytree
class Mending(MeasuredDifferences):
    """Autodiff wherever it gives a number."""

    is_mended: ClassVar[bool] = True
    exact: Autodiff = Autodiff()
    report: Host | None = None
    """Is told which entries are mended."""

    def extra_values(self, objective: Objective, f: bool) -> int:
        """The least if every entry is broken."""
        return 1 + super().extra_values(objective, f)

    def for_autodiff(self, objective: T) -> T:
        def is_rule(node: Any) -> bool:
            return isinstance(node, Mending)

        return jax.tree.map(lambda v: v.exact if is_rule(v) else v, objective, is_leaf=is_rule)

    def at(self, objective: Objective, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
        if isinstance(objective, LeastSquares):
            found = self._linearised(objective, x, Counts(), 1 + spare // (2 * x.size + 1))
            return found.point.g, found.counts.nf
        plain, box = self.for_autodiff(objective), objective.box
        g = plain.gradient(Point(x))
        broken = ~lax.is_finite(g) & box.movable(x) & lax.is_finite(f)

        def mend(old: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            moving = self._reported(broken)
            narrow = box.narrowed(x, moving)
            slopes, spent = _slopes(self._differenced(plain, narrow), x, f, spare)
            return jnp.where(moving, slopes, g), old[1] + spent

        return when(jnp.any(broken), mend, (g, jnp.int32(1)))

    def product(self, objective: Objective, point: Point, v: Array) -> Array:
        """Autodiff's if it is finite. Beside a cusp, differences would reach across and find a
        curvature that is not there."""
        plain = self.for_autodiff(objective)
        exact = plain.derivatives.product(plain, Point(point.x), v)
        point = Point(*objective.complete(point, Counts())[0][:3])
        differenced = _product(self._differenced(plain, objective.box), point, v)
        return jnp.where(all_finite(exact), exact, differenced)

    def product_price(self, objective: Objective, x: Array) -> Counts:
        if objective.follows_r:
            return Counts(0, 1)
        exact = self.exact.product_price(self.for_autodiff(objective), x)
        return exact.plus(super().product_price(objective, x))

    def linearised(self, objective: LeastSquares, x: Array, counts: Counts) -> Linearised:
        """The residuals and their Jacobian, whose sound entries are kept."""
        rounds = objective.room(counts.plus(Counts(1, 1)), Counts(2 * x.size + 1))
        return self._linearised(objective, x, counts, rounds)

    def _linearised(
        self, objective: LeastSquares, x: Array, counts: Counts, rounds: Scalar
    ) -> Linearised:
        plain, box = self.for_autodiff(objective), objective.box
        point, exact, r, _, counts = plain.linearised(x, counts)
        broken = ~lax.is_finite(exact) & lax.is_finite(point.f)

        def mend(old: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
            moving = self._reported(jnp.any(broken, axis=1) & box.movable(x))
            narrow, each = box.narrowed(x, moving), 2 * x.size + 1
            most = jnp.minimum(rounds, jacobian.MOST_ROUNDS)
            found = _columns(self._differenced(plain, narrow), x, most)
            columns = jnp.where(broken, found.transposed, exact)
            share = row_norms(jnp.where(broken, columns, 0)) / row_norms(columns)
            error = jnp.where(share > 0, share * found.error, 0)
            return columns, error, counts.plus(Counts(each * found.rounds))

        columns, error, counts = when(jnp.any(broken), mend, (exact, jnp.zeros_like(x), counts))
        return Linearised(point._replace(g=dot(columns, r)), columns, r, error, counts)

    def _reported(self, flags: Array) -> Array:
        return flags if self.report is None else _tell(self.report, flags)

    def _differenced(self, plain: Objective, box: Box) -> Any:
        rule = MeasuredDifferences(self.rule, self.sloped)
        return replace(plain.for_autodiff, derivatives=rule, box=box)


def is_mendable(objective: Objective) -> bool:
    """Whether any of its first derivatives come from autodiff."""
    constraints = objective.constraints
    return _by_autodiff(objective) or bool(constraints and _by_autodiff(constraints.weighted))


def mended(objective: Objective, report: Callable[[Any], Any] | None = None) -> Objective:
    """The objective and its constraints, with `Mending` in place of autodiff. It will
    `report` which entries it mends."""
    constraints, host = objective.constraints, Host(report) if report else None

    def with_rule(part: Any) -> Any:
        rule = Mending("central", constraints is not None, part.derivatives, host)
        return replace(part, derivatives=rule) if _by_autodiff(part) else part

    if constraints is not None:
        constraints = replace(constraints, weighted=with_rule(constraints.weighted))
    return replace(with_rule(objective), constraints=constraints)


def _by_autodiff(objective: Objective) -> bool:
    """A Jacobian that is never formed has no entries to mend."""
    if isinstance(objective, LeastSquares) and not objective.stores_jacobian:
        return False
    return objective.derivatives.is_autodiff


@opaque
def _tell(report: Host, flags: Array) -> Array:
    like = jax.ShapeDtypeStruct(flags.shape, flags.dtype)
    return jax.pure_callback(report, like, flags, vmap_method="sequential")


# Each of these makes many evaluations, so the host compiles it whole.


@opaque
def _slopes(objective: Any, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
    return objective.derivatives.at(objective, x, f, spare)


@opaque
def _product(objective: Any, point: Point, v: Array) -> Array:
    return objective.derivatives.product(objective, point, v)


@opaque
def _columns(objective: Any, x: Array, rounds: Scalar) -> jacobian.Differenced:
    return objective.differenced(x, rounds)
