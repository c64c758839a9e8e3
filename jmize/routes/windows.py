"""The entries that a `gather` reads or a `scatter` writes: windows, each at a given start."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Windows(NamedTuple):
    """Where the entries of each window lie in the raveled operand."""

    strides: Any
    last: Any
    """The stride and the highest start on each of the axes that an index has an entry for."""
    origins: Any
    """The offset of each index's own part of the operand, if the two are batched together."""
    offsets: Any
    """The offsets of a window's entries from its start."""
    axes: Sequence[int]
    """The axes of the result to which a window's axes go."""

    @classmethod
    def of(cls, equation: Any) -> "Windows":
        """The windows of a `gather` or `scatter` equation."""
        numbers, shapes = (
            equation.params["dimension_numbers"],
            [a.aval.shape for a in equation.invars],
        )
        axes, dropped, indexed, batched, batching = numbers
        shape, dropped = shapes[0], (*dropped, *batched)
        lengths = (shapes[-1][axis] for axis in axes)
        sizes = equation.params.get("slice_sizes") or [
            1 if axis in dropped else next(lengths) for axis in range(len(shape))
        ]
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int32)
        steps = zip(np.indices(sizes, np.int32, sparse=True), strides, strict=True)
        offsets = np.asarray(sum(step * stride for step, stride in steps), np.int32)
        rows = np.indices(shapes[1][:-1], np.int32, sparse=True)
        origins = sum(
            rows[own] * strides[axis] for axis, own in zip(batched, batching, strict=True)
        )
        last = np.subtract(shape, sizes).astype(np.int32)[list(indexed)]
        return cls(strides[list(indexed)], last, origins, offsets.squeeze(dropped), axes)

    def at(self, indices: Any, xp: Any = np) -> tuple[Any, Any]:
        """The entries' positions, with each window moved in bounds, and which were moved."""
        inside = xp.minimum(xp.maximum(indices, 0), self.last).astype(np.int32)
        own = tuple(range(-self.offsets.ndim, 0))
        starts = xp.sum(inside * self.strides, axis=-1, dtype=np.int32) + self.origins
        positions = xp.expand_dims(starts, own) + self.offsets
        moved = xp.broadcast_to(xp.expand_dims(xp.any(inside != indices, -1), own), positions.shape)
        return xp.moveaxis(positions, own, self.axes), xp.moveaxis(moved, own, self.axes)
