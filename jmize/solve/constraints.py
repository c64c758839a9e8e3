"""`eq` and `ineq` joined into one function, with the best derivatives that they allow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import is_traced
from jmize.inputs.layout import Layout, is_array
from jmize.linalg.products import dot
from jmize.measure.autodiff import Autodiff, Given
from jmize.measure.mending import Mending
from jmize.measure.steps import MeasuredDifferences
from jmize.problem.constraints import Constraints, Multipliers
from jmize.problem.objective import Objective, Point
from jmize.tracing.modes import runnable
from jmize.tracing.opaque import HostProgram, runs_python
from jmize.tracing.pytree import Array, PyTree, replace
from jmize.tracing.staging import Program, stage


class Side(NamedTuple):
    """One of `eq` and `ineq`, with its Jacobian if the user has given that."""

    values: Program
    given: Program | None

    def jacobian(self, x: Array, data: PyTree) -> Array:
        """The user's Jacobian, or else autodiff's."""
        if self.given is not None:
            return self.given(x, data)
        rows = jax.tree.leaves(jax.jacrev(self.values)(x, data))
        return jnp.concatenate([row.reshape(-1, x.size) for row in rows])


def joined(
    sides: list[Side | None],
    objective: Objective,
    vector: Any,
    with_derivatives: Callable[[Objective], Objective],
    mends: bool,
) -> Constraints:
    """Join `eq` and `ineq`, and choose their derivatives.

    The user's Jacobians serve if no side is left without one. Then come autodiff and
    differences. If it `mends`, differences stand in where autodiff gives no number.
    """
    present = [side for side in sides if side]

    def trees(x: Array, data: PyTree) -> Multipliers:
        return Multipliers(*(side and side.values(x, data) for side in sides))

    layout = Layout.of(jax.eval_shape(trees, vector, objective.data))
    data = objective.data, jax.ShapeDtypeStruct((layout.size,), vector.dtype)

    def staged(function: Callable[..., Any], data: PyTree) -> Program:
        program = stage(function, vector, data)
        return HostProgram.of(program) if any(runs_python(s.values) for s in present) else program

    def weighted(x: Array, both: tuple[PyTree, Array]) -> tuple[Array, Array]:
        c = layout.join(jax.tree.leaves(trees(x, both[0]))).astype(x.dtype)
        return jnp.sum(both[1] * c), c

    def jacobian(x: Array, data: PyTree) -> Array:
        return jnp.concatenate([side.jacobian(x, data) for side in present]).astype(x.dtype)

    def gradient(candidate: Objective, x: Array, data: PyTree) -> Array:
        return replace(candidate, data=data).gradient(Point(x))

    plain = Objective(
        staged(weighted, data), Given(), data=data, size=objective.size, eps=objective.eps
    )
    if any(side.given for side in present) and runnable(jacobian, vector, objective.data):
        gr = staged(lambda x, both: dot(both[1], jacobian(x, both[0])), data)
        chosen = replace(with_derivatives(replace(plain, gr=gr)), data=None)
        return Constraints(chosen, layout, staged(jacobian, objective.data))
    for rule in (Autodiff(), MeasuredDifferences("central", sloped=True)):
        chosen = replace(with_derivatives(replace(plain, derivatives=rule)), data=None)
        if rule.by_differences or runnable(gradient, chosen, vector, data):
            break
    if mends and isinstance(rule, Autodiff):
        chosen = replace(chosen, derivatives=Mending(sloped=True, exact=rule))
    return Constraints(chosen, layout)


def warm_started(constraints: Constraints, multipliers: Any, maximize: bool) -> Constraints:
    """Add a user's `multipliers` to the constraints. Each may have an axis for a batch."""
    layout = constraints.layout
    try:
        tree = (
            Multipliers(**multipliers)
            if isinstance(multipliers, dict)
            else Multipliers(*multipliers)
        )
        leaves = layout.treedef.flatten_up_to(tree)
        leaves = [leaf if is_array(leaf) else np.asarray(leaf, layout.dtype) for leaf in leaves]
    except (TypeError, ValueError):
        raise ValueError(
            f"multipliers must be a result's, or a pair (eq, ineq) with the structure "
            f"{layout.treedef}; got {jax.tree.structure(multipliers)}."
        ) from None
    for slot, leaf, name in zip(layout.slots, leaves, layout.leaf_names, strict=True):
        if slot.shape not in (leaf.shape, leaf.shape[1:]):
            raise ValueError(
                f"multipliers must have the shapes of the constraints: {slot.shape} for "
                f"{name.removeprefix('par.')}; got {leaf.shape}."
            )
    leaves = [lax.stop_gradient(leaf) if is_traced(leaf) else leaf for leaf in leaves]
    return replace(constraints, guess=[-leaf if maximize else leaf for leaf in leaves])
