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
from jmize.inputs.arguments import Arguments
from jmize.inputs.layout import Layout
from jmize.solve.functions import Functions
from jmize.tracing.pytree import PyTree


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
    """Trace with an `_Integer` in each of the `places`, and see whose float reaches the value."""
    function: Any = functions.fn or functions.fg
    arguments = Arguments(args, on_host=False)

    def value(floats: list[Any], x: Any, arrays: list[Any]) -> Any:
        par = layout.unflatten(x, [leaves[i] for i in layout.carried])
        tree = layout.treedef.flatten_up_to(par)
        for i, number in zip(places, floats, strict=True):
            tree[i] = _Integer(leaves[i], number)
        for form in arguments.forms(arrays):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                return jax.tree.leaves(function(layout.treedef.unflatten(tree), *form))[0]
        raise TypeError

    floats = [jax.ShapeDtypeStruct((), layout.dtype, weak_type=True)] * len(places)
    try:
        jaxpr = jax.make_jaxpr(value)(floats, layout.vector, arguments.arrays).jaxpr
    except Exception as error:  # The objective has been traced already, so a stand-in is at fault.
        if len(places) == 1:
            return places if isinstance(error, _ReadAsFloat) else []
        return [i for i in places if _computed_with(functions, layout, leaves, [i], args)]
    reached = _reaching_output(jaxpr)
    return [i for i, input in zip(places, jaxpr.invars, strict=False) if input in reached]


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


class _ReadAsFloat(Exception):
    """Python itself computes with the integer, as in `math.exp`, where no trace can follow."""


@jax.tree_util.register_pytree_node_class
class _Integer:
    """The integer itself as a size, an index or in a comparison; otherwise a traced float."""

    __array_ufunc__ = None

    def __init__(self, value: Any, number: Any) -> None:
        self.value, self.number = value, number

    def __index__(self) -> int:
        return operator.index(self.value)

    def __float__(self) -> float:
        raise _ReadAsFloat

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "aval":  # It must not pass for a tracer.
            raise AttributeError(name)
        return getattr(self.number, name)

    def __jax_array__(self) -> Any:
        return self.number

    def tree_flatten(self) -> tuple[list[Any], None]:
        """Most of `jax.numpy` is jitted, and so takes its operands apart."""
        return [self.number], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Any:
        return parts[0]


def _operate(apply: Callable[..., Any], *operands: Any) -> Any:
    """What is worked out from integers may still be a size, so it keeps both of its forms."""
    value = apply(*(one.value if isinstance(one, _Integer) else one for one in operands))
    if apply in _TESTS.values() or isinstance(value, list | tuple | str):
        return value
    number = apply(*(one.number if isinstance(one, _Integer) else one for one in operands))
    return _Integer(value, number) if isinstance(value, int | np.integer) else number


_TESTS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_TESTS |= {"bool": bool, "hash": hash}
for _name in (*_TESTS, "neg", "abs", "add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    _apply = _TESTS.get(_name) or getattr(operator, _name)
    setattr(_Integer, f"__{_name}__", lambda *both, f=_apply: _operate(f, *both))
    setattr(_Integer, f"__r{_name}__", lambda a, b, f=_apply: _operate(lambda u, v: f(v, u), a, b))
