"""An integer in `par` is not optimised. That is right for a size, and a slip for a start of 0."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jmize.checks.validation import warn
from jmize.problem.arguments import Arguments
from jmize.problem.layout import Layout
from jmize.solve.functions import Functions
from jmize.tracing.types import PyTree


def warn_of_integers(
    functions: Functions, layout: Layout, par: PyTree, args: tuple[Any, ...]
) -> None:
    """Warn of each single integer in `par` that the objective computes with.

    There is no looking inside a function that runs on the host, so it is taken to do so.
    """
    if not (layout.constants or layout.carried):
        return
    leaves, optimised = layout.treedef.flatten_up_to(par), {s.position for s in layout.slots}
    used = [i for i, leaf in enumerate(leaves) if i not in optimised and _is_integer(leaf)]
    if used and not functions.on_host:
        used = _computed_with(functions, layout, leaves, used, args)
    if used:
        names = ", ".join(repr(layout.leaf_names[i]) for i in used)
        warn(
            f"par has an integer for {names}, which is therefore not optimised. Write a start as "
            "a float, such as 0.0, and pass a constant in args."
        )


def _is_integer(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):  # What `jit` makes of a Python integer.
        return jax.typeof(leaf).weak_type and jnp.issubdtype(leaf.dtype, jnp.integer)
    return type(leaf) is int or isinstance(leaf, np.integer)


def _computed_with(
    functions: Functions, layout: Layout, leaves: list[Any], places: list[int], args: Any
) -> list[int]:
    """Trace with floats in their places. If one of them is a size, that fails: then watch them."""
    function: Any = functions.fn or functions.fg
    arguments, seen = Arguments(args, on_host=False), set[int]()

    def value(stand_ins: list[Any], x: Any, arrays: list[Any]) -> Any:
        tree = layout.unflatten(x, [leaves[i] for i in layout.carried])
        changed = dict(enumerate(layout.treedef.flatten_up_to(tree)))
        changed.update(zip(places, stand_ins, strict=True))
        for form in arguments.forms(arrays):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                result = function(layout.treedef.unflatten(changed.values()), *form)
                return jax.tree.leaves(result)[0]
        raise TypeError

    # The objective has been traced already, so a failure here is the stand-ins' own.
    with contextlib.suppress(Exception):
        floats = [jax.ShapeDtypeStruct((), layout.dtype, weak_type=True)] * len(places)
        jaxpr = jax.make_jaxpr(value)(floats, layout.vector, arguments.arrays).jaxpr
        reached = _reaching_output(jaxpr)
        return [i for i, input in zip(places, jaxpr.invars, strict=False) if input in reached]
    with contextlib.suppress(Exception):
        watched = [_Watched(leaves[i], lambda i=i: seen.add(i)) for i in places]  # type: ignore[misc]
        jax.make_jaxpr(lambda *inputs: value(watched, *inputs))(layout.vector, arguments.arrays)
    return sorted(seen)


def _reaching_output(jaxpr: Any) -> set[Any]:
    """The variables from which floats alone lead to the output, so not through a comparison."""

    def floats(atoms: Any) -> set[Any]:
        variables = [atom for atom in atoms if not isinstance(atom, core.Literal)]
        return {v for v in variables if jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.inexact)}

    reached = floats(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if not reached.intersection(equation.outvars):
            continue
        inputs = equation.invars
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            within = _reaching_output(inner)
            inputs = [a for a, b in zip(inputs, inner.invars, strict=True) if b in within]
        reached |= floats(inputs)
    return reached


@jax.tree_util.register_pytree_node_class
class _Watched:
    """An integer that serves as a size in silence, and reports being used as any other number."""

    __array_ufunc__ = None

    def __init__(self, value: Any, report: Callable[[], None]) -> None:
        self.value, self.report = value, report

    def __index__(self) -> int:
        return operator.index(self.value)

    def __hash__(self) -> int:
        return hash(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __neg__(self) -> "_Watched":
        return _Watched(-self.value, self.report)

    def __float__(self) -> float:
        self.report()
        return float(self.value)

    def __jax_array__(self) -> jax.Array:
        self.report()
        return jnp.asarray(self.value)

    def tree_flatten(self) -> tuple[list[Any], None]:
        """Most of `jax.numpy` is jitted, and so takes its operands apart."""
        return [self.__jax_array__()], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Any:
        return parts[0]

    def combined(self, apply: Callable[[Any, Any], Any], other: Any) -> Any:
        """What is worked out from integers may still be a size, so it is watched in its turn."""
        others = [other] if isinstance(other, _Watched) else []
        result = apply(self.value, others[0].value if others else other)

        def report() -> None:
            for watched in (self, *others):
                watched.report()

        if isinstance(result, int | np.integer):
            return _Watched(result, report)
        if not isinstance(result, list | tuple | str):
            report()
        return result


def _give_operators() -> None:
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
        apply = getattr(operator, name)
        setattr(_Watched, f"__{name}__", lambda a, b, f=apply: a.combined(f, b))
        setattr(_Watched, f"__r{name}__", lambda a, b, f=apply: a.combined(lambda u, v: f(v, u), b))
    for name in ("eq", "ne", "lt", "le", "gt", "ge"):
        apply = getattr(operator, name)
        setattr(_Watched, f"__{name}__", lambda a, b, f=apply: f(a.value, b))


_give_operators()
