"""jmize's gradient methods as optax transformations."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.checks.validation import need
from jmize.inputs.layout import Layout
from jmize.interop import steps
from jmize.loop.problem import Problem
from jmize.methods.base import Method
from jmize.problem.objective import Point
from jmize.routes.choice import run_traced
from jmize.solve.options import Options
from jmize.tracing.pytree import Array, PyTree, Scalar

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    """The state of `to_optax`.

    `value` and `grad` are at the updated parameters, for `optax.value_and_grad_from_state`.
    """

    count: Scalar
    value: Scalar
    grad: PyTree
    run: tuple[Array, ...]
    """The leaves of a `Run`: a plain tuple suits Flax, and has no names for `optax.tree.get`."""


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

    In a chain it follows the incoming updates: an entry that was set to zero stays where it is,
    weight decay counts as its penalty, and any other change sets the direction alone.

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
        return options.with_method(layout).problem(layout, carried, (), leaves), layout, leaves

    def init(params: PyTree) -> OptaxState:
        # The objective is not known yet, so a flat one gives the state its structure.
        problem, _, leaves = problem_for(lambda _: 0.0, params)
        run = run_traced(steps.first_run, problem, leaves)
        unknown = jnp.full_like(run.point.f, jnp.inf)
        zeros = jax.tree.map(jnp.zeros_like, params)
        return OptaxState(jnp.zeros((), jnp.int32), unknown, zeros, tuple(jax.tree.leaves(run)))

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
        fn = functools.partial(value_fn, **_accepted_by(value_fn, extra))
        problem, layout, leaves = problem_for(fn, params)
        g = layout.flatten(grad, "grad", gradient=True)
        point = Point(layout.join(leaves), jnp.asarray(value, layout.dtype), g)
        incoming = layout.flatten(updates, "updates", gradient=True)
        # An array that has passed through the chain as it was is known to hold nothing still.
        pairs = zip(*(_optimised(layout, tree) for tree in (updates, grad)), strict=True)
        if any(touched := [a is not b for a, b in pairs]):
            last = layout.flatten(state.grad, gradient=True)
            tilt = run_traced(steps.read_tilt, problem, state.run, point, incoming, touched, last)
            tilted = problem_for(tilt.applied(fn, layout), params)[0]
            moves, run, reached = run_traced(
                steps.step_in_chain, problem, state.run, point, tilted, tilt
            )
        else:
            moves, run, reached = run_traced(steps.step_alone, problem, state.run, point)

        def like_params(optimised: list[Any]) -> PyTree:
            found = {
                slot.position: leaf for slot, leaf in zip(layout.slots, optimised, strict=True)
            }
            originals = enumerate(jax.tree.leaves(params))
            return layout.treedef.unflatten(
                [found[i] if i in found else jnp.zeros_like(leaf) for i, leaf in originals]
            )

        new_grad = like_params(layout.split(layout.unflatten(reached.g, gradient=True))[0])
        return like_params(moves), OptaxState(
            state.count + 1, reached.f, new_grad, tuple(jax.tree.leaves(run))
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
    """The keywords that the function takes. A chain hands on those of all its members."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def _optimised(layout: Layout, tree: PyTree) -> list[Any]:
    """The leaves of a gradient. `Layout.flatten` also takes one array for a list of numbers."""
    try:
        return layout.split(tree)[0]
    except (ValueError, TypeError):
        return [tree] * len(layout.slots)
