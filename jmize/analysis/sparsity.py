"""The sparsity pattern of a user's problem."""

from typing import Any

from jmize.checks.validation import is_traced
from jmize.linalg.sparse.pattern import Sparsity
from jmize.solve.options import Options, as_args
from jmize.solve.sparsity import is_probeable, sparsity_of
from jmize.tracing.pytree import Function, PyTree


def sparsity(
    fn: Function,
    par: PyTree,
    args: Any = (),
    eq: Function | None = None,
    ineq: Function | None = None,
    *,
    has_aux: bool = False,
) -> Sparsity:
    """The pattern in which `fn` and the constraints couple the parameters, for `sparsity=`.

    A large solve finds this out by itself, unless it depends on indices that are traced. Then call
    this beforehand, outside `jit`. The result is hashable, so it can be a static argument.

    >>> import jax.numpy as jnp, jmize
    >>> jmize.sparsity(lambda x: jnp.sum(jnp.diff(x[1:], 2) ** 2) + x[0] * x @ x, jnp.zeros(1000))
    Sparsity(1000 parameters: blocks of 2, and a border of 1)
    """
    options = Options.of(fn, None, {"eq": eq, "ineq": ineq, "has_aux": has_aux, "sparsity": False})
    problem, leaves = options.first_problem(par, as_args(args))
    objective = problem.objective
    if is_traced(objective, leaves):
        raise TypeError(
            "sparsity needs the values of par and args, so call it outside jit and vmap."
        )
    if not is_probeable(objective, leaves):
        raise ValueError(
            "sparsity needs functions that are written in JAX and have no side effects, and arrays "
            "that are not on a mesh."
        )
    return sparsity_of(objective, problem.frame.layout, leaves, None)
