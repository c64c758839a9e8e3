"""Which inputs of a batch differ from problem to problem."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.arguments import Arguments, checked, for_jax, is_numpy, is_readable, read_args
from jmize.inputs.columns import Column, is_table, read
from jmize.inputs.host import Row, Same
from jmize.inputs.layout import is_array, is_number_list, list_as_array
from jmize.inputs.order import changed, in_order
from jmize.loop.lane import Job
from jmize.loop.problem import Problem
from jmize.routes.sharding import Devices
from jmize.solve.options import Options
from jmize.tracing.pytree import Array, PyTree, pytree, static
from jmize.tracing.staging import Program


@pytree
class Batch:
    """A problem and the leaves of its start, in which the `mapped` leaves have a leading axis."""

    problem: Problem
    start: list[Any]
    mapped: tuple[bool, ...] = static()
    devices: Devices | None = static()

    @classmethod
    def of(
        cls, options: Options, par: PyTree, args: tuple[Any, ...], in_axes: Any, mesh: Any
    ) -> "Batch":
        """Trace the objective for one problem, and put the whole batch's data back in."""
        par = list_as_array(par) if is_number_list(par) else par
        options.check_units(par, args)
        if not options.functions.on_host:
            columns = iter(checked(read("par", par) + read_args(args)))
            par, args = changed(lambda _: next(columns).given, (par, args))
        if any(map(is_table, jax.tree.leaves(args))):
            # A table that cannot be mapped as its numbers are is one for all the problems.
            with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
                return cls._of(options, par, args, in_axes, mesh, maps_tables=True)
        return cls._of(options, par, args, in_axes, mesh, maps_tables=False)

    @classmethod
    def _of(
        cls, options: Options, par: PyTree, args: Any, in_axes: Any, mesh: Any, maps_tables: bool
    ) -> "Batch":
        given, treedef = jax.tree.flatten((par, *args))
        starts, on_host = len(jax.tree.leaves(par)), options.functions.on_host
        whole, ones, shown, axes = [], [], [], _axes(in_axes, (par, *args))
        for index, leaf in enumerate(given):
            is_arg, axis = index >= starts, axes[index]
            column = Column(leaf)
            if axis is not None and (maps_tables or not (is_arg and _is_table(column))):
                leaf = leaf if on_host and is_arg and is_numpy(leaf) else column.numbers
            if is_arg and is_numpy(leaf) and not on_host:
                leaf = for_jax(Column(leaf))
            if not is_array(leaf) or (is_arg and isinstance(leaf, np.integer)):
                axis = axes[index] = None
            rows = leaf if axis is None else _to_front(leaf, axis)
            stays_on_host = on_host and is_arg and axis is not None and is_numpy(rows)
            whole.append(np.arange(len(rows)) if stays_on_host else rows)
            as_given = not is_array(leaf) or (is_arg and axis is None and is_numpy(leaf))
            ones.append(leaf if as_given else _one_of(whole[-1], axis))
            shown.append(Row(Same(rows), ones[-1]) if stays_on_host else ones[-1])
        own_inputs = [leaf for leaf, axis in zip(whole, axes, strict=True) if axis is not None]
        devices = Devices.of(own_inputs, mesh)
        stands_for = {id(one): leaf for one, leaf in zip(ones, whole, strict=True)}

        one_par, *one_args = jax.tree.unflatten(treedef, shown)
        one_args = list(map(_original_if_same, args, one_args))
        with devices.as_one_sees_them() if devices else contextlib.nullcontext():
            problem, start = options.first_problem(one_par, tuple(one_args))
        if not on_host:
            _check_first_row(problem, tuple(one_args), stands_for)
        own = {id(one) for one, axis in zip(ones, axes, strict=True) if axis is not None}
        leaves, treedef = jax.tree.flatten((problem, start))
        # One array may play two parts, so the settings are told apart by their places.
        places = [jax.ShapeDtypeStruct(np.shape(leaf), bool) for leaf in leaves]
        swept = set(map(id, _mapped_settings(jax.tree.unflatten(treedef, places)[0])))
        problem, start = jax.tree.map(lambda leaf: stands_for.get(id(leaf), leaf), (problem, start))
        batch = cls(
            problem,
            start,
            tuple(id(a) in own or id(b) in swept for a, b in zip(leaves, places, strict=True)),
            devices,
        )
        sizes = {leaf.shape[0] for leaf in batch.own_leaves}
        if len(sizes) != 1 or batch.size == 0:
            raise ValueError(
                "The mapped axes of par, args, bounds and settings must have one size, at least 1; "
                f"got {sorted(sizes) or 'no mapped axis'} with in_axes={in_axes!r}."
            )
        return batch

    @property
    def leaves(self) -> list[Any]:
        """The leaves of the problem, and then those of the start."""
        return jax.tree.leaves((self.problem, self.start))

    def with_leaves(self, leaves: list[Any]) -> "Batch":
        """The batch with other leaves in place of its own."""
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    @property
    def own_leaves(self) -> list[Any]:
        """The leaves that are mapped."""
        return [leaf for leaf, flag in zip(self.leaves, self.mapped, strict=True) if flag]

    @property
    def size(self) -> int:
        """The number of problems, which is symbolic under `jax.export`."""
        return self.own_leaves[0].shape[0]

    def map_own(self, change: Callable[[Array], Array]) -> "Batch":
        """Apply `change` to each mapped leaf."""
        pairs = zip(self.leaves, self.mapped, strict=True)
        return self.with_leaves([change(leaf) if flag else leaf for leaf, flag in pairs])

    def jobs(self) -> tuple[Job, list[bool]]:
        """One `Job` for them all, and which of its leaves are mapped."""
        problem, start = self.problem, self.start
        shared, own = list(self.mapped[: -len(start)]), self.mapped[-len(start) :]
        join = problem.frame.layout.join
        x = (
            jax.vmap(join, ([0 if flag else None for flag in own],))(start)
            if any(own)
            else join(start)
        )
        return Job(problem, x), [*shared, any(own)]


def _axes(in_axes: Any, inputs: tuple[Any, ...]) -> list[int | None]:
    """An axis or `None` for each leaf of `(par, *args)`."""
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    candidates = [in_axes]
    if isinstance(in_axes, tuple) and len(in_axes) == 2:  # Perhaps (for par, for args).
        rest = in_axes[1] if isinstance(in_axes[1], tuple) else (in_axes[1],) * (len(inputs) - 1)
        candidates.append((in_axes[0], *rest))
    for candidate in candidates:
        try:
            axes = jax.tree.broadcast(candidate, inputs, is_leaf=_is_none)
        except (ValueError, TypeError):
            continue
        leaves = jax.tree.leaves(inputs, is_leaf=_is_none)
        pairs = zip(jax.tree.leaves(axes, is_leaf=_is_none), leaves, strict=True)
        found = [axis for axis, leaf in pairs if leaf is not None]
        if all(axis is None or isinstance(axis, int) for axis in found):
            return found
    raise ValueError(
        f"in_axes must be an integer, or have an entry for par and for each of the "
        f"{len(inputs) - 1} args; got {in_axes!r}."
    )


def _check_first_row(problem: Problem, args: tuple[Any, ...], stands_for: dict[int, Any]) -> None:
    """Check the rounding of the first problem's data, of which the trace saw only the types."""
    arguments, rows = Arguments(args, on_host=False), []
    for one in arguments.arrays:
        whole = stands_for.get(id(one), one)
        is_mapped = np.ndim(whole) > np.ndim(one)
        is_known = is_readable(whole) and whole.size
        rows.append(np.asarray(whole)[(0,) * is_mapped] if is_known else None)
    for program in problem.objective.programs.values():
        arguments.check_use(program, rows)


def _original_if_same(original: Any, rebuilt: Any) -> Any:
    """The user's own container if its leaves have not changed, since a function may add to it."""
    old, new = jax.tree.leaves(in_order(original)), jax.tree.leaves(in_order(rebuilt))
    return original if sorted(map(id, old)) == sorted(map(id, new)) else rebuilt


def _is_table(column: Column) -> bool:
    return is_table(column.given) or bool(column.parts)


def _is_none(node: Any) -> bool:
    return node is None


def _to_front(leaf: Any, axis: int) -> Any:
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"in_axes maps axis {axis} of an array of shape {leaf.shape}. To share a value among "
            "all problems, give None for it, as in in_axes=(0, None)."
        )
    return leaf if axis == 0 else (np if is_numpy(leaf) else jnp).moveaxis(leaf, axis, 0)


def _one_of(leaf: Any, axis: int | None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[axis is not None :], jax.typeof(leaf).dtype)


def _mapped_settings(problem: Any) -> list[Any]:
    """The bounds, multipliers, settings, tolerances and limits that have one axis too many."""
    settings = (
        problem.tolerances,
        problem.max_iter,
        problem.objective.budget,
        problem.method.scalars(),
    )
    leaves = jax.tree.leaves(settings, is_leaf=lambda node: isinstance(node, Program))
    mapped = [leaf for leaf in leaves if not isinstance(leaf, Program) and np.ndim(leaf) > 0]
    for side in (*(problem.bounds or ()), problem.l1):
        pairs = zip(problem.frame.layout.slots, side or (), strict=False)
        mapped += [bound for slot, bound in pairs if np.ndim(bound) > len(slot.shape)]
    if (constraints := problem.objective.constraints) and constraints.guess:
        pairs = zip(constraints.layout.slots, constraints.guess, strict=True)
        mapped += [y for slot, y in pairs if np.ndim(y) > len(slot.shape)]
    return mapped
