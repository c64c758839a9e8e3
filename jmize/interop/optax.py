"""jmize's gradient methods as optax transformations."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.checks.extras import need
from jmize.loop import iteration
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.methods.base import Method
from jmize.problem.layout import Layout
from jmize.problem.objective import Point
from jmize.solve.options import Options
from jmize.tracing.control import in_place_when, when
from jmize.tracing.staging import call_compiled
from jmize.tracing.types import Array, PyTree, Scalar

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    """`value` and `grad` are at the updated parameters, for `optax.value_and_grad_from_state`."""

    count: Scalar
    value: Scalar
    grad: PyTree
    run: "_Hidden"


@jax.tree_util.register_pytree_node_class
class _Hidden:
    """Keeps the names inside a run away from `optax.tree.get`, which searches by name."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.run)

    @classmethod
    def tree_unflatten(cls, treedef: Any, leaves: Any) -> "_Hidden":
        return cls(treedef.unflatten(leaves))


def to_optax(
    method: Method | str | None = "LBFGS",
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    fixed: PyTree = None,
) -> "optax.GradientTransformationExtraArgs":
    """A gradient method as an optax transformation, called as `optax.lbfgs` is.

    `update(grad, state, params, value=value, grad=grad, value_fn=fn)` makes one iteration on `fn`,
    which may differ from call to call. Further keywords are passed on to `fn` if it takes them.
    The caller decides when to stop.

    >>> import jax.numpy as jnp, optax, jmize
    >>> fn = lambda w: jnp.sum((w - 1) ** 2)
    >>> tx, params = jmize.to_optax("CG"), jnp.zeros(2)
    >>> state = tx.init(params)
    >>> value, grad = optax.value_and_grad_from_state(fn)(params, state=state)
    >>> updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=fn)
    >>> optax.apply_updates(params, updates).round(3).tolist()
    [1.0, 1.0]
    """

    def problem_for(fn: Callable[..., Any], params: PyTree) -> tuple[Problem, Layout, list[Any]]:
        options = Options.of(
            fn, method, {"lower": lower, "upper": upper, "fixed": fixed, "ginf_tol": 0.0}
        )
        layout = options.layout_of(params)
        leaves, carried = layout.split(params)
        return options.problem(layout, carried, (), leaves), layout, leaves

    def init(params: PyTree) -> OptaxState:
        # The objective is not known yet, so a flat one gives the state its structure.
        problem, _, leaves = problem_for(lambda _: 0.0, params)
        run = call_compiled(_start, problem, leaves)
        unknown = jnp.full_like(run.point.f, jnp.inf)
        return OptaxState(
            jnp.zeros((), jnp.int32), unknown, jax.tree.map(jnp.zeros_like, params), _Hidden(run)
        )

    def update(
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        value: Scalar,
        grad: PyTree,
        value_fn: Callable[..., Any],
        **extra: Any,
    ) -> tuple[PyTree, OptaxState]:
        if params is None:
            raise ValueError("update needs params, since it searches from them.")
        extra = _accepted_by(value_fn, extra)
        problem, layout, leaves = problem_for(lambda params: value_fn(params, **extra), params)
        point = Point(
            layout.join(leaves),
            jnp.asarray(value, layout.dtype),
            layout.flatten(grad, "grad", gradient=True),
        )
        run = call_compiled(_step, problem, state.run.run, point)

        def like_params(vector: Array, gradient: bool) -> PyTree:
            found = layout.treedef.flatten_up_to(
                layout.unflatten(vector, problem.carried, gradient=gradient)
            )
            optimised = {slot.position for slot in layout.slots}
            originals = enumerate(jax.tree.leaves(params))
            return layout.treedef.unflatten(
                [found[i] if i in optimised else jnp.zeros_like(leaf) for i, leaf in originals]
            )

        reached = run.point
        return like_params(reached.x - point.x, False), OptaxState(
            state.count + 1, reached.f, like_params(reached.g, True), _Hidden(run)
        )

    chosen = Options.of(
        lambda _: 0.0, method, {"lower": lower, "upper": upper, "fixed": fixed}
    ).method
    if chosen is not None and not chosen.uses_gradient:
        raise ValueError(
            f"to_optax needs a method that uses gradients; got {type(chosen).__name__}."
        )
    return need("optax").GradientTransformationExtraArgs(init, update)


def _accepted_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain, every transformation is handed the keywords meant for all the others."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def _start(problem: Problem, leaves: list[Any]) -> Run:
    x = problem.frame.layout.join(leaves)
    return iteration.start(problem.opened(x), x)


def _step(problem: Problem, run: Run, point: Point) -> Run:
    problem = problem.opened(point.x)
    run = in_place_when(
        run.iter == 0,
        lambda run: run._replace(memory=problem.method.init(problem.objective, point)),
        run,
    )
    if (box := problem.objective.box) is not None:
        inside = box.clip(point.x)
        point = when(
            jnp.any(inside != point.x),
            lambda _: problem.objective.value_and_gradient(inside),
            point,
        )
    return iteration.step(problem, iteration.adopt(problem, run, point))
