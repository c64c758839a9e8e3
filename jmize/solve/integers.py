"""An integer in `par` is not optimised. That is right for a size, and a slip for a start of 0."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jmize.checks.validation import listed
from jmize.inputs.arguments import Arguments
from jmize.inputs.columns import numbers_of
from jmize.inputs.host import HostFunction
from jmize.inputs.layout import Layout, is_array
from jmize.inputs.sampling import sample
from jmize.problem.bounds import Bounds, known_start
from jmize.solve.adapter import Adapter
from jmize.solve.functions import Functions
from jmize.tracing.pytree import PyTree


def check_integers(
    functions: Functions, layout: Layout, par: PyTree, args: tuple[Any, ...], bounds: Bounds | None
) -> None:
    """Refuse an integer in `par` that a function computes with, and could take as a float.

    It may be a start or a constant. One that serves as a size, an index or a flag passes through.
    """
    if not (layout.constants or layout.carried):
        return
    leaves = list(map(numbers_of, layout.treedef.flatten_up_to(par)))
    named = {name: getattr(functions, name) for name in ("fn", "fg", "eq", "ineq")}
    named = {name: function for name, function in named.items() if function is not None}

    def reached(places: list[int]) -> list[int]:
        """Try floats in all these places, and then in each half if that fails."""
        try:
            if not all(isinstance(function, HostFunction) for function in named.values()):
                return _reached_in_jax(functions, named, layout, leaves, places, args)
            start = known_start(layout, layout.split(par)[0], bounds)
            return [i for i in places if _is_reached_on_host(named, layout, leaves, i, start, args)]
        except Exception:  # The functions take the integers, so a float is at fault.
            half = len(places) // 2
            return reached(places[:half]) + reached(places[half:]) if half else []

    if (places := _integers(layout, leaves)) and (used := reached(places)):
        raise TypeError(
            f"par has an integer for {listed([repr(layout.leaf_names[i]) for i in used])}, which "
            "the function computes with but which would not be optimised. Write a start as a "
            "float, such as 0.0; pass a constant in args, or make it a static field."
        )


def _integers(layout: Layout, leaves: list[Any]) -> list[int]:
    """The places of the integers, but for a module's counters and the sizes of its arrays."""
    optimised, found = {slot.position for slot in layout.slots}, []
    sizes = {size for slot in layout.slots for size in slot.shape}
    for i, in_module in enumerate(_in_module(layout.treedef)):
        leaf = leaves[i]
        is_signed = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
        if i in optimised or not (is_signed or type(leaf) is int):
            continue
        is_counter = is_signed and not leaf.shape and not jax.typeof(leaf).weak_type
        if not (in_module and (is_counter or (type(leaf) is int and leaf in sizes - {1}))):
            found.append(i)
    return found


def _in_module(treedef: Any, is_within: bool = False) -> list[bool]:
    """Whether each leaf lies within anything other than Python's own containers."""
    if (node := treedef.node_data()) is None:
        return [is_within]
    is_within = is_within or not issubclass(node[0], dict | list | tuple)
    return [flag for child in treedef.children() for flag in _in_module(child, is_within)]


def _reached_in_jax(
    functions: Functions,
    named: dict[str, Any],
    layout: Layout,
    leaves: list[Any],
    places: list[int],
    args: tuple[Any, ...],
) -> list[int]:
    """Trace with floats in the `places`, and see which of them reach a result."""
    carried = (*places, *(i for i in layout.carried if i not in places))
    constants = tuple(pair for pair in layout.constants if pair[0] not in places)
    floats = [jax.ShapeDtypeStruct(np.shape(leaves[i]), layout.dtype) for i in places]
    adapter = Adapter(
        dataclasses.replace(layout, carried=carried, constants=constants),
        floats + [leaves[i] for i in carried[len(places) :]],
        Arguments(args, layout.labels, on_host=functions.on_host),
        functions.has_aux,
        maximize=False,
    )
    found = set[int]()
    for name, function in named.items():
        program = adapter.stage(name, function)
        jaxpr = program.structure.jaxpr
        reaching = _reaching_output(jaxpr, jaxpr.outvars[: 1 if name in ("fn", "fg") else None])
        inputs = jaxpr.invars[len(program.constants) + 1 :]
        found |= {i for i, variable in zip(places, inputs, strict=False) if variable in reaching}
    return sorted(found)


def _is_reached_on_host(
    named: dict[str, Any], layout: Layout, leaves: list[Any], place: int, start: Any, args: Any
) -> bool:
    """Whether NaN in this place makes a result NaN."""
    tree = layout.treedef.flatten_up_to(
        layout.unflatten(start, [leaves[i] for i in layout.carried])
    )
    tree[place] = np.full(np.shape(leaves[place]), np.nan)[()]
    results = [sample(one, layout.treedef.unflatten(tree), args) for one in named.values()]
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(results))


def _reaching_output(jaxpr: Any, outputs: Any) -> set[Any]:
    """The variables from which floats alone lead to the outputs, so not through a comparison."""

    def floats(atoms: Any) -> set[Any]:
        variables = [atom for atom in atoms if not isinstance(atom, core.Literal)]
        return {v for v in variables if jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.inexact)}

    reached = floats(outputs)
    for equation in reversed(jaxpr.eqns):
        if not reached.intersection(equation.outvars):
            continue
        inputs = equation.invars
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            within = _reaching_output(inner, inner.outvars)
            inputs = [a for a, b in zip(inputs, inner.invars, strict=True) if b in within]
        reached |= floats(inputs)
    return reached
