"""`gather` and `scatter` in NumPy: windows of an array, each at a start given by an index."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jmize.routes.host.rules import Expression, rule


class _Windows:
    """Where the entries of each window lie in the raveled operand.

    The windows have these `sizes`, and their axes that are not `dropped` go to `axes` of the
    result. An index has an entry for each of the operand's axes that are `indexed`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        sizes: Sequence[int],
        indexed: tuple[int, ...],
        dropped: tuple[int, ...],
        axes: tuple[int, ...],
    ) -> None:
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.intp)
        self.strides, self.axes = strides[list(indexed)], axes
        self.last = np.subtract(shape, sizes)[list(indexed)]
        steps = zip(np.indices(sizes, sparse=True), strides, strict=True)
        self.offsets = np.asarray(sum(step * stride for step, stride in steps)).squeeze(dropped)

    def at(self, indices: Any) -> tuple[Any, Any]:
        """The positions, with each window moved inside; and which of them had to be moved."""
        inside = np.minimum(np.maximum(indices, 0), self.last).astype(np.intp)
        positions = np.add.outer(inside @ self.strides, self.offsets)
        moved = np.add.outer(np.any(inside != indices, axis=-1), np.zeros_like(self.offsets, bool))
        own = range(-self.offsets.ndim, 0)
        return np.moveaxis(positions, own, self.axes), np.moveaxis(moved, own, self.axes)


def _is_plain(equation: Any) -> bool:
    operand, indices = (atom.aval for atom in equation.invars[:2])
    is_batched = equation.params["dimension_numbers"].operand_batching_dims
    return bool(operand.size and indices.shape[-1] and not is_batched)


@rule("gather")
def _gather(equation: Any) -> Expression | None:
    if not _is_plain(equation):
        return None
    params, numbers = equation.params, equation.params["dimension_numbers"]
    axes = numbers.start_index_map, numbers.collapsed_slice_dims, numbers.offset_dims
    windows = _Windows(equation.invars[0].aval.shape, params["slice_sizes"], *axes)
    fills = params["mode"].name == "FILL_OR_DROP"

    def gathered(x: Any, indices: Any) -> Any:
        positions, moved = windows.at(indices)
        found = x.take(positions)
        if not fills:
            return found
        return np.where(moved, np.asarray(params["fill_value"]).astype(x.dtype), found)[()]

    return Expression.call(gathered)


@rule("scatter", "scatter-add", kinds="biuf")
def _scatter(equation: Any) -> Expression | None:
    if not _is_plain(equation):
        return None
    numbers, shape = equation.params["dimension_numbers"], equation.invars[0].aval.shape
    dropped, axes = numbers.inserted_window_dims, numbers.update_window_dims
    lengths = (equation.invars[2].aval.shape[axis] for axis in axes)
    sizes = [1 if axis in dropped else next(lengths) for axis in range(len(shape))]
    windows = _Windows(shape, sizes, numbers.scatter_dims_to_operand_dims, dropped, axes)
    clips = equation.params["mode"].name == "CLIP"
    write = np.put if equation.primitive.name == "scatter" else np.add.at

    def scattered(x: Any, indices: Any, updates: Any) -> Any:
        (positions, moved), flat = windows.at(indices), x.flatten()
        write(flat, positions[~moved | clips], updates[~moved | clips])
        return flat.reshape(shape)

    return Expression.call(scattered)
