"""The map between a user's pytree of parameters and one flat real vector."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.inputs.columns import Column, numbers_of
from jmize.inputs.labels import Labels, by_name, for_start, is_series, labels_of
from jmize.inputs.order import changed
from jmize.tracing.devices import placed, placement_of
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree


class Slot(NamedTuple):
    """Where one optimised leaf sits among the tree's leaves, and what it looks like."""

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    placement: Any = None
    """How the leaf is split over an explicit mesh, if the vector holds a gathered copy of it."""
    labels: Labels = ()
    """The labels of a leaf that came from pandas or xarray."""

    @property
    def is_complex(self) -> bool:
        """Whether the leaf takes two entries a value: all real parts, then all imaginary ones."""
        return bool(jnp.issubdtype(self.dtype, jnp.complexfloating))

    @property
    def size(self) -> int:
        """The number of entries that the leaf takes in the vector."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of `par`, whose leaves are of three kinds.

    Those in `slots` are optimised. Other arrays are `carried` along unchanged, and whatever is
    not an array is one of the `constants`.
    """

    treedef: Any
    slots: tuple[Slot, ...]
    carried: tuple[int, ...]
    constants: tuple[tuple[int, Any], ...] = dataclasses.field(hash=False)
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, par: PyTree, *, discrete: bool = False) -> "Layout":
        """Read the layout of `par`. With `discrete`, a tree of integers stays one."""
        given, treedef = jax.tree.flatten(par)
        columns = list(map(Column, given))
        leaves = [column.numbers for column in columns]
        dtypes = [_dtype_of(leaf) for leaf in leaves]
        chosen = [i for i, dtype in enumerate(dtypes) if _is(dtype, jnp.inexact)]
        if not chosen or is_number_list(par):
            whole = [i for i, dtype in enumerate(dtypes) if _is(dtype, jnp.integer)]
            if chosen or not discrete:
                for i in whole:
                    dtypes[i] = jnp.result_type(float)
            chosen = sorted(chosen + whole)
        slots = tuple(
            Slot(
                i,
                np.shape(leaves[i]),
                np.dtype(dtypes[i]),
                placement_of(leaves[i]),
                labels_of(columns[i]),
            )
            for i in chosen
        )
        others = [i for i in range(len(leaves)) if i not in set(chosen)]
        carried = tuple(i for i in others if is_array(leaves[i]))
        constants = tuple((i, leaves[i]) for i in others if not is_array(leaves[i]))
        return cls(treedef, slots, carried, constants, _working_dtype(slots))

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(slot.size for slot in self.slots)

    @property
    def eps(self) -> float:
        """The precision of the coarsest optimised leaf."""
        inexact = [slot.dtype for slot in self.slots if _is(slot.dtype, jnp.inexact)]
        return max(float(jnp.finfo(dtype).eps) for dtype in [self.dtype, *inexact])

    @property
    def spacing(self) -> Any:
        """The precision of each entry of the vector, or one number if they all have the same."""
        each = [float(jnp.finfo(slot.dtype).eps) for slot in self.slots]
        if len(set(each)) == 1:
            return each[0]
        pairs = zip(self.slots, each, strict=True)
        return jnp.concatenate([jnp.full(slot.size, eps, self.dtype) for slot, eps in pairs])

    @property
    def labels(self) -> Labels:
        """The labels of every axis of every optimised leaf."""
        return tuple(axis for slot in self.slots for axis in slot.labels)

    @property
    def gathers(self) -> bool:
        """Whether any leaf is gathered into the vector from across an explicit mesh."""
        return any(slot.placement is not None for slot in self.slots)

    def in_shards(self) -> "Layout":
        """This layout, with the vector split as `par` is if that is one array split by rows."""
        if len(self.slots) > 1 or not self.gathers:
            return self
        (slot,) = self.slots
        if slot.is_complex or any(slot.placement.spec[1:]):
            return self
        return dataclasses.replace(self, slots=(slot._replace(placement=None),))

    def split(self, par: PyTree) -> tuple[list[Any], list[Any]]:
        """The optimised leaves of `par`, and the carried ones."""
        leaves = self.treedef.flatten_up_to(par)
        optimised = [_as_number(leaves[slot.position], slot) for slot in self.slots]
        return optimised, [numbers_of(leaves[i]) for i in self.carried]

    def join(self, leaves: Sequence[Any], *, gradient: bool = False) -> Array:
        """Concatenate optimised leaves. A complex `gradient` is as `jax.grad` gives it."""
        pieces = []
        for slot, leaf in zip(self.slots, leaves, strict=True):
            flat = jnp.ravel(jnp.asarray(placed(leaf, slot.placement, whole=True)))
            if slot.is_complex:
                pieces += [jnp.real(flat), -jnp.imag(flat) if gradient else jnp.imag(flat)]
            else:
                pieces.append(flat)
        pieces = [jnp.asarray(piece, self.dtype) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else jnp.concatenate([self.zeros(0), *pieces])

    def flatten(self, tree: PyTree, name: str = "par", *, gradient: bool = False) -> Array:
        """The vector for a tree shaped like `par`; `name` says what it is if it is not."""
        if self.treedef.num_nodes == 1 and is_number_list(tree):
            tree = list_as_array(tree)
        elif self.treedef.num_nodes > 1 and is_series(tree):
            tree = numbers_of(tree) if self.is_list else by_name(tree) or tree
        try:
            leaves, _ = self.split(tree)
        except (ValueError, TypeError):
            if self.is_list and np.shape(tree) == (len(self.slots),):
                return self.join(list(tree), gradient=gradient)
            raise ValueError(
                f"{name} must have the structure of par, {self.treedef}; "
                f"got {jax.tree.structure(tree)}."
            ) from None
        for slot, leaf in zip(self.slots, leaves, strict=True):
            if _dtype_of(leaf) is None or np.shape(leaf) != slot.shape:
                got = repr(leaf) if _dtype_of(leaf) is None else f"shape {np.shape(leaf)}"
                raise ValueError(f"{name} must have the shape of par, {slot.shape}; got {got}.")
        return self.join(leaves, gradient=gradient)

    def unflatten(self, x: Any, carried: Sequence[Any] = (), *, gradient: bool = False) -> PyTree:
        """The tree for a vector, whose leading axes are kept.

        A `gradient` has `None` in place of the leaves that are not optimised.
        """
        return self._tree(self._cut(x, gradient), None if gradient else carried)

    def tree_of(self, x: Any, carried: Sequence[Any] = (), *, gradient: bool = False) -> PyTree:
        """The tree of a result: `unflatten`, but it compiles nothing outside a transformation."""
        if [(slot.shape, slot.dtype) for slot in self.slots] == [(x.shape[-1:], x.dtype)]:
            return self.unflatten(x, carried, gradient=gradient)
        pieces = through_numpy(lambda _, x: self._cut(x, gradient), x)
        return self._tree(pieces, None if gradient else carried)

    def _cut(self, x: Any, gradient: bool) -> list[Any]:
        pieces, start = [], 0
        for slot in self.slots:
            piece = x if slot.size == x.shape[-1] else x[..., start : start + slot.size]
            start += slot.size
            if slot.is_complex:
                real, imaginary = piece[..., : slot.size // 2], piece[..., slot.size // 2 :]
                piece = _complex(real, -imaginary if gradient else imaginary)
            leaf = piece.reshape(x.shape[:-1] + slot.shape).astype(slot.dtype)
            pieces.append(placed(leaf, slot.placement) if x.ndim == 1 else leaf)
        return pieces

    def _tree(self, pieces: Sequence[Any], carried: Sequence[Any] | None) -> PyTree:
        leaves = {slot.position: piece for slot, piece in zip(self.slots, pieces, strict=True)}
        if carried is not None:
            leaves.update([*zip(self.carried, carried, strict=True), *self.constants])
        return self.treedef.unflatten(map(leaves.get, range(self.treedef.num_leaves)))

    @property
    def is_list(self) -> bool:
        """Whether `par` is a flat list or tuple of numbers."""
        return is_number_list(self.treedef.unflatten([0.0] * self.treedef.num_leaves)) and all(
            slot.shape == () for slot in self.slots
        )

    @property
    def places(self) -> PyTree:
        """A tree like `par` whose leaves are their own positions."""
        return self.treedef.unflatten(range(self.treedef.num_leaves))

    @property
    def leaf_names(self) -> list[str]:
        """The path to each leaf, such as "layers[0].bias"; empty if `par` is that leaf."""

        def piece(key: Any) -> str:
            name = jax.tree_util.keystr((key,), simple=True)
            return f"[{name}]" if name.isdigit() else f".{name}"

        paths = jax.tree.leaves_with_path(self.places)
        return ["".join(map(piece, path)).removeprefix(".") for path, _ in paths]

    @property
    def entry_names(self) -> list[str]:
        """The name of each entry of the vector, such as "sd", "weights[2]" or a pandas label."""
        names, paths = [], self.leaf_names
        for slot in self.slots:
            path, axes = paths[slot.position], slot.labels or (None,) * len(slot.shape)
            path = f"par{path}" if path.startswith("[") else path
            entries = [path or "par"] * math.prod(slot.shape)
            for k, index in enumerate(np.ndindex(slot.shape) if slot.shape else ()):
                at = ", ".join(str(a[i] if a else i) for a, i in zip(axes, index, strict=True))
                entries[k] = at if not path and all(axes) else f"{entries[k]}[{at}]"
            parts = (".real", ".imag") if slot.is_complex else ("",)
            names += [entry + part for part in parts for entry in entries]
        return names

    def zeros(self, size: int) -> Array:
        """A vector of the working dtype."""
        return jnp.zeros(size, self.dtype)

    @property
    def vector(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the vector."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)


def _complex(real: Any, imaginary: Any) -> Any:
    """Join the parts without arithmetic, which would turn an infinity in one into NaN."""
    if isinstance(real, np.ndarray):
        return np.stack([real, imaginary], -1).view(np.result_type(real, np.complex64))[..., 0]
    return jax.lax.complex(real, imaginary)


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is an array that JAX can take, or the description of one."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and not leaf.dtype.names
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def is_number_list(tree: PyTree) -> bool:
    """Whether `tree` is a plain list or tuple of scalars, such as `[-1.2, 1]`."""
    if type(tree) not in (list, tuple) or not tree:
        return False
    return all(_is(_dtype_of(item), jnp.number) and np.shape(item) == () for item in tree)


def list_as_array(numbers: Sequence[Any]) -> Array:
    """The numbers as an array, with floats for integers that are too large for JAX's own."""
    return jnp.asarray([widened(n) if is_large(n) else n for n in numbers])


def is_large(leaf: Any) -> bool:
    """Whether `leaf` is one of Python's integers, and needs over 32 bits."""
    return type(leaf) is int and abs(leaf) >= 2**31


def _as_number(leaf: Any, slot: Slot) -> Any:
    column = Column(leaf, "par")
    is_as_given = not column.axes or labels_of(column) == (slot.labels or (None,) * len(slot.shape))
    leaf = column.numbers if is_as_given else for_start(column, slot.labels, slot.shape, np.nan)
    return widened(leaf) if _is(slot.dtype, jnp.inexact) else leaf


def widened(value: Any) -> Any:
    """Python's and NumPy's integers as floats. JAX would refuse large ones, or wrap them round."""
    if type(value) is int:
        return float(value) if value.bit_length() < 1024 else math.inf * (1 if value > 0 else -1)
    is_whole = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu"
    return value.astype(float) if is_whole else value


def as_floats(tree: PyTree) -> PyTree:
    """The tree with a float in place of every whole number."""

    def convert(leaf: Any) -> Any:
        numbers = numbers_of(leaf)
        if not (is_array(numbers) and jnp.issubdtype(numbers.dtype, jnp.integer)):
            return widened(leaf)
        return (leaf if hasattr(leaf, "astype") else numbers).astype(float)

    return changed(convert, tree)


def _dtype_of(leaf: Any) -> Any:
    if is_array(leaf):
        return jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    if type(leaf) is int:
        return jnp.result_type(int)
    return jnp.result_type(leaf) if isinstance(leaf, int | float | complex) else None


def _is(dtype: Any, kind: Any) -> bool:
    return dtype is not None and bool(jnp.issubdtype(dtype, kind))


def _working_dtype(slots: Sequence[Slot]) -> np.dtype[Any]:
    """The widest real dtype among the leaves, and at least float32."""
    widths = [jnp.finfo(slot.dtype).bits for slot in slots if _is(slot.dtype, jnp.inexact)]
    if not widths:
        return np.dtype(jnp.result_type(float))
    return np.dtype(np.float64 if max(widths) > 32 else np.float32)
