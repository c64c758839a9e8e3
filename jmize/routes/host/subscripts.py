"""`gather` and `scatter` in NumPy."""

from typing import Any

import numpy as np

from jmize.routes.host.rules import Expression, rule
from jmize.routes.windows import Windows


def _is_plain(equation: Any) -> bool:
    operand, indices = (atom.aval for atom in equation.invars[:2])
    return bool(operand.size and indices.shape[-1])


@rule("gather")
def _gather(equation: Any) -> Expression | None:
    if not _is_plain(equation):
        return None
    params, windows = equation.params, Windows.of(equation)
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
    windows = Windows.of(equation)
    clips = equation.params["mode"].name == "CLIP"
    write = np.put if equation.primitive.name == "scatter" else np.add.at

    def scattered(x: Any, indices: Any, updates: Any) -> Any:
        (positions, moved), flat = windows.at(indices), x.flatten()
        write(flat, positions[~moved | clips], updates[~moved | clips])
        return flat.reshape(x.shape)

    return Expression.call(scattered)
