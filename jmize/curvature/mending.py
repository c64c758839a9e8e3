"""Differences in place of the entries of a derivative that autodiff gives as NaN or infinite.

The chain rule makes 0 times infinity of a power of 0, an overflow or an unused branch, though the
function itself is smooth there.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import WHY_NO_GRADIENT, listed, warn
from jmize.curvature.steps import MeasuredDifferences
from jmize.linalg.products import dot, row_norms
from jmize.problem import jacobian
from jmize.problem.box import Box
from jmize.problem.budget import Counts
from jmize.problem.layout import Layout
from jmize.problem.least_squares import LeastSquares, Linearised
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.relay import Host
from jmize.tracing.types import Array, Scalar


class Broken:
    """Collects the parameters whose derivatives have been mended."""

    def __init__(self) -> None:
        self.entries: set[int] = set()

    def __call__(self, flags: Any) -> Any:
        self.entries.update(np.flatnonzero(flags).tolist())
        return flags

    def warn(
        self, layout: Layout, whose: str = "the objective", remedy: str = 'pass gr="central"'
    ) -> None:
        """Name them, if there are any."""
        if self.entries:
            names = listed(np.array(layout.entry_names)[sorted(self.entries)].tolist())
            warn(
                f"The derivative of {whose} in {names} is NaN or infinite where its value is "
                f"finite, so differences stand in for it. {WHY_NO_GRADIENT} Under jit, remove the "
                f"cause or {remedy}."
            )


@pytree
class Mending(MeasuredDifferences):
    """Autodiff wherever it gives a number."""

    mode: str | None = static(default=None)
    """The objective's own `gr`."""
    report: Host | None = None
    """Is told which entries are mended."""

    def evaluations(self, size: int) -> int:
        """The least if every entry is broken."""
        return 1 + super().evaluations(size)

    def at(self, objective: Objective, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
        if isinstance(objective, LeastSquares):
            found = self._linearised(objective, x, Counts(), 1 + spare // (2 * x.size + 1))
            return found.point.g, found.counts.nf
        plain, box = unmended(objective), objective.box
        g = plain.gradient(Point(x))
        broken = ~lax.is_finite(g) & box.movable(x) & lax.is_finite(f)

        def mend(old: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            moving = self._reported(broken)
            narrow = box.narrowed(x, moving)
            slopes, spent = _slopes(self._differenced(plain, narrow), x, f, spare)
            return jnp.where(moving, slopes, g), old[1] + spent

        return when(jnp.any(broken), mend, (g, jnp.int32(1)))

    def product_at(self, objective: Objective, point: Point, v: Array) -> Array:
        differenced = self._differenced(unmended(objective), objective.box)
        return _product(differenced, Point(*point[:3]), v)

    def linearised(self, objective: LeastSquares, x: Array, counts: Counts) -> Linearised:
        """The residuals and their Jacobian, whose sound entries are kept."""
        rounds = objective.room(counts.plus(Counts(1, 1)), Counts(2 * x.size + 1))
        return self._linearised(objective, x, counts, rounds)

    def _linearised(
        self, objective: LeastSquares, x: Array, counts: Counts, rounds: Scalar
    ) -> Linearised:
        plain, box = unmended(objective), objective.box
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
        return replace(plain.for_autodiff, gr=rule, box=box)


def is_mendable(objective: Objective) -> bool:
    """Whether any of its first derivatives come from autodiff."""
    constraints = objective.constraints
    return _by_autodiff(objective) or bool(constraints and _by_autodiff(constraints.weighted))


def mended(objective: Objective, broken: Broken | None = None, sloped: bool = False) -> Objective:
    """The objective and its constraints, with `Mending` in place of autodiff."""
    if (constraints := objective.constraints) is not None:
        weighted, sloped = mended(constraints.weighted, broken, sloped=True), True
        objective = replace(objective, constraints=replace(constraints, weighted=weighted))
    if not _by_autodiff(objective):
        return objective
    mode: Any = objective.gr
    return replace(objective, gr=Mending("central", sloped, mode, Host(broken) if broken else None))


def _by_autodiff(objective: Objective) -> bool:
    """A Jacobian that is never formed has no entries to mend."""
    if isinstance(objective, LeastSquares) and not objective.stores_jacobian:
        return False
    return objective.fg is None and (objective.gr is None or isinstance(objective.gr, str))


def unmended(objective: Objective) -> Any:
    """The reverse of `mended`."""

    def is_rule(node: Any) -> bool:
        return isinstance(node, Mending)

    return jax.tree.map(lambda v: v.mode if is_rule(v) else v, objective, is_leaf=is_rule)


@opaque
def _tell(report: Host, flags: Array) -> Array:
    like = jax.ShapeDtypeStruct(flags.shape, flags.dtype)
    return jax.pure_callback(report, like, flags, vmap_method="sequential")


# Each of these makes many evaluations, so the host compiles it whole.


@opaque
def _slopes(objective: Any, x: Array, f: Array, spare: Scalar) -> tuple[Array, Scalar]:
    return objective.gr.at(objective, x, f, spare)


@opaque
def _product(objective: Any, point: Point, v: Array) -> Array:
    return objective.gr.product_at(objective, point, v)


@opaque
def _columns(objective: Any, x: Array, rounds: Scalar) -> jacobian.Differenced:
    return objective.differenced(x, rounds)
