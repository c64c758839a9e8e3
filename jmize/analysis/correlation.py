"""The correlations of the estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmize.checks.extras import need
from jmize.checks.validation import unknown

STRONG, MOST_SHOWN = 0.9, 5


class Correlation(np.ndarray):
    """An array that also takes the parameters' names as subscripts."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, root: Any, errors: Any, names: Sequence[str]) -> "Correlation":
        """It is NaN for a parameter with no finite error."""
        unit = root / np.where(np.isfinite(errors), errors, np.nan)
        matrix = (unit.T @ unit).view(cls)
        matrix.names = tuple(names)
        return matrix

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        for part in parts:
            if isinstance(part, str) and part not in self.names:
                raise KeyError(unknown("parameter", part, self.names))
        found = np.asarray(self)[
            tuple(self.names.index(p) if isinstance(p, str) else p for p in parts)
        ]
        if isinstance(key, str) and self.ndim == 2:  # A row, which a second name can follow.
            found = found.view(Correlation)
            found.names = self.names
        return found

    def to_dataframe(self) -> Any:
        """With the names as its index and its columns."""
        return need("pandas").DataFrame(np.asarray(self), self.names, self.names)

    def strongest(self) -> str:
        """A line that names the strongest pairs, or nothing."""
        sizes = np.triu(np.nan_to_num(np.abs(np.asarray(self))), 1)
        pairs = zip(
            *np.unravel_index(np.argsort(-sizes, None)[:MOST_SHOWN], sizes.shape), strict=True
        )
        shown = [
            f"{self.names[i]} and {self.names[j]} {self[i, j]:.3f}"
            for i, j in pairs
            if sizes[i, j] >= STRONG
        ]
        return f"Strong correlations: {'; '.join(shown)}." if shown else ""
