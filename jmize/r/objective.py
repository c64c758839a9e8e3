"""The user's functions on R's plain vector: scaled, and counted as R counts."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmize.inputs.host import HostFunction, Reaching, in_role, runs_on_host
from jmize.inputs.layout import Layout
from jmize.measure.differences import Differences
from jmize.measure.steps import MeasuredDifferences
from jmize.problem.box import UNBOUNDED, Box
from jmize.problem.objective import Objective
from jmize.r.mending import if_asked
from jmize.r.parameters import Shape
from jmize.solve.functions import Functions
from jmize.solve.indices import check_indices
from jmize.solve.options import as_args
from jmize.tracing.pytree import Array, Function, Scalar, replace
from jmize.tracing.staging import Program, call_compiled

CENTRAL = MeasuredDifferences("central")


class Scaling(NamedTuple):
    """R's scaling, under which the solver sees `factor * fn(parscale * x)`.

    `stand_in` replaces a non-finite value.
    """

    parscale: Scalar = 1.0
    factor: Scalar = 1.0
    stand_in: Scalar = None
    box: Box = UNBOUNDED

    def scaled(self, x: Array) -> tuple[Array, Box]:
        """The user's point and box as the solver sees them."""
        return x / self.parscale, self.box.divided(self.parscale)

    def unscaled(self, x: Array) -> Array:
        """The user's point, which rounding must not take out of the box."""
        x = self.parscale * x
        if not self.box.has_bounds:
            return x
        return x + jax.lax.stop_gradient(self.box.clip(x) - x)


def objective_of(
    shape: Shape,
    args: Any,
    scaling: Scaling | None = None,
    *,
    fallback: Differences | None = CENTRAL,
    **functions: Any,
) -> Objective:
    """The objective on R's plain vector, counted as R counts, from `fn`, `gr`, `fg`, `hs`, `hi`.

    `fallback` gives the gradient if there is none and autodiff fails, as it does for an `fn` that
    runs on the host or itself calls an optimiser. `None` says that no gradient is needed.
    """
    p, factor, stand_in, _ = scaling or Scaling()

    def value(f: Any) -> Any:
        if not hasattr(f, "dtype") and not isinstance(f, int | float):
            return f  # The caller reports what is wrong with it.
        f = f if scaling is None else factor * f
        if stand_in is None:
            return f
        return jnp.where(
            jnp.isfinite(f), f, jnp.minimum(stand_in, jnp.finfo(shape.layout.dtype).max)
        )

    def gradient(g: Any) -> Array:
        g = shape.vector(g, "The gradient")
        return g if scaling is None else factor * p * g

    def both(result: Any) -> Any:
        f, g = (result["fn"], result["gr"]) if isinstance(result, Mapping) else result
        return value(f), gradient(g)

    def hessian(h: Any) -> Array:
        h = as_matrix_like(shape, h)
        return h if scaling is None else factor * h * (p * p if h.ndim == 1 else jnp.outer(p, p))

    def on_vector(function: Function, finish: Callable[[Any], Any]) -> Function:
        def call(x: Array, *args: Any) -> Any:
            par = shape.tree(x if scaling is None else scaling.unscaled(x))
            try:
                result = function(par, *args)
            except KeyError as error:
                if isinstance(par, dict) and error.args and isinstance(error.args[0], int | slice):
                    error.add_note(f"par has names, so it is a dict: read it by {list(par)}.")
                raise
            return finish(result)

        return Reaching(call) if runs_on_host(function) else call

    host, no_gradient = functions.get("fn"), functions.get("gr") is functions.get("fg") is None
    if no_gradient and isinstance(host, HostFunction) and host.gr is not None:
        functions["gr"], no_gradient = host.gradient, False
    finishes = {"fn": value, "gr": gradient, "fg": both, "hs": hessian, "hi": hessian}
    wrapped: dict[str, Any] = {
        name: on_vector(in_role(name, function), finishes[name]) if callable(function) else function
        for name, function in functions.items()
    }
    layout = Layout.of(shape.layout.vector)
    objective = Functions(wrapped.pop("fn", None), **wrapped).objective(layout, [], as_args(args))
    for name in functions:
        if isinstance(program := getattr(objective, name), Program):
            check_indices(name, program, jax.tree.leaves(objective.data))
    if no_gradient and fallback is not None and not can_differentiate(objective, layout.vector):
        objective = replace(objective, derivatives=fallback)
    objective = replace(objective, follows_r=True)
    return objective if fallback is None else if_asked(objective, shape.layout)


def can_differentiate(objective: Objective, x: Any, name: str = "fn") -> bool:
    """Whether reverse mode gets through `fn` or `gr`. Forward mode would follow an inner solver's
    iterations, which need not be the derivative of its answer."""
    try:
        jax.eval_shape(
            lambda x: call_compiled(_pull_back, getattr(objective, name), x, objective.data), x
        )
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _pull_back(program: Program, x: Array, data: Any) -> Array:
    return jax.grad(lambda x: jnp.sum(jax.tree.leaves(program(x, data))[0]))(x)


def as_matrix_like(shape: Shape, h: Any) -> Array:
    """Convert a Hessian that is an array, nested lists or a dict of dicts to an array."""
    if isinstance(h, Mapping):
        if set(h) != set(shape.names or ()):
            raise ValueError(
                f"A Hessian with names needs a par of numbers with the same ones; got {list(h)}."
            )
        return jnp.stack(
            [shape.vector(h[name], "A row of the Hessian") for name in shape.names or ()]
        )
    return jnp.atleast_1d(jnp.asarray(h))
